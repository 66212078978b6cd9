"""The decision for one node group at one moment. It reads no clock and changes nothing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Set
from dataclasses import replace

from ballast.common.names import counted, some
from ballast.fleet.scale import demand, fit, purchase, removal
from ballast.fleet.scale.cluster import FORCED, STATES, TAINTED, UNLIMITED, UNTAINTED, Node
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.machines import CloudGroup, call_roll
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.quantity import Resources, total
from ballast.fleet.scale.room import GONE, Stock
from ballast.fleet.scale.survey import Survey
from ballast.fleet.scale.thresholds import from_zero, percentages, show_percent, wanted_change
from ballast.fleet.scale.times import show_duration

TRUST_TEMPLATE = 6 * 3600  # seconds for which an empty group's last node speaks for its next


def assumed_cloud(group: NodeGroup, survey: Survey) -> CloudGroup:
    """With no provider to ask: a cloud group with the configured limits and exactly the listed nodes."""
    return CloudGroup(group.min_nodes, group.max_nodes or UNLIMITED, len(survey.nodes), len(survey.nodes))


def decide(
    group: NodeGroup,
    survey: Survey,
    cloud: CloudGroup,
    memory: Memory,
    now: float,
    refused: Set[str] = frozenset(),
) -> Plan:
    """`refused` names nodes and machines that cannot be changed. Others take their place, and the rest stands."""
    return _Scan(group, survey, cloud, memory, now, refused).decide()


class _Scan:
    def __init__(
        self,
        group: NodeGroup,
        survey: Survey,
        cloud: CloudGroup,
        memory: Memory,
        now: float,
        refused: Set[str],
    ) -> None:
        self.group = group
        self.survey = survey
        self.now = now
        self.refused = refused
        self.stock = stock = Stock(survey, cloud, memory, group.join_timeout, now)
        roll = call_roll(survey, cloud, memory, group.join_timeout, now)
        memory = replace(stock.remembered(), awaited=roll.awaited)
        if cloud.answered and cloud.instances >= cloud.desired:
            memory = replace(memory, unmet=0)
        self.plan = plan = Plan(group.name, cloud=cloud, roll=roll, target=cloud.desired, memory=memory)
        plan.min_nodes, plan.max_nodes = group.min_nodes, group.max_nodes
        if not group.max_nodes:
            plan.min_nodes, plan.max_nodes = cloud.in_nodes(cloud.minimum), cloud.in_nodes(cloud.maximum)
        self.pods = demand.sift(stock, plan)
        self.pending = [pod for pod in self.pods if pod.waiting]
        self.nodes: dict[str, list[Node]] = {state: [] for state in STATES}
        for node in survey.nodes:
            if node.state == UNTAINTED and not cloud.is_gone(node) and removal.is_unhealthy(node, group, now):
                plan.unhealthy.append(node)
                node = replace(node, state=TAINTED, tainted_at=now)
            self.nodes[node.state].append(node)
        self.serving = [node for node in self.nodes[UNTAINTED] if node.name not in stock.obstacles]
        self.count = len(self.serving)

    def decide(self) -> Plan:
        plan = self.plan
        self._measure()
        plan.wanted = self._wanted()
        if plan.failed:
            return plan
        if plan.wanted and self.refused:
            plan.steps.append(f"a change to {some(sorted(self.refused))} was refused: go on without")
        if plan.wanted > 0:
            self._grow()
        elif plan.wanted < 0:
            self._shrink()
        changed = {node.name for node in plan.untaint + plan.taint}
        leaving = [node for node in self.nodes[TAINTED] + self.nodes[FORCED] if node.name not in changed]
        removal.choose_deletions(leaving, self.group, self.survey, plan, self.now, self.refused)
        purchase.warn_of_mismatches(self.group, self.stock, plan, self.now)
        staying = [node for node in self.serving if node.name not in changed]
        staying += [node for node in plan.untaint if node.name not in self.stock.obstacles]
        self._forecast(staying)
        fit.check_packing(self.stock, self.pending, staying, plan)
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
        plan, pods, untainted = self.plan, self.pods, self.serving
        plan.counts = {state: len(nodes) for state, nodes in self.nodes.items()}
        plan.pods, plan.pending = len(self.survey.pods), sum(pod.waiting for pod in self.survey.pods)
        plan.waiting = [pod.request for pod in self.pending]
        plan.free = [
            node.size.less(self.survey.occupancy[node.name].everything.resources) for node in untainted
        ]
        obstacles = self.stock.obstacles
        plan.without_room = {n.name: obstacles[n.name] for n in self.nodes[UNTAINTED] if n.name in obstacles}
        plan.load = Resources(sum(pod.cpu for pod in pods), sum(pod.memory for pod in pods))
        plan.capacity = self._capacity(untainted)
        plan.daemonsets = total([self.survey.occupancy[node.name].overhead.resources for node in untainted])
        plan.daemonsets_counted = self.group.count_daemonsets
        if all(plan.capacity):
            plan.shares = percentages(plan.load, plan.capacity)
        self._check_assumptions()

    def _check_assumptions(self) -> None:
        if unable := [name for name, why in self.plan.without_room.items() if why != GONE]:
            self.plan.note(
                "warning",
                f"{counted(len(unable), 'untainted node')} cannot take pods: {some(unable)}",
                f"{unable[0]}: {self.plan.without_room[unable[0]]}; "
                "such a node gives no capacity, but counts against max_nodes",
            )
        if bare := [pod for pod in self.pods if not (pod.cpu and pod.memory)]:
            self.plan.note(
                "warning",
                f"no cpu or no memory is requested by {counted(len(bare), 'pod')}: {some(bare)}",
                "the group looks emptier than it is; set resources.requests",
            )
        sizes = Counter(node.size for node in self.serving if all(node.size))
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
            state = "able to take pods" if plan.without_room else "untainted"
            return self._say(short, f"{self.count} {state} is below the minimum of {plan.min_nodes}")
        if self.count and plan.shares is None:
            hint = "check status.allocatable on the nodes" + ", less daemonsets" * group.count_daemonsets
            plan.note("error", f"the untainted nodes offer {plan.capacity}", hint)
            return self._say(0, "no capacity to compare the requests with")
        if plan.locked:
            left = show_duration(group.cool_down - (since or 0))
            return self._say(0, f"cooling down for {left} more, after the last enlargement")
        change = self._adjusted(self._say(*self._by_load()))
        if alarm := removal.health_alarm(self.stock.live, group, self.now):
            plan.frozen = True
            plan.note("warning", f"scaling is paused: {alarm}", "find out why new nodes are not Ready")
            return self._say(0, f"{alarm}: no scaling")
        return change

    def _by_load(self) -> tuple[int, str]:
        if self.plan.shares:
            return wanted_change(self.group.thresholds, self.count, self.plan.shares)
        if any(self.plan.load):
            return from_zero(self.group.thresholds, self.plan.load, self._new_size())
        emptied_at = self.plan.memory.emptied_at
        if self.plan.oversized and emptied_at is not None and self.now - emptied_at > TRUST_TEMPLATE:
            return 1, f"no pod fits the last node, which went over {show_duration(TRUST_TEMPLATE)} ago: try 1"
        return 0, "no untainted nodes and no requests"

    def _adjusted(self, change: int) -> int:
        group, plan, untainted = self.group, self.plan, self.serving
        may_starve = group.scale_on_starve and self.count < plan.max_nodes
        if change < 1 and may_starve and (pods := fit.starved(self.stock, self.pending, untainted)):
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
        plan, stock = self.plan, self.stock
        usable = [
            node
            for node in self.nodes[TAINTED]
            if (node.name not in stock.obstacles or stock.is_set_aside(node))
            and node.name not in self.refused
            and not removal.is_unhealthy(node, self.group, self.now)
        ]
        # As in Escalator, untainting comes before buying. A later scan buys for a node that still has no room.
        plan.untaint = sorted(removal.newest_first(usable), key=stock.is_set_aside)[: plan.wanted]
        if aside := [node.name for node in plan.untaint if stock.is_set_aside(node)]:
            plan.note(
                "warning",
                f"another taint keeps pods off {some(aside)}",
                f"{aside[0]}: {stock.obstacles[aside[0]]}; if that stays, a later scan adds a node in its place",
            )
        purchase.buy(plan.wanted - len(plan.untaint), self.group, plan, self.now)
        plan.memory_if_enlarged = purchase.after_buying(plan, stock, self.now)

    def _shrink(self) -> None:
        plan, cloud, stock = self.plan, self.plan.cloud, self.stock
        if not cloud.answered:
            plan.steps.append("the cloud did not answer: taint nothing")
            return
        nodes, units = self.count - plan.min_nodes, cloud.desired - cloud.minimum
        limit = ""
        # Dead nodes go first. Of a node that cannot be removed, a taint would only waste the room.
        for node in sorted(
            removal.oldest_first(self.nodes[UNTAINTED]), key=lambda node: not self._is_dead(node)
        ):
            if len(plan.taint) == -plan.wanted:
                return
            if node.name in self.refused or cloud.is_outside(node) or cloud.is_gone(node):
                continue
            serves = node.name not in stock.obstacles
            if serves and nodes <= 0:
                limit = f"the minimum of {plan.min_nodes}"
            elif cloud.units_of(node.machine) > units:
                limit = f"the cloud group's minimum of {cloud.minimum}"
            elif plan.oversized and stock.is_new(
                node
            ):  # it may yet show the device or label that a pod lacks
                limit = "waiting for new nodes to settle"
            else:
                plan.taint.append(node)
                nodes, units = nodes - serves, units - cloud.units_of(node.machine)
        if len(plan.taint) < -plan.wanted:
            plan.steps.append(f"{limit or 'the lack of nodes that can be removed'} lets {len(plan.taint)} go")

    def _is_dead(self, node: Node) -> bool:
        return node.name in self.stock.obstacles and node.unready_since is not None

    def _forecast(self, staying: list[Node]) -> None:
        plan, size = self.plan, self._new_size()
        more = plan.add + plan.roll.coming * (plan.wanted > 0)
        added = [Resources(more * size.cpu, more * size.memory)] if size else []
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
