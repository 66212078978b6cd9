"""A greedy start, and local search by moves and swaps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ballast.fleet.rebalance.objective import SOFT_PENALTY
from ballast.fleet.rebalance.solver.deadline import Deadline
from ballast.fleet.rebalance.solver.layout import MOVE_PRICE, Layout, Strain
from ballast.fleet.rebalance.solver.problem import Array

INCOMERS = 1500  # moves into a node that are priced in one visit
SWAP_PAIRS = 12_000  # priced in one visit to a node; about half a millisecond for each metric


def _guest_levels(layout: Layout) -> Array:
    """For each metric, what a typical unit adds to a typical node's level."""
    typical = [row[row > 0].mean() for row in layout.problem.amount]
    levels: Array = np.maximum(1, typical * np.median(layout.scale, axis=1)) if typical else np.zeros(0)
    return levels


def _broad_strain(layout: Layout) -> Strain:
    return layout.smooth_strain(
        np.maximum(_guest_levels(layout), np.ptp(layout.sums * layout.scale, axis=1) / 4)
    )


def repair(layout: Layout, clock: Deadline) -> bool:
    """Makes the layout valid, with the moves that are forced. False if it finds no way."""
    problem = layout.problem
    size = (problem.need / np.maximum(problem.limit.max(axis=1, keepdims=True), 1)).sum(axis=0)
    misplaced = np.flatnonzero(np.isinf(layout.price[layout.units, layout.at])).tolist()
    # Large units go while there is most room. Of rivals on one node, the cheapest go and the last stays.
    evicted = sorted((u for u in misplaced if not problem.allowed[u, layout.at[u]]), key=lambda u: -size[u])
    crowded = sorted(misplaced, key=lambda unit: problem.cost[unit].max())
    for unit in evicted + crowded:
        if np.isinf(layout.price[unit, layout.at[unit]]) and not clock.expired:
            _rehouse(layout, unit)
    if np.isinf(layout.price[layout.units, layout.at]).any():
        return False
    while (layout.used > problem.limit).any():
        overfull = np.flatnonzero((layout.used > problem.limit).any(axis=0)).tolist()
        if clock.expired or not any(_relieve(layout, node) for node in overfull):
            return False
    return True


def mend_soft_rules(layout: Layout, clock: Deadline) -> None:
    """Moves units under soft rules, the cheapest first, wherever that saves a penalty."""
    ruled = np.flatnonzero(layout.problem.ruled)
    for unit in np.tile(ruled[np.argsort(layout.problem.cost[ruled].max(axis=1), kind="stable")], 2)[:, None]:
        prices = layout.move_prices(unit, layout.nodes)[0]
        if prices.min() < -SOFT_PENALTY / 4 and not clock.expired:
            strain = layout.move_strains(_broad_strain(layout), unit, layout.nodes)[0]
            layout.move(int(unit[0]), int((prices + strain).argmin()))


def _rehouse(layout: Layout, unit: int) -> None:
    """Moves the unit to its best node with room, or else to the one that it overfills least."""
    problem, price = layout.problem, layout.price[unit]
    beyond = np.maximum(layout.used + problem.need[:, [unit]] - problem.limit, 0) * (
        problem.need[:, [unit]] > 0
    )
    overflow = np.where(np.isinf(price), np.inf, (beyond / (problem.limit + 1e-3)).sum(axis=0))
    if np.isfinite(overflow.min()):
        strain = layout.move_strains(_broad_strain(layout), np.array([unit]), layout.nodes)[0]
        layout.move(unit, int(np.lexsort((price - price.min() + strain, overflow))[0]))


