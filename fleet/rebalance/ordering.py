"""Finds an order of migrations that reaches a placement safely, parking guests to break cycles."""

from __future__ import annotations

import heapq
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field

from ballast.fleet.rebalance.model import Cluster, Placement
from ballast.fleet.rebalance.objective import move_cost
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.traffic import Group, Hop, Traffic

MAX_PARKINGS = 2  # for one group
PARKING_TRIALS = 50_000  # for one route; with SEARCH_TRIALS, each is about a third of a second
SEARCH_TRIALS = 40_000
SEARCH_WIDTH = 200  # groups x nodes, beyond which those trials do not get far


@dataclass(frozen=True)
class Route:
    hops: list[Hop]
    reached: Placement
    stuck: list[str] = field(default_factory=list)  # guests in a cycle; if any, the goal was not reached


def find_route(cluster: Cluster, goal: Placement, clock: Deadline, passing: bool = False) -> Route:
    """With `passing`, rivals under a rule that Proxmox does not enforce may trade places in one step."""
    return _Router(cluster, goal).route(clock, passing)


class _Router(Traffic):
    def __init__(self, cluster: Cluster, goal: Placement) -> None:
        super().__init__(cluster)
        self.goal = goal
        self.units = self.groups(native=False)
        self.pending = {unit: hop for unit in self.units if self.movers(hop := Hop(unit, goal[unit[0]]))}
        self.pending = dict(sorted(self.pending.items(), key=lambda item: self.urgency(item[0])))
        self.hops: list[Hop] = []
        self.parked: Counter[Group] = Counter()
        self.trials = 0

    def urgency(self, unit: Group) -> tuple[bool, int]:
        """Evacuations come first, then large moves, so that a plan cut short has done the most good."""
        return not any(self.cluster.must_empty(self.where[name]) for name in unit), -self.cost(unit)

    def cost(self, unit: Group) -> int:
        return sum(move_cost(self.cluster.guests[name]) for name in unit)

    def go(self, hop: Hop) -> None:
        self.run(hop)
        self.hops.append(hop)
        if hop.target == self.goal[hop.guests[0]]:
            del self.pending[hop.guests]
        else:
            self.parked[hop.guests] += 1
            self.pending[hop.guests] = Hop(hop.guests, self.goal[hop.guests[0]])

    def contested(self) -> set[str]:
        """The nodes that cannot take all their arrivals until some guest leaves."""
        arriving: dict[str, list[str]] = defaultdict(list)
        for hop in self.pending.values():
            arriving[hop.target] += self.movers(hop)
        return {node for node, guests in arriving.items() if not self.has_room(guests, node)}

    def route(self, clock: Deadline, passing: bool) -> Route:
        while contested := self.contested():
            # Other moves wait, because they would use up room that a cycle may need.
            helpful = [
                h for h in self.pending.values() if any(self.where[g] in contested for g in self.movers(h))
            ]
            if clock.expired or not (
                self.advance(helpful, contested)
                or self.park(helpful, contested)
                or self.advance(list(self.pending.values()), contested)
                or (passing and self.trade(helpful))
            ):
                waiting = [hop for hop in self.pending.values() if hop.target in contested]
                # When the clock stops it, no helpful move may be among them. Someone must still be named.
                stuck = [hop for hop in helpful if hop.target in contested] or waiting
                return Route(self.hops, self.where, [name for hop in stuck for name in hop.guests])
        for hop in list(self.pending.values()):
            self.go(hop)
        return Route(self.hops, self.where)

    def advance(self, hops: list[Hop], contested: set[str]) -> bool:
        """Runs all that take no room from others; or else, for each contested node, the first that fits."""
        if harmless := [hop for hop in hops if hop.target not in contested]:
            for hop in harmless:
                self.go(hop)
            return True
        served = set()
        for hop in hops:
            if hop.target not in served and self.admits(hop):
                self.go(hop)
                served.add(hop.target)
        return bool(served)

    def park(self, blocked: list[Hop], contested: set[str]) -> bool:
        """Steps the cheapest group aside that lets a blocked move start; failing that, any that waits."""
        waiting = defaultdict(list)
        for hop in blocked:
            waiting[hop.target].append(hop)
        in_the_way = [u for u in self.units if self.parked[u] < MAX_PARKINGS and self.where[u[0]] in waiting]
        fallback = None
        for unit in sorted(in_the_way, key=lambda unit: (unit not in self.pending, self.cost(unit))):
            spot = next(self.spots(unit, contested), None)
            if spot is None:
                continue
            source = self.where[unit[0]]
            before = self.run(spot)
            freed = next((hop for hop in waiting[source] if hop.guests != unit and self.admits(hop)), None)
            self.restore(before)
            if freed:
                self.go(spot)
                self.go(freed)
                return True
            if unit in self.pending and source != self.goal[unit[0]] and not self.parked[unit]:
                fallback = spot
        if fallback:
            self.go(fallback)
        return fallback is not None

    def spots(self, unit: Group, contested: set[str]) -> Iterator[Hop]:
        goal = self.goal[unit[0]]
        if any(self.cluster.guests[name].obstacle(self.cluster.nodes[goal]) for name in unit):
            return  # it could not come back
        pins = [self.cluster.pinned_to[name] for name in unit if name in self.cluster.pinned_to]
        if self.trials < PARKING_TRIALS:
            self.trials += len(self.free)
            for node in sorted(
                self.free, key=lambda n: (any(n not in pin for pin in pins), n in contested, n)
            ):
                if node != goal and self.admits(Hop(unit, node)):
                    yield Hop(unit, node)

    def trade(self, blocked: list[Hop]) -> bool:
        if self.cluster.balancing.max_parallel_migrations == 1:
            return False
        for one, other in itertools.combinations([hop for hop in blocked if len(hop.guests) == 1], 2):
            if (
                one.target != other.target
                and self.admits(one, other.guests)
                and self.admits(other, one.guests)
            ):
                self.go(one._replace(paired=True))
                self.go(other)
                return True
        return False


