"""Replays a plan against the cluster. It shares only the model with the code that makes plans."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

from ballast.fleet.rebalance.model import Cluster, Placement, Rule, quantity
from ballast.fleet.rebalance.result import Move, Step


def placement_faults(cluster: Cluster, placement: Placement) -> list[str]:
    """The hard limits that `placement` breaks, if the cluster is to end that way."""
    cluster = cluster.online()
    faults = []
    for name, guest in cluster.guests.items():
        node = placement[name]
        if node not in cluster.nodes or cluster.must_empty(node):
            faults.append(f"{name} is on {node}, which must be empty")
        elif node != guest.node and (obstacle := guest.obstacle(cluster.nodes[node])):
            faults.append(f"{name} cannot migrate to {node}: {obstacle}")
        if node != guest.node and cluster.stays(guest):
            faults.append(f"{name} must stay on {guest.node}")
        if node not in cluster.pinned_to.get(name, [node]):
            faults.append(f"{name} is on {node}, outside its pin")
    used = _usage(cluster, placement)
    for node in cluster.nodes:
        faults += _overflows(cluster, node, used[node])
    for rule in cluster.rules:
        nodes = {placement[name] for name in rule.guests}
        if rule.hard and len(nodes) != (1 if rule.together else len(rule.guests)):
            faults.append(f"broken: {rule}")
        elif rule.bars_meeting:
            crowd = Counter(placement[name] for name in rule.guests)
            movers = (name for name in rule.guests if placement[name] != cluster.guests[name].node)
            faults += [f"{name} joins another, but {rule}" for name in movers if crowd[placement[name]] > 1]
    return faults


def plan_faults(cluster: Cluster, steps: Sequence[Step], placement: Placement) -> list[str]:
    """Everything unsafe in the steps, or wrong with where they end. A safe plan gives an empty list."""
    replay = _Replay(cluster.online())
    for number, step in enumerate(steps, start=1):
        if faults := list(replay.malformed(step)) or list(replay.unsafe(step)):
            return [f"step {number}: {fault}" for fault in faults]
        replay.finish(step)
    reached = cluster.placement | replay.where
    astray = [name for name in reached if placement.get(name) != reached[name]]
    faults = [f"{name} ends on {reached[name]}, not on {placement.get(name)}" for name in astray]
    return faults or placement_faults(cluster, placement)


def _usage(cluster: Cluster, placement: Placement) -> dict[str, Counter[str]]:
    used: dict[str, Counter[str]] = defaultdict(Counter)
    for name, guest in cluster.guests.items():
        used[placement[name]].update(guest.needs)
    return used


def _overflows(cluster: Cluster, node: str, used: dict[str, int]) -> Iterator[str]:
    limits = cluster.nodes[node].limits(cluster.balancing)
    for resource, amount in used.items():
        if amount > (limit := limits.get(resource, 0)):
            yield f"{node} holds {quantity(resource, amount)}, and has room for {quantity(resource, limit)}"


class _Replay:
    def __init__(self, cluster: Cluster) -> None:
        self.cluster = cluster
        self.where = cluster.placement
        self.used = _usage(cluster, self.where)
        native = cluster.groups(rule for rule in cluster.rules if rule.together and rule.native)
        self.carried = {name: group for group in native for name in group}
        self.apart: dict[str, list[Rule]] = defaultdict(list)
        for rule in cluster.rules:
            for name in rule.guests if rule.bars_meeting else ():
                self.apart[name].append(rule)

    def malformed(self, step: Step) -> Iterator[str]:
        if len({move.guest for move in step}) < len(step):
            yield "a guest moves twice at once"
        for move in step:
            if self.where.get(move.guest) != move.source:
                yield f"{move.guest} is not on the online node {move.source}, or that is left alone"
            if move.target not in self.cluster.nodes or move.target == move.source:
                yield f"{move.target} is not another online node, or is left alone"

    def unsafe(self, step: Step) -> Iterator[str]:
        moves = {move.guest: move for move in step}
        yield from self.too_many(step)
        yield from self.too_full(step)
        for move in step:
            yield from self.forbidden(move)
            yield from self.crowded(move, moves)
            yield from self.torn(move, moves)

    def too_many(self, step: Step) -> Iterator[str]:
        settings = self.cluster.balancing
        requests = Counter(move.target for move in step if move.follows is None)
        if 0 < settings.max_parallel_migrations < requests.total():
            yield f"{requests.total()} migrations run at once"
        for node, count in requests.items():
            if 0 < settings.max_node_inflow < count:
                yield f"{count} migrations go to {node} at once"

    def too_full(self, step: Step) -> Iterator[str]:
        """A guest takes room on its target from the start of a step, and on its source until the end."""
        arriving: dict[str, Counter[str]] = defaultdict(Counter)
        for move in step:
            arriving[move.target].update(self.cluster.guests[move.guest].needs)
        for node, extra in arriving.items():
            peak = {resource: self.used[node][resource] + amount for resource, amount in extra.items()}
            yield from _overflows(self.cluster, node, peak)

    def forbidden(self, move: Move) -> Iterator[str]:
        guest = self.cluster.guests[move.guest]
        if self.cluster.stays(guest):
            yield f"{move.guest} must stay on {guest.node}"
        if self.cluster.must_empty(move.target):
            yield f"{move.guest} goes to {move.target}, which must be empty"
        if obstacle := guest.obstacle(self.cluster.nodes[move.target]):
            yield f"{move.guest} cannot migrate to {move.target}: {obstacle}"
        pin = self.cluster.pinned_to.get(move.guest)
        if pin is not None and move.source in pin and move.target not in pin:
            yield f"{move.guest} leaves its pin for {move.target}"

    def crowded(self, move: Move, moves: dict[str, Move]) -> Iterator[str]:
        for rule in self.apart[move.guest]:
            for partner in rule.guests:
                ends_there = (
                    moves[partner].target if partner in moves else self.where[partner]
                ) == move.target
                starts_there = self.where[partner] == move.target
                if partner != move.guest and (
                    ends_there or (starts_there and (rule.native or not rule.hard))
                ):
                    yield f"{move.guest} meets {partner} on {move.target}, but {rule}"

    def torn(self, move: Move, moves: dict[str, Move]) -> Iterator[str]:
        """Proxmox takes a native affinity group along, so the step must list exactly that."""
        group = self.carried[move.guest]
        if move.follows is not None:
            leader = moves.get(move.follows)
            if leader is None or leader.follows is not None or move.follows not in group:
                yield f"{move.guest} would not follow {move.follows}"
            return
        for name in group:
            listed = name in moves and (moves[name].target, moves[name].follows) == (move.target, move.guest)
            if name != move.guest and self.where[name] != move.target and not listed:
                yield f"{name} would follow {move.guest} to {move.target}, and the step does not say so"

    def finish(self, step: Step) -> None:
        for move in step:
            needs = self.cluster.guests[move.guest].needs
            self.used[move.source].subtract(needs)
            self.used[move.target].update(needs)
            self.where[move.guest] = move.target