def _relieve(layout: Layout, node: int) -> bool:
    """One move, or else one swap, that lessens the node's overflow at the best price."""
    need, ours = layout.problem.need, layout.on(node)
    overflow = layout.used[:, node] - layout.problem.limit[:, node]
    over = np.flatnonzero(overflow > 0)
    relief = sum(np.minimum(need[resource, ours] / overflow[resource], 1) for resource in over)
    prices = layout.move_prices(ours, layout.nodes)
    merit = relief / (np.maximum(prices.min(axis=1), 0) + MOVE_PRICE)
    if merit.max() > 0:
        best = int(merit.argmax())
        strain = layout.move_strains(_broad_strain(layout), ours[[best]], layout.nodes)[0]
        layout.move(int(ours[best]), int((prices[best] + strain).argmin()))
        return True
    theirs = np.flatnonzero(layout.at != node)
    relief = sum(np.minimum((need[r, ours, None] - need[r, theirs]) / overflow[r], 1) for r in over)
    merit = relief / (np.maximum(layout.swap_prices(node, ours, theirs), 0) + MOVE_PRICE)
    if not merit.size or merit.max() <= 0:
        return False
    row, column = divmod(int(merit.argmax()), len(theirs))
    _swap(layout, int(ours[row]), int(theirs[column]))
    return True


def _swap(layout: Layout, one: int, other: int) -> None:
    source, target = int(layout.at[one]), int(layout.at[other])
    layout.move(one, target)
    layout.move(other, source)


def _neighbours(layout: Layout, node: int, rng: np.random.Generator) -> Iterator[tuple[Array, Array]]:
    """(units, nodes): the moves out of the node, and those into it."""
    if len(ours := layout.on(node)):
        yield ours, layout.nodes
    yield _sample(layout, node, layout.units, INCOMERS, rng), np.array([node])


def fill_band(
    layout: Layout, band: Array, rng: np.random.Generator, clock: Deadline, patience: float = np.inf
) -> None:
    """Takes the node furthest outside the band, and makes the largest of its moves that pay best.

    Stops when every node, or `patience` of them, has no such move.
    """
    strain = layout.band_strain(band[:, 0], band[:, 1])
    # With one metric, insisting on the best rate meets the bound. With several, rates all differ, and
    # it would spend thousands of moves on tiny guests and on re-routing those that move anyway.
    near, rerouting = (0.99, 0) if len(band) == 1 else (0.6, 0.7)
    least_price = MOVE_PRICE + rerouting * layout.problem.cost.max(axis=1, keepdims=True)
    stuck = np.zeros(len(layout.nodes), dtype=bool)
    while (strains := layout.strains(strain) * ~stuck).any() and stuck.sum() < patience and not clock.expired:
        node = int(strains.argmax())
        options = []
        for units, nodes in _neighbours(layout, node, rng):
            gain, price = -layout.move_strains(strain, units, nodes), layout.move_prices(units, nodes)
            rate = np.where(gain > np.maximum(price, 1e-6), gain / np.maximum(price, least_price[units]), 0)
            if rate.max() > 0:
                # A hair of noise picks among equals, so that another seed tries another way.
                merit = np.where(rate >= near * rate.max(), gain * (1 + 1e-6 * rng.random(gain.shape)), 0)
                row, column = divmod(int(merit.argmax()), len(nodes))
                options.append((rate[row, column], int(units[row]), int(nodes[column])))
        if options:
            layout.move(*max(options)[1:])
        else:
            stuck[node] = True


def dislodge(layout: Layout, band: Array, tries: int, rng: np.random.Generator, clock: Deadline) -> None:
    """Trades one large unit for several small ones, where no single move brings a node into the band."""
    strain = layout.band_strain(band[:, 0], band[:, 1])
    size = (layout.weight * np.median(layout.scale, axis=1)) @ layout.problem.amount

    def badness() -> float:
        return float(layout.strains(strain).sum() + layout.price[layout.units, layout.at].sum())

    for _ in range(tries):
        strains = layout.strains(strain)
        if clock.expired or not strains.any():
            return
        node = int(rng.choice(layout.nodes, p=strains / strains.sum()))
        ours = layout.on(node)
        changes = layout.move_prices(ours, layout.nodes) + layout.move_strains(strain, ours, layout.nodes)
        odds = size[ours] * np.isfinite(changes).any(axis=1)
        if not odds.any():
            continue
        row = rng.choice(len(ours), p=odds / odds.sum())
        unit, before, earlier = int(ours[row]), badness(), layout.at.copy()
        layout.move(unit, int((changes[row] + rng.random(len(layout.nodes)) * strains[node] / 4).argmin()))
        layout.bar(unit, node)
        fill_band(layout, band, rng, clock, patience=3)
        layout.unbar(unit)
        if badness() >= before:
            for moved in np.flatnonzero(layout.at != earlier).tolist():
                layout.move(moved, int(earlier[moved]))


