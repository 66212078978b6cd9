"""Compares policies by running the server's own core on a virtual clock. docs/simulation.md has the method."""
