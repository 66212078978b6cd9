"""Where agents' reports come in: each is unsealed and checked, and then given to the balancer or refused."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.common import wire
from ballast.common.report import Report, ReportError, decode_report
from ballast.server.access import Access
from ballast.server.log import INFO, Log
from ballast.server.net.peers import is_loopback


class ReportIntake:
    def __init__(self, balancer: Balancer, access: Access, log: Log) -> None:
        self._balancer, self._log = balancer, log
        self.access = access
        self.refused: Counter[str] = Counter()  # by ReportError.cause
        self._last_refusals: dict[str, tuple[str, str, str, float]] = {}
        self.legacy_reader: Callable[[bytes, str], None] | None = (
            None  # set by the part that reads 2.5's lines
        )

    def take_frame(self, body: bytes, challenge: bytes, peer: str) -> bytes:
        """Takes a report from the wire, and returns the line to answer with."""
        access = self.access
        try:
            payload = wire.unseal(body, list(access.keys.values()), challenge)
            if not (access.keys or access.allow_unsealed or is_loopback(peer)):
                hint = "run `ballastctl keygen` and give the key to the server and its agents, or set allow_unsealed 1"
                raise ReportError("unsealed", "with no key file, only loopback may report", hint)
            self.take(decode_report(payload), peer)
        except ReportError as error:
            return wire.refusal_line(self.refuse(error, peer))
        return wire.ACCEPTED

    def take_legacy_line(self, line: bytes, peer: str) -> None:
        if self.access.legacy_agents and self.legacy_reader:
            self.legacy_reader(line, peer)
        else:
            hint = "set legacy_agents 1 to accept these, or upgrade the agent"
            message = "it is from a Ballast 2.5 agent, which cannot be authenticated"
            self.refuse(ReportError("legacy", message, hint), peer)

    def take(self, report: Report, peer: str) -> None:
        now, log = time.monotonic(), self._log
        host = self._balancer.take_report(report, now)
        if log.level >= INFO:
            log.routine(INFO, f"report of {host.name} from {peer}", now)
        if self._balancer.history.is_full():
            log.fault("max_users", "max_users is reached, so further users get no history (hint: raise it)")

    def refuse(self, error: ReportError, peer: str) -> str:
        self.refused[error.cause] += 1
        self._last_refusals[error.cause] = peer, error.message, error.hint, time.monotonic()
        self._log.fault(f"refused reports: {error.cause}", f"refused a report from {peer}: {error}")
        return str(error)

    def last_refusals(self) -> dict[str, dict[str, Any]]:
        """The latest of each cause. Its age tells a fault that has been mended from one that goes on."""
        return {
            cause: {"peer": peer, "message": message, "hint": hint, "age": round(time.monotonic() - when, 1)}
            for cause, (peer, message, hint, when) in self._last_refusals.items()
        }
