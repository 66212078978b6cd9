"""The best way to fill each node on its own, once every shape of unit has a worth.

A shape is a unit's size along two axes: its load, and the tightest other resource. A pattern says how many
units of each shape a node holds. Rules and the other resources are left out, so no pattern costs too much.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ballast.fleet.rebalance.solver.bounds import Exits
from ballast.fleet.rebalance.solver.problem import Array, Problem

MAX_SHAPES = 60
# In a node's table, times the units. Filling every node then takes a tenth of a second.
MAX_CELLS = 60_000_000


class Pattern(NamedTuple):
    node: int
    counts: tuple[int, ...]  # by shape, of units that can move
    cost: int  # of the departures that were not forced
    level: int


class _Item(NamedTuple):
    shape: int
    copies: int
    saving: int  # the price of the move that keeping it avoids


@dataclass(frozen=True)
class _Table:
    """After each item: the most worth, by exact load and by room on the second axis."""

    items: list[_Item]
    stages: list[Array]


@dataclass(frozen=True)
class Filling:
    """One node's answer. `costs` has, for each load that it can add, its departures less its worth."""

    node: int
    costs: Array
    tables: tuple[_Table, ...]


class Shapes:
    def __init__(self, problem: Problem, exits: Exits, highest: int | None) -> None:
        """No node will go above the level `highest`. None means that load does not count."""
        self.problem, self.nodes = problem, np.flatnonzero(problem.open).tolist()
        rows, limits = self._axes(highest)
        held = problem.sums(rows * ~exits.movable, problem.home)
        self.room = np.minimum(limits - held, (rows @ exits.movable)[:, None]) * problem.open
        self.movable = np.flatnonzero(exits.movable)
        self.sizes, shapes, self.demand = np.unique(
            rows.T[self.movable], axis=0, return_inverse=True, return_counts=True
        )
        self.shape_of = dict(zip(self.movable.tolist(), shapes.ravel().tolist(), strict=True))
        self.natives: dict[int, list[_Item]] = {node: [] for node in self.nodes}
        for unit in np.flatnonzero(exits.movable & ~exits.forced).tolist():
            self.natives[int(problem.home[unit])].append(
                _Item(self.shape_of[unit], 1, int(exits.price[unit]))
            )
        self.usable = bool(
            0 < len(self.sizes) <= MAX_SHAPES and self.room.min() >= 0 and self._fits(*self.room.max(axis=1))
        )
        self.levels: dict[int, Array] = {}  # node -> its level at each load that it can add
        for node in self.nodes if self.usable else ():
            loads = held[0, node] + np.arange(self.room[0, node] + 1)
            self.levels[node] = (
                0 * loads if highest is None else loads * problem.step[0] // problem.capacity[0, node]
            )

    def _fits(self, *lengths: int) -> bool:
        return float(np.prod(np.array(lengths) + 1.0)) * (len(self.problem.units) + 50) <= MAX_CELLS

    def _axes(self, highest: int | None) -> tuple[Array, Array]:
        problem = self.problem
        limits = problem.limit * problem.open
        tightest = np.argsort(limits.sum(axis=1) / problem.need.sum(axis=1), kind="stable")
        others = [(problem.need[row], limits[row]) for row in tightest if self._fits(limits[row].max())]
        nothing = np.zeros_like(problem.home), np.zeros(len(problem.nodes), dtype=np.int64)
        if highest is None:
            load, ceiling = others[0] if others else nothing
        else:
            load = problem.amount[0]
            ceiling = np.minimum(((highest + 1) * problem.capacity[0] - 1) // problem.step[0], load.sum())
        for need, limit in others:
            if np.array_equal(need, load):
                ceiling = np.minimum(ceiling, limit)
        need, limit = next(
            (
                (need, limit)
                for need, limit in others
                if not np.array_equal(need, load) and self._fits(ceiling.max(), limit.max())
            ),
            nothing,
        )
        return np.array([load, need]), np.array([ceiling, limit])

    def fill(self, nodes: list[int], worth: Array, supply: Array) -> Iterator[Filling]:
        """`supply` says how many units of each shape may arrive."""
        empty = np.full(self.room[:, nodes].max(axis=1) + 1, -np.inf)
        empty[0] = 0
        arrivals = self._pack(empty, list(self._bundles(supply, empty.shape)), worth)
        for node in nodes:
            load, room = self.room[:, node]
            table = self._pack(arrivals.stages[-1][: load + 1, : room + 1], self.natives[node], worth)
            all_leave = sum(item.saving for item in table.items)
            yield Filling(node, all_leave - table.stages[-1][:, room], (table, arrivals))

    def _bundles(self, supply: Array, space: tuple[int, ...]) -> Iterator[_Item]:
        """Bundles of 1, 2, 4 and so on, from which any number up to the supply can be made."""
        for shape, (size, left) in enumerate(zip(self.sizes.tolist(), supply.tolist(), strict=True)):
            left = min([left, *((end - 1) // step for end, step in zip(space, size, strict=True) if step)])
            copies = 1
            while left > 0:
                yield _Item(shape, min(copies, left), 0)
                left, copies = left - copies, 2 * copies

    def _pack(self, start: Array, items: list[_Item], worth: Array) -> _Table:
        stages, (loads, rooms) = [start], start.shape
        sizes, worths = self.sizes.tolist(), worth.tolist()
        for shape, copies, saving in items:
            load, need = sizes[shape][0] * copies, sizes[shape][1] * copies
            before, after = stages[-1], stages[-1].copy()
            if load < loads and need < rooms:
                taken = before[: loads - load, : rooms - need] + (worths[shape] * copies + saving)
                np.maximum(after[load:, need:], taken, out=after[load:, need:])
            stages.append(after)
        return _Table(items, stages)

    def pattern(self, filling: Filling, load: int) -> Pattern:
        """The one behind `filling.costs[load]`."""
        node, counts = filling.node, [0] * len(self.sizes)
        level, room = int(self.levels[node][load]), int(self.room[1, node])
        cost = sum(item.saving for item in self.natives[node])
        for table in filling.tables:
            for index, (shape, copies, saving) in reversed(list(enumerate(table.items))):
                if table.stages[index + 1][load, room] != table.stages[index][load, room]:
                    counts[shape] += copies
                    cost -= saving
                    load, room = load - copies * self.sizes[shape, 0], room - copies * self.sizes[shape, 1]
        return Pattern(node, tuple(counts), cost, level)
