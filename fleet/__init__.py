"""Planners for guests, node pools and cloud providers. The login path never imports them."""
