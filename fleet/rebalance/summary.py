"""A plan's figures, and the reasons for the imbalance that it leaves."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from ballast.fleet.rebalance.model import Cluster, Guest, Placement, limit_hint, listing, quantity
from ballast.fleet.rebalance.objective import (
    FULL_LOAD,
    Metric,
    Objective,
    memory_and_cpu,
    metrics,
    move_cost,
    violations,
)
from ballast.fleet.rebalance.result import Change, Plan
from ballast.fleet.rebalance.traffic import Traffic

NOTICEABLE = Fraction(1, 100)  # a spread under one point needs no excuse
MAX_NOTES = 5  # of one kind


def with_figures(cluster: Cluster, plan: Plan) -> Plan:
    """Adds loads and spreads, for the method's metrics and for memory and CPU, and says which guests stay."""
    ends = cluster.placement, plan.placements
    loads, spreads = {}, {}
    for metric in dict.fromkeys(
        [*(metric for metric, _ in metrics(cluster.balancing)), *memory_and_cpu(cluster.balancing)]
    ):
        before, after = (metric.loads(cluster, placement, weighted=False) for placement in ends)
        loads[metric.name] = {node: Change(_points(before[node]), _points(after[node])) for node in before}
        spreads[metric.name] = Change(*(_points(metric.spread(cluster, at, weighted=False)) for at in ends))
    carried = [cluster.guests[move.guest] for step in plan.steps for move in step]
    return replace(
        plan,
        loads=loads,
        spreads=spreads,
        moves=sum(plan.placements[name] != guest.node for name, guest in cluster.guests.items()),
        moved_gb=round(sum((guest.memory_gb + guest.disk_gb for guest in carried), 0.0), 3),
        staying=dict(_staying(cluster.online())),
        node_states={name: state for name in cluster.nodes if (state := _state(cluster, name))},
    )


def _state(cluster: Cluster, name: str) -> str:
    node = cluster.nodes[name]
    if not cluster.takes_part(name):
        return "left alone" if node.online else "offline"
    return "maintenance" if node.maintenance else "evacuated" if cluster.must_empty(name) else ""


def _staying(cluster: Cluster) -> Iterator[tuple[str, str]]:
    targets = [node for name, node in cluster.nodes.items() if not cluster.must_empty(name)]
    for name, guest in cluster.guests.items():
        if guest.hold and cluster.stays(guest):
            yield name, guest.hold.reason
        elif all(guest.obstacle(node) for node in targets if node.name != guest.node):
            obstacles = [guest.obstacle(node) or "" for node in targets if node.name != guest.node]
            if obstacles:
                yield name, "; ".join(list(dict.fromkeys(obstacles))[:3])


def stopped_notes(cluster: Cluster) -> list[str]:
    return [
        f"{listing(node.stopped_guests, len(node.stopped_guests))} on {name}, as stopped guests never move"
        for name, node in cluster.nodes.items()
        if node.stopped_guests and cluster.must_empty(name)
    ]


def _points(share: Fraction) -> float:
    return round(float(100 * share), 3)


def overflow_notes(cluster: Cluster) -> list[str]:
    """The limits that the start breaks, since the moves that mend them can look pointless."""
    notes = [
        f"{node} starts {quantity(resource, -free)} over its limit{limit_hint(cluster, resource)}"
        for node, rooms in Traffic(cluster).free.items()
        for resource, free in rooms.items()
        if free < 0 and not cluster.must_empty(node)
    ]
    return notes[:MAX_NOTES] + [f"{len(notes) - MAX_NOTES} more limits are exceeded"] * (
        len(notes) > MAX_NOTES
    )


