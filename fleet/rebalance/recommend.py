"""Lists migrations by penalty, the most urgent first, scoring the nodes again after each."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ballast.fleet.rebalance.model import RAM, Cluster, Guest
from ballast.fleet.rebalance.objective import move_cost
from ballast.fleet.rebalance.scoring import Score, Scorer
from ballast.fleet.rebalance.weights import Weights

__all__ = ["recommend"]

MAINTENANCE, ANTI_AFFINITY, OVERLOAD, BALANCE = "maintenance", "anti-affinity", "overload", "balance"
_FIGURES = ("cpu", "memory")


@dataclass(frozen=True)
class Recommendation:
    guest: str
    source: str
    target: Score
    reason: str  # MAINTENANCE, ANTI_AFFINITY, OVERLOAD or BALANCE
    follows: str | None = None  # it goes along with this guest, under an affinity rule
    warnings: tuple[str, ...] = ()  # what the target lacks; only an evacuation goes ahead with any

    def as_json(self) -> dict[str, Any]:
        figures = self.target.as_json()
        entry = {"guest": self.guest, "from": self.source, "to": figures.pop("node"), "reason": self.reason}
        follows = {"follows": self.follows} if self.follows else {}
        return {**entry, **figures, **follows, "warnings": list(self.warnings)}


@dataclass(frozen=True)
class Advice:
    recommendations: tuple[Recommendation, ...]
    notes: tuple[str, ...]  # what still needs attention, and why


def recommend(cluster: Cluster, weights: Weights | None = None) -> Advice:
    """No guest is listed twice."""
    adviser = _Adviser(cluster, weights or Weights())
    adviser.notes += [
        f"{name} is left alone, as {node.left_alone}"
        if node.online
        else f"{name} is offline, and was left out"
        for name, node in cluster.nodes.items()
        if not cluster.takes_part(name)
    ]
    adviser.evacuate()
    adviser.separate()
    adviser.relieve(OVERLOAD, "overload")
    adviser.relieve(BALANCE, "threshold")
    return Advice(tuple(adviser.listed), (*adviser.notes, *adviser.unsolved()))


class _Adviser(Scorer):
    def __init__(self, cluster: Cluster, weights: Weights) -> None:
        super().__init__(cluster, weights)
        guests = self.cluster.guests
        groups = self.cluster.groups(rule for rule in self.cluster.rules if rule.together)
        self.group = {name: [guests[member] for member in group] for group in groups for name in group}
        self.listed: list[Recommendation] = []
        self.notes: list[str] = []

    def evacuate(self) -> None:
        # The largest go first, while there is most room.
        for guest in sorted(self.cluster.guests.values(), key=lambda guest: -guest.memory_gb):
            if self.cluster.must_empty(node := self.where[guest.name]) and not self.place(guest, MAINTENANCE):
                held = next((member for member in self.group[guest.name] if self.cluster.stays(member)), None)
                why = (
                    f"{held.name} is held: {held.hold.reason}"
                    if held and held.hold
                    else "no node may take it"
                )
                self.notes.append(f"{guest.name} stays on {node}, which must be emptied; {why}")

    def separate(self) -> None:
        for guest in sorted(self.cluster.guests.values(), key=move_cost):
            if self.where[guest.name] in self.rival_nodes(guest):
                self.place(guest, ANTI_AFFINITY)

    def excess(self, node: str, limit: str) -> dict[str, float]:
        """The figures that are above the weights `cpu_LIMIT` and `memory_LIMIT`, and by how much."""
        over = {
            figure: self.figure(figure, node) - self.weights.weights[f"{figure}_{limit}"]
            for figure in _FIGURES
        }
        return {figure: points for figure, points in over.items() if points > 0}

    def relieve(self, reason: str, limit: str) -> None:
        untried = {node: dict(guests) for node, guests in self.residents.items()}
        while busy := [node for node in untried if untried[node] and self.excess(node, limit)]:
            node = max(busy, key=lambda name: sum(self.excess(name, limit).values()))
            guest = self.most_relieving(list(untried[node].values()), node, self.excess(node, limit))
            del untried[node][guest.name]
            relieves = any(self.share(guest, node)[figure] for figure in self.excess(node, limit))
            if self.where[guest.name] == node and relieves:
                self.place(guest, reason)

    def most_relieving(self, guests: list[Guest], node: str, excess: dict[str, float]) -> Guest:
        """The one that removes most of the excess; of equals, the cheapest to move."""

        def merit(guest: Guest) -> tuple[float, int]:
            share = self.share(guest, node)
            return sum(min(points, share[figure]) for figure, points in excess.items()), -move_cost(guest)

        return max(guests, key=merit)

    def place(self, guest: Guest, reason: str) -> bool:
        """Sends the guest, with its affinity group, to the best target that suits. False if none does."""
        group = [guest, *(member for member in self.group[guest.name] if member is not guest)]
        if any(self.where[member.name] != member.node for member in group):
            return False
        ranked = [entry for entry in self.rank(guest) if self.permitted(group, entry.node)]
        if reason == MAINTENANCE:
            # An evacuation always goes ahead, on the node that lacks least. RAM matters most.
            lacks = {entry.node: self.trial(group, entry.node)[0] for entry in ranked}
            ranked.sort(key=lambda entry: (RAM in lacks[entry.node], bool(lacks[entry.node])))
            if ranked:
                self.accept(group, ranked[0], reason, tuple(lacks[ranked[0].node].values()))
            return bool(ranked)
        for entry in ranked:
            if entry.suitability < self.weights.min_suitability:
                break
            lacking, calmer = self.trial(group, entry.node)
            if not lacking and (calmer or reason == ANTI_AFFINITY):
                self.accept(group, entry, reason)
                return True
        return False

    def permitted(self, group: list[Guest], node: str) -> bool:
        """False where the owner of a guest has forbidden the move, or Proxmox would refuse it."""
        cluster = self.cluster
        for guest in (member for member in group if self.where[member.name] != node):
            if cluster.stays(guest) or node not in cluster.pinned_to.get(guest.name, [node]):
                return False
            # Missing storage is left to its penalty, so that an evacuation can still go ahead.
            bare = replace(guest, shared_storage=frozenset()) if guest.shared_storage else guest
            if bare.obstacle(cluster.nodes[node]):
                return False
            if any(
                (rule.native or not rule.joinable) and node in map(self.where.get, rule.guests)
                for rule in self.apart[guest.name]
            ):
                return False
        return not cluster.must_empty(node)

    def trial(self, group: list[Guest], node: str) -> tuple[dict[str, str], bool]:
        """What the node would lack, and whether it would end less busy than the source is now."""
        movers = [member for member in group if self.where[member.name] != node]
        busiest = max(self.figure(figure, group[0].node) for figure in _FIGURES)
        overloaded = self.excess(group[0].node, "overload")
        lacking: dict[str, str] = {}
        for guest in movers:
            self.move(guest, node)
            lacking |= self.shortages(guest, node)
            if obstacle := guest.obstacle(self.cluster.nodes[node]):
                lacking["storage"] = obstacle
            if node in self.rival_nodes(guest):
                lacking["rule"] = f"{node} holds a guest that {guest.name} should keep away from"
        calmer = max(self.figure(figure, node) for figure in _FIGURES) < busiest
        calmer &= not self.excess(node, "overload" if overloaded else "threshold")
        for guest in movers:
            self.move(guest, guest.node)
        return lacking, calmer

    def accept(self, group: list[Guest], target: Score, reason: str, warnings: tuple[str, ...] = ()) -> None:
        for guest in group:
            if self.where[guest.name] != target.node:
                follows = None if guest is group[0] else group[0].name
                self.listed.append(Recommendation(guest.name, guest.node, target, reason, follows, warnings))
                self.move(guest, target.node)

    def unsolved(self) -> Iterator[str]:
        why = f"no target with a suitability of {self.weights.min_suitability:g}% or more would help"
        for rule in self.cluster.rules:
            if not rule.together and len({self.where[name] for name in rule.guests}) < len(rule.guests):
                yield f"still broken: {rule}; {why}"
        for node in self.cluster.nodes:
            for figure in self.excess(node, "overload") if not self.cluster.must_empty(node) else ():
                yield f"{node} stays overloaded, at {self.figure(figure, node):.0f}% {figure}; {why}"
