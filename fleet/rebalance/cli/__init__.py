"""`ballastctl rebalance`."""
