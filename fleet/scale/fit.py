"""Asks whether pending pods fit, which totals cannot tell."""

from __future__ import annotations

from dataclasses import replace

from ballast.common.names import counted, some
from ballast.fleet.scale.cluster import Node, Pod
from ballast.fleet.scale.demand import by_needs, new_kinds
from ballast.fleet.scale.packing import pack, unfit
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.room import Stock
from ballast.fleet.scale.space import Space


def starved(stock: Stock, pending: list[Pod], nodes: list[Node]) -> list[Pod]:
    """The pending pods that fit on none of `nodes` as they are."""
    spaces = [stock.free(node) for node in nodes] if pending else []
    return [
        pod
        for needs, pods in by_needs(pending).items()
        for pod in unfit(pods, [space.room for space in spaces if not space.bars(needs)])
    ]


def check_packing(stock: Stock, pending: list[Pod], nodes: list[Node], plan: Plan) -> None:
    """Packs the pending pods onto `nodes`, which have room after the plan, and those on their way."""
    if not pending or not (kinds := new_kinds(stock, pending)):
        return
    coming = min(len(pending), plan.add + plan.roll.coming)
    spaces = [stock.free(node) for node in nodes] + [_copy(kinds[n % len(kinds)]) for n in range(coming)]
    easy: list[Pod] = []
    spares: list[Space] = []
    for needs, pods in by_needs(pending).items():
        suitable = [space for space in spaces if not space.bars(needs)]
        if not needs.extras and len(suitable) == len(spaces):
            easy += pods
            continue
        # Choosy pods go first, one by one. The rest can then be packed by size alone, which is much quicker.
        left = _first_fit(pods, suitable, [])
        plan.unplaced += left
        _first_fit(left, spares, kinds)
    left, more = pack(easy, [space.room for space in spaces], kinds[0].room)
    plan.unplaced += left
    plan.more_to_pack = more + len(spares)
    if plan.unplaced:
        _warn(plan)


def _copy(space: Space) -> Space:
    return replace(space, extras=dict(space.extras))


def _first_fit(pods: list[Pod], spaces: list[Space], kinds: list[Space]) -> list[Pod]:
    """Returns the pods that are left over. Where one of `kinds` would take a pod, it joins `spaces`."""
    left = []
    start, last = 0, None
    for pod in sorted(pods, key=lambda pod: pod.request, reverse=True):
        if pod.request != last:  # what refused one pod refuses its twin
            start, last = 0, pod.request
        while start < len(spaces) and not spaces[start].take(pod):
            start += 1
        if start == len(spaces):
            if opened := next((space for space in map(_copy, kinds) if space.take(pod)), None):
                spaces.append(opened)
            else:
                left.append(pod)
    return left


def _warn(plan: Plan) -> None:
    if plan.delta + plan.roll.coming < plan.wanted:
        hint = "the group is held back from growing further"
    elif any(plan.daemonsets) and not plan.daemonsets_counted:
        hint = "daemonsets take room that is not counted; try --count-daemonsets, and set scale_on_starve"
    else:
        hint = "set scale_on_starve, or lower scale_up_threshold_percent"
    if plan.more_to_pack:
        hint = f"{counted(plan.more_to_pack, 'more node')} would make room; {hint}"
    plan.note(
        "warning",
        f"once packed, {'even the added' if plan.delta > 0 else 'the'} nodes cannot hold "
        f"{counted(len(plan.unplaced), 'pending pod')}: {some(plan.unplaced)}",
        hint,
    )
