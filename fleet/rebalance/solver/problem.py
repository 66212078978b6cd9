"""The cluster as integer arrays. A unit is a hard affinity group, or a guest that is in none."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.model import CPU_IN_USE, RAM_IN_USE, Cluster, Guest, Placement
from ballast.fleet.rebalance.objective import FULL_LOAD, SOFT_PENALTY, Objective, metrics, move_cost

Array = NDArray[Any]
LARGEST = 1 << 61  # CP-SAT and numpy count in 64 bits


class Rating(NamedTuple):
    """Orders placements: by cost, then by how many guests move, then by spread where that costs nothing."""

    cost: int
    moves: int
    spread: int


class Problem:
    """An assignment is an array that gives each unit's node. Every node of `cluster` must be online."""

    def __init__(
        self, cluster: Cluster, objective: Objective, lifted: Collection[tuple[str, str]] = ()
    ) -> None:
        """`lifted` holds the (node, resource) limits to leave out, when looking for a conflict's cause."""
        self.cluster = cluster
        self.objective = objective
        self.nodes = sorted(cluster.nodes)
        self.node_index = {name: index for index, name in enumerate(self.nodes)}
        self.units = sorted(cluster.groups(rule for rule in cluster.rules if rule.together and rule.hard))
        self.unit_of = {name: index for index, unit in enumerate(self.units) for name in unit}
        self._guests = [cluster.guests[name] for name in self.unit_of]
        self._set_moves()
        self._set_limits(lifted)
        self._set_metrics()
        self._set_rules()

    def _per_unit(self, values: list[int]) -> Array:
        sums = np.zeros(len(self.units), dtype=np.int64)
        np.add.at(sums, list(self.unit_of.values()), np.array(values, dtype=np.int64))
        return sums

    def _set_moves(self) -> None:
        """`allowed`, `cost` and `moves` are by unit and node. `home` is each unit's cheapest node."""
        hosts = [self.cluster.nodes[name] for name in self.nodes]
        shape = len(self.units), len(hosts)
        self.open = np.array([not self.cluster.must_empty(name) for name in self.nodes], dtype=bool)
        self.counted = np.array([not host.maintenance for host in hosts], dtype=bool)
        self.allowed = np.tile(self.open, (shape[0], 1))
        saved, staying = np.zeros(shape, dtype=np.int64), np.zeros(shape, dtype=np.int32)
        reach: dict[object, Array] = {}
        for guest, unit in zip(self._guests, self.unit_of.values(), strict=True):
            kind = (
                guest.type,
                guest.vcpus,
                guest.shared_storage,
                guest.allowed_nodes,
                *guest.barred,
                tuple(guest.needs),
            )
            if kind not in reach:
                reach[kind] = np.array([guest.obstacle(host) is None for host in hosts])
            self.allowed[unit] &= self._permitted(guest, reach[kind])
            saved[unit, self.node_index[guest.node]] += move_cost(guest)
            staying[unit, self.node_index[guest.node]] += 1
        _check_size(int(saved.sum()) * self.objective.w_stickiness * (len(self._guests) + 1))
        self.home = saved.argmax(axis=1) if hosts else np.zeros(0, dtype=np.int64)
        self.split = np.count_nonzero(staying, axis=1) > 1
        self.cost = (saved.sum(axis=1, keepdims=True) - saved) * self.objective.w_stickiness
        self.moves = staying.sum(axis=1, keepdims=True, dtype=np.int32) - staying

    def _permitted(self, guest: Guest, reachable: Array) -> Array:
        permitted = reachable & (not self.cluster.stays(guest))
        permitted[self.node_index[guest.node]] = True
        if (pin := self.cluster.pinned_to.get(guest.name)) is not None:
            permitted &= np.array([name in pin for name in self.nodes])
        return permitted

    def _set_limits(self, lifted: Collection[tuple[str, str]]) -> None:
        """`need` is by resource and unit, `limit` by resource and node. Each row is in its own steps."""
        offered = [self.cluster.nodes[n].limits(self.cluster.balancing) for n in self.nodes]
        needs: list[Array] = []
        limits: list[Array] = []
        for resource in sorted({r for guest in self._guests for r in guest.needs}, key=_measured_last):
            need = self._per_unit([guest.needs.get(resource, 0) for guest in self._guests])
            total, step = int(need.sum()), int(np.gcd.reduce(need))
            room = [
                total if (name, resource) in lifted else min(total, amounts.get(resource, 0))
                for name, amounts in zip(self.nodes, offered, strict=True)
            ]
            # Measured use makes all units differ, which slows CP-SAT, so it is left out where it cannot bind.
            implied = resource in (RAM_IN_USE, CPU_IN_USE) and any(
                (_most_within(need, *other) <= room).all() for other in zip(needs, limits, strict=True)
            )
            if min(room) < total and not implied:
                needs.append(need // step)
                limits.append(np.array(room) // step)
        self.need = np.array(needs, dtype=np.int64).reshape(len(needs), len(self.units))
        self.limit = np.array(limits, dtype=np.int64).reshape(len(limits), len(self.nodes))

    def _set_metrics(self) -> None:
        """A node's level, its load in ten-thousandths, is its sum of `amount` x `step` // `capacity`."""
        amounts, capacities, steps, weights = [], [], [], []
        for metric, weight in metrics(self.cluster.balancing):
            amount = self._per_unit([metric.amount(guest) * guest.priority for guest in self._guests])
            capacity = [metric.capacity(self.cluster.nodes[name]) for name in self.nodes]
            if weight and amount.any() and any(capacity) and self.counted.any():
                total, divisor = int(amount.sum()) * FULL_LOAD, int(np.gcd.reduce(amount))
                highest = total // min(filter(None, capacity)) + 1
                _check_size(highest * max(capacity) // int(np.gcd.reduce([*capacity, divisor * FULL_LOAD])))
                _check_size(max(total, highest * weight * self.objective.w_balance * 8 * len(self._guests)))
                common = int(np.gcd.reduce([*capacity, divisor * FULL_LOAD]))
                amounts.append(amount // divisor)
                steps.append(divisor * FULL_LOAD // common)
                capacities.append([(size or total + common) // common for size in capacity])  # none: level 0
                weights.append(weight)
        self.amount = np.array(amounts, dtype=np.int64).reshape(len(weights), len(self.units))
        self.capacity = np.array(capacities, dtype=np.int64).reshape(len(weights), len(self.nodes))
        self.step = np.array(steps, dtype=np.int64).reshape(-1, 1)
        self.weight = np.array(weights, dtype=np.int64)

    def _set_rules(self) -> None:
        """Each rule is the array of its members' units."""
        self.apart: list[Array] = []
        self.soft_apart: list[Array] = []
        self.soft_together: list[Array] = []
        self.unjoinable: list[tuple[Array, Array]] = []  # with the nodes that the members start on
        self.ruled = np.zeros(len(self.units), dtype=bool)
        for rule in self.cluster.rules:
            if not (rule.hard and rule.together):
                members = np.array([self.unit_of[name] for name in rule.guests])
                starts = np.array([self.node_index[self.cluster.guests[name].node] for name in rule.guests])
                # Where no two start together, never to join them is to keep them apart.
                hard = rule.hard or (rule.bars_meeting and len(set(starts.tolist())) == len(starts))
                if rule.bars_meeting and not rule.hard:
                    self._forbid_joining(members, starts, hard)
                kind = self.apart if hard else self.soft_together if rule.together else self.soft_apart
                kind.append(members)
                self.ruled[members] = True

    def _forbid_joining(self, members: Array, starts: Array, apart: bool) -> None:
        for unit, start in zip(members, starts, strict=True):
            if np.count_nonzero(members == unit) > 1:  # two in one unit would meet wherever it went
                self.allowed[unit] &= np.arange(len(self.nodes)) == start
        if not apart:
            self.unjoinable.append((members, starts))

    def sums(self, rows: Array, at: Array) -> Array:
        """Rows by unit, added up by node."""
        sums = np.zeros((len(rows), len(self.nodes)), dtype=np.int64)
        for row, values in zip(sums, rows, strict=True):
            np.add.at(row, at, values)
        return sums

    def levels(self, sums: Array) -> Array:
        levels: Array = sums * self.step // self.capacity
        return levels

    def valid(self, at: Array) -> bool:
        return bool(
            self.allowed[np.arange(len(at)), at].all()
            and (self.sums(self.need, at) <= self.limit).all()
            and all(len(set(at[members].tolist())) == len(members) for members in self.apart)
            and not any(
                ((np.bincount(at[members])[at[members]] > 1) & (at[members] != starts)).any()
                for members, starts in self.unjoinable
            )
        )

    def rate(self, at: Array) -> Rating:
        levels = self.levels(self.sums(self.amount, at))[:, self.counted]
        spread = int(self.weight @ np.ptp(levels, axis=1)) if levels.size else 0
        broken = sum(int((np.bincount(at[members]) > 1).sum()) for members in self.soft_apart)
        broken += sum(2 * int((at[members] != at[members[0]]).sum()) for members in self.soft_together)
        chosen = np.arange(len(at)), at
        cost = self.objective.w_balance * spread + int(self.cost[chosen].sum()) + SOFT_PENALTY * broken
        return Rating(cost, int(self.moves[chosen].sum()), spread)

    def placement(self, at: Array) -> dict[str, str]:
        nodes = at.tolist()
        return {name: self.nodes[nodes[unit]] for name, unit in self.unit_of.items()}

    def assignment(self, placement: Placement) -> Array | None:
        """None if the placement splits a unit."""
        if any(placement[name] != placement[unit[0]] for unit in self.units for name in unit[1:]):
            return None
        return np.array([self.node_index[placement[unit[0]]] for unit in self.units], dtype=np.int64)

    def plainly_infeasible(self) -> bool:
        """True where simple counting shows that no assignment is valid."""
        fitting = self.allowed.copy()
        for need, limit in zip(self.need, self.limit, strict=True):
            fitting &= need[:, None] <= limit
        return bool(
            not fitting.any(axis=1).all()
            or (self.need.sum(axis=1) > self.limit[:, self.open].sum(axis=1)).any()
            or any(fitting[members].any(axis=0).sum() < len(members) for members in self.apart)
        )


def _measured_last(resource: str) -> tuple[bool, str]:
    return resource in (RAM_IN_USE, CPU_IN_USE), resource


def _most_within(amount: Array, size: Array, room: Array) -> Array:
    """For each room, the most of `amount` that units whose `size` fits in it could hold."""
    order = np.argsort(-amount[size > 0] / size[size > 0])
    sizes, amounts = (np.r_[0, row[size > 0][order].cumsum()] for row in (size, amount))
    most: Array = amount[size == 0].sum() + np.interp(room, sizes, amounts)
    return most


def _check_size(number: int) -> None:
    if number > LARGEST:
        raise BallastError(
            "the sizes and weights are too large for the solver to count exactly",
            "check that sizes are in GiB, and scale the w_* weights down together",
        )
