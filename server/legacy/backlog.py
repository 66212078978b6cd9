"""Keeps long 2.5 reports off the event loop: one that lists a thousand processes takes over 10 ms to read."""

from __future__ import annotations

import asyncio
import contextlib
from collections import deque
from collections.abc import Callable

from ballast.common.report import Report, ReportError
from ballast.server.legacy.intake import LegacyIntake

SHORT_LINE = 16_384  # read in under a millisecond, so a thread would gain nothing
MAX_WAITING_BYTES = 128 << 20  # cron starts every agent in the same second; this holds some 350 busy hosts
_OVERHEAD = 1024  # of a waiting line, so that a flood of empty ones is bounded too


class Backlog:
    """Reads reports one at a time and in order. `take` and `refuse` are called on the loop, with the peer."""

    def __init__(
        self,
        intake: LegacyIntake,
        take: Callable[[Report, str], object],
        refuse: Callable[[ReportError, str], object],
    ) -> None:
        self._intake, self._take, self._refuse = intake, take, refuse
        self._waiting: deque[tuple[bytes, list[bytes], str]] = deque()
        self._bytes = 0

    def offer(self, line: bytes, keys: list[bytes], peer: str) -> None:
        if not self._waiting and len(line) <= SHORT_LINE:
            self._hand_over(lambda: self._intake.to_report(line, keys), peer)
        elif self._bytes + len(line) > MAX_WAITING_BYTES:
            hint = "spread the 2.5 agents out with random_wait, or upgrade them"
            self._refuse(ReportError("limit", "too many 2.5 reports are waiting to be read", hint), peer)
        else:
            self._bytes += len(line) + _OVERHEAD
            self._waiting.append((line, keys, peer))
            if len(self._waiting) == 1:
                self._read_next()

    def _read_next(self) -> None:
        line, keys, _ = self._waiting[0]
        reading = asyncio.get_running_loop().run_in_executor(None, self._intake.to_report, line, keys)
        reading.add_done_callback(self._finish)

    def _finish(self, reading: asyncio.Future[Report]) -> None:
        line, _, peer = self._waiting.popleft()
        self._bytes -= len(line) + _OVERHEAD
        try:
            self._hand_over(reading.result, peer)
        finally:
            if self._waiting:
                with contextlib.suppress(RuntimeError):  # the server is stopping
                    self._read_next()

    def _hand_over(self, read: Callable[[], Report], peer: str) -> None:
        try:
            self._take(read(), peer)
        except ReportError as error:
            self._refuse(error, peer)
