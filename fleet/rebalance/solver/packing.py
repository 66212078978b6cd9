"""A lower bound that knows how units pack, and placements that come close to it. It is column generation.

For one band of load, a linear program mixes patterns so that every unit is placed. Its dual values give each
shape a worth, from which `patterns` finds better patterns. Any set of worths bounds every band at once, so
only the band with the lowest bound needs more work.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np
from ortools.linear_solver import pywraplp  # type: ignore[import-untyped]

from ballast.fleet.rebalance.objective import SOFT_PENALTY
from ballast.fleet.rebalance.solver.bounds import Exits, round_up
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.layout import Layout
from ballast.fleet.rebalance.solver.patterns import Pattern, Shapes
from ballast.fleet.rebalance.solver.problem import Array, Problem

MAX_EDGES = 40  # on each side of the mean; beyond that, neighbouring levels share a band
DIVE_ROUNDS = 6  # of new patterns, after each node is fixed
SLACK_PENALTY = 50.0  # for a unit without a place, in dearest moves
SMOOTHING = 0.5  # the share of the best worths so far in the next ones, which would otherwise swing wildly

Band = tuple[int, int]  # indexes of a low edge and a high one


class Packing:
    """For a problem with at most one metric. Only placements that cost less than `to_beat` are of interest."""

    def __init__(self, problem: Problem, to_beat: int) -> None:
        self.problem, self.to_beat = problem, to_beat
        self.exits = exits = Exits(problem)
        weight = int(problem.weight.sum()) * problem.objective.w_balance
        mean = reach = 0
        if weight:
            capacity = int(problem.capacity[0, problem.counted].sum(dtype=object))
            mean = int(problem.amount[0].sum()) * int(problem.step[0, 0]) // capacity
            reach = min((to_beat - exits.unavoidable) // weight, int(problem.levels(exits.most).max()))
        self.shapes = shapes = Shapes(problem, exits, mean + reach if weight else None)
        self.usable = shapes.usable
        if not self.usable:
            return
        levels = np.unique(np.concatenate([[0], *shapes.levels.values()]))
        # A node that must end empty, and still counts, holds the low edge at 0.
        top_low = 0 if (problem.counted & ~problem.open).any() else mean
        self.lows, inner_lows = _edges(levels[(mean - reach <= levels) & (levels <= top_low)][::-1])
        self.highs, inner_highs = _edges(levels[levels >= mean])
        self.base = exits.unavoidable + float(weight) * (inner_highs - inner_lows[:, None])
        self.bounds = self.base.copy()  # by band
        self.usable = bool(self.bounds.size)
        self.solved = np.zeros(self.bounds.shape, dtype=bool)
        self.dives = np.zeros(self.bounds.shape)
        self.worths = np.zeros((*self.bounds.shape, len(shapes.sizes)))  # that gave each bound
        self.mix = _Mix(shapes, SLACK_PENALTY * max(1, int(exits.price.max())))
        self.mean = mean

    @property
    def floor(self) -> int:
        return round_up(min(float(self.bounds.min()), self.to_beat))

    def tighten(self, rounds: int, clock: Deadline) -> Band | None:
        """Works on the most promising band, and returns it once its bound is final. Dives make it less so."""
        for _ in range(rounds):
            hope = np.where(self.bounds < self.to_beat, self.bounds, np.inf)
            hope += np.maximum(0, self.to_beat - hope) * (1 - 0.8**self.dives)
            low, high = divmod(int(hope.argmin()), hope.shape[1])
            if clock.expired or np.isinf(hope[low, high]):
                return None
            if self.solved[band := (low, high)]:
                return band
            self.solved[band] = not self._extend(band, {})
        return None

    def _extend(self, band: Band, fixed: dict[int, Pattern]) -> bool:
        """Solves the mix, and adds patterns that would improve it. False if there are none."""
        low, high = int(self.lows[band[0]]), int(self.highs[band[1]])
        if not self.mix.solve(low, high, fixed):
            return False
        worth = self.mix.worth
        tries = [worth] if fixed else [SMOOTHING * self.worths[band] + (1 - SMOOTHING) * worth, worth]
        return any(self._price(worth, low, high, fixed) for worth in tries)

    def _price(self, worth: Array, low: int, high: int, fixed: dict[int, Pattern]) -> bool:
        shapes, added = self.shapes, False
        bounds = self.base + worth @ shapes.demand
        for filling in shapes.fill([n for n in shapes.nodes if n not in fixed], worth, self.mix.supply):
            levels = shapes.levels[filling.node]
            inside = np.where((low <= levels) & (levels <= high), filling.costs, np.inf)
            if np.isfinite(inside.min()):
                added |= self.mix.offer(shapes.pattern(filling, int(inside.argmin())))
            if not fixed:
                bounds = bounds + self._cheapest(levels, filling.costs)
        if not fixed:
            self.worths[bounds > self.bounds] = worth
            self.bounds = np.maximum(self.bounds, bounds)
        return added

    def _cheapest(self, levels: Array, costs: Array) -> Array:
        """By band, the least of the costs whose level is inside it. Every band holds the mean."""
        middle = int(np.searchsorted(levels, self.mean))
        below = np.minimum.accumulate(np.r_[np.inf, costs[:middle][::-1]])
        above = np.minimum.accumulate(np.r_[np.inf, costs[middle:]])
        cheapest: Array = np.minimum(
            below[middle - np.searchsorted(levels, self.lows), None],
            above[np.searchsorted(levels, self.highs, side="right") - middle],
        )
        return cheapest

    def dive(self, band: Band, rng: np.random.Generator, clock: Deadline) -> list[Pattern]:
        """Fixes the patterns that the mix leans to, one after another, while the rest can still be placed."""
        self.dives[band] += 1
        low, high = int(self.lows[band[0]]), int(self.highs[band[1]])
        fixed: dict[int, Pattern] = {}
        while len(fixed) < len(self.shapes.nodes) and not clock.expired:
            for _ in range(DIVE_ROUNDS if fixed else 0):
                if not self._extend(band, fixed):
                    break
            if not self.mix.solve(low, high, fixed) or not self.mix.places_all:
                break
            shares = {
                pattern: share for pattern, share in self.mix.shares().items() if pattern.node not in fixed
            }
            ranked = sorted(shares, key=lambda pattern: -shares[pattern] * rng.uniform(0.5, 1))
            whole = [pattern for pattern in ranked[: len(shares) // 4] if shares[pattern] > 0.999]
            fixed |= {pattern.node: pattern for pattern in whole or ranked[:1]}
        return list(fixed.values())

    def realise(self, patterns: list[Pattern]) -> tuple[Array, list[int]]:
        """Picks units for the patterns. Returns the assignment, and the units that are left without a place."""
        problem, exits = self.problem, self.exits
        layout = Layout(problem, problem.home)
        wanted = {pattern.node: list(pattern.counts) for pattern in patterns}
        leaving: dict[int, list[int]] = defaultdict(list)  # by shape
        spare: dict[int, list[int]] = defaultdict(list)  # on nodes without a pattern
        # Dear units stay, and so do those under a rule, which are harder to place.
        for unit in sorted(self.shapes.shape_of, key=lambda u: (-exits.price[u], not problem.ruled[u])):
            shape, home = self.shapes.shape_of[unit], int(problem.home[unit])
            if exits.forced[unit] or (home in wanted and not wanted[home][shape]):
                leaving[shape].append(unit)
            elif home in wanted:
                wanted[home][shape] -= 1
            else:
                spare[shape].insert(0, unit)
        for node, counts in wanted.items():
            for shape in np.repeat(np.arange(len(counts)), counts).tolist():
                for unit in (*leaving[shape], *spare[shape]):
                    if layout.price[unit, node] < problem.cost[unit, node] + SOFT_PENALTY / 4:
                        layout.move(unit, node)
                        (leaving if unit in leaving[shape] else spare)[shape].remove(unit)
                        break
        return layout.at, [unit for units in leaving.values() for unit in units]


def _edges(levels: Array) -> tuple[Array, Array]:
    """Groups levels that run away from the mean. Returns each group's outermost and innermost."""
    starts = np.arange(len(levels))
    if len(levels) > MAX_EDGES:  # those near the mean matter most
        starts = np.unique((np.linspace(0, 1, MAX_EDGES, endpoint=False) ** 2 * len(levels)).astype(int))
    return levels[np.r_[starts[1:], len(levels)][: len(starts)] - 1], levels[starts]


