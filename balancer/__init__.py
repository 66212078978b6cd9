"""Hosts, history and the choice of a host, with no socket, clock, thread or disk."""
