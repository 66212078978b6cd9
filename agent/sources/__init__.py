"""One parser for each kernel file."""
