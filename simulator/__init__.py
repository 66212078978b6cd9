"""Compares policies by running the server's core on a virtual clock: see docs/reference/simulation.md."""
