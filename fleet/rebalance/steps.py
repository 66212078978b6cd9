"""Packs a safe order of migrations into steps that run at once."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator

from ballast.fleet.rebalance.model import Cluster
from ballast.fleet.rebalance.result import Move, Step
from ballast.fleet.rebalance.traffic import Hop, Traffic


def schedule(cluster: Cluster, hops: list[Hop]) -> tuple[Step, ...]:
    """Each node takes its arrivals in the given order. So the first hop left can always start."""
    return tuple(_Scheduler(cluster, hops).steps())


class _Scheduler(Traffic):
    def __init__(self, cluster: Cluster, hops: list[Hop]) -> None:
        super().__init__(cluster)
        self.carried = {name: group for group in self.groups(native=True) for name in group}
        self.queue = self.split(hops)
        self.hops_left = Counter(name for hop in self.queue for name in hop.guests)
        self.departed: dict[str, list[str]] = defaultdict(list)

    def split(self, hops: list[Hop]) -> list[Hop]:
        """Hops of just the guests that move. An affinity group is parted only where the limits demand it."""
        settings = self.cluster.balancing
        most = min(
            filter(None, [settings.max_parallel_migrations, settings.max_node_inflow, len(self.where)]),
            default=1,
        )
        where, parts = dict(self.where), []
        for hop in hops:
            groups = (
                [hop.guests]
                if len(hop.guests) <= most
                else dict.fromkeys(self.carried[name] for name in hop.guests)
            )
            for group in groups:
                if movers := tuple(name for name in group if where[name] != hop.target):
                    parts.append(hop._replace(guests=movers))
                    where.update(dict.fromkeys(movers, hop.target))
        return parts

    def steps(self) -> Iterator[Step]:
        while self.queue:
            chosen = [0, 1] if self.queue[0].paired else self.choose()
            hops = [self.queue.pop(index) for index in reversed(chosen)][::-1]
            step = tuple(move for hop in hops for move in self.moves(hop))
            for move in step:
                self.put(move.guest, move.target)
                self.hops_left[move.guest] -= 1
                self.departed[move.source].append(move.guest)
            yield step

    def choose(self) -> list[int]:
        """Followers count against the limits too, except that a group which exceeds one may go alone."""
        settings = self.cluster.balancing
        parallel, inflow = settings.max_parallel_migrations, settings.max_node_inflow
        chosen: list[int] = []
        running = 0
        arriving: dict[str, list[str]] = defaultdict(list)
        waiting_nodes: set[str] = set()
        seen: set[str] = set()
        for index, hop in enumerate(self.queue):
            if hop.paired or 0 < parallel <= running or len(waiting_nodes) == len(self.free):
                break
            together = [*arriving[hop.target], *hop.guests]
            if not chosen or (
                hop.target not in waiting_nodes
                and seen.isdisjoint(hop.guests)
                and not 0 < parallel < running + len(hop.guests)
                and not (arriving[hop.target] and 0 < inflow < len(together))
                and self.has_room(together, hop.target)
            ):
                chosen.append(index)
                running += len(hop.guests)
                arriving[hop.target] = together
            else:
                waiting_nodes.add(hop.target)
            seen.update(hop.guests)
        return chosen

    def moves(self, hop: Hop) -> Iterator[Move]:
        after = self.made_way(hop)
        for name in hop.guests:
            leader = next(member for member in self.carried[name] if member in hop.guests)
            follows = None if name == leader else leader
            yield Move(name, self.where[name], hop.target, follows, self.hops_left[name] > 1, after)

    def made_way(self, hop: Hop) -> tuple[str, ...]:
        """The earliest departures from the target that the hop could not do without."""
        gone = self.departed[hop.target]
        freed, rivals = self.needs(gone), self.rivals(hop.guests)
        lacking = Counter(
            {r: n + freed.get(r, 0) - self.free[hop.target][r] for r, n in self.needs(hop.guests).items()}
        )
        needed = []
        for name in gone:
            needs = self.cluster.guests[name].needs
            if name in rivals or any(lacking[resource] > 0 for resource in needs):
                needed.append(name)
                lacking.subtract(needs)
        return tuple(name for name in dict.fromkeys(needed) if name not in hop.guests)
