"""`ballastctl install`."""
