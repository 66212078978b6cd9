"""ballast: asks for a host and connects to it."""
