"""Reads a Proxmox VE cluster and carries out plans on it. docs/planners/rebalance-proxmox.md is the manual.

site, access      the settings file, with `windows` and `proxlb`; the address, token and certificate
api, survey       HTTP, and the calls that one look at the cluster takes
fit               where a guest can run, from its `needs` and the nodes' `networks` and `processors`
snapshot          turns a survey into a cluster file, with `fit`, `names`, `ha` and `history`; all pure
migration         starts a migration, and watches it to its end
execution, slots  carry out one plan, starting each move as soon as it is safe
runner, failures  a round: look, plan, migrate, and solve again around what failed
guards            the lock, and signals
runlog, narration the JSONL log, and the same events in words; `notify` passes them on
"""
