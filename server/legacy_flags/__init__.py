"""Ballast 2.5's flags for `ballastd`. They run in the caller's process."""
