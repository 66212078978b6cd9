"""Reads a Proxmox VE cluster and carries out plans on it. docs/rebalance-proxmox.md is the manual.

site, access      the settings file; the address, token and certificate
api, survey       HTTP, and the calls that one look at the cluster takes
snapshot          turns a survey into a cluster file, with `devices`, `ha` and `history`; all pure
migration         starts one step and watches it to its end
runner            a round: look, plan, migrate, and solve again after a failure
guards            the lock, and signals
runlog, narration the JSONL log, and the same events in words
"""
