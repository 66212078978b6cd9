# An example for the --config flag of ballastctl rebalance snapshot, run and serve.
# docs/planners/rebalance-proxmox.md lists every key. A relative path starts from this file's folder.
version: 1
url:
  - https://pve1.example.org:8006
  - https://pve2.example.org:8006
token_file: proxmox.token
ca_file: pve-root-ca.pem

balancing:
  method: memory
  balanciness: 3
  cpu_overcommit: 4
  guest_types: [vm]  # a container restarts when it moves

# Kept for the host on every node. Leave room for ZFS's cache and for Ceph.
reserve: {cpu: 1, memory_gb: 8}

nodes:
  pve3: {reserve: {memory_gb: 24}}

# A guest is its vmid or its name. Tags and HA rules are read from Proxmox, and need no entry here.
vms:
  101: {priority: 3}

constraints:
  anti_affinity:
    - {name: name-servers, vms: [dns-1, dns-2]}
  ignore: [licence]

migration:
  timeout: 2h
  bwlimit: 400000  # KiB/s
