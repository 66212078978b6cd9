"""What the core does not keep and monitoring needs: counts of picks, and each host's last hour of load."""

from __future__ import annotations

import asyncio
import math
from array import array
from bisect import bisect_left
from collections import Counter, defaultdict, deque
from collections.abc import Container, Iterator

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import OUTCOMES, Answer, Host, Observer, Request
from ballast.common.report import Report
from ballast.server.pacing import gather_slowly

MINUTES = 60
MARK_MINUTES = 5  # so a host's "last hour" of picks spans 55 to 60 minutes
LATENCY_BOUNDS = (1e-5, 2.5e-5, 5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 1.0)

_OUTCOME_NUMBERS = {outcome: number for number, outcome in enumerate(OUTCOMES)}
_NO_LOAD = array("f", [math.nan]) * MINUTES


class LoadHistory:
    """The highest load reported in each minute, in a ring of 240 bytes."""

    __slots__ = ("_latest", "_ring")

    def __init__(self, now: float) -> None:
        self._ring = _NO_LOAD[:]
        self._latest = int(now // 60)

    def add(self, load: float, now: float) -> None:
        minute = int(now // 60)
        if minute > self._latest:
            for passed in range(max(self._latest, minute - MINUTES) + 1, minute + 1):
                self._ring[passed % MINUTES] = math.nan
            self._latest = minute
        if minute > self._latest - MINUTES and not self._ring[minute % MINUTES] >= load:
            self._ring[minute % MINUTES] = load

    def last_hour(self, now: float) -> list[float | None]:
        """Oldest first, ending with this minute. None where there was no report."""
        start = (self._latest + 1) % MINUTES
        silent = min(max(int(now // 60) - self._latest, 0), MINUTES)
        loads = (self._ring[start:] + self._ring[:start])[silent:] + _NO_LOAD[:silent]
        return [round(load, 2) if math.isfinite(load) else None for load in loads]


class HostPicks:
    __slots__ = ("by_outcome", "marks")

    def __init__(self) -> None:
        self.by_outcome = [0] * len(OUTCOMES)
        self.marks = (0,) * (MINUTES // MARK_MINUTES)  # earlier totals, oldest first

    def last_hour(self) -> int:
        return sum(self.by_outcome) - self.marks[0]


class AliasPicks:
    __slots__ = ("by_host", "earlier_minutes", "this_minute")

    def __init__(self) -> None:
        self.by_host: defaultdict[str | None, HostPicks] = defaultdict(HostPicks)  # None: there was no host
        self.this_minute = 0
        self.earlier_minutes = deque([0] * (MINUTES - 1), MINUTES - 1)


class Counts(Observer):
    """Every key here is a configured alias or a host that the core holds, so a query cannot add one."""

    def __init__(self) -> None:
        self.picks: defaultdict[str, AliasPicks] = defaultdict(AliasPicks)
        self.unknown_alias_picks = 0
        self.latency_counts = [0] * (len(LATENCY_BOUNDS) + 1)
        self.latency_sum = 0.0
        self.reports = 0
        self.responses: Counter[int] = Counter()
        self._loads: dict[str, LoadHistory] = {}
        self._minutes = 0

    def picked(self, request: Request, answer: Answer) -> None:
        if request.reached:  # the login has its host, and only tells us which
            return
        self.latency_counts[bisect_left(LATENCY_BOUNDS, answer.seconds)] += 1
        self.latency_sum += answer.seconds
        if answer.outcome == "no_policy":
            self.unknown_alias_picks += 1
        else:
            picks = self.picks[request.alias]
            picks.this_minute += 1
            picks.by_host[answer.host].by_outcome[_OUTCOME_NUMBERS[answer.outcome]] += 1

    def reported(self, host: Host, report: Report) -> None:
        self.reports += 1
        self.note_load(host)

    def host_edited(self, host: Host, report: Report) -> None:
        self.note_load(host)

    def note_load(self, host: Host) -> None:
        if (load := host.numbers.get("load_1")) is not None:
            if host.name not in self._loads:
                self._loads[host.name] = LoadHistory(host.arrived)
            self._loads[host.name].add(load, host.arrived)

    def host_forgotten(self, name: str) -> None:
        self._loads.pop(name, None)
        for picks in self.picks.values():
            picks.by_host.pop(name, None)

    def load_history(self, name: str, now: float) -> list[float | None]:
        return self._loads[name].last_hour(now) if name in self._loads else [None] * MINUTES

    async def keep_time(self, balancer: Balancer) -> None:
        while True:
            await asyncio.sleep(60)
            await gather_slowly(self.end_minute(balancer.rules.aliases))

    def end_minute(self, aliases: Container[str]) -> Iterator[None]:
        """Does its work as it is drawn on."""
        self._minutes += 1
        for alias, picks in list(self.picks.items()):
            picks.earlier_minutes.append(picks.this_minute)
            picks.this_minute = 0
            if alias not in aliases:
                del self.picks[alias]
            elif self._minutes % MARK_MINUTES == 0:
                for host in list(picks.by_host.values()):
                    host.marks = (*host.marks[1:], sum(host.by_outcome))
                    yield
