"""An assignment that can price thousands of moves and swaps at once, against a strain on each node."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from ballast.fleet.rebalance.objective import SOFT_PENALTY
from ballast.fleet.rebalance.solver.problem import Array, Problem

# (metric, nodes, those nodes' sums) -> how badly each is placed. The spread itself sees only two nodes,
# so it would give a search no slope to follow.
Strain = Callable[[int, Array, Array], Array]

MOVE_PRICE = 0.01  # far below any real cost, so it only settles ties in favour of fewer moves
IDLE_WEIGHT = 1e-9  # where balance costs nothing, it still settles the ties that remain


class Layout:
    def __init__(self, problem: Problem, at: Array) -> None:
        self.problem = problem
        self.at = at.copy()
        self.used = problem.sums(problem.need, at)
        self.sums = problem.sums(problem.amount, at)
        self.nodes, self.units = np.arange(len(problem.nodes)), np.arange(len(at))
        self.weight = problem.weight * (
            problem.objective.w_balance or IDLE_WEIGHT / max(1, problem.weight.sum())
        )
        self.scale = problem.step / problem.capacity
        self.rules: dict[int, list[tuple[Array, bool, float]]] = defaultdict(list)
        kinds = [(problem.apart, False, np.inf), (problem.soft_apart, False, SOFT_PENALTY)]
        for rules, together, penalty in [*kinds, (problem.soft_together, True, 2 * SOFT_PENALTY)]:
            for members in rules:
                for unit in set(members.tolist()):
                    self.rules[unit].append((members, together, penalty))
        self.unjoinable: dict[int, list[tuple[Array, Array]]] = defaultdict(list)
        for members, starts in problem.unjoinable:
            for unit in set(members.tolist()):
                self.unjoinable[unit].append((members, starts))
        # What a unit would cost on each node, with the others where they are. Infinite where forbidden.
        self.price = np.where(problem.allowed, problem.cost + MOVE_PRICE * problem.moves, np.inf)
        for unit in self.rules:
            self._reprice(unit)

    def _reprice(self, unit: int) -> None:
        problem = self.problem
        row = np.where(problem.allowed[unit], problem.cost[unit] + MOVE_PRICE * problem.moves[unit], np.inf)
        for members, together, penalty in self.rules.get(unit, ()):
            own = members == unit
            others = np.bincount(self.at[members[~own]], minlength=len(row))
            if not together:
                # A node that is already shared costs nothing more, but half a penalty leads off that plateau.
                row += np.where(others == 0, 0, np.where(others == 1, penalty, penalty / 2))
            elif own[0]:
                row += penalty * (others.sum() - others)
            else:
                row += penalty * own.sum() * (self.nodes != self.at[members[0]])
        for members, starts in self.unjoinable.get(unit, ()):
            own, where = members == unit, self.at[members]
            row[where[~own & ((where != starts) | (where != starts[own][0]))]] = np.inf
        self.price[unit] = row

    def move(self, unit: int, node: int) -> None:
        for totals, rows in ((self.used, self.problem.need), (self.sums, self.problem.amount)):
            totals[:, self.at[unit]] -= rows[:, unit]
            totals[:, node] += rows[:, unit]
        self.at[unit] = node
        for partner in {other for members, _, _ in self.rules.get(unit, ()) for other in members.tolist()}:
            self._reprice(partner)

    def bar(self, unit: int, node: int) -> None:
        """Keeps the unit off the node, until `unbar` or a move by a partner under some rule."""
        self.price[unit, node] = np.inf

    def unbar(self, unit: int) -> None:
        self._reprice(unit)

    def on(self, node: int) -> Array:
        return np.flatnonzero(self.at == node)

    def strains(self, strain: Strain) -> Array:
        return sum(
            (strain(m, self.nodes, sums) for m, sums in enumerate(self.sums)), np.zeros(len(self.nodes))
        )

    def fits(self, units: Array, nodes: Array) -> Array:
        fits = self.at[units, None] != nodes
        for need, room in zip(self.problem.need, self.problem.limit - self.used, strict=True):
            fits &= need[units, None] <= np.maximum(room[nodes], 0)
        result: Array = fits
        return result

    def move_strains(self, strain: Strain, units: Array, nodes: Array) -> Array:
        """By unit and node, the change in strain."""
        change = np.zeros((len(units), len(nodes)))
        sources = self.at[units]
        for metric, (sums, amount) in enumerate(zip(self.sums, self.problem.amount[:, units], strict=True)):
            now = strain(metric, self.nodes, sums)
            change += strain(metric, nodes, sums[nodes] + amount[:, None]) - now[nodes]
            change += (strain(metric, sources, sums[sources] - amount) - now[sources])[:, None]
        return change

    def move_prices(self, units: Array, nodes: Array) -> Array:
        """By unit and node, the change in price. Each unit must be on a node that it may stay on."""
        change = self.price[units[:, None], nodes] - self.price[units, self.at[units]][:, None]
        return np.where(self.fits(units, nodes), change, np.inf)

    def swap_prices(self, node: int, ours: Array, theirs: Array) -> Array:
        """The change in price, were each of `ours` on `node` to trade places with each of `theirs`."""
        homes = self.at[theirs]
        change = self.price[ours[:, None], homes] - self.price[ours, node][:, None]
        change += self.price[theirs, node] - self.price[theirs, homes]
        fits = ~(self.problem.ruled[ours, None] & self.problem.ruled[theirs])  # their prices may interact
        for need, room in zip(self.problem.need, np.maximum(self.problem.limit - self.used, 0), strict=True):
            given = need[ours, None] - need[theirs]
            fits &= (given <= room[homes]) & (-given <= room[node])
        return np.where(fits, change, np.inf)

    def swap_strains(self, strain: Strain, node: int, ours: Array, theirs: Array) -> Array:
        """The change in strain for pairs: `ours[i]` with `theirs[i]`."""
        change = np.zeros(len(ours))
        here, homes = np.array([node]), self.at[theirs]
        for metric, (sums, amount) in enumerate(zip(self.sums, self.problem.amount, strict=True)):
            now = strain(metric, self.nodes, sums)
            given = amount[ours] - amount[theirs]
            change += strain(metric, here, sums[node] - given) - now[node]
            change += strain(metric, homes, sums[homes] + given) - now[homes]
        return change

    def band_strain(self, low: Array, high: Array) -> Strain:
        """The amount by which a node is outside the band."""
        problem = self.problem
        floor = np.ceil(low[:, None] / self.scale - 1e-9) * problem.counted
        ceiling = np.ceil((high[:, None] + 1) / self.scale - 1e-9) - 1
        price = self.weight * np.median(self.scale, axis=1)

        def strain(metric: int, nodes: Array, sums: Array) -> Array:
            outside: Array = np.maximum(sums - ceiling[metric, nodes], 0) + np.maximum(
                floor[metric, nodes] - sums, 0
            )
            return outside * float(price[metric])

        return strain

    def smooth_strain(self, softness: Array) -> Strain:
        """A rounded-off spread. Nodes within about `softness` levels of either extreme share its weight."""
        counted = self.problem.counted
        rate = self.scale / softness[:, None]
        levels = (self.sums * rate)[:, counted]
        high = [np.logaddexp.reduce(row) for row in levels]
        low = [-np.logaddexp.reduce(-row) for row in levels]
        price = (self.weight * softness)[:, None] * counted

        def strain(metric: int, nodes: Array, sums: Array) -> Array:
            level = sums * rate[metric, nodes]
            above, below = np.clip(level - high[metric], -30, 30), np.clip(low[metric] - level, -30, 30)
            result: Array = (np.exp(above) + np.exp(below)) * price[metric, nodes]
            return result

        return strain