@dataclass(frozen=True)
class Exploration:
    """What a search of the states themselves found."""

    route: Route | None = None
    everything: list[Route] | None = None  # with no route: a route to each state, if it saw them all


def explore(cluster: Cluster, goal: Placement, clock: Deadline) -> Exploration:
    """For a small cluster: tries every migration from every state, nearest to the goal first."""
    traffic = Traffic(cluster)
    groups = [g for g in traffic.groups(native=True) if not all(cluster.stays(cluster.guests[n]) for n in g)]
    choices = [Hop(group, node) for group in groups for node in sorted(cluster.nodes)]
    if len(choices) > SEARCH_WIDTH:
        return Exploration()
    names = [name for group in groups for name in group]
    wanted = tuple(goal[name] for name in names)
    paths: dict[tuple[str, ...], list[Hop]] = {tuple(traffic.where[name] for name in names): []}
    frontier = [(0, state) for state in paths]
    for _ in range(SEARCH_TRIALS // max(1, len(choices))):
        if not frontier or clock.expired:
            break
        state = heapq.heappop(frontier)[1]
        if state == wanted:
            return Exploration(Route(paths[state], goal))
        traffic.restore(dict(zip(names, state, strict=True)))
        for hop in filter(traffic.admits, choices):
            after = tuple(hop.target if name in hop.guests else traffic.where[name] for name in names)
            if after not in paths:
                paths[after] = [*paths[state], hop]
                astray = sum(node != end for node, end in zip(after, wanted, strict=True))
                heapq.heappush(frontier, (len(paths[after]) + 2 * astray, after))
    if frontier:
        return Exploration()
    start = cluster.placement
    return Exploration(
        None, [Route(hops, start | dict(zip(names, at, strict=True))) for at, hops in paths.items()]
    )
