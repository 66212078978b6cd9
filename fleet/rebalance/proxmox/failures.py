"""Remembers failed migrations, and decides whether the guest or its target is to blame.

One failure holds the guest, though it may try one more target to leave a node that must be emptied. When
several guests in a row fail to reach one target, the target is blamed instead, and those guests are free again.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass, replace

from ballast.fleet.rebalance.model import Cluster, Guest, Hold

GUESTS_TO_BLAME = 3  # or one fewer, once another target has taken a guest from the same source
MAX_DOUBLINGS = 5  # of retry_after; each try at a guest that keeps failing makes others move to suit it


@dataclass(frozen=True)
class _Mark:
    until: float
    cause: str
    refused: bool = False  # it never started, which says nothing of the target


class Failures:
    def __init__(self) -> None:
        self.guests: dict[int, dict[str, _Mark]] = defaultdict(dict)  # vmid -> target -> mark
        self.targets: dict[str, _Mark] = {}
        self.streaks: dict[str, set[int]] = defaultdict(set)  # target -> guests since its last arrival
        self.strikes: Counter[int | str] = Counter()  # failures in a row, of a guest or a target
        self.sound_sources: set[str] = set()

    def begin_round(self, now: float) -> None:
        for marks in (self.targets, *self.guests.values()):
            for node in [node for node, mark in marks.items() if mark.until <= now]:
                del marks[node]
        self.sound_sources.clear()

    def arrived(self, vmid: int, source: str, target: str) -> None:
        self.guests.pop(vmid, None)
        self.streaks.pop(target, None)
        del self.strikes[vmid], self.strikes[target]
        self.sound_sources.add(source)

    def failed(
        self, vmid: int, source: str, target: str, cause: str, refused: bool, now: float, retry_after: float
    ) -> bool:
        """True if the target is blamed from now on."""

        def mark(culprit: int | str) -> _Mark:
            self.strikes[culprit] += 1
            return _Mark(
                now + retry_after * 2 ** min(self.strikes[culprit] - 1, MAX_DOUBLINGS), cause, refused
            )

        self.guests[vmid][target] = mark(vmid)
        if refused or target in self.targets:
            return False
        self.streaks[target].add(vmid)
        if len(self.streaks[target]) >= GUESTS_TO_BLAME - (source in self.sound_sources):
            self.targets[target] = mark(target)
        return target in self.targets

    def own_marks(self, guest: Guest) -> dict[str, _Mark]:
        marks = self.guests.get(guest.vmid or 0, {})
        return {node: mark for node, mark in marks.items() if mark.refused or node not in self.targets}

    def pinned(self, cluster: Cluster) -> dict[str, str]:
        """Guest -> why it is held."""
        return {
            name: f"its migration failed: {list(marks.values())[-1].cause}"
            for name, guest in cluster.guests.items()
            if (marks := self.own_marks(guest))
        }

    def restricted(self, cluster: Cluster) -> Cluster:
        """The cluster without the moves that are likely to fail again."""
        pinned = self.pinned(cluster)
        if not pinned and not self.targets:
            return cluster
        closed = {node: f"migrations to {node} keep failing" for node in self.targets}
        guests = {}
        for name, guest in cluster.guests.items():
            marks, hold = self.own_marks(guest), guest.hold
            if marks and (hold is None or hold.evacuate):
                hold = Hold(pinned[name], evacuate=len(marks) == 1)
            tried = {node: f"its migration to {node} failed" for node in marks}
            guests[name] = replace(guest, hold=hold, barred={**guest.barred, **closed, **tried})
        return replace(cluster, guests=guests)
