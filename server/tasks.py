"""The server's long-lived tasks. One that ends is logged, shown in `status` and started again."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any

from ballast.server.log import ERROR, Log, describe_bug

FIRST_PAUSE, LONGEST_PAUSE = 0.1, 10.0
RECOVERED_SECONDS = 300  # a task that has run this long since it last ended no longer shows a fault


@dataclass
class _Record:
    task: asyncio.Task[None]
    restarts: int = 0
    cause: str | None = None
    ended: float = 0.0


class Supervisor:
    """No task's end stops the server, because picks can go on without any one of them."""

    def __init__(self, log: Log) -> None:
        self._log = log
        self._records: dict[str, _Record] = {}

    def start(self, name: str, job: Callable[[], Awaitable[object]]) -> None:
        """`job` is meant to run for ever. `name` is unique, and fits in "the task NAME has ended"."""
        assert name not in self._records, name
        self._records[name] = _Record(asyncio.create_task(self._keep_running(name, job), name=name))

    async def _keep_running(self, name: str, job: Callable[[], Awaitable[object]]) -> None:
        pause = FIRST_PAUSE
        while record := self._records.get(name):
            started = time.monotonic()
            try:
                await job()
                cause = "it returned"
            except (Exception, asyncio.CancelledError) as error:
                if record.task.cancelling():  # else only something that it awaited was cancelled
                    raise
                cause = describe_bug(error)
            if record.task.cancelling():
                return
            record.restarts, record.cause, record.ended = record.restarts + 1, cause, time.monotonic()
            message = f'internal fault: the task "{name}" has ended, and starts again: {cause}'
            self._log.fault(f"ends of {name}", message, ERROR)
            pause = FIRST_PAUSE if record.ended - started > LONGEST_PAUSE else min(pause * 2, LONGEST_PAUSE)
            await asyncio.sleep(pause)

    async def stop(self, *names: str) -> None:
        """Cancels the tasks that are named, or else all, and waits for them."""
        running = {self._records.pop(name).task for name in names or list(self._records)}
        while running:  # a cancellation is lost if what the task awaits fails in the same instant
            for task in running:
                task.cancel()
            running = (await asyncio.wait(running, timeout=1))[1]

    def status(self) -> dict[str, dict[str, Any]]:
        recent = time.monotonic() - RECOVERED_SECONDS
        return {
            name: {"restarts": record.restarts, "fault": record.cause if record.ended > recent else None}
            for name, record in self._records.items()
        }
