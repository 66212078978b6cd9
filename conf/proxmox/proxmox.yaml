# An example for the --config flag of ballastctl rebalance run, snapshot, best-node and serve.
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
  # For ballooned guests, add memory_overcommit: 1.5 and mode: used.
  guest_types: [vm]  # a container restarts when it moves

# Kept for the host on every node. Leave room for ZFS's cache and for Ceph.
reserve: {cpu: 1, memory_gb: 8}

nodes:
  pve2:
    maintenance: {days: [sunday], start_time: "03:00", duration: 2h}  # emptied every week
  pve3: {reserve: {memory_gb: 24}}
  witness: {ignore: true}

# A guest is its vmid or its name. Tags and HA rules are read from Proxmox, and need no entry here.
vms:
  101: {priority: 3}
  102: {trust: [hookscript]}  # every node has the script

pools:
  databases: {type: anti-affinity}

constraints:
  anti_affinity:
    - {name: name-servers, vms: [dns-1, dns-2]}
  ignore: [licence]

migration:
  timeout: 2h
  bwlimit: 400000  # KiB/s
  max_moves: 20  # in each round
  cooldown: 6h
  windows:
    - {days: [mon, tue, wed, thu, fri], start_time: "22:00", end_time: "06:00"}
    - {days: [sat, sun]}

# Either gets a JSON object when guests have moved, or something has gone wrong.
# notify:
#   webhook: https://chat.example.org/hooks/SECRET
#   command: [mail, -s, Ballast, root]
