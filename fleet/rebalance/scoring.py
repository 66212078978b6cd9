"""Ranks the nodes as targets for one guest. No node is ruled out: each drawback adds to its penalty."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

from ballast.common.errors import BallastError, Place, did_you_mean
from ballast.fleet.rebalance.model import (
    KIB_PER_GIB,
    POOL,
    RAM,
    Cluster,
    Guest,
    History,
    Rule,
    quantity,
)
from ballast.fleet.rebalance.weights import Weights
from ballast.policy import failure_cause

__all__ = ["score"]

DIGITS = 6  # rounding keeps a blend such as 70.00000000000001 from crossing a threshold or breaking a tie


@dataclass(frozen=True)
class Score:
    node: str
    penalty: float
    suitability: float
    parts: Mapping[str, float]

    def as_json(self) -> dict[str, Any]:
        return asdict(self)


def score(cluster: Cluster, guest: str, weights: Weights | None = None) -> list[Score]:
    """Every online node but the guest's own, best first. `guest` is a name or a vmid."""
    return Scorer(cluster, weights or Weights()).rank(find_guest(cluster, guest))


def find_guest(cluster: Cluster, name: str) -> Guest:
    guest = cluster.guests.get(name) or next(
        (g for g in cluster.guests.values() if g.vmid and str(g.vmid) == name), None
    )
    if guest is None:
        raise BallastError(
            f'unknown guest "{name}"', did_you_mean(name, cluster.guests, "use a name under vms")
        )
    if not cluster.nodes[guest.node].online:
        raise BallastError(
            f"{guest.name} is on {guest.node}, which is offline", "it cannot migrate from there"
        )
    if not cluster.takes_part(guest.node):
        raise BallastError(
            f"{guest.name} is on {guest.node}, which is left alone", cluster.nodes[guest.node].left_alone
        )
    return guest


class Scorer:
    """The nodes' figures, which follow the guests as they are moved."""

    def __init__(self, cluster: Cluster, weights: Weights) -> None:
        self.cluster = cluster = cluster.online()
        self.weights = weights
        self.where: dict[str, str] = {}
        self.residents: dict[str, dict[str, Guest]] = {name: {} for name in cluster.nodes}
        self.limits = {name: n.limits(cluster.balancing) for name, n in cluster.nodes.items()}
        self.used: dict[str, Counter[str]] = defaultdict(Counter)
        self.percent = {figure: dict.fromkeys(cluster.nodes, 0.0) for figure in ("cpu", "memory", "iowait")}
        self.apart: dict[str, list[Rule]] = defaultdict(list)
        for rule in cluster.rules:
            for name in () if rule.together else rule.guests:
                self.apart[name].append(rule)
        for guest in cluster.guests.values():
            self.move(guest, guest.node)
        for name, node in cluster.nodes.items():
            measured: dict[str, History | None]
            measured = {"cpu": node.cpu_percent, "memory": node.memory_percent, "iowait": node.iowait_percent}
            for figure, history in measured.items():
                if history:
                    self.percent[figure][name] = weights.periods.blend(history)

    def figure(self, figure: str, node: str) -> float:
        return max(0.0, round(self.percent[figure][node], DIGITS))

    def share(self, guest: Guest, node: str) -> dict[str, float]:
        """The points that the guest adds to the node's figures."""
        host = self.cluster.nodes[node]
        return {"cpu": 100 * guest.cpu_usage / host.cores, "memory": 100 * guest.memory_gb / host.memory_gb}

    def move(self, guest: Guest, target: str) -> None:
        if (source := self.where.get(guest.name)) is not None:
            del self.residents[source][guest.name]
            self.used[source].subtract(guest.needs)
            for figure, points in self.share(guest, source).items():
                self.percent[figure][source] -= points
        self.where[guest.name] = target
        self.residents[target][guest.name] = guest
        self.used[target].update(guest.needs)
        for figure, points in self.share(guest, target).items():
            self.percent[figure][target] += points

    def shortages(self, guest: Guest, node: str) -> dict[str, str]:
        """Resource -> words, for each that the node is short of with the guest on it."""
        here = self.where[guest.name] == node
        return {
            resource: f"{node} has no room for {quantity(resource, amount)}"
            for resource, amount in guest.needs.items()
            if self.used[node][resource] + (0 if here else amount) > self.limits[node].get(resource, 0)
        }

    def rival_nodes(self, guest: Guest) -> set[str]:
        """Where the guests are that it should keep away from."""
        return {
            self.where[name] for rule in self.apart[guest.name] for name in rule.guests if name != guest.name
        }

    def rank(self, guest: Guest) -> list[Score]:
        nodes = [name for name in self.cluster.nodes if name != self.where[guest.name]]
        parts = self.parts(guest, nodes)
        totals = [round(sum(row.values()), DIGITS) for row in parts]
        best, worst = min(totals, default=0), max(totals, default=0)
        scores = [
            Score(node, total, round(100 - 100 * (total - best) / (worst - best or 1), DIGITS), row)
            for node, total, row in zip(nodes, totals, parts, strict=True)
        ]
        return sorted(scores, key=lambda entry: (entry.penalty, entry.node))

    def parts(self, guest: Guest, nodes: Sequence[str]) -> list[dict[str, float]]:
        """Each node's penalties, by name."""
        terms = {**self.weights.weights, **self._terms(guest, nodes)}
        rows: list[dict[str, float]] = [{} for _ in nodes]
        for name, policy in self.weights.policies.items() if nodes else ():
            values = policy.evaluate_columns({term: terms[term] for term in policy.terms}, len(nodes))
            for node, row, value in zip(nodes, rows, values, strict=True):
                if not abs(value) < 1e300:
                    cause = failure_cause(value) if math.isnan(value) else "it is too large"
                    raise BallastError(
                        f"cannot be computed for {guest.name} on {node}: {cause}",
                        "guard that case with ?:",
                        Place(label=f"penalties.{name}"),
                    )
                row[name] = round(value, DIGITS) + 0.0
        return rows

    def _lacks_storage(self, guest: Guest, node: str) -> bool:
        if not guest.shared_storage <= self.cluster.nodes[node].shared_storage:
            return True
        return bool(guest.disks) and any(
            resource.startswith(POOL) for resource in self.shortages(guest, node)
        )

    def _terms(self, guest: Guest, nodes: Sequence[str]) -> dict[str, Any]:
        hosts = [self.cluster.nodes[name] for name in nodes]
        rivals = self.rival_nodes(guest)
        return {
            "node": list(nodes),
            **{figure: [self.figure(figure, name) for name in nodes] for figure in self.percent},
            "guests": [len(self.residents[name]) for name in nodes],
            "cores": [host.cores for host in hosts],
            "memory_total_gb": [host.memory_gb for host in hosts],
            "memory_free_gb": [
                (self.limits[name][RAM] - self.used[name][RAM]) / KIB_PER_GIB for name in nodes
            ],
            "maintenance": [int(self.cluster.must_empty(name)) for name in nodes],
            "missing_storage": [int(self._lacks_storage(guest, name)) for name in nodes],
            "affinity_conflict": [int(name in rivals) for name in nodes],
            "is_source": [int(name == self.where[guest.name]) for name in nodes],
            "guest": guest.name,
            "guest_type": guest.type,
            "guest_cpu": guest.vcpus,
            "guest_memory_gb": guest.memory_gb,
            "guest_disk_gb": guest.disk_gb,
            "guest_priority": guest.priority,
        }
