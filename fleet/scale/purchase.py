"""How many machines to ask the cloud for, of those that a group lacks, and what to say when they do not come."""

from __future__ import annotations

import math
from dataclasses import replace

from ballast.common.names import counted, some
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.memory import Batch, Memory, Order
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.room import Stock
from ballast.fleet.scale.times import show_duration

LONGEST_PAUSE = 4 * 3600  # seconds between tries, while no new node comes into service
_NOT_JOINING = "check the cloud's quota, and the machines' image, boot log and node labels"


def buy(lacking: int, group: NodeGroup, plan: Plan, now: float) -> None:
    """Sets `plan.add` and `plan.target`."""
    cloud, roll = plan.cloud, plan.roll

    def cut(to: int, why: str) -> None:
        nonlocal lacking
        if lacking > max(0, to):
            lacking = max(0, to)
            plan.steps.append(why)

    if not cloud.answered:
        cut(0, "the cloud did not answer: ask it for nothing")
    if lacking and roll.coming and not plan.locked and not _is_stalled(group, plan.memory, now):
        hint = f"they count as on their way for {show_duration(group.join_timeout)}; if none comes, {_NOT_JOINING}"
        plan.note("warning", f"still waiting for {counted(roll.coming, 'machine')} to join", hint)
    cut(lacking - roll.coming, f"{counted(roll.coming, 'node')} already on the way")
    under_own = plan.max_nodes - roll.occupying
    cut(
        under_own, f"the maximum of {plan.max_nodes} leaves room for {counted(max(0, under_own), 'new node')}"
    )
    under_cloud = cloud.in_nodes(cloud.maximum - cloud.base)
    cut(under_cloud, f"the maximum of {cloud.maximum} leaves room for {counted(under_cloud, 'new node')}")

    if lacking and 0 < group.failure_threshold <= plan.memory.unmet:
        plan.blocked = True
        plan.note(
            "warning",
            f"the cloud has delivered {cloud.instances} of {cloud.desired} "
            f"{'units' if cloud.weights else 'instances'} after {counted(plan.memory.unmet, 'enlargement')}",
            "check its quota and capacity; growth resumes once a node joins or the cloud has caught up",
        )
        cut(0, "the cloud is not delivering: ask for no more")
    if lacking and _is_stalled(group, plan.memory, now):
        plan.blocked = True
        if (wait := _until_next_try(group, plan.memory, now)) > 0:
            cut(0, f"new machines do not come into service: try one more in {show_duration(wait)}")
        cut(1, "new machines do not come into service: try only 1")

    # However light the machines that the cloud chooses, they must not number more than max_nodes allows.
    most = under_own * min(cloud.weights, default=1)
    units = min(math.ceil(lacking * cloud.weight), most, cloud.maximum - cloud.base)
    plan.add, plan.target = lacking, cloud.base + units if lacking else cloud.desired


def _is_stalled(group: NodeGroup, memory: Memory, now: float) -> bool:
    return memory.order is not None and now - memory.order.at > group.join_timeout


def _until_next_try(group: NodeGroup, memory: Memory, now: float) -> float:
    """Each pause is as long as the trouble had lasted at the last try, so pauses double."""
    assert memory.order is not None
    last = min(now, memory.enlarged_at or memory.order.at)
    return last + max(2 * group.join_timeout, min(LONGEST_PAUSE, last - memory.order.at)) - now


def after_buying(plan: Plan, stock: Stock, now: float) -> Memory:
    memory, nodes = plan.memory, stock.survey.nodes
    newest = max([0.0, *(node.created for node in nodes)])
    return replace(
        memory,
        enlarged_at=now,
        first_enlarged_at=now if memory.first_enlarged_at is None else memory.first_enlarged_at,
        unmet=memory.unmet + 1,
        order=memory.order or Order(now, newest, sum(map(stock.is_working, nodes))),
        awaited=(*memory.awaited, Batch(now, plan.add)),
        emptied_at=None if memory.emptied_at is None else now,
    )


def warn_of_mismatches(group: NodeGroup, stock: Stock, plan: Plan, now: float) -> None:
    cloud, roll, timeout = plan.cloud, plan.roll, show_duration(group.join_timeout)
    if roll.overdue:
        names = f": {some(roll.late)}" if roll.late else ""
        message = f"{counted(roll.overdue, 'machine')} did not join within {timeout}{names}"
        plan.note("warning", message, f"such machines no longer count as on their way; {_NOT_JOINING}")
    if plan.wanted > 0 and _is_stalled(group, plan.memory, now):
        message = f"growth backs off: no new node has come into service within {timeout} of asking"
        plan.note("warning", message, f"{_NOT_JOINING}; growth resumes as soon as one does")
    if gone := [node.name for node in stock.survey.nodes if cloud.is_gone(node) and node not in plan.delete]:
        plan.note(
            "warning", f"the machine of {some(gone)} is gone", "remove the Node with kubectl delete node"
        )
    if outside := [node.name for node in stock.live if cloud.is_outside(node)]:
        message = f"the machine of {some(outside)} is not in {group.cloud_name}, so it cannot be removed"
        plan.note("warning", message, "check the node's labels, and cloud_provider_group_name")
    machines = max(cloud.desired, cloud.instances)
    if cloud.members is None and len(stock.live) > machines:
        message = f"there are {len(stock.live)} Nodes for {counted(machines, 'machine')}"
        plan.note("warning", message, "remove each Node whose machine is gone, with kubectl delete node")
