# An example for ballastctl rebalance. docs/planners/rebalance-format.md lists every key. Sizes are GiB.
version: 1
name: example
description: pve1 is overloaded, and pve4 is about to be taken down for maintenance.

balancing:
  method: memory
  balanciness: 3
  cpu_overcommit: 2
  max_parallel_migrations: 2

nodes:
  pve1:
    cpu_total: 32
    memory_total_gb: 128
    reserve: {cpu: 2, memory_gb: 8}
    storage_free: {local-zfs: 900}
    cpu_percent: {current: 88, day: 81, week: 64}
    iowait_percent: 2
  pve2:
    cpu_total: 32
    memory_total_gb: 128
    reserve: {cpu: 2, memory_gb: 8}
    storage_free: {local-zfs: 900}
    cpu_percent: 35
    iowait_percent: {current: 12, day: 6, week: 3}
  pve3:
    cpu_total: 48
    memory_total_gb: 192
    reserve: {cpu: 2, memory_gb: 8}
    cpu_percent: 15
  pve4:
    cpu_total: 16
    memory_total_gb: 64
    maintenance: true

vms:
  db-1: {node: pve1, cpu: 8, cpu_usage: 7, memory_gb: 32, disks: {local-zfs: 400}}
  db-2: {node: pve2, cpu: 8, cpu_usage: 4, memory_gb: 32, disks: {local-zfs: 400}}
  app: {node: pve1, cpu: 8, cpu_usage: 6, memory_gb: 24}
  cache: {node: pve1, cpu: 2, cpu_usage: 1, memory_gb: 8}
  build: {node: pve1, cpu: 12, cpu_usage: 10, memory_gb: 32}
  web-1: {node: pve1, cpu: 4, cpu_usage: 2, memory_gb: 8, tags: [plb_anti_affinity_web]}
  web-2: {node: pve1, cpu: 4, cpu_usage: 2, memory_gb: 8, tags: [plb_anti_affinity_web]}
  licence: {node: pve2, cpu: 2, cpu_usage: 0.1, memory_gb: 4}
  backup: {node: pve2, cpu: 4, cpu_usage: 3, memory_gb: 16, tags: [plb_ignore_backup]}
  metrics: {node: pve3, cpu: 4, cpu_usage: 3, memory_gb: 16}
  mail: {node: pve4, cpu: 4, cpu_usage: 1, memory_gb: 16}
  dns: {node: pve4, cpu: 1, cpu_usage: 0.1, memory_gb: 1, type: ct}

constraints:
  affinity:
    - {name: app-and-cache, vms: [app, cache], origin: pve}
  anti_affinity:
    - {name: databases, vms: [db-1, db-2], origin: pve}
  pin:
    - {vm: licence, nodes: [pve2]}

# Optional: what `ballastctl rebalance report` checks the plan against.
expect:
  node_empty: pve4
  spread_improved: true
