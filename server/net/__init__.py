"""Sockets and their limits, with no protocol."""
