"""What one poll gets. It reads the core and changes nothing there; the caller gives the time."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from operator import and_

from ballast.balancer.balancer import Balancer
from ballast.balancer.choice import Chooser
from ballast.balancer.model import Host, Observer, Request
from ballast.common.names import is_alias, is_host, printable
from ballast.common.report import Report

MAX_LINE = 1024
MAX_REASON = 100
REUSE_SECONDS = 1.0  # HAProxy polls once for each host, so one evaluation of the pool serves them all
MAX_RANKINGS = 256


@dataclass(frozen=True, slots=True)
class Poll:
    alias: str
    host: str
    args: tuple[str, ...] = ()


def parse_poll(line: bytes) -> Poll | None:
    words = [word.decode(errors="replace") for word in line.split()]
    if len(words) < 2 or not is_alias(words[0]) or not is_host(words[1]):
        return None
    return Poll(words[0], words[1], tuple(words[2:]))


@dataclass(frozen=True, slots=True)
class Weights:
    """One evaluation of a pool."""

    chooser: Chooser
    made: float
    values: Sequence[float]  # by row
    best: float | None  # the lowest nonnegative value of a live host
    zero: float  # what a value of 0 counts as: half the lowest one above it

    @classmethod
    def evaluate(
        cls, chooser: Chooser, request: Request, until: Sequence[float], now: float, seed: int
    ) -> Weights:
        chooser.begin(request, seed)
        values = chooser.program.values()
        row = chooser.program.choose(chooser.members, now)[0]
        best = values[row] if row >= 0 and values[row] >= 0 else None
        zero = 0.0
        if best == 0:
            live = compress(values, map(and_, chooser.members, map(float(now).__le__, until)))
            zero = min(filter((0.0).__lt__, live), default=0.0) / 2
        return cls(chooser, now, values, best, zero)

    def percent(self, row: int) -> int:
        """Inversely as the value, from 100 for the best down to 1. 0 is for a host that a pick would not take."""
        value = self.values[row]
        if math.isnan(value):
            return 100 if self.best is None else 0  # the last resort
        if value < 0:
            return 0
        if self.best is None or value <= self.best:
            return 100
        share = (self.best or self.zero) / value
        return min(100, max(1, round(100 * share))) if math.isfinite(share) else 1


class Names(Observer):
    """Finds a host by its name in any case, or by a first label that only it has."""

    def __init__(self, hosts: dict[str, Host]) -> None:
        self._hosts = hosts
        self._seen: set[str] = set()
        self._matches: dict[str, set[str]] = {}
        for name in hosts:
            self._enter(name)

    @staticmethod
    def _keys(name: str) -> set[str]:
        return {name.lower(), name.lower().partition(".")[0]}

    def _enter(self, name: str) -> None:
        self._seen.add(name)
        for key in self._keys(name):
            self._matches.setdefault(key, set()).add(name)

    def reported(self, host: Host, report: Report) -> None:
        if host.name not in self._seen:
            self._enter(host.name)

    def host_forgotten(self, name: str) -> None:
        self._seen.discard(name)
        for key in self._keys(name):
            self._matches[key].discard(name)
            if not self._matches[key]:
                del self._matches[key]

    def find(self, name: str) -> list[Host]:
        """No host, the host, or two of those that the name could mean."""
        if name in self._hosts:
            return [self._hosts[name]]
        return [
            self._hosts[match]
            for match, _ in zip(self._matches.get(name.lower(), ()), range(2), strict=False)
        ]


class UnknownError(Exception):
    """The poll names nothing that takes logins, which is usually a slip in haproxy.cfg."""


def down(reason: str) -> str:
    return "down #" + printable(reason).encode("ascii", "replace").decode()[:MAX_REASON]


class Checks:
    def __init__(self, balancer: Balancer, rng: random.Random) -> None:
        self.evaluations = 0
        self._balancer, self._rng = balancer, rng
        self._names = Names(balancer.hosts.by_name)
        self._rankings: dict[tuple[str, str, tuple[str, ...]], Weights] = {}
        balancer.observers.append(self._names)

    def reply(self, poll: Poll, peer: str, now: float, sets_state: bool = True) -> str:
        """Raises UnknownError. HAProxy keeps whatever a reply omits, so each gives state, health and weight."""
        chooser, host = self._find(poll)
        hosts = self._balancer.hosts
        state, reason = hosts.state(host, now)
        percent = self._ranking(chooser, poll, peer, host, now).percent(host.row) if state == "up" else 0
        if state == "drained":  # which hides whether it is also down
            silent = now > host.arrived + self._balancer.rules.host_timeout
            reason = host.out or ("no report" if silent else "")
        administration = ("drain " if state == "drained" else "ready ") if sets_state else ""
        return administration + (f"0% {down(reason)}" if reason else f"up {percent}%")

    def _find(self, poll: Poll) -> tuple[Chooser, Host]:
        chooser = self._balancer.choosers.get(poll.alias)
        if chooser is None:
            raise UnknownError(f"policy_{poll.alias} is not set")
        found = self._names.find(self._balancer.hosts.name_for(poll.host))
        if len(found) != 1:
            raise UnknownError(
                f"{poll.host} could be several hosts" if found else f"{poll.host} has not reported"
            )
        if not chooser.members[found[0].row]:
            raise UnknownError(f"{poll.host} is not in the pool of {poll.alias}")
        return chooser, found[0]

    def _ranking(self, chooser: Chooser, poll: Poll, peer: str, host: Host, now: float) -> Weights:
        key = poll.alias, peer, poll.args
        ranking = self._rankings.get(key)
        if (
            ranking is None
            or now - ranking.made > REUSE_SECONDS
            or ranking.chooser is not chooser  # the settings were reloaded
            or host.row >= len(ranking.values)
        ):
            if len(self._rankings) >= MAX_RANKINGS:
                self._rankings.clear()
            self.evaluations += 1
            request = Request(poll.alias, args=poll.args, client_ip=peer)
            until, seed = self._balancer.table.until, self._rng.getrandbits(64)
            ranking = self._rankings[key] = Weights.evaluate(chooser, request, until, now, seed)
        return ranking
