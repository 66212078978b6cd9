"""Plans migrations: the cheapest placement that can be reached, and safe steps to it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.checker import plan_faults
from ballast.fleet.rebalance.model import Cluster, Placement, listing
from ballast.fleet.rebalance.objective import Objective, objective_for
from ballast.fleet.rebalance.ordering import Route, find_route
from ballast.fleet.rebalance.result import Plan, Progress, Status
from ballast.fleet.rebalance.salvage import Salvage, describe
from ballast.fleet.rebalance.solver import conflicts
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.search import Search
from ballast.fleet.rebalance.steps import schedule
from ballast.fleet.rebalance.summary import imbalance_notes, overflow_notes, stopped_notes, with_figures

__all__ = ["plan"]

DEFAULT_TIME_LIMIT = 30.0
MAX_SETTLING_ROUNDS = 40
MAX_OVERTIME = 3.0  # seconds past the time limit that settling may take, and never more than the limit itself
MAX_SALVAGE_ROUNDS = 3

Report = Callable[[Progress], None]


def plan(cluster: Cluster, time_limit: float = DEFAULT_TIME_LIMIT, progress: Report | None = None) -> Plan:
    """A plan that the checker has replayed. `progress` is called now and then, on the caller's thread."""
    planner = _Planner(Deadline(time_limit), progress or (lambda _: None))
    online = cluster.online()
    result = planner.plan(online)
    if cluster.balancing.best_effort and not result.executable:
        result = replace(planner.salvage(online, bend=True), conflicts=result.conflicts)
    return _for_whole(cluster, result)


def plan_around(cluster: Cluster, time_limit: float) -> Plan:
    """For a cluster that has no plan: one that leaves wrong what it must, and breaks no rule that holds."""
    planner = _Planner(Deadline(time_limit), lambda _: None)
    return _for_whole(cluster, planner.salvage(cluster.online(), bend=False))


def _for_whole(cluster: Cluster, result: Plan) -> Plan:
    """Puts back what took no part."""
    notes = [
        f"{name} is left alone, as {node.left_alone}"
        if node.online
        else f"{name} is offline, so it and its guests were left out"
        for name, node in cluster.nodes.items()
        if not cluster.takes_part(name)
    ]
    notes += [*result.notes, *(f"this leaves {text}" for text in stopped_notes(cluster))]
    placements = {name: result.placements.get(name, guest.node) for name, guest in cluster.guests.items()}
    return with_figures(cluster, replace(result, placements=placements, notes=tuple(notes)))


class _Planner:
    def __init__(self, clock: Deadline, report: Report) -> None:
        self.clock = clock
        self.report = report
        self.overtime = clock.sooner(-min(clock.left, MAX_OVERTIME))
        self.unsettled = False  # the next run may move more guests

    def plan(self, cluster: Cluster) -> Plan:
        if conflicts.contradicts_itself(cluster):
            facts = conflicts.rule_conflict(cluster, self.clock)
            return Plan(Status.RULE_CONFLICT, cluster.placement, conflicts=conflicts.describe(cluster, facts))
        search = self.search(cluster, objective_for(cluster))
        if search.infeasible:
            self.report(Progress("looking for the cause"))
            kept_back = 0.8 * self.clock.left if cluster.balancing.best_effort else 0
            facts = conflicts.infeasible_core(cluster, self.clock.sooner(kept_back))
            return Plan(Status.INFEASIBLE, cluster.placement, conflicts=conflicts.describe(cluster, facts))
        return self.finish(*self.conclude(search)) if search.best else self.without_path(search)

    def salvage(self, cluster: Cluster, bend: bool) -> Plan:
        self.report(Progress("looking for what can be mended"))
        salvage = Salvage(cluster, bend)
        salvage.mend(salvage.witness)
        for _ in range(MAX_SALVAGE_ROUNDS):
            salvage.narrow(self.clock.sooner(0.6 * self.clock.left))
            eased = salvage.eased(salvage.left)
            search, route, _, notes = self.conclude(self.search(eased, objective_for(eased), salvage.witness))
            reached = salvage.on_whole_cluster(route)
            if not salvage.mend(reached):  # balancing may have made room for more
                break
        result = self.finish(search, route, Status.FEASIBLE, notes)
        left = (f"best effort leaves this: {text}" for text in describe(cluster, reached.reached))
        return replace(result, notes=(*left, *result.notes))

    def conclude(self, search: Search) -> tuple[Search, Route, Status, list[str]]:
        """Takes a search that found something to a result on which the next run would rest."""
        cluster, objective = search.problem.cluster, search.problem.objective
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
        if self.unsettled and not search.gains_much(search.problem.assignment(settled.reached)):
            settled, optimal = Route([], cluster.placement), False
        if not optimal and (self.unsettled or (search.hurried and not settled.hops)):
            notes.append(
                "the time ran out early, so planning again may move more guests; raise the time limit"
            )
        return search, settled, Status.OPTIMAL if optimal else Status.FEASIBLE, notes

    def search(self, cluster: Cluster, objective: Objective, known: Route | None = None) -> Search:
        before = self.clock.left
        search = Search(cluster, objective, self.overtime, self.report)
        search.first_pass(self.clock.sooner(0.15 * before))
        if known:
            search.keep_if_better(known)
        if not search.worthwhile:
            search.best = search.stay
            return search
        # Settling takes a first pass or two. If the moves open the gate, a whole second search may follow.
        settling = 2 * (before - self.clock.left) if search.best else 0
        again = (
            objective.gate and search.best and objective_for(cluster.moved(search.route().reached)).w_balance
        )
        search.keep_improving(self.clock.sooner(settling + (0.5 if again else 0.15) * before))
        return search

    def opened_gate(self, cluster: Cluster, placement: Placement) -> Objective | None:
        """The next run's weights, if forced moves open the gate and that run would then move guests."""
        objective = objective_for(cluster.moved(placement))
        return objective if objective.w_balance and self.follow_up(cluster, placement) else None

    def follow_up(self, cluster: Cluster, placement: Placement) -> Search | None:
        """What planning again would begin with, if that would move anything."""
        if self.overtime.expired:
            self.unsettled = True
            return None
        after = cluster.moved(placement)
        search = Search(after, objective_for(after), self.overtime, lambda _: None)
        search.first_pass(self.overtime)
        self.unsettled |= search.hurried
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
            direct = find_route(cluster, goal := problem.placement(follow_up.best.at), self.overtime)
            route = Route(route.hops + follow_up.best.hops, goal) if direct.stuck else direct
        else:
            self.unsettled = True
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


def _no_path(stuck: list[str]) -> str:
    return (
        f"no safe order was found: {listing(stuck)} wait for one another, and no node can park enough of them"
    )
