"""Finds the best node for a guest that does not exist yet."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from ballast.fleet.rebalance import tags
from ballast.fleet.rebalance.model import (
    CPU_IN_USE,
    MILLICORES,
    RAM_IN_USE,
    Cluster,
    Guest,
    kib_needed,
    quantity,
)
from ballast.fleet.rebalance.objective import metrics
from ballast.fleet.rebalance.traffic import Traffic


@dataclass(frozen=True)
class Candidate:
    node: str
    load: float | None  # in percent with the guest on it, by the cluster's method
    obstacle: str | None = None


def rank_nodes(cluster: Cluster, guest: Guest) -> list[Candidate]:
    """Every node: first those that can take the guest, the least loaded leading. `guest.node` is not read."""
    online = cluster.online()
    traffic = Traffic(online)
    # It has no measured use yet, so it is taken to fill its RAM, and to need some CPU.
    use = {RAM_IN_USE: kib_needed(guest.memory_gb), CPU_IN_USE: round(guest.cpu_usage * MILLICORES)}
    measured = {resource for node in online.nodes.values() for resource in node.measured_limits}
    guest = replace(guest, measured_needs={resource: use[resource] for resource in measured})
    weighted = metrics(cluster.balancing)
    loads = {metric: metric.loads(online, online.placement, weighted=False) for metric, _ in weighted}
    found = []
    for name, node in cluster.nodes.items():
        if obstacle := next(_obstacles(cluster, traffic, guest, name), None):
            found.append(Candidate(name, None, obstacle))
        else:
            total = sum(
                w * (loads[m][name] + m.amount(guest) / max(1, m.capacity(node))) for m, w in weighted
            )
            found.append(Candidate(name, round(100 * total / max(1, sum(w for _, w in weighted)), 3)))
    return sorted(found, key=lambda entry: (entry.load is None, entry.load, entry.node))


def _obstacles(cluster: Cluster, traffic: Traffic, guest: Guest, name: str) -> Iterator[str]:
    node = cluster.nodes[name]
    if not node.online:
        yield f"{name} is offline"
    if cluster.must_empty(name):
        yield f"{name} must be emptied"
    if node.left_alone:
        yield f"{name} is left alone, as {node.left_alone}"
    if obstacle := guest.obstacle(node):
        yield obstacle
    for resource, amount in guest.needs.items():
        if amount > traffic.free[name][resource]:
            yield f"{name} has no room for {quantity(resource, amount)}"
    if (pinned := tags.pinned_names(guest)) and name.lower() not in pinned:
        yield f"its tags do not pin it to {name}"
    for rule in tags.rules_from_tags([guest, *traffic.cluster.guests.values()]):
        homes = {cluster.guests[other].node for other in rule.guests if other != guest.name}
        if guest.name in rule.guests and rule.together != (name in homes):
            yield f"{name} holds {'no' if rule.together else 'a'} guest tagged {rule.name}"
