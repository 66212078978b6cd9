"""Decides which running guests should move, and in what order.

model, loader     the cluster, and its YAML form, with `tags` and `measured`
weights, scoring  penalties for one guest's targets; `recommend` builds a list of moves on them
objective         what a placement costs
planner           `plan`, which joins the `solver` package, `ordering` and `checker`; only it needs OR-Tools
salvage           best effort: how little must be left wrong
result, expect    the plan with its JSON form, and a scenario's checks on it
"""
