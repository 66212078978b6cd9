# Node groups for `ballastctl scale`, in Escalator's format. docs/planners/scale.md lists every key.
node_groups:
  - name: batch
    label_key: pool                # the group's nodes carry this label, and its pods select it
    label_value: batch
    cloud_provider_group_name: batch-nodes
    min_nodes: 1
    max_nodes: 30
    scale_up_threshold_percent: 70
    taint_upper_capacity_threshold_percent: 40
    taint_lower_capacity_threshold_percent: 10
    slow_node_removal_rate: 1
    fast_node_removal_rate: 5
    scale_up_cool_down_period: 2m  # longer than a new node takes to join
    scale_up_cool_down_timeout: 10m  # a machine that has not joined by then is no longer awaited
    soft_delete_grace_period: 1m   # an empty tainted node goes after this
    hard_delete_grace_period: 2h   # any tainted node goes after this, with its pods
    scale_on_starve: true

  - name: default                  # this name takes the pods that select nothing
    label_key: pool
    label_value: general
    cloud_provider_group_name: general-nodes
    min_nodes: 1
    max_nodes: 10
    scale_up_threshold_percent: 70
    taint_upper_capacity_threshold_percent: 40
    taint_lower_capacity_threshold_percent: 10
    slow_node_removal_rate: 1
    fast_node_removal_rate: 2
    scale_up_cool_down_period: 2m
    soft_delete_grace_period: 1m
    hard_delete_grace_period: 10m
