"""Which nodes are unhealthy, and which tainted nodes may go."""

from __future__ import annotations

from collections.abc import Set

from ballast.common.names import counted, some
from ballast.fleet.scale.cluster import CORDONED, FORCED, NO_DELETE, TAINT, Node
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.machines import CloudGroup
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.survey import Survey
from ballast.fleet.scale.times import show_duration


def oldest_first(nodes: list[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: (node.created, node.name))


def newest_first(nodes: list[Node]) -> list[Node]:
    return sorted(nodes, key=lambda node: (-node.created, node.name))


def is_unhealthy(node: Node, group: NodeGroup, now: float) -> bool:
    if group.health is None or node.unready_since is None or node.state == CORDONED:
        return False
    return now - node.unready_since > group.health.grace


def health_alarm(nodes: list[Node], group: NodeGroup, now: float) -> str:
    """Why scaling must pause, if too many of the newest nodes are unhealthy."""
    if (check := group.health) is None:
        return ""
    settled = newest_first([node for node in nodes if now - node.created > check.grace])
    sample = settled[: -(-len(settled) * check.newest_percent // 100)]
    sick = sum(is_unhealthy(node, group, now) for node in sample)
    if 100 * sick <= check.max_unhealthy_percent * len(sample):
        return ""
    return f"{sick} of the newest {len(sample)} nodes are unhealthy, over {check.max_unhealthy_percent}%"


def _fate(node: Node, group: NodeGroup, workloads: int, now: float) -> tuple[bool, str]:
    busy = f"runs {counted(workloads, 'pod')}"
    if node.protected:
        return False, f"annotated {NO_DELETE}"
    if node.state == FORCED:
        return not workloads, f"force-tainted, {busy if workloads else 'empty'}"
    if node.tainted_at is None:
        return False, "its taint holds no readable time"
    age = now - node.tainted_at
    if is_past_hard_grace(node, group, now):
        return True, f"past the hard grace period, {busy if workloads else 'empty'}"
    if workloads:
        return False, f"{busy}; the hard grace period ends in {show_duration(group.hard_grace - age)}"
    if age > group.soft_grace:
        return True, "past the soft grace period, empty"
    return False, f"empty; the soft grace period ends in {show_duration(group.soft_grace - age)}"


def why_not_removable(node: Node, cloud: CloudGroup) -> str:
    if not cloud.answered:
        return "the cloud did not answer"
    if node.machine in cloud.ended or (node.machine in cloud.unknown and node.ready != "true"):
        return ""  # only the Node is left
    if cloud.is_outside(node):
        return "its machine is not in the cloud group"
    return "it has no providerID" if cloud.members is not None and not node.machine else ""


def is_past_hard_grace(node: Node, group: NodeGroup, now: float) -> bool:
    return node.state != FORCED and node.tainted_at is not None and now - node.tainted_at > group.hard_grace


def choose_deletions(
    nodes: list[Node], group: NodeGroup, survey: Survey, plan: Plan, now: float, refused: Set[str]
) -> None:
    """Settles the fate of `nodes`, which stay tainted or force-tainted after this scan."""
    cloud = plan.cloud
    spare = plan.target - cloud.minimum
    for machine in plan.roll.abandoned:
        if machine not in refused and cloud.units_of(machine) <= spare:
            plan.abandon.append(machine)
            spare -= cloud.units_of(machine)
    for node in oldest_first(nodes):
        goes, why = _fate(node, group, survey.occupancy[node.name].workloads, now)
        units = 0 if cloud.is_gone(node) else cloud.units_of(node.machine)
        if goes and node.name in refused:
            goes, why = False, "a change to it was refused"
        elif goes and (obstacle := why_not_removable(node, cloud)):
            goes, why = False, obstacle
            plan.undeletable.append(node)
        elif goes and plan.locked:
            goes, why = False, "waits for the cool-down"
        elif goes and plan.frozen and not is_unhealthy(node, group, now):
            goes, why = False, "only unhealthy nodes go for now"
        elif goes and plan.delta > 0 and node.state != FORCED:
            goes, why = False, "the group is growing"
        elif goes and units > max(0, spare):
            goes, why = False, "the cloud group is at its minimum"
        plan.fates[node.name] = why
        if goes:
            plan.delete.append(node)
            spare -= units
    if unreadable := [node.name for node in nodes if node.state != FORCED and node.tainted_at is None]:
        plan.note(
            "warning",
            f"the taint on {some(unreadable)} holds no readable time, so deletion never comes",
            f"remove the taint {TAINT}, or give it a Unix time as its value",
        )
