"""The decision for one node group at one moment. It reads no clock and changes nothing."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from ballast.common.names import counted
from ballast.fleet.scale import fit, removal
from ballast.fleet.scale.cluster import FORCED, STATES, TAINTED, UNLIMITED, UNTAINTED, Node
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.plan import CloudGroup, Memory, Plan, some
from ballast.fleet.scale.quantity import Resources, total
from ballast.fleet.scale.survey import Survey
from ballast.fleet.scale.thresholds import from_zero, percentages, show_percent, wanted_change
from ballast.fleet.scale.times import show_duration


def assumed_cloud(group: NodeGroup, survey: Survey) -> CloudGroup:
    """With no provider to ask: a cloud group with the configured limits and exactly the listed nodes."""
    return CloudGroup(group.min_nodes, group.max_nodes or UNLIMITED, len(survey.nodes), len(survey.nodes))


def decide(group: NodeGroup, survey: Survey, cloud: CloudGroup, memory: Memory, now: float) -> Plan:
    return _Scan(group, survey, cloud, memory, now).decide()


def _remember(memory: Memory, survey: Survey, cloud: CloudGroup) -> Memory:
    if cloud.instances >= cloud.desired:
        memory = replace(memory, unmet=0)
    first = next((node for node in survey.nodes if all(node.size)), None)
    if first is None:
        return memory
    # The median, since a node that has just joined runs no daemonsets yet, and a few may run extra ones.
    overheads = sorted(survey.occupancy[node.name].overhead.resources for node in survey.nodes)
    return replace(memory, node_size=first.size, overhead=overheads[len(overheads) // 2])


class _Scan:
    def __init__(self, group: NodeGroup, survey: Survey, cloud: CloudGroup, memory: Memory, now: float):
        self.group = group
        self.survey = survey
        self.now = now
        self.plan = plan = Plan(group.name, cloud=cloud, memory=_remember(memory, survey, cloud))
        plan.min_nodes, plan.max_nodes = (
            (group.min_nodes, group.max_nodes) if group.max_nodes else (cloud.minimum, cloud.maximum)
        )
        self.pending = [pod for pod in survey.pods if pod.waiting]
        self.nodes: dict[str, list[Node]] = {state: [] for state in STATES}
        for node in survey.nodes:
            if node.state == UNTAINTED and removal.is_unhealthy(node, group, now):
                plan.unhealthy.append(node)
                node = replace(node, state=TAINTED, tainted_at=now)
            self.nodes[node.state].append(node)
        self.count = len(self.nodes[UNTAINTED])

    def decide(self) -> Plan:
        plan = self.plan
        self._measure()
        fit.find_oversized(self.survey, self.pending, plan)
        plan.wanted = self._wanted()
        if plan.failed:
            return plan
        if plan.wanted > 0:
            self._grow()
        elif plan.wanted < 0:
            self._shrink()
        changed = {node.name for node in plan.untaint + plan.taint}
        leaving = [node for node in self.nodes[TAINTED] + self.nodes[FORCED] if node.name not in changed]
        removal.choose_deletions(leaving, self.group, self.survey, plan, self.now)
        staying = [node for node in self.nodes[UNTAINTED] if node.name not in changed] + plan.untaint
        self._forecast(staying)
        fit.check_packing(self.survey, self.pending, staying, plan)
        return plan

    def _capacity(self, nodes: list[Node]) -> Resources:
        if self.group.count_daemonsets:
            held = self.survey.occupancy
            return total([node.size.less(held[node.name].overhead.resources) for node in nodes])
        return total([node.size for node in nodes])

    def _new_size(self) -> Resources | None:
        size = self.plan.memory.node_size
        return size.less(self.plan.memory.overhead) if size and self.group.count_daemonsets else size

    def _measure(self) -> None:
        plan, pods, untainted = self.plan, self.survey.pods, self.nodes[UNTAINTED]
        plan.counts = {state: len(nodes) for state, nodes in self.nodes.items()}
        plan.pods, plan.pending = len(pods), len(self.pending)
        plan.load = Resources(sum(pod.cpu for pod in pods), sum(pod.memory for pod in pods))
        plan.capacity = self._capacity(untainted)
        plan.daemonsets = total([self.survey.occupancy[node.name].overhead.resources for node in untainted])
        plan.daemonsets_counted = self.group.count_daemonsets
        if all(plan.capacity):
            plan.shares = percentages(plan.load, plan.capacity)
        self._check_assumptions()

    def _check_assumptions(self) -> None:
        if bare := [pod for pod in self.survey.pods if not (pod.cpu and pod.memory)]:
            self.plan.note(
                "warning",
                f"no cpu or no memory is requested by {counted(len(bare), 'pod')}: {some(bare)}",
                "the group looks emptier than it is; set resources.requests",
            )
        sizes = Counter(node.size for node in self.nodes[UNTAINTED] if all(node.size))
        usual = max(sizes, key=sizes.__getitem__, default=None)
        for size in sizes:
            # Machines of one type report slightly different memory.
            if usual and any(20 * abs(own - other) > other for own, other in zip(size, usual, strict=True)):
                self.plan.note(
                    "warning",
                    f"the nodes differ in size: {usual} against {size}",
                    "the number to add assumes nodes of one size; give each size its own group",
                )
                break

    def _say(self, change: int, reason: str) -> int:
        self.plan.steps.append(reason)
        return change

    def _wanted(self) -> int:
        group, plan = self.group, self.plan
        if not self.survey.nodes and not self.survey.pods:
            if plan.min_nodes:
                label = f"{group.label_key}={group.label_value}"
                hint = "check the label; an empty group starts to grow with its first pod"
                plan.note("warning", f"no node or pod has the label {label}", hint)
            return self._say(0, "no nodes and no pods")
        since = None if plan.memory.enlarged_at is None else self.now - plan.memory.enlarged_at
        # abs(), so that a clock that is set far back cannot hold the lock for as long.
        plan.locked = since is not None and abs(since) < group.cool_down
        if (short := plan.min_nodes - self.count) > 0:
            return self._say(short, f"{self.count} untainted is below the minimum of {plan.min_nodes}")
        if self.count and plan.shares is None:
            hint = "check status.allocatable on the nodes" + ", less daemonsets" * group.count_daemonsets
            plan.note("error", f"the untainted nodes offer {plan.capacity}", hint)
            return self._say(0, "no capacity to compare the requests with")
        if plan.locked:
            left = show_duration(group.cool_down - (since or 0))
            return self._say(0, f"cooling down for {left} more, after the last enlargement")
        change = self._adjusted(self._say(*self._by_load()))
        if alarm := removal.health_alarm(self.survey.nodes, group, self.now):
            plan.frozen = True
            plan.note("warning", f"scaling is paused: {alarm}", "find out why new nodes are not Ready")
            return self._say(0, f"{alarm}: no scaling")
        return change

    def _by_load(self) -> tuple[int, str]:
        if self.plan.shares:
            return wanted_change(self.group.thresholds, self.count, self.plan.shares)
        if any(self.plan.load):
            return from_zero(self.group.thresholds, self.plan.load, self._new_size())
        return 0, "no untainted nodes and no requests"

    def _adjusted(self, change: int) -> int:
        group, plan, untainted = self.group, self.plan, self.nodes[UNTAINTED]
        may_starve = group.scale_on_starve and self.count < plan.max_nodes
        if change < 1 and may_starve and (pods := fit.starved(self.survey, self.pending, untainted, plan)):
            change = self._say(1, f"no node has room for {some(pods)}: add 1")
        if change < 1 and group.max_node_age and self.count == plan.min_nodes and not self.nodes[TAINTED]:
            old = [node.name for node in untainted if self.now - node.created > group.max_node_age]
            if old:
                age = show_duration(group.max_node_age)
                change = self._say(1, f"older than {age}, at the minimum size: {some(old)}: add 1")
        if change > (room := plan.max_nodes - self.count) and room < 0:
            change = self._say(room, f"above the maximum of {plan.max_nodes}: remove {-room}")
        return change

    def _grow(self) -> None:
        plan, cloud = self.plan, self.plan.cloud
        usable = [n for n in self.nodes[TAINTED] if not removal.is_unhealthy(n, self.group, self.now)]
        plan.untaint = removal.newest_first(usable)[: plan.wanted]
        rest = plan.wanted - len(plan.untaint)
        # The minimum is restored even during a cool-down, so without this each scan would ask again.
        if rest and self.count < plan.min_nodes and (coming := cloud.desired - len(self.survey.nodes)) > 0:
            rest = self._say(max(0, rest - coming), f"{counted(coming, 'node')} already on the way")
        ceiling = min(plan.max_nodes, cloud.maximum)
        room = max(0, ceiling - max(cloud.desired, len(self.survey.nodes)))
        if rest > room:
            rest = self._say(room, f"the maximum of {ceiling} leaves room for {counted(room, 'new node')}")
        if rest and 0 < self.group.failure_threshold <= plan.memory.unmet:
            plan.blocked = True
            plan.note(
                "warning",
                f"the cloud has delivered {cloud.instances} of {cloud.desired} instances "
                f"after {counted(plan.memory.unmet, 'enlargement')}",
                "check its quota and capacity; growth resumes once it has caught up",
            )
            rest = self._say(0, "the cloud is not delivering: ask for no more")
        plan.add = rest

    def _shrink(self) -> None:
        plan, number = self.plan, -self.plan.wanted
        if number > (spare := self.count - plan.min_nodes):
            number = self._say(spare, f"the minimum of {plan.min_nodes} lets {spare} go")
        if number > (spare := max(0, plan.cloud.desired - plan.cloud.minimum)):
            number = self._say(spare, f"the cloud group's minimum of {plan.cloud.minimum} lets {spare} go")
        plan.taint = removal.oldest_first(self.nodes[UNTAINTED])[:number]

    def _forecast(self, staying: list[Node]) -> None:
        plan, size = self.plan, self._new_size()
        added = [Resources(plan.add * size.cpu, plan.add * size.memory)] if size else []
        if all(capacity := total([self._capacity(staying), *added])):
            plan.shares_after = percentages(plan.load, capacity)
        peak = max(plan.shares_after) if plan.shares_after else None
        overshoots = peak > self.group.thresholds.up if peak is not None else any(plan.load)
        if plan.taint and overshoots and self.count <= plan.max_nodes:
            left = "no node" if peak is None else f"the rest at {show_percent(peak)}"
            plan.note(
                "warning",
                f"tainting {counted(len(plan.taint), 'node')} leaves {left}, so the next scan will scale up",
                "lower the removal rates, or raise min_nodes",
            )
