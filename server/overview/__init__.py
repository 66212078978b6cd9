"""The commands that look over a running site: status, who, explain, and what doctor asks."""
