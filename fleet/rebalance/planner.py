"""Plans migrations: the cheapest placement that can be reached, and safe steps to it."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.checker import plan_faults
from ballast.fleet.rebalance.model import Cluster, Pin, Placement, Rule, listing
from ballast.fleet.rebalance.objective import Objective, objective_for
from ballast.fleet.rebalance.ordering import Route, find_route
from ballast.fleet.rebalance.result import Plan, Progress, Status
from ballast.fleet.rebalance.solver import conflicts
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.search import Search
from ballast.fleet.rebalance.steps import schedule
from ballast.fleet.rebalance.summary import imbalance_notes, overflow_notes, with_figures

DEFAULT_TIME_LIMIT = 30.0
MAX_SETTLING_ROUNDS = 8
MAX_PAIRED = 16  # best effort splits an anti-affinity rule into pairs, up to this many guests

Report = Callable[[Progress], None]


def plan(cluster: Cluster, time_limit: float = DEFAULT_TIME_LIMIT, progress: Report | None = None) -> Plan:
    """A plan that the checker has replayed. `progress` is called now and then, on the caller's thread."""
    planner = _Planner(Deadline(time_limit), progress or (lambda _: None))
    online = cluster.online()
    result = planner.plan(online)
    offline = [name for name in cluster.nodes if name not in online.nodes]
    notes = [f"{name} is offline, so it and its guests were left out" for name in offline]
    placements = {name: result.placements.get(name, guest.node) for name, guest in cluster.guests.items()}
    return with_figures(cluster, replace(result, placements=placements, notes=(*notes, *result.notes)))


