# An example for the --weights flag of ballastctl rebalance score and recommend.
# Whatever is left out keeps its default. docs/planners/rebalance-scoring.md lists the terms and weights.
version: 1
periods: night-batch
min_suitability: 60

presets:
  night-batch: {current: 0.1, day: 0.6, week: 0.3}

weights:
  iowait_weight: 30
  headroom_gb: 64
  headroom_weight: 200

penalties:
  headroom: "memory_free_gb - guest_memory_gb < headroom_gb ? headroom_weight : 0"
