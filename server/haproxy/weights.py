"""What one poll gets. It reads the balancer and changes nothing there; the caller gives the time."""

from __future__ import annotations

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from operator import and_

from ballast.balancer.balancer import Balancer
from ballast.balancer.choice import Chooser
from ballast.balancer.model import Host, Request
from ballast.common.names import is_alias, is_host, printable

MAX_LINE = 1024
MAX_REASON = 100
REUSE_SECONDS = 1.0  # HAProxy polls once for each host, so one evaluation of the pool serves them all
MAX_EVALUATIONS = 256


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
    has_well: bool  # so degraded hosts get nothing
    heard: float  # the latest report of the pool, if any host takes logins

    @classmethod
    def evaluate(cls, chooser: Chooser, balancer: Balancer, now: float) -> Weights:
        values, until, members = chooser.program.values(), balancer.table.until, chooser.well_members()
        row = chooser.program.choose(members, now)[0]
        if not (has_well := row >= 0):
            members = chooser.members
            row = chooser.program.choose(members, now)[0]
        best = values[row] if row >= 0 and values[row] >= 0 else None
        zero = 0.0
        if best == 0:
            live = compress(values, map(and_, members, map(float(now).__le__, until)))
            zero = min(filter((0.0).__lt__, live), default=0.0) / 2
        heard = max(compress(until, chooser.members), default=-math.inf) - balancer.rules.host_timeout
        return cls(chooser, now, values, best, zero, has_well, heard if row >= 0 else -math.inf)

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


class UnknownError(Exception):
    """The poll names nothing that takes logins, which is usually a slip in haproxy.cfg."""


def down(reason: str) -> str:
    return "down #" + printable(reason).encode("ascii", "replace").decode()[:MAX_REASON]


class Checks:
    def __init__(self, balancer: Balancer, rng: random.Random) -> None:
        self.evaluations = 0
        self._balancer, self._rng = balancer, rng
        self._weights: dict[tuple[str, str, tuple[str, ...]], Weights] = {}

    def reply(
        self, poll: Poll, peer: str, now: float, sets_state: bool = True, drain_is_down: bool = False
    ) -> str:
        """Raises UnknownError. HAProxy keeps whatever a reply omits, so most give state, health and weight.

        A host's silence says that it is down only if we have since heard from another that takes logins.
        Otherwise it may be we who are deaf, and the reply is a bare comment, which changes nothing.
        """
        balancer, hosts = self._balancer, self._balancer.hosts
        if (chooser := balancer.choosers.get(poll.alias)) is None:
            raise UnknownError(f"policy_{poll.alias} is not set")
        found = hosts.find(poll.host)
        if len(found) > 1:
            raise UnknownError(f"{poll.host} could be several hosts")
        if found and not chooser.members[found[0].row]:
            raise UnknownError(f"{poll.host} is not in the pool of {poll.alias}")
        host = found[0] if found else None
        weights = self._evaluate(chooser, poll, peer, host, now)
        state, reason = hosts.state(host, now) if host else ("stale", "")
        if state == "stale" and not balancer.rules.silence_refuses:
            timeout = balancer.rules.host_timeout
            if weights.heard <= max(now - timeout, host.arrived + timeout / 2 if host else -math.inf):
                return "#no host that takes logins is reporting"
        if host is None:
            raise UnknownError(f"{poll.host} has not reported")
        if state == "drained":  # which hides whether it is also down
            silent = "no report" if hosts.is_silent(host, now) else ""
            reason = host.out or silent or ("drained" if drain_is_down else "")
        administration = ("drain " if state == "drained" else "ready ") if sets_state else ""
        if reason and state != "degraded":
            return f"{administration}0% {down(reason)}"
        takes_logins = state == "up" or (state == "degraded" and not weights.has_well)
        return f"{administration}up {weights.percent(host.row) if takes_logins else 0}%"

    def _evaluate(self, chooser: Chooser, poll: Poll, peer: str, host: Host | None, now: float) -> Weights:
        key = poll.alias, peer, poll.args
        weights = self._weights.get(key)
        if (
            weights is None
            or now - weights.made > REUSE_SECONDS
            or weights.chooser is not chooser  # the settings were reloaded
            or (host is not None and host.row >= len(weights.values))
        ):
            if len(self._weights) >= MAX_EVALUATIONS:
                self._weights.clear()
            self.evaluations += 1
            chooser.begin(
                Request(poll.alias, args=poll.args, client_ip=peer, now=now), self._rng.getrandbits(64)
            )
            weights = self._weights[key] = Weights.evaluate(chooser, self._balancer, now)
        return weights
