"""Runs check_paths and check_command beside the sampling, so that one which hangs delays no later report."""

from __future__ import annotations

import os
import time
from collections.abc import Callable
from functools import partial

from ballast.agent.background import Background
from ballast.agent.hooks import run_hook
from ballast.agent.options import Sampling
from ballast.agent.paths import check_path
from ballast.agent.stuck import Stuck
from ballast.common.errors import BallastError

GRACE = 0.25  # how long a report waits for a check that has an earlier verdict
END_WAIT = 2.0  # beyond its timeout, for a check to kill what it started


class Checks:
    def __init__(self, options: Sampling, stuck: Stuck) -> None:
        self._timeout = timeout = options.check_timeout
        self._calls: dict[str, Callable[[int], object]] = {
            f"path {path}": partial(check_path, path, writable, timeout, stuck)
            for path, writable in options.check_paths.items()
        }
        if command := options.check_command:
            self._calls["check_command"] = partial(
                run_hook, "check_command", command, timeout, stuck, quiet=True
            )
        self._runners: dict[str, Background[None]] = {name: Background() for name in self._calls}
        self._cancel = os.pipe() if self._calls else (-1, -1)
        self._started: dict[str, float] = {}
        self._verdicts: dict[str, BallastError | None] = {}
        self._reported: set[str] = set()

    def start(self) -> None:
        for name, runner in self._runners.items():
            if runner.start(partial(self._run, name)):
                self._started[name] = time.monotonic()

    def _run(self, name: str) -> None:
        try:
            self._calls[name](self._cancel[0])
            self._verdicts[name] = None
        except BallastError as error:
            self._verdicts[name] = error
        except OSError as error:
            self._verdicts[name] = BallastError(f"cannot check it: {error.strerror}")

    def faults(self) -> dict[str, BallastError]:
        """By the latest verdicts. Only the first is waited for, since until then nothing is known."""
        for name, runner in self._runners.items():
            patience = GRACE if name in self._verdicts else self._timeout + END_WAIT
            runner.wait(self._started[name] + patience - time.monotonic())
        silence = BallastError(f"it hangs: no answer within {self._timeout:g} s")
        faults = {name: fault for name in self._calls if (fault := self._verdicts.get(name, silence))}
        self._reported = set(faults)
        return faults

    def have_news(self) -> bool:
        """Whether a check has passed or failed against what `faults` last said."""
        return any(bool(fault) != (name in self._reported) for name, fault in self._verdicts.copy().items())

    def stop(self) -> None:
        if self._calls:
            os.write(self._cancel[1], b"x")
        for runner in self._runners.values():
            runner.wait(END_WAIT)
