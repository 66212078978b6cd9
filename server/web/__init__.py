"""The HTTP listener: a JSON API, Prometheus metrics and the dashboard. `part` is the way in."""