class _Planner:
    def __init__(self, clock: Deadline, report: Report) -> None:
        self.clock = clock
        self.report = report
        self.rushed = False  # a first pass, or the settling, was cut short

    def plan(self, cluster: Cluster) -> Plan:
        if conflicts.contradicts_itself(cluster):
            return self.impossible(
                cluster, Status.RULE_CONFLICT, conflicts.rule_conflict(cluster, self.clock)
            )
        objective = objective_for(cluster)
        search = self.search(cluster, objective)
        if search.infeasible:
            self.report(Progress("looking for the cause"))
            return self.impossible(cluster, Status.INFEASIBLE, conflicts.infeasible_core(cluster, self.clock))
        if search.best is None:
            return self.without_path(search)
        route, notes = search.route(), []
        if objective.gate and route.hops and (opened := self.opened_gate(cluster, route.reached)):
            second = self.search(cluster, opened)
            if second.best:
                search, route = second, second.route()
                notes.append(
                    "the moves that are needed would leave the cluster uneven, so it is balanced too"
                )
        settled = self.settle(cluster, route, search)
        optimal = search.optimal and not search.interrupted and settled is route
        if not optimal and self.rushed:
            notes.append(
                "the time ran out early, so planning again may move more guests; raise the time limit"
            )
        return self.finish(search, settled, Status.OPTIMAL if optimal else Status.FEASIBLE, notes)

    def search(self, cluster: Cluster, objective: Objective) -> Search:
        before = self.clock.left
        search = Search(cluster, objective, self.clock, self.report)
        self.first_pass(search)
        if not search.worthwhile:
            search.best = search.stay
            return search
        # Settling takes a first pass or two. Behind a gate, a whole second search may follow.
        settling = 2 * (before - self.clock.left) if search.best else 0
        search.keep_improving(
            self.clock.sooner(settling + (0.5 if objective.gate and search.best else 0.3) * before)
        )
        return search

    def first_pass(self, search: Search) -> None:
        search.first_pass(self.clock.sooner(0.15 * self.clock.left))
        self.rushed |= search.interrupted

    def opened_gate(self, cluster: Cluster, placement: Placement) -> Objective | None:
        """The next run's weights, if forced moves open the gate and that run would then move guests."""
        objective = objective_for(cluster.moved(placement))
        return objective if objective.w_balance and self.follow_up(cluster, placement) else None

    def follow_up(self, cluster: Cluster, placement: Placement) -> Search | None:
        """What planning again would begin with, if that would move anything."""
        if self.rushed:
            return None
        after = cluster.moved(placement)
        search = Search(after, objective_for(after), self.clock, lambda _: None)
        self.first_pass(search)
        return search if search.best and search.worthwhile else None

    def settle(self, cluster: Cluster, route: Route, search: Search) -> Route:
        """Plans again on the result until that moves nothing, so that the next run will not either."""
        problem = search.problem
        soft = any(not rule.hard for rule in cluster.rules)
        if not route.hops or (search.optimal and not search.blocked and not soft):
            return route  # a better second plan would have made a better first one
        for _ in range(MAX_SETTLING_ROUNDS):
            self.report(Progress("checking that the result is stable", None, search.floor))
            follow_up = self.follow_up(cluster, route.reached)
            if follow_up is None or follow_up.best is None:
                break
            if search.stay and problem.rate(follow_up.best.at) > search.stay.rating:
                break
            direct = find_route(cluster, goal := problem.placement(follow_up.best.at), self.clock)
            route = Route(route.hops + follow_up.best.hops, goal) if direct.stuck else direct
        else:
            self.rushed = True
        return route

    def finish(self, search: Search, route: Route, status: Status, notes: list[str]) -> Plan:
        cluster, objective = search.problem.cluster, search.problem.objective
        steps = schedule(cluster, route.hops)
        if faults := plan_faults(cluster, steps, route.reached):
            raise BallastError(
                f"the plan failed its safety check, and is withheld: {faults[0]}",
                "this is a fault in Ballast; please report it with the cluster file",
            )
        cost = objective.cost(cluster, route.reached)
        if search.blocked and search.blocked[0].cost < cost.total and not self.clock.expired:
            notes.append(f"a better placement exists, but {_no_path(search.blocked[2])}")
        notes += overflow_notes(cluster)
        notes += imbalance_notes(cluster, objective, route.reached, proven=status is Status.OPTIMAL)
        return Plan(status, route.reached, steps, cost=cost, lower_bound=search.floor, notes=tuple(notes))

    def without_path(self, search: Search) -> Plan:
        cluster = search.problem.cluster
        if search.blocked is None:
            note = "the time ran out before a valid placement was found or ruled out; raise the time limit"
            return Plan(Status.UNKNOWN, cluster.placement, notes=(note,))
        _, at, stuck = search.blocked
        goal = search.problem.placement(at)
        route = find_route(cluster, goal, self.clock, passing=True)
        if not route.stuck:
            note = "two guests under an anti-affinity rule trade places in one step, as no node can park one"
            return self.finish(search, self.settle(cluster, route, search), Status.FEASIBLE, [note])
        if self.clock.expired:
            return Plan(
                Status.UNKNOWN, cluster.placement, notes=("the time ran out while ordering the moves",)
            )
        return Plan(Status.UNREACHABLE, goal, notes=(f"this placement is valid, but {_no_path(stuck)}",))

    def impossible(self, cluster: Cluster, status: Status, facts: list[conflicts.Fact]) -> Plan:
        failure = Plan(status, cluster.placement, conflicts=conflicts.describe(cluster, facts))
        concession = _concede(cluster, facts) if cluster.balancing.best_effort else None
        if concession is None:
            return failure
        fact, relaxed = concession
        result = self.plan(relaxed)
        if not result.executable:
            return failure
        notes = (f"best effort gives way on this: {fact}", *result.notes)
        return replace(result, status=Status.FEASIBLE, conflicts=failure.conflicts, notes=notes)


def _no_path(stuck: list[str]) -> str:
    return (
        f"no safe order was found: {listing(stuck)} wait for one another, and no node can park enough of them"
    )


def _concede(cluster: Cluster, facts: list[conflicts.Fact]) -> tuple[str, Cluster] | None:
    """Gives way on one of the facts, if any is ours to give: never on a limit or on a rule of Proxmox's."""
    for fact in facts:
        if isinstance(fact, Rule) and not fact.native:
            # A soft rule counts crowded nodes, so it would pile all the surplus on one. Pairs spread it.
            paired = not fact.together and len(fact.guests) <= MAX_PAIRED
            parts = itertools.combinations(fact.guests, 2) if paired else [fact.guests]
            soft = [replace(fact, guests=guests, hard=False) for guests in parts]
            return str(fact), replace(
                cluster, rules=(*(rule for rule in cluster.rules if rule != fact), *soft)
            )
    native = cluster.groups(rule for rule in cluster.rules if rule.together and rule.native)
    for fact in facts:
        if isinstance(fact, conflicts.Held | conflicts.Confined | Pin):
            group = next(group for group in native if fact.guest in group)
            if all(cluster.must_empty(cluster.guests[name].node) for name in group):
                return f"{fact.guest} should leave {cluster.guests[fact.guest].node}", cluster.without(
                    set(group)
                )
    return None
