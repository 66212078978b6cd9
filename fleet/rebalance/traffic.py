"""Where the guests are while a plan runs, and which migrations may start."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from typing import NamedTuple

from ballast.fleet.rebalance.model import Cluster

Group = tuple[str, ...]


class Hop(NamedTuple):
    """Takes those of the guests that are elsewhere to the target."""

    guests: Group
    target: str
    paired: bool = False  # it trades places with the next hop, so both are in one step


class Traffic:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.where = cluster.placement
        self.free = {name: Counter(node.limits(cluster.balancing)) for name, node in cluster.nodes.items()}
        for guest in cluster.guests.values():
            for resource, amount in guest.needs.items():
                self.free[guest.node][resource] -= amount
        self._apart = defaultdict(list)
        for rule in cluster.rules:
            for name in rule.guests if rule.bars_meeting else ():
                self._apart[name].append(rule)

    def groups(self, native: bool) -> list[Group]:
        """Hard affinity groups: all of them, or only those that Proxmox moves as one."""
        rules = (
            rule for rule in self.cluster.rules if rule.together and (rule.native if native else rule.hard)
        )
        return sorted(map(tuple, self.cluster.groups(rules)))

    def movers(self, hop: Hop) -> list[str]:
        return [name for name in hop.guests if self.where[name] != hop.target]

    def needs(self, guests: Iterable[str]) -> dict[str, int]:
        total: dict[str, int] = {}
        for name in guests:
            for resource, amount in self.cluster.guests[name].needs.items():
                total[resource] = total.get(resource, 0) + amount
        return total

    def rivals(self, guests: Iterable[str], passing: Collection[str] = ()) -> list[str]:
        """Those that the guests must not meet. They may pass the ones in `passing`, if the rule is ours to bend."""
        return [
            other
            for name in guests
            for rule in self._apart.get(name, ())
            for other in rule.guests
            if other != name and (rule.native or not rule.hard or other not in passing)
        ]

    def has_room(self, guests: Collection[str], node: str, passing: Collection[str] = ()) -> bool:
        free = self.free[node]
        if any(amount > free[resource] for resource, amount in self.needs(guests).items()):
            return False
        return all(
            self.where[rival] != node and rival not in guests for rival in self.rivals(guests, passing)
        )

    def may_enter(self, name: str, node: str) -> bool:
        guest, pin = self.cluster.guests[name], self.cluster.pinned_to.get(name)
        if (
            self.cluster.must_empty(node)
            or self.cluster.stays(guest)
            or guest.obstacle(self.cluster.nodes[node])
        ):
            return False
        return pin is None or node in pin or self.where[name] not in pin  # a broken pin gets no worse

    def admits(self, hop: Hop, passing: Collection[str] = ()) -> bool:
        movers = self.movers(hop)
        if not movers or not self.has_room(movers, hop.target, passing):
            return False
        return all(self.may_enter(name, hop.target) for name in movers)

    def put(self, name: str, node: str) -> None:
        source, target = self.free[self.where[name]], self.free[node]
        for resource, amount in self.cluster.guests[name].needs.items():
            source[resource] += amount
            target[resource] -= amount
        self.where[name] = node

    def run(self, hop: Hop) -> dict[str, str]:
        """Returns where the guests were, for `restore`."""
        before = {name: self.where[name] for name in self.movers(hop)}
        for name in before:
            self.put(name, hop.target)
        return before

    def restore(self, placement: dict[str, str]) -> None:
        for name, node in placement.items():
            if self.where[name] != node:
                self.put(name, node)
