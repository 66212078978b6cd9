"""Asks whether pending pods fit, which totals cannot tell."""

from __future__ import annotations

from collections import defaultdict

from ballast.common.names import counted
from ballast.fleet.scale.cluster import UNLIMITED, Node, Pod
from ballast.fleet.scale.packing import Room, pack, unfit
from ballast.fleet.scale.plan import Memory, Plan, some
from ballast.fleet.scale.quantity import Resources
from ballast.fleet.scale.survey import Survey, Tally


def _room(node: Node, used: Tally) -> Room:
    return Room(*node.size.less(used.resources), node.pod_slots - used.pods)


def new_room(survey: Survey, memory: Memory) -> Room | None:
    """What a new node has free once its daemonsets have started."""
    if memory.node_size is None:
        return None
    slots = [node.pod_slots - survey.occupancy[node.name].overhead.pods for node in survey.nodes]
    return Room(*memory.node_size.less(memory.overhead), max(slots, default=UNLIMITED))


def starved(survey: Survey, pending: list[Pod], nodes: list[Node], plan: Plan) -> list[Pod]:
    """The pending pods that fit on none of `nodes` as they are, but for which one more node would help."""
    oversized = set(map(id, plan.oversized))
    candidates = [pod for pod in pending if id(pod) not in oversized]
    if not candidates:
        return []
    used: defaultdict[str, Tally] = defaultdict(Tally)
    for pod in survey.pods:
        used[pod.node].add(pod)
    rooms = []
    for node in nodes:
        overhead = survey.occupancy[node.name].overhead if plan.daemonsets_counted else Tally()
        own = used[node.name]
        rooms.append(
            _room(node, Tally(own.cpu + overhead.cpu, own.memory + overhead.memory, own.pods + overhead.pods))
        )
    return unfit(candidates, rooms)


def find_oversized(survey: Survey, pending: list[Pod], plan: Plan) -> None:
    fresh = new_room(survey, plan.memory)
    if fresh is None or not pending:
        return
    emptied = [_room(node, survey.occupancy[node.name].overhead) for node in survey.nodes]
    plan.oversized = unfit(pending, [fresh, *emptied])
    if plan.oversized:
        first = plan.oversized[0]
        offer = Resources(fresh.cpu, fresh.memory)
        plan.note(
            "warning",
            f"{counted(len(plan.oversized), 'pending pod')} cannot fit on any node, even an empty one: "
            + some(plan.oversized),
            f"{first} asks for {first.request}, and a node has {offer}"
            f"{' after daemonsets' if any(plan.memory.overhead) else ''}; "
            "lower the requests or use larger nodes",
        )


def check_packing(survey: Survey, pending: list[Pod], nodes: list[Node], plan: Plan) -> None:
    """Packs the pending pods onto `nodes`, which are untainted after the plan, and those on their way."""
    fresh = new_room(survey, plan.memory)
    oversized = set(map(id, plan.oversized))
    pods = [pod for pod in pending if id(pod) not in oversized]
    if fresh is None or not pods:
        return
    coming = min(len(pods), plan.add + max(0, plan.cloud.desired - len(survey.nodes)))
    rooms = [_room(node, survey.occupancy[node.name].everything) for node in nodes]
    plan.unplaced, plan.more_to_pack = pack(pods, rooms + [fresh] * coming, fresh)
    if not plan.unplaced:
        return
    if plan.delta < plan.wanted:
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
