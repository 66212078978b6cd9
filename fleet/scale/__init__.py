"""Sizes Kubernetes node groups and login pools.

The pure core runs `cluster` -> `survey` -> `decide`, which takes what is true from `demand`, `room` and `machines`.
`controller` repeats it against `kube` and a `cloud`, and `actions` carries each plan out.
"""