class _Mix:
    """The linear program. It may break any of its rows at a penalty, so it always has a solution."""

    def __init__(self, shapes: Shapes, penalty: float) -> None:
        self.shapes, self.supply = shapes, shapes.demand
        self.solver = solver = pywraplp.Solver.CreateSolver("GLOP")
        solver.SetSolverSpecificParametersAsString("use_preprocessing: false")  # so that it starts warm
        self.shape_rows = [solver.Constraint(count, count) for count in shapes.demand.tolist()]
        self.node_rows = {node: solver.Constraint(1, 1) for node in shapes.nodes}
        self.slacks = [self._column(penalty, [(row, sign)]) for row in self.shape_rows for sign in (1, -1)]
        self.slacks += [self._column(100 * penalty, [(row, 1)]) for row in self.node_rows.values()]
        self.columns: dict[Pattern, Any] = {}
        self.barred: set[Pattern] = set()
        self.setting: object = None
        self.worth = np.zeros(len(shapes.demand))
        self.node_worth: dict[int, float] = {}

    def _column(self, cost: float, entries: list[tuple[Any, int]]) -> Any:
        variable = self.solver.NumVar(0, np.inf, "")
        self.solver.Objective().SetCoefficient(variable, cost)
        for row, coefficient in entries:
            row.SetCoefficient(variable, coefficient)
        return variable

    def offer(self, pattern: Pattern) -> bool:
        gain = self.worth @ pattern.counts + self.node_worth[pattern.node] - pattern.cost
        if gain < 0.01 or pattern in self.columns:
            return False
        entries = [(row, count) for row, count in zip(self.shape_rows, pattern.counts, strict=True) if count]
        self.columns[pattern] = self._column(pattern.cost, [*entries, (self.node_rows[pattern.node], 1)])
        return True

    def solve(self, low: int, high: int, fixed: dict[int, Pattern]) -> bool:
        if (setting := (low, high, *fixed.values())) != self.setting:
            self.setting = setting
            self._restrict(low, high, fixed)
        if self.solver.Solve() != self.solver.OPTIMAL:
            return False
        self.worth = np.array([row.dual_value() for row in self.shape_rows])
        self.node_worth = {node: row.dual_value() for node, row in self.node_rows.items()}
        return True

    def _restrict(self, low: int, high: int, fixed: dict[int, Pattern]) -> None:
        self.supply = self.shapes.demand - sum(np.array(pattern.counts) for pattern in fixed.values())
        patterns = list(self.columns)
        counts = np.array([pattern.counts for pattern in patterns]).reshape(-1, len(self.supply))
        supplied: Array = np.asarray((counts <= self.supply).all(axis=1))
        barred = {
            pattern
            for pattern, fits in zip(patterns, supplied.tolist(), strict=True)
            if (
                pattern != fixed[pattern.node]
                if pattern.node in fixed
                else not (fits and low <= pattern.level <= high)
            )
        }
        for pattern in barred ^ self.barred:
            self.columns[pattern].SetUb(0 if pattern in barred else np.inf)
        self.barred = barred

    @property
    def places_all(self) -> bool:
        return all(slack.solution_value() < 1e-6 for slack in self.slacks)

    def shares(self) -> dict[Pattern, float]:
        values = ((p, column.solution_value()) for p, column in self.columns.items() if p not in self.barred)
        return {pattern: share for pattern, share in values if share > 1e-6}
