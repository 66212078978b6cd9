"""Best effort: finds how little must be left wrong, and eases the cluster by just that much.

A safe route that mends what it can is the witness. Whatever is still wrong at its end is a trouble. The cluster
that excuses those troubles has a plan, since the witness is one. The solver then tries to do without each
excuse in turn, and any route that leaves less wrong becomes the witness.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

from ballast.fleet.rebalance.model import Cluster, Pin, Placement, Rule, limit_hint, listing, quantity
from ballast.fleet.rebalance.objective import MEMORY, Objective
from ballast.fleet.rebalance.ordering import Route
from ballast.fleet.rebalance.solver.conflicts import contradicts_itself
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.search import Search
from ballast.fleet.rebalance.traffic import Group, Hop, Traffic

MAX_PAIRED = 16  # a bent anti-affinity rule is split into pairs, up to this many guests


@dataclass(frozen=True)
class Stranded:
    """A guest that stays on a node which must be emptied."""

    guest: str


@dataclass(frozen=True)
class Overfull:
    node: str
    resource: str
    amount: int  # that stays on it


Trouble = Stranded | Overfull | Pin | Rule
_GRAVEST_FIRST = (Stranded, Overfull, Pin, Rule)


def troubles(cluster: Cluster, placement: Placement) -> list[Trouble]:
    """What is wrong with the placement, the gravest first."""
    found: list[Trouble] = [Stranded(name) for name in cluster.guests if cluster.must_empty(placement[name])]
    traffic = Traffic(cluster)
    traffic.restore(dict(placement))
    for node, rooms in traffic.free.items():
        limits = cluster.nodes[node].limits(cluster.balancing)
        if not cluster.must_empty(node):
            found += [Overfull(node, r, limits.get(r, 0) - free) for r, free in rooms.items() if free < 0]
    found += [pin for pin in cluster.pins if placement[pin.guest] not in pin.nodes]
    for rule in (rule for rule in cluster.rules if rule.hard):
        if len({placement[name] for name in rule.guests}) != (1 if rule.together else len(rule.guests)):
            found.append(rule)
    return found


def troubled_guests(cluster: Cluster) -> set[str]:
    """Those that some limit or rule may need to move."""
    names: set[str] = set()
    for trouble in troubles(cluster, cluster.placement):
        if isinstance(trouble, Overfull):
            names.update(name for name, guest in cluster.guests.items() if guest.node == trouble.node)
        else:
            names.update(trouble.guests if isinstance(trouble, Rule) else [trouble.guest])
    return names


def describe(cluster: Cluster, placement: Placement) -> Iterator[str]:
    """Names every trouble."""
    found = troubles(cluster, placement)
    stranded = [trouble.guest for trouble in found if isinstance(trouble, Stranded)]
    for node in dict.fromkeys(placement[name] for name in stranded):
        names = [name for name in stranded if placement[name] == node]
        yield f"{listing(names, len(names))} on {node}, which should be empty"
    for trouble in found:
        match trouble:
            case Overfull(node, resource, amount):
                over = amount - cluster.nodes[node].limits(cluster.balancing).get(resource, 0)
                yield f"{node} is {quantity(resource, over)} over its limit{limit_hint(cluster, resource)}"
            case Pin(guest, _):
                yield f"{trouble}, but is on {placement[guest]}"
            case Rule():
                yield f"{trouble}, but is broken"


def _gravity(found: list[Trouble]) -> tuple[int, ...]:
    return tuple(sum(isinstance(trouble, kind) for trouble in found) for kind in _GRAVEST_FIRST)


class Salvage:
    """With `bend`, a rule that Proxmox does not enforce may be broken in order to empty a node."""

    def __init__(self, cluster: Cluster, bend: bool) -> None:
        self.cluster, self.bend = cluster, bend
        self.witness = Route([], cluster.placement)
        self.left = troubles(cluster, cluster.placement)

    def mend(self, start: Route) -> bool:
        """Goes on greedily from `start`, and makes that the witness. False if no move was added."""
        routes = [_Mender(self.cluster, start).mend(self.bend, largest) for largest in (True, False)]
        self.witness = min(routes, key=lambda route: _gravity(troubles(self.cluster, route.reached)))
        self.left = troubles(self.cluster, self.witness.reached)
        return len(self.witness.hops) > len(start.hops)

    def narrow(self, clock: Deadline) -> None:
        """Has the solver try each trouble that the greedy moves left."""
        for trouble in list(self.left):
            if trouble not in self.left or clock.expired:
                continue
            stricter = self.eased([other for other in self.left if other != trouble])
            if contradicts_itself(stricter):
                continue
            search = Search(stricter, Objective(0, 1), clock, lambda _: None)
            search.first_pass(clock)
            if search.best:
                route = self.on_whole_cluster(search.route())
                if _gravity(found := troubles(self.cluster, route.reached)) < _gravity(self.left):
                    self.witness, self.left = route, found

    def on_whole_cluster(self, route: Route) -> Route:
        return Route(route.hops, {**self.cluster.placement, **route.reached})

    def eased(self, excused: list[Trouble]) -> Cluster:
        cluster, reached = self.cluster, self.witness.reached
        stranded = {trouble.guest for trouble in excused if isinstance(trouble, Stranded)}
        held = {
            pin.guest: "its pin cannot be met"
            for pin in excused
            if isinstance(pin, Pin) and reached[pin.guest] == cluster.guests[pin.guest].node
        }
        # A group that cannot be brought together, or that has a stranded member, stays as it is.
        firm = [rule for rule in cluster.rules if rule.together and self.is_firm(rule)]
        stuck = stranded | {name for rule in firm if rule in excused for name in rule.guests}
        for group in (group for group in cluster.groups(firm) if not stuck.isdisjoint(group)):
            held |= dict.fromkeys(group, "its affinity group cannot move")
        nodes = dict(cluster.nodes)
        for full in (trouble for trouble in excused if isinstance(trouble, Overfull)):
            nodes[full.node] = replace(
                nodes[full.node], excess={**nodes[full.node].excess, full.resource: full.amount}
            )
        rules = [part for rule in cluster.rules for part in (self.bent(rule) if rule in excused else [rule])]
        pins = tuple(pin for pin in cluster.pins if pin not in excused)
        # Nothing is sent to a node that must be emptied, so the room that stranded guests take does not matter.
        return replace(cluster.holding(held), nodes=nodes, rules=tuple(rules), pins=pins).without(stranded)

    def is_firm(self, rule: Rule) -> bool:
        return rule.native or (rule.hard and not self.bend)

    def bent(self, rule: Rule) -> list[Rule]:
        if self.is_firm(rule):
            return [] if rule.together else [replace(rule, hard=False, joinable=False)]
        # A soft rule counts crowded nodes, so it would pile all the surplus on one. Pairs spread it.
        paired = not rule.together and len(rule.guests) <= MAX_PAIRED
        parts = itertools.combinations(rule.guests, 2) if paired else [rule.guests]
        return [replace(rule, guests=guests, hard=False) for guests in parts]


class _Mender:
    """Moves groups that are in trouble straight to a node where they are in none."""

    def __init__(self, cluster: Cluster, start: Route) -> None:
        self.cluster, self.hops, self.where = cluster, list(start.hops), dict(start.reached)

    def mend(self, bend: bool, largest_first: bool) -> Route:
        self.sweep(self.cluster, largest_first, evacuate_only=False)
        if bend:
            firm = tuple(rule for rule in self.cluster.rules if rule.native or not rule.hard)
            self.sweep(replace(self.cluster, rules=firm), largest_first, evacuate_only=True)
        return Route(self.hops, self.where)

    def sweep(self, cluster: Cluster, largest_first: bool, evacuate_only: bool) -> None:
        traffic = Traffic(cluster)
        traffic.restore(self.where)
        self.where = traffic.where

        def urgency(group: Group) -> tuple[bool, int]:
            size = sum(MEMORY.amount(cluster.guests[name]) for name in group)
            return not self.must_leave(group), -size if largest_first else size

        groups = sorted(traffic.groups(native=False), key=urgency)
        while True:
            before = len(self.hops)
            for group in groups:
                if self.must_leave(group) or (not evacuate_only and self.in_trouble(traffic, group)):
                    self.rehouse(traffic, group)
            if len(self.hops) == before:
                return

    def must_leave(self, group: Group) -> bool:
        return any(self.cluster.must_empty(self.where[name]) for name in group)

    def in_trouble(self, traffic: Traffic, group: Group) -> bool:
        node = self.where[group[0]]
        return (
            any(self.where[name] != node for name in group)
            or any(node not in self.cluster.pinned_to.get(name, [node]) for name in group)
            or any(traffic.free[node][resource] < 0 for resource in traffic.needs(group))
            or any(self.where[rival] == node for rival in traffic.rivals(group))
        )

    def rehouse(self, traffic: Traffic, group: Group) -> None:
        pins = [self.cluster.pinned_to[name] for name in group if name in self.cluster.pinned_to]
        needs = traffic.needs(group)

        def merit(node: str) -> tuple[bool, float]:
            room = min((traffic.free[node][resource] / need for resource, need in needs.items()), default=0)
            return all(node in pin for pin in pins), room

        for node in sorted(traffic.free, key=merit, reverse=True):
            # Only an evacuation is worth a move that mends no pin.
            if (merit(node)[0] or self.must_leave(group)) and traffic.admits(hop := Hop(group, node)):
                traffic.run(hop)
                self.hops.append(hop)
                return
