"""Sizes Kubernetes node groups and login pools.

The pure core runs `cluster` -> `survey` -> `decide`. `controller` repeats it against `kube` and a `cloud`.
"""
