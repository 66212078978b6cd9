"""The database behind the balancer."""