def imbalance_notes(
    cluster: Cluster, objective: Objective, placement: Placement, proven: bool
) -> Iterator[str]:
    broken = [rule for rule in cluster.rules if not rule.hard and violations(rule, placement)]
    yield from (f"this soft rule is not met: {rule}" for rule in broken[:MAX_NOTES])
    if len(broken) > MAX_NOTES:
        yield f"{len(broken) - MAX_NOTES} more soft rules are not met"
    uneven = [
        (spread * weight, spread, metric, weight)
        for metric, weight in metrics(cluster.balancing)
        if weight and (spread := metric.spread(cluster, placement, weighted=False)) >= NOTICEABLE
    ]
    if uneven:
        _, spread, metric, weight = max(uneven, key=lambda entry: entry[0])
        cause = objective.gate or _Imbalance(cluster, objective, placement, metric, weight).cause()
        unsure = "" if proven or objective.gate else "; a better plan is not ruled out"
        yield f"the {metric.name} spread ends at {float(100 * spread):.1f} points: {cause}{unsure}"


class _Imbalance:
    """Asks, of each guest on the fullest node, why it does not go to the emptiest."""

    def __init__(
        self, cluster: Cluster, objective: Objective, placement: Placement, metric: Metric, weight: int
    ) -> None:
        self.start, self.objective, self.metric, self.weight = cluster, objective, metric, weight
        self.traffic = Traffic(cluster.moved(placement))
        self.cluster = self.traffic.cluster
        loads = metric.loads(cluster, placement)
        self.loads = {name: load for name, load in loads.items() if not cluster.nodes[name].maintenance}
        usable = [name for name in self.loads if not cluster.must_empty(name)] or list(self.loads)
        self.full, self.empty = (
            max(usable, key=self.loads.__getitem__),
            min(usable, key=self.loads.__getitem__),
        )

    def cause(self) -> str:
        causes = []
        if self.cluster.evacuate_node in self.loads:
            causes.append(f"{self.cluster.evacuate_node} is evacuated and counts as empty")
        if self.loads[self.full] - self.loads[self.empty] < NOTICEABLE:
            return causes[0] if causes else "the loads are even once each guest is weighted by its priority"
        excuses: dict[str, list[str]] = {}
        for group in self.traffic.groups(native=False):
            guests = [self.cluster.guests[name] for name in group]
            if guests[0].node == self.full and any(map(self.metric.amount, guests)):
                excuses.setdefault(self.excuse(guests), []).extend(group)
        reasons = "; ".join(f"{excuse} ({listing(names, 3)})" for excuse, names in excuses.items())
        return "; ".join([*causes, f"moving a guest from {self.full} to {self.empty} {reasons}"])

    def excuse(self, guests: list[Guest]) -> str:
        cluster, names = self.cluster, [guest.name for guest in guests]
        amount = sum(self.metric.amount(guest) * guest.priority for guest in guests)
        after = dict(self.loads)
        for node, change in ((self.full, -amount), (self.empty, amount)):
            capacity = self.metric.capacity(cluster.nodes[node])
            after[node] += Fraction(change, capacity) if capacity else 0
        if abs(after[self.full] - after[self.empty]) >= self.loads[self.full] - self.loads[self.empty]:
            return "would not narrow the gap"
        if any(map(cluster.stays, guests)):
            return "is not allowed, as the guest is held"
        if any(self.empty not in cluster.pinned_to.get(name, [self.empty]) for name in names):
            return "would break a pin"
        if any(guest.obstacle(cluster.nodes[self.empty]) for guest in guests):
            return "is impossible, as the guest cannot run there"
        if any(self.traffic.where[rival] == self.empty for rival in self.traffic.rivals(names)):
            return "would break an anti-affinity rule"
        if short := [
            r for r, need in self.traffic.needs(names).items() if need > self.traffic.free[self.empty][r]
        ]:
            return f"would exceed the limit on {short[0]}"
        narrowed = (
            max(self.loads.values()) - min(self.loads.values()) - max(after.values()) + min(after.values())
        )
        gain = self.objective.w_balance * self.weight * narrowed * FULL_LOAD
        price = sum(move_cost(guest) for guest in guests if self.start.guests[guest.name].node == self.full)
        if gain <= self.objective.w_stickiness * price:
            return f"would cost more than it gains at balanciness {cluster.balancing.balanciness}"
        return "would lose more on another metric or a soft rule than it gains"
