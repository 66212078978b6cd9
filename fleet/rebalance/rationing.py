"""Cuts a plan down to the number of migrations that one run may make."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import replace

from ballast.common.names import counted
from ballast.fleet.rebalance.model import Cluster
from ballast.fleet.rebalance.result import Move, Plan, Status
from ballast.fleet.rebalance.summary import with_figures
from ballast.fleet.rebalance.traffic import Traffic


def rationed(
    cluster: Cluster, plan: Plan, most: float, most_per_node: float, made: Mapping[str, int]
) -> Plan:
    """Takes guests in the plan's order, each with those that it depends on, so none is left parked or parted.

    `made` counts, by target, the migrations that this run has made already.
    """
    moves: dict[str, list[Move]] = defaultdict(list)
    for move in (move for step in plan.steps for move in step):
        moves[move.guest].append(move)
    if most == most_per_node == math.inf or not moves:
        return plan
    partners = _partners(cluster, plan)
    chosen: set[str] = set()
    inflow = Counter(made)
    for name in moves:
        batch, unseen = set(), [name]
        while unseen:
            if (guest := unseen.pop()) in moves and guest not in chosen and guest not in batch:
                batch.add(guest)
                unseen += partners[guest]
        after = inflow + Counter(move.target for guest in batch for move in moves[guest])
        if after.total() <= most and max(after.values()) <= most_per_node:
            chosen, inflow = chosen | batch, after
    if len(chosen) == len(moves):
        return plan
    steps = (
        tuple(replace(m, after=tuple(g for g in m.after if g in chosen)) for m in step if m.guest in chosen)
        for step in plan.steps
    )
    placements = cluster.placement | {name: plan.placements[name] for name in chosen}
    note = f"the cap on moves puts off {counted(len(moves) - len(chosen), 'guest')}"
    note += "" if chosen or made else ", and is too low for those that must move together"
    notes = (note, *(text for text in plan.notes if " spread ends at " not in text))
    cut = Plan(Status.FEASIBLE, placements, tuple(filter(None, steps)), conflicts=plan.conflicts, notes=notes)
    return with_figures(cluster, cut)


def _partners(cluster: Cluster, plan: Plan) -> dict[str, list[str]]:
    """For each guest: those that make way for it, its affinity group, and a rival that it trades places with."""
    traffic = Traffic(cluster.online())
    groups = {name: group for group in traffic.groups(native=False) for name in group}
    partners: dict[str, list[str]] = defaultdict(list)
    for step in plan.steps:
        for move in step:
            rivals = traffic.rivals([move.guest])
            trading = (other.guest for other in step if other.guest in rivals and other.source == move.target)
            partners[move.guest] += [*move.after, *groups[move.guest], *trading]
    return partners
