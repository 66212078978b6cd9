"""`ballastctl demo`."""
