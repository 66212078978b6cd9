"""The CP-SAT model, of the whole problem or of some units on some nodes.

Units that are alike share one counter for each node. That removes their symmetry: balancing RAM for a
thousand guests of seven sizes is a small model.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from ortools.sat.python import cp_model

from ballast.fleet.rebalance.objective import SOFT_PENALTY
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.problem import Array, Problem

_dot = cp_model.LinearExpr.weighted_sum
_sum = cp_model.LinearExpr.sum


@dataclass(frozen=True)
class Ban:
    """A no-good: these units did not all reach their nodes in this assignment."""

    units: Sequence[int]
    at: Array


@dataclass(frozen=True)
class Outcome:
    at: Array | None
    proven: bool  # that `at` is the best, or with None that there is no valid assignment
    bound: int = 0


def kinds_of(problem: Problem, units: Array, priced: bool = True) -> list[list[int]]:
    """The units, grouped so that those in one group can stand in for each other."""
    columns = [problem.need]
    if priced:
        columns += [table.max(axis=1, initial=0)[None] for table in (problem.cost, problem.moves)]
        columns += [problem.amount] if problem.objective.w_balance else []
    traits = np.concatenate(columns).T
    kinds: dict[object, list[int]] = defaultdict(list)
    for unit in units.tolist():
        alone = problem.ruled[unit] or problem.split[unit]
        kinds[unit if alone else (traits[unit].tobytes(), problem.allowed[unit].tobytes())].append(unit)
    return list(kinds.values())


class Model:
    """Places `units` on `nodes`. Every other unit stays where `at` has it. `at` is also the hint."""

    def __init__(self, problem: Problem, at: Array, units: Array, nodes: Array, priced: bool = True) -> None:
        self.problem, self.at, self.nodes = problem, at, nodes.tolist()
        self.model = cp_model.CpModel()
        self.kinds = kinds_of(problem, units, priced)
        self.kind_of = {unit: index for index, kind in enumerate(self.kinds) for unit in kind}
        self.fixed = np.ones(len(at), dtype=bool)
        self.fixed[units] = False
        self.counts = [self._place(kind) for kind in self.kinds]  # kind -> node -> how many go there
        self.tenants: dict[int, list[tuple[Any, int]]] = defaultdict(list)  # node -> (count, a unit of it)
        for kind, counts in zip(self.kinds, self.counts, strict=True):
            for node, count in counts.items():
                self.tenants[node].append((count, kind[0]))
        self._add_limits()
        # One unit of cost outweighs every move, so fewer moves only settle ties.
        self.scale = int(problem.moves[units].max(axis=1).sum()) + 1
        if priced:
            self.model.minimize(self._migrations() + self.scale * (self._spreads() + self._soft_rules()))

    def _variable(self, low: int, high: int, hint: int) -> Any:
        variable = self.model.new_int_var(low, high, "")
        self.model.add_hint(variable, min(max(hint, low), high))
        return variable

    def _place(self, kind: list[int]) -> dict[int, Any]:
        now, allowed = Counter(self.at[kind].tolist()), self.problem.allowed[kind[0]]
        counts = {node: self._variable(0, len(kind), now[node]) for node in self.nodes if allowed[node]}
        self.model.add(_sum(list(counts.values())) == len(kind))
        return counts

    def _total(self, row: Array, node: int) -> Any:
        tenants = self.tenants[node]
        return _dot([count for count, _ in tenants], row[[unit for _, unit in tenants]].tolist())

    def _is_on(self, unit: int, node: int) -> Any:
        """For a unit under a rule, which is a kind of its own."""
        return (
            int(self.at[unit] == node) if self.fixed[unit] else self.counts[self.kind_of[unit]].get(node, 0)
        )

    def _touched(self, rules: list[Array]) -> list[list[int]]:
        return [members.tolist() for members in rules if not self.fixed[members].all()]

    def _add_limits(self) -> None:
        problem = self.problem
        rooms = problem.limit - problem.sums(problem.need * self.fixed, self.at)
        for node in self.nodes:
            for need, room in zip(problem.need, rooms, strict=True):
                self.model.add(self._total(need, node) <= int(room[node]))
        for members in self._touched(problem.apart):
            for node in self.nodes:
                self.model.add(_sum([self._is_on(unit, node) for unit in members]) <= 1)
        for units, starts in (rule for rule in problem.unjoinable if not self.fixed[rule[0]].all()):
            for node in self.nodes:
                newcomers = _sum([self._is_on(unit, node) for unit in units[starts != node].tolist()])
                for native in [self._is_on(unit, node) for unit in units[starts == node].tolist()] or [0]:
                    self.model.add(newcomers + native <= 1)

    def _migrations(self) -> Any:
        problem, terms = self.problem, []
        for kind, counts in zip(self.kinds, self.counts, strict=True):
            prices = problem.cost[kind[0]] * self.scale + problem.moves[kind[0]]
            if len(kind) == 1:
                # Counted from the dearest node, so that a unit on one node has a single term.
                cheaper = [node for node in counts if prices[node] < prices.max()]
                terms += [int(prices.max()), *(int(prices[n] - prices.max()) * counts[n] for n in cheaper)]
                continue
            now = Counter(self.at[kind].tolist())
            for node, natives in Counter(problem.home[kind].tolist()).items():
                leaving = self._variable(0, natives, natives - now[node])
                self.model.add(leaving + counts.get(node, 0) >= natives)
                terms.append(int(prices.max()) * leaving)
        return _sum(terms)

    def _spreads(self) -> Any:
        problem, terms = self.problem, []
        base = problem.sums(problem.amount * self.fixed, self.at)
        sums = problem.sums(problem.amount, self.at)
        for metric, weight in enumerate(problem.weight.tolist()) if problem.objective.w_balance else ():
            step, capacity = int(problem.step[metric, 0]), problem.capacity[metric]
            loose = int(problem.amount[metric, ~self.fixed].sum())
            top = int(((base[metric] + loose) * step // capacity).max())
            now = problem.levels(sums)[metric, problem.counted]
            low, high = self._variable(0, top, int(now.min())), self._variable(0, top, int(now.max()))
            for node in np.flatnonzero(problem.counted).tolist():
                load = int(base[metric, node])
                if self.tenants[node]:
                    load = self._variable(load, load + loose, int(sums[metric, node]))
                    self.model.add(
                        load == self._total(problem.amount[metric], node) + int(base[metric, node])
                    )
                self.model.add(step * load < int(capacity[node]) * (high + 1))
                self.model.add(step * load >= int(capacity[node]) * low)
            self.model.add(low <= high)
            terms.append(weight * problem.objective.w_balance * (high - low))
        return _sum(terms)

    def _soft_rules(self) -> Any:
        broken = []
        for members in self._touched(self.problem.soft_apart):
            for node in self.nodes:
                shared = self._variable(0, 1, int((self.at[members] == node).sum() > 1))
                self.model.add(
                    _sum([self._is_on(u, node) for u in members]) <= 1 + (len(members) - 1) * shared
                )
                broken.append(shared)
        for first, *others in self._touched(self.problem.soft_together):
            for unit in others:
                away = self._variable(0, 1, int(self.at[unit] != self.at[first]))
                for node in {*self.nodes, int(self.at[unit])}:
                    self.model.add(away >= self._is_on(unit, node) - self._is_on(first, node))
                broken.append(2 * away)
        return SOFT_PENALTY * _sum(broken)

    def forbid(self, ban: Ban) -> None:
        """For a model of all units. Their likes are banned with them, since those would stick as well."""
        escapes = []
        for kind, node in sorted({(self.kind_of[unit], int(ban.at[unit])) for unit in ban.units}):
            escapes.append(self.model.new_bool_var(""))
            banned = int((ban.at[self.kinds[kind]] == node).sum())
            self.model.add(self.counts[kind][node] < banned).only_enforce_if(escapes[-1])
        self.model.add_bool_or(escapes)

    def solve(self, work: float, clock: Deadline, portfolio: bool = False) -> Outcome:
        """`work` is CP-SAT's deterministic time. One worker gives the same answer on every run.

        With `portfolio`, it takes turns among all of CP-SAT's strategies, which pays on longer runs.
        """
        solver = cp_model.CpSolver()
        solver.parameters.num_workers = 1
        solver.parameters.interleave_search = portfolio
        solver.parameters.max_deterministic_time = work
        solver.parameters.max_time_in_seconds = clock.left
        solver.parameters.catch_sigint_signal = False
        status = _interruptibly(solver, self.model)
        if status == cp_model.MODEL_INVALID:
            raise RuntimeError(f"CP-SAT refused the model: {self.model.validate()}")
        if status not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
            return Outcome(None, status == cp_model.INFEASIBLE)
        bound = math.floor(solver.best_objective_bound * (1 - 1e-12) + 1e-3) // self.scale
        return Outcome(self._read(solver), status == cp_model.OPTIMAL, bound)

    def _read(self, solver: cp_model.CpSolver) -> Array:
        """Turns counts back into units: each stays home if it can, or else where it was."""
        at = self.at.copy()
        for kind, counts in zip(self.kinds, self.counts, strict=True):
            places = Counter({node: solver.value(count) for node, count in counts.items()})
            for wishes in (self.problem.home, self.at):
                waiting = []
                for unit in kind:
                    if places[node := int(wishes[unit])]:
                        at[unit] = node
                        places[node] -= 1
                    else:
                        waiting.append(unit)
                kind = waiting
            at[kind] = list(places.elements())
        return at


def _interruptibly(solver: cp_model.CpSolver, model: cp_model.CpModel) -> Any:
    """Python runs signal handlers only between its own instructions, so CP-SAT gets another thread."""
    with ThreadPoolExecutor(1) as pool:
        future = pool.submit(solver.solve, model)
        try:
            return future.result()
        finally:
            solver.stop_search()


def whole_model(problem: Problem, at: Array, priced: bool = True) -> Model:
    return Model(problem, at, np.arange(len(at)), np.arange(len(problem.nodes)), priced)
