"""Says which of a plan's moves may start, given those under way.

Each node takes its arrivals in the plan's order, and each guest makes its moves in order. So a move that starts
early takes no room that an earlier one counts on, and with nothing under way the first that waits can start.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ballast.fleet.rebalance.model import Cluster
from ballast.fleet.rebalance.result import Move, Step
from ballast.fleet.rebalance.traffic import Traffic


@dataclass(frozen=True)
class Request:
    step: int
    moves: tuple[Move, ...]  # the one that is asked for, then those that Proxmox takes along

    @property
    def guests(self) -> list[str]:
        return [move.guest for move in self.moves]

    @property
    def target(self) -> str:
        return self.moves[0].target


class Slots:
    def __init__(self, cluster: Cluster, steps: Sequence[Step]) -> None:
        self.traffic = Traffic(cluster.online())
        self.waiting = [
            Request(number, (leader, *(move for move in step if move.follows == leader.guest)))
            for number, step in enumerate(steps, start=1)
            for leader in step
            if leader.follows is None
        ]
        self.under_way: list[Move] = []

    def ready(self) -> list[Request]:
        """Those that may all start now."""
        chosen = [] if self.under_way or not self.waiting else self.first()
        running = [*self.under_way, *(move for request in chosen for move in request.moves)]
        passed_nodes: set[str] = set()
        passed_guests = {move.guest for move in running}
        for request in (request for request in self.waiting if request not in chosen[:2]):
            in_turn = request.target not in passed_nodes and passed_guests.isdisjoint(request.guests)
            if in_turn and self.fits(request, running):
                chosen.append(request)
                running += request.moves
            else:
                passed_nodes.add(request.target)
            passed_guests.update(request.guests)
        return chosen

    def first(self) -> list[Request]:
        """The first that waits, with the rival that it is planned to trade places with."""
        first = self.waiting[0]
        rivals = self.traffic.rivals(first.guests)
        return [first] + [
            other
            for other in self.waiting[1:2]
            if other.step == first.step
            and any(m.guest in rivals and m.source == first.target for m in other.moves)
        ]

    def fits(self, request: Request, running: list[Move]) -> bool:
        settings = self.traffic.cluster.balancing
        arriving = [move.guest for move in running if move.target == request.target]
        return (
            not 0 < settings.max_parallel_migrations < len(running) + len(request.moves)
            and not (arriving and 0 < settings.max_node_inflow < len(arriving) + len(request.moves))
            and self.traffic.has_room(arriving + request.guests, request.target)
        )

    def started(self, request: Request) -> None:
        self.waiting.remove(request)
        self.under_way += request.moves

    def ended(self, move: Move, arrived: bool) -> None:
        self.under_way.remove(move)
        if arrived:
            self.traffic.put(move.guest, move.target)
