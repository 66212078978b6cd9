"""Runs the bounds, the local search and CP-SAT in turn, and keeps the best placement with a safe path."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ballast.fleet.rebalance.model import Cluster
from ballast.fleet.rebalance.objective import SOFT_PENALTY, Objective
from ballast.fleet.rebalance.ordering import Route, explore, find_route
from ballast.fleet.rebalance.result import Progress
from ballast.fleet.rebalance.solver import local
from ballast.fleet.rebalance.solver.bounds import Bound, lower_bound
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.exact import Ban, Model, kinds_of, whole_model
from ballast.fleet.rebalance.solver.layout import Layout
from ballast.fleet.rebalance.solver.packing import Packing
from ballast.fleet.rebalance.solver.problem import Array, Problem, Rating
from ballast.fleet.rebalance.traffic import Hop

# Model sizes are kinds of unit x nodes. Work is CP-SAT's deterministic time, of which 1 takes about 4 s.
TINY_MODEL = 100  # solved even when the cost is already optimal, in case fewer moves will do
SMALL_MODEL = 400  # solved in the first pass
LARGE_MODEL = 20_000  # beyond this the whole model is only worth building to find some valid placement
NEIGHBOURHOOD = 240
FIRST_PASS_WORK = 0.06
NEIGHBOURHOOD_WORK = 0.03
DISLODGE_TRIES = 20
PACKING_ROUNDS = 60  # in one turn
OPENING_DIVES = 4
PACKING_PATIENCE = 12  # dives in a row that find nothing better, after which they become rare
LOOSE_NODES = 5  # the most that CP-SAT takes back from a dive that leaves units over
BANS_AT_ONCE = 3  # then the other methods get a turn
MAX_BANS = 25
PATIENCE = 200  # turns without a better placement, after which the search ends early
CLOSE_ENOUGH = 0.0005  # a gap that is not worth the wait
# An improvement that is not proved best must narrow the spread by this much (0.1 points at the default
# priority). Otherwise every run would find a crumb, and guests would shuffle for ever.
WORTHWHILE_LEVELS = 20


@dataclass(frozen=True)
class Found:
    rating: Rating
    at: Array
    hops: list[Hop]


class Search:
    def __init__(
        self, cluster: Cluster, objective: Objective, deadline: Deadline, report: Callable[[Progress], None]
    ) -> None:
        """Each stage gets a clock that ends before `deadline`, to leave time for a path to its result."""
        self.deadline = deadline
        self.problem = problem = Problem(cluster, objective)
        self.report = report
        self.rng = np.random.default_rng(0)
        self.bound = Bound(0)
        self.floor = 0  # no reachable placement costs less
        self.stay = None  # moving nothing, if that is valid
        if not problem.split.any() and problem.valid(problem.home):
            self.stay = Found(problem.rate(problem.home), problem.home, [])
        self.best = self.stay
        self.blocked: tuple[Rating, Array, list[str]] | None = None  # the best valid one without a path
        self.bans: list[Ban] = []
        self.infeasible = False
        self.finished = False  # nothing more can be found
        self.interrupted = False  # the clock cut something short, so another run might differ
        self.hurried = False  # it cut the first pass short
        self.packing: Packing | None = None
        self.idle_dives = 0
        self.size = len(kinds_of(problem, np.arange(len(problem.units)))) * len(problem.nodes)

    @property
    def optimal(self) -> bool:
        return self.best is not None and self.best.rating.cost <= self.floor

    @property
    def worthwhile(self) -> bool:
        """True unless moving nothing is valid, and about as good as the best found."""
        stay, best = self.stay, self.best
        if stay is None or best is None:
            return True
        if self.optimal or best is stay:
            return best is not stay
        if self.hurried:
            return self.gains_much(best.at)
        narrowed = stay.rating.spread - best.rating.spread
        mends_rules = stay.rating.cost - best.rating.cost > self.problem.objective.w_balance * narrowed
        return mends_rules or narrowed >= WORTHWHILE_LEVELS * int(self.problem.weight.sum())

    def gains_much(self, at: Array | None) -> bool:
        """Whether it halves the cost or mends a rule. In a hurry, a smaller gain would be found on every run."""
        if self.stay is None or at is None:
            return True
        before = self.stay.rating.cost
        return 2 * (before - self.problem.rate(at).cost) >= min(before, SOFT_PENALTY)

    def route(self) -> Route:
        assert self.best is not None
        return Route(self.best.hops, self.problem.placement(self.best.at))

    def first_pass(self, clock: Deadline) -> None:
        """A fixed amount of work, so that it gives the same answer on any machine that has the time."""
        problem = self.problem
        if self.optimal or not problem.units:
            self.finished = True
            return
        if problem.plainly_infeasible():
            self.infeasible = self.finished = True
            return
        self._tell("computing a lower bound")
        self.bound = lower_bound(problem, clock)
        self.floor = self.bound.cost
        self._tell("placing guests greedily")
        self._build(clock)
        if self.size <= (TINY_MODEL if self.optimal else SMALL_MODEL):
            self._solve_whole(FIRST_PASS_WORK, clock)
        if not (self.finished or self.optimal or self.worthwhile):
            self._look_again(clock)
        self.interrupted = self.hurried = clock.expired

    def _look_again(self, clock: Deadline) -> None:
        """Moving nothing is about to win, so gives CP-SAT a little longer to object."""
        if self.size <= SMALL_MODEL:
            self._solve_whole(2 * FIRST_PASS_WORK, clock)
        for _ in range(4):
            if self.best and not (self.finished or self.worthwhile or clock.expired):
                self._solve_neighbourhood(self.best.at, clock)

    def keep_improving(self, clock: Deadline) -> None:
        work = 4 * FIRST_PASS_WORK
        leader, since = self.best, 0
        for turn in itertools.count():
            if self.best is not leader or self.size <= SMALL_MODEL or leader is None:
                leader, since = self.best, turn
            self.finished |= turn - since > PATIENCE
            if self.finished or (self.best and self.best.rating.cost * (1 - self._tolerance()) <= self.floor):
                return
            if clock.expired:
                self.interrupted = True
                return
            if self._packs(turn):
                self._pack(clock)
            elif self.best is None or (self.size <= LARGE_MODEL and turn % 20 == 4):
                bans = len(self.bans)
                self._solve_whole(work, clock)
                work *= 2 if len(self.bans) == bans else 1
            elif turn % 4 < 2:
                self._solve_neighbourhood(self.best.at, clock)
            else:
                self._shake(self.best.at, clock)
            self.interrupted |= clock.expired

    def _packs(self, turn: int) -> bool:
        problem = self.problem
        if self.best is None or (problem.objective.w_balance and len(problem.weight) > 1):
            return False
        self.packing = self.packing or Packing(problem, self.best.rating.cost)
        period = 1 if turn < OPENING_DIVES else 2 if self.idle_dives < PACKING_PATIENCE else 10
        return self.packing.usable and turn % period == period - 1

    def _pack(self, clock: Deadline) -> None:
        assert self.packing and self.best
        self._tell("packing nodes with whole guests")
        problem, packing, leader = self.problem, self.packing, self.best
        packing.to_beat = leader.rating.cost
        band = packing.tighten(PACKING_ROUNDS, clock)
        self.floor = max(self.floor, packing.floor)
        if band is None:
            self.idle_dives += 1
            return
        patterns = packing.dive(band, self.rng, clock)
        at, homeless = packing.realise(patterns)
        if not homeless and problem.valid(at):
            self._offer(at)
        elif len(packing.shapes.nodes) - len(patterns) <= 2 * LOOSE_NODES:
            loose = int(self.rng.integers(3, LOOSE_NODES + 1))
            kept = [pattern.node for pattern in patterns[: max(0, len(packing.shapes.nodes) - loose)]]
            nodes = np.setdiff1d(packing.shapes.nodes, kept)
            units = np.union1d(np.flatnonzero(np.isin(at, nodes)), np.array(homeless, dtype=np.int64))
            mended = Model(problem, at, units, nodes).solve(2 * NEIGHBOURHOOD_WORK, clock).at
            if mended is not None and problem.valid(mended):
                self._offer(mended)
        self.idle_dives = self.idle_dives + 1 if self.best is leader else 0

    def _tolerance(self) -> float:
        return 0 if self.size <= SMALL_MODEL else CLOSE_ENOUGH

    def _tell(self, stage: str) -> None:
        self.report(Progress(stage, self.best.rating.cost if self.best else None, self.floor))

    def _build(self, clock: Deadline) -> None:
        problem, bound = self.problem, self.bound
        layout = Layout(problem, problem.home)
        if not local.repair(layout, clock) or self._offer(layout.at):
            self._pack_evicted(clock)
            if self.best is None:
                return
            layout = Layout(problem, self.best.at)
        local.mend_soft_rules(layout, clock)
        self._offer(layout.at)
        if self.optimal and problem.objective.w_balance:
            return
        if bound.band is not None:
            self._aim(layout, bound.band, clock)
            if self.optimal:
                return
        self._cool(layout, 0.2, clock)

    def _pack_evicted(self, clock: Deadline) -> None:
        """Fits the units that must move around the rest. No node waits for a departure, so a path exists."""
        problem = self.problem
        evicted = np.flatnonzero(~problem.allowed[np.arange(len(problem.home)), problem.home])
        model = Model(problem, problem.home, evicted, np.flatnonzero(problem.open), priced=False)
        at = model.solve(4 * FIRST_PASS_WORK, clock).at
        if at is not None and problem.valid(at):
            self._offer(at)

    def _aim(self, layout: Layout, band: Array, clock: Deadline) -> None:
        local.fill_band(layout, band, self.rng, clock)
        local.dislodge(layout, band, DISLODGE_TRIES, self.rng, clock)
        self._offer(layout.at)

    def _cool(self, layout: Layout, warmth: float, clock: Deadline) -> None:
        stages = [
            layout.at.copy() for _ in local.cool(layout, warmth, 20 + 2 * len(layout.nodes), self.rng, clock)
        ]
        self._offer(min(stages, key=self.problem.rate))

    def _shake(self, at: Array, clock: Deadline) -> None:
        self._tell("improving by local search")
        layout = Layout(self.problem, at)
        local.send_home(layout, self._some_nodes(at, 3))
        if self.bound.band is not None:
            self._aim(layout, self.bound.band, clock)
        self._cool(layout, 0.3 ** self.rng.uniform(1, 3), clock)

    def _some_nodes(self, at: Array, count: int) -> Array:
        """A random choice that leans to the highest and lowest of one metric."""
        problem = self.problem
        luck = self.rng.random(len(problem.nodes))
        if len(problem.weight):
            levels = self.rng.choice(problem.levels(problem.sums(problem.amount, at)))
            counted = levels[problem.counted]
            luck += ((levels == counted.max()) | (levels == counted.min())) * self.rng.random(len(luck)) * 3
        return np.sort(np.argsort(-luck * problem.open)[:count])

    def _solve_neighbourhood(self, at: Array, clock: Deadline) -> None:
        self._tell("solving neighbourhoods with CP-SAT")
        problem = self.problem
        nodes = self._some_nodes(at, int(self.rng.integers(3, 8)))
        kinds = kinds_of(problem, np.flatnonzero(np.isin(at, nodes)))
        if kinds:
            promise = [
                self.rng.random() * (1 + len(kind) + 2 * (at[kind] != problem.home[kind]).any())
                for kind in kinds
            ]
            chosen = np.argsort(promise)[::-1][: NEIGHBOURHOOD // len(nodes)]
            units = np.sort(np.concatenate([kinds[index] for index in chosen]))
            outcome = Model(problem, at, units, nodes).solve(NEIGHBOURHOOD_WORK, clock)
            if outcome.at is not None:
                self._offer(outcome.at)

    def _solve_whole(self, work: float, clock: Deadline) -> None:
        """The no-good loop: while the best placement has no safe path, bans its cycle and solves again."""
        problem = self.problem
        for _ in range(BANS_AT_ONCE):
            if self.finished or clock.expired:
                return
            self._tell("solving with CP-SAT")
            hint = self.best.at if self.best else self.blocked[1] if self.blocked else problem.home
            priced = self.size <= LARGE_MODEL and (self.best is not None or self.blocked is not None)
            priced |= self.size <= SMALL_MODEL
            model = whole_model(problem, hint, priced)
            for ban in self.bans:
                model.forbid(ban)
            outcome = model.solve(work, clock, portfolio=work > 2 * FIRST_PASS_WORK)
            if outcome.at is None:
                self.finished = outcome.proven
                self.infeasible = outcome.proven and not self.bans
                return
            if priced and not self.bans:  # a ban may cut off reachable placements, so it proves nothing
                self.floor = max(
                    self.floor, problem.rate(outcome.at).cost if outcome.proven else outcome.bound
                )
            stuck = self._offer(outcome.at)
            if not stuck:
                if self.best and not (priced and problem.objective.w_balance):
                    self._cool(Layout(problem, self.best.at), 0.2, clock)
                self.finished |= outcome.proven and priced
                return
            if len(self.bans) == MAX_BANS:
                self.finished = self.best is None or self.size <= SMALL_MODEL
                return
            self.bans.append(Ban(sorted({problem.unit_of[name] for name in stuck}), outcome.at))

    def _offer(self, at: Array) -> list[str]:
        """Keeps a valid assignment if it is the best so far and has a path. Returns the guests that stick."""
        problem, rating = self.problem, self.problem.rate(at)
        if self.best and self.best.rating <= rating:
            return []
        goal = problem.placement(at)
        route = find_route(problem.cluster, goal, self.deadline)
        if not route.stuck:
            self.best = Found(rating, at.copy(), route.hops)
            return []
        exploration = explore(problem.cluster, goal, self.deadline)
        if exploration.route:
            self.best = Found(rating, at.copy(), exploration.route.hops)
            return []
        if self.blocked is None or rating < self.blocked[0]:
            self.blocked = rating, at.copy(), route.stuck
        for partial in exploration.everything or [route]:
            self.keep_if_better(partial)
        if exploration.everything:
            self.finished = True
            self.floor = self.best.rating.cost if self.best else self.floor
        return route.stuck

    def keep_if_better(self, route: Route) -> None:
        at = self.problem.assignment(route.reached)
        if at is not None and self.problem.valid(at):
            found = Found(self.problem.rate(at), at, route.hops)
            self.best = found if self.best is None or found.rating < self.best.rating else self.best
