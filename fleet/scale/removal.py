"""Which nodes are unhealthy, and which tainted nodes may go."""

from __future__ import annotations

from ballast.common.names import counted
from ballast.fleet.scale.cluster import CORDONED, FORCED, NO_DELETE, TAINT, Node
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.plan import Plan, some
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
    if age > group.hard_grace:
        return True, f"past the hard grace period, {busy if workloads else 'empty'}"
    if workloads:
        return False, f"{busy}; the hard grace period ends in {show_duration(group.hard_grace - age)}"
    if age > group.soft_grace:
        return True, "past the soft grace period, empty"
    return False, f"empty; the soft grace period ends in {show_duration(group.soft_grace - age)}"


def choose_deletions(nodes: list[Node], group: NodeGroup, survey: Survey, plan: Plan, now: float) -> None:
    """Settles the fate of `nodes`, which stay tainted or force-tainted after this scan."""
    spare = plan.cloud.desired + plan.add - plan.cloud.minimum
    for node in oldest_first(nodes):
        goes, why = _fate(node, group, survey.occupancy[node.name].workloads, now)
        if goes and plan.locked:
            goes, why = False, "waits for the cool-down"
        elif goes and plan.frozen and not is_unhealthy(node, group, now):
            goes, why = False, "only unhealthy nodes go for now"
        elif goes and plan.delta > 0 and node.state != FORCED:
            goes, why = False, "the group is growing"
        elif goes and len(plan.delete) >= spare:
            goes, why = False, "the cloud group is at its minimum"
        plan.fates[node.name] = why
        if goes:
            plan.delete.append(node)
    if unreadable := [node.name for node in nodes if node.state != FORCED and node.tainted_at is None]:
        plan.note(
            "warning",
            f"the taint on {some(unreadable)} holds no readable time, so deletion never comes",
            f"remove the taint {TAINT}, or give it a Unix time as its value",
        )
