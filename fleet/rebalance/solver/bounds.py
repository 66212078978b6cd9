"""Lower bounds on the cost, each with the band of load that would achieve it.

Both bounds relax the problem in one way: guests that leave a node pour into one pool, from which any node
may draw any amount.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ortools.linear_solver import pywraplp  # type: ignore[import-untyped]

from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.problem import Array, Problem

MAX_TABLE = 20_000_000  # nodes x levels that the integer bound will go through, in about a second


@dataclass(frozen=True)
class Bound:
    cost: int
    band: Array | None = None  # for each metric, the lowest and the highest level


class _Band(NamedTuple):
    cost: int
    low: int
    high: int
    narrowest: int  # the least spread at any price


class Exits:
    """What leaving home means for each unit."""

    def __init__(self, problem: Problem) -> None:
        at_home = np.arange(len(problem.home)), problem.home
        elsewhere = problem.allowed.copy()
        elsewhere[at_home] = False
        self.forced = ~problem.allowed[at_home]
        self.movable: Array = np.asarray(elsewhere.any(axis=1))
        away = np.where(elsewhere, problem.cost, np.iinfo(np.int64).max).min(axis=1)
        self.price = np.where(self.movable, away - problem.cost[at_home], 0)
        self.base = int(problem.cost[at_home].sum())
        self.unavoidable = self.base + int(self.price[self.forced].sum())
        self.most = problem.amount @ problem.allowed  # what each node would hold if all came that may
        # A unit must be somewhere, so the highest level is at least its own on its roomiest node.
        roomiest = [np.where(problem.allowed, row, 1).max(axis=1) for row in problem.capacity]
        self.peak = [
            int((a * s // c).max()) for a, s, c in zip(problem.amount, problem.step, roomiest, strict=True)
        ]


def lower_bound(problem: Problem, clock: Deadline) -> Bound:
    exits = Exits(problem)
    weights = problem.weight * problem.objective.w_balance
    bands = {
        metric: band
        for metric in np.flatnonzero(weights).tolist()
        if not clock.expired and (band := _integer_band(problem, exits, metric))
    }
    narrowest = np.array(
        [bands[m].narrowest if m in bands else 0 for m in range(len(weights))], dtype=np.int64
    )
    linear = _linear_bound(problem, exits, narrowest, clock)
    cost, edges = linear.cost, linear.band
    for metric, band in bands.items():
        others = int(weights @ narrowest - weights[metric] * narrowest[metric])
        cost = max(cost, exits.unavoidable + band.cost + others)
        # Where loads move in coarse steps, only the integer bound knows which bands can be met.
        if edges is not None and (band.narrowest > 1 or len(weights) == 1):
            edges[metric] = band.low, band.high
    return Bound(cost, edges)


def _linear_bound(problem: Problem, exits: Exits, narrowest: Array, clock: Deadline) -> Bound:
    """Guests may leave in part. This covers any number of metrics, overfull nodes and crowded rules."""
    solver = pywraplp.Solver.CreateSolver("GLOP")
    solver.SetTimeLimit(max(1, int(min(clock.left / 2, 3600) * 1000)))
    goal = solver.Objective()
    leave = [solver.NumVar(int(a), int(b), "") for a, b in zip(exits.forced, exits.movable, strict=True)]
    for variable, price in zip(leave, exits.price.tolist(), strict=True):
        goal.SetCoefficient(variable, price)
    _add_duties(problem, solver, leave)
    edges = []
    for metric in range(len(problem.weight)) if problem.objective.w_balance else ():
        low, high = _add_metric(problem, exits, solver, leave, metric)
        solver.Add(high - low >= int(narrowest[metric]))
        weight = float(problem.weight[metric]) * problem.objective.w_balance
        goal.SetCoefficient(high, weight)
        goal.SetCoefficient(low, -weight)
        edges.append((low, high))
    if solver.Solve() != solver.OPTIMAL:
        return Bound(exits.unavoidable)
    band = np.array([[edge.solution_value() for edge in pair] for pair in edges]) if edges else None
    return Bound(exits.base + round_up(goal.Value()), band)


def round_up(value: float) -> int:
    """Costs are whole, but floating-point error must never lift a bound."""
    return max(0, math.ceil(value - 1e-3 - 1e-7 * value))


def _add_duties(problem: Problem, solver: Any, leave: list[Any]) -> None:
    overflow = problem.sums(problem.need, problem.home) - problem.limit
    for resource, node in np.argwhere(overflow > 0):
        row = solver.Constraint(float(overflow[resource, node]), math.inf)
        for unit in np.flatnonzero(problem.home == node):
            row.SetCoefficient(leave[unit], float(problem.need[resource, unit]))
    for members in problem.apart:
        for node in np.flatnonzero(np.bincount(problem.home[members]) > 1):
            crowd = members[problem.home[members] == node]
            solver.Add(solver.Sum(leave[unit] for unit in crowd) >= len(crowd) - 1)


def _add_metric(
    problem: Problem, exits: Exits, solver: Any, leave: list[Any], metric: int
) -> tuple[Any, Any]:
    low, high = solver.NumVar(0, math.inf, ""), solver.NumVar(exits.peak[metric], math.inf, "")
    scale = problem.step[metric] / problem.capacity[metric]
    typical = float(np.median(scale))  # the pool is counted in levels too, to keep coefficients near 1
    amount = problem.amount[metric].tolist()
    pool = solver.Constraint(0, 0)
    for variable, size in zip(leave, amount, strict=True):
        pool.SetCoefficient(variable, -size * typical)
    for node in np.flatnonzero(problem.counted):
        residents = np.flatnonzero(problem.home == node).tolist()
        level = solver.NumVar(0, exits.most[metric, node] * scale[node], "")
        drawn = solver.NumVar(0, math.inf, "")
        pool.SetCoefficient(drawn, 1)
        start = sum(amount[unit] for unit in residents) * scale[node]
        row = solver.Constraint(start, start)
        row.SetCoefficient(level, 1)
        row.SetCoefficient(drawn, -scale[node] / typical)
        for unit in residents:
            row.SetCoefficient(leave[unit], amount[unit] * scale[node])
        solver.Add(level >= low)
        solver.Add(level <= high + 1)  # levels are rounded down
    return low, high


def _shedding_cost(amounts: Array, prices: Array, wanted: Array) -> Array:
    """The least that it costs to move each `wanted` amount, if a part of a unit costs its share."""
    amounts, prices = amounts[amounts > 0], prices[amounts > 0]
    order = np.argsort(prices / amounts)
    costs: Array = np.interp(
        wanted, np.r_[0, amounts[order].cumsum()], np.r_[0, prices[order].cumsum()], right=np.inf
    )
    return costs


def _integer_band(problem: Problem, exits: Exits, metric: int) -> _Band | None:
    """For one metric: the best of all bands, given that a node's load moves in whole steps.

    Guests' RAM comes in whole GiB, so a perfectly even load is rarely possible. This bound sees that.
    """
    amount, step, capacity = problem.amount[metric], int(problem.step[metric, 0]), problem.capacity[metric]
    nodes, total = np.flatnonzero(problem.counted), int(amount.sum())
    kept = problem.sums(problem.amount * ~exits.forced, problem.home)[metric]
    fixed = problem.sums(problem.amount * ~exits.movable, problem.home)[metric]
    free = exits.movable & ~exits.forced
    homeless = int(amount[exits.forced].sum())
    mean = total * step // int(capacity[nodes].sum(dtype=object))
    # No band needs to reach beyond the start, the mean plus one step, or what forced moves can pile up.
    top = max(
        int(((kept + homeless) * step // capacity)[nodes].max()), mean + step // int(capacity[nodes].min())
    )
    top = max(top, exits.peak[metric]) + 1
    if top * len(nodes) > MAX_TABLE:
        return None
    highs, lows = np.arange(top + 1), np.arange(mean + 1)
    shed, room = np.zeros(len(highs)), np.zeros(len(highs))
    lacking, least, lowest_high = (
        np.zeros(len(lows)),
        np.zeros(len(lows)),
        np.full(len(lows), exits.peak[metric]),
    )
    for node in nodes:
        ceiling = np.minimum(((highs + 1) * capacity[node] - 1) // step, exits.most[metric, node])
        here = free & (problem.home == node)
        shed += _shedding_cost(amount[here], exits.price[here], kept[node] - ceiling)
        room += ceiling
        floor = np.maximum(-(-lows * capacity[node] // step), fixed[node])
        lacking += np.maximum(0, floor - kept[node])
        least += np.where(floor > exits.most[metric, node], np.inf, floor)
        lowest_high = np.maximum(lowest_high, floor * step // capacity[node])
    shed[room < total] = np.inf
    fill = np.where(
        least > total, np.inf, _shedding_cost(amount[free], exits.price[free], lacking - homeless)
    )
    best = _best_band(float(problem.weight[metric]) * problem.objective.w_balance, shed, fill, lowest_high)
    if best is None:
        return None
    widths = np.maximum(lowest_high, np.isfinite(shed).argmax()) - lows
    return _Band(round_up(best[0]), best[1], best[2], int(widths[np.isfinite(fill)].min()))


def _best_band(weight: float, shed: Array, fill: Array, lowest_high: Array) -> tuple[float, int, int] | None:
    """Minimises weight x (high - low) + max(shed[high], fill[low]) over high >= lowest_high[low]."""
    highs, lows = np.arange(len(shed)), np.arange(len(fill))
    start = np.clip(lowest_high, np.isfinite(shed).argmax(), len(shed) - 1)
    best_above = np.minimum.accumulate((weight * highs + shed)[::-1])[::-1]
    hope = np.maximum(best_above[start], weight * start + fill) - weight * lows
    best = None
    for low in np.argsort(hope, kind="stable").tolist():
        if hope[low] >= (best[0] if best else np.inf):
            break
        costs = weight * (highs[start[low] :] - low) + np.maximum(shed[start[low] :], fill[low])
        if best is None or costs.min() < best[0]:
            best = float(costs.min()), low, int(start[low] + costs.argmin())
    return best
