"""A call that may never return, such as a read of a stuck process or a question to a dead directory."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")


class Background(Generic[T]):
    """Runs one call at a time on a thread, so that calls which hang do not pile up."""

    def __init__(self) -> None:
        self._thread: threading.Thread | None = None
        self._outcome: T | Exception | None = None

    @property
    def is_busy(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def start(self, call: Callable[[], T]) -> bool:
        """False, and nothing starts, while the last call is still running."""
        if self.is_busy:
            return False
        self._outcome = None
        self._thread = threading.Thread(target=self._run, args=(call,), daemon=True)
        self._thread.start()
        return True

    def _run(self, call: Callable[[], T]) -> None:
        try:
            self._outcome = call()
        except Exception as error:
            self._outcome = error

    def wait(self, seconds: float) -> T | None:
        """What the call returned, or None if it is still running. Raises what it raised."""
        if self._thread is not None:
            self._thread.join(min(max(seconds, 0), threading.TIMEOUT_MAX))
        if isinstance(outcome := self._outcome, Exception):
            raise outcome
        return outcome

    def within(self, seconds: float, call: Callable[[], T]) -> T | None:
        """None if the call takes longer, or if an earlier one still runs."""
        return self.wait(seconds) if self.start(call) else None