def _improve_node(layout: Layout, strain: Strain, node: int, rng: np.random.Generator) -> list[int]:
    """Makes the best move, or else the best swap, that involves the node. Returns the nodes it changed."""
    least = -1e-4 * min(layout.weight.min(initial=1), 1)
    options = []
    for units, nodes in _neighbours(layout, node, rng):
        change = layout.move_strains(strain, units, nodes) + layout.move_prices(units, nodes)
        row, column = divmod(int(change.argmin()), len(nodes))
        options.append((change[row, column], int(units[row]), int(nodes[column]), -1))
    ours, theirs = layout.on(node), np.flatnonzero(layout.at != node)
    if len(ours) and len(theirs):
        theirs = _sample(layout, node, theirs, max(8, SWAP_PAIRS // len(ours)), rng)
        prices = layout.swap_prices(node, ours, theirs)
        strains = layout.strains(strain)
        rows, columns = np.nonzero(prices < strains[node] + strains[layout.at[theirs]])
        if len(rows):
            change = layout.swap_strains(strain, node, ours[rows], theirs[columns]) + prices[rows, columns]
            best = change.argmin()
            partner = int(theirs[columns[best]])
            options.append((change[best], int(ours[rows[best]]), int(layout.at[partner]), partner))
    gain, unit, target, partner = min(options)
    if gain >= least:
        return []
    changed = [int(layout.at[unit]), target]
    if partner < 0:
        layout.move(unit, target)
    else:
        _swap(layout, unit, partner)
    return changed


def _sample(layout: Layout, node: int, theirs: Array, most: int, rng: np.random.Generator) -> Array:
    """A sample that favours units which move anyway, since sending those elsewhere is free."""
    if len(theirs) <= most:
        return theirs
    home = layout.problem.home[theirs]
    odds = np.where(home == node, 100, np.where(home != layout.at[theirs], 8, 1))
    return theirs[np.argpartition(rng.exponential(size=len(theirs)) / odds, most)[:most]]


def _descend(layout: Layout, softness: Array, visits: int, rng: np.random.Generator, clock: Deadline) -> None:
    """Improves the most strained nodes first."""
    stuck = np.zeros(len(layout.nodes), dtype=bool)
    for _ in range(visits):
        if stuck.all() or clock.expired:
            return
        strain = layout.smooth_strain(softness)
        node = int(np.where(stuck, -1, layout.strains(strain)).argmax())
        stuck[node] = True
        stuck[_improve_node(layout, strain, node, rng)] = False


def cool(
    layout: Layout, warmth: float, visits: int, rng: np.random.Generator, clock: Deadline
) -> Iterator[None]:
    """Descends on an ever sharper strain, from `warmth` typical guests down to a level. Yields after each."""
    softness = _guest_levels(layout) * warmth
    for _ in range(12):
        _descend(layout, np.maximum(softness, 1), visits, rng, clock)
        yield
        if (softness <= 1).all():
            return
        softness = softness / 2.5


def send_home(layout: Layout, nodes: Array) -> None:
    """Undoes the moves into and out of these nodes, as far as the limits allow."""
    home = layout.problem.home
    for unit in np.flatnonzero((layout.at != home) & (np.isin(layout.at, nodes) | np.isin(home, nodes)))[
        :, None
    ]:
        if np.isfinite(layout.move_prices(unit, home[unit])).all():
            layout.move(int(unit[0]), int(home[unit[0]]))
