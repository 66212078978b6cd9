"""Places pods on nodes, to see whether room that is enough in total is enough in pieces."""

from __future__ import annotations

import bisect
import heapq
from collections.abc import Iterable
from typing import NamedTuple

from ballast.fleet.scale.cluster import Pod


class Room(NamedTuple):
    """What is free on one node."""

    cpu: int
    memory: int
    slots: int


def unfit(pods: Iterable[Pod], rooms: Iterable[Room]) -> list[Pod]:
    """The pods that no single room holds, each tried alone."""
    waiting = sorted(room for room in rooms if room.slots > 0)
    most_memory = -1
    left = []
    for pod in sorted(pods, key=lambda pod: -pod.cpu):
        while waiting and waiting[-1].cpu >= pod.cpu:
            most_memory = max(most_memory, waiting.pop().memory)
        if pod.memory > most_memory:
            left.append(pod)
    return left


def pack(pods: list[Pod], rooms: list[Room], spare: Room) -> tuple[list[Pod], int]:
    """Packs best-fit, largest first. Returns the pods that `rooms` cannot take, and how many more rooms
    like `spare` would take those of them that fit one."""
    by_cpu = sum(pod.cpu for pod in pods) * spare.memory >= sum(pod.memory for pod in pods) * spare.cpu

    def turned(cpu: int, memory: int) -> tuple[int, int]:
        return (cpu, memory) if by_cpu else (memory, cpu)

    shelves = _Shelves([(*turned(room.cpu, room.memory), room.slots) for room in rooms])
    ordered = sorted(pods, key=lambda pod: turned(pod.cpu, pod.memory), reverse=True)
    left = [pod for pod in ordered if not shelves.place(*turned(pod.cpu, pod.memory))]
    shelves, more = _Shelves([]), 0
    for pod in left:
        need = turned(pod.cpu, pod.memory)
        if pod.cpu <= spare.cpu and pod.memory <= spare.memory and spare.slots > 0:
            while not shelves.place(*need):
                shelves.add(*turned(spare.cpu, spare.memory), spare.slots)
                more += 1
    return left, more


class _Shelves:
    """Rooms of two dimensions. Needs come in falling order of the first, so a room that is wide enough
    for one need is wide enough for all later ones, and each placement takes logarithmic time."""

    def __init__(self, rooms: list[tuple[int, int, int]]) -> None:
        self.narrow: list[tuple[int, int, int]] = []  # a heap, widest first
        self.wide: list[tuple[int, int, int]] = []  # sorted by the second dimension
        for room in rooms:
            self.add(*room)

    def add(self, first: int, second: int, slots: int) -> None:
        if slots > 0:
            heapq.heappush(self.narrow, (-first, second, slots))

    def place(self, first: int, second: int) -> bool:
        while self.narrow and -self.narrow[0][0] >= first:
            negated, depth, slots = heapq.heappop(self.narrow)
            bisect.insort(self.wide, (depth, -negated, slots))
        index = bisect.bisect_left(self.wide, (second,))
        if index == len(self.wide):
            return False
        depth, width, slots = self.wide.pop(index)
        self.add(width - first, depth - second, slots - 1)
        return True
