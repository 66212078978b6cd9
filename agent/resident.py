"""`ballast-agent --interval`: samples until it is stopped, and then says goodbye."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
import time

from ballast.agent.helper import Helper
from ballast.agent.options import Delivery, Sampling
from ballast.agent.printed import format_report
from ballast.agent.privileged import Findings, Key
from ballast.agent.sampler import Sampler
from ballast.agent.send import deliver, describe
from ballast.common import systemd
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.privileges import Identity, become
from ballast.common.report import Report

GOODBYE = "its agent was stopped"
SCAN_TIMEOUT = 15.0  # reading /proc blocks on a process that is stuck in the kernel
LONGEST_PAUSE = 0.25  # how soon SIGHUP is noticed
LAST_REPORT_WAIT = 0.25  # lets a report on its way arrive before the goodbye
MAX_IN_FLIGHT = 32


class Stopped(BaseException):
    """Raised by a signal, so that it also cuts short a hook."""


class ConditionLog:
    """Logs a condition when it begins, and not again while it lasts."""

    def __init__(self) -> None:
        self._standing: dict[str, set[str]] = {}
        self._lock = threading.Lock()

    def update(self, subject: str, diagnostics: list[Diagnostic], all_clear: str = "") -> None:
        lines = [f"{diagnostic.severity}: {diagnostic}" for diagnostic in diagnostics]
        with self._lock, contextlib.suppress(OSError):  # a full or closed log must not stop the reports
            before, self._standing[subject] = self._standing.get(subject, set()), set(lines)
            if before and all_clear and not lines:
                lines = [f"note: {all_clear}"]
            for line in lines:
                if line not in before:
                    print(line, file=sys.stderr, flush=True)


class Resident:
    def __init__(self, options: Sampling, delivery: Delivery | None, interval: float) -> None:
        """Without `delivery`, reports are printed."""
        self._options = options
        self._delivery = delivery
        self._interval = interval
        self._sampler = Sampler(options)
        self._journal = ConditionLog()
        self._key = Key(delivery.key_file if delivery else None)
        self._found = Findings(key=self._key.latest)
        self._last: Report | None = None
        self._in_flight: list[threading.Thread] = []
        self._hurried = False
        self._watchdog = systemd.watchdog_period()
        self._next_ping = 0.0
        self._pause = min(LONGEST_PAUSE, (self._watchdog or 1) / 4)

    def run(self, identity: Identity | None, first_wait: float) -> None:
        with contextlib.closing(Helper(self._options, self._key)) as helper:
            become(identity)
            try:
                signal.signal(signal.SIGHUP, self._hurry)
                signal.signal(signal.SIGTERM, _stop)
                signal.signal(signal.SIGINT, _stop)
                systemd.notify("READY=1")
                due = time.monotonic() + first_wait
                while True:
                    self._sleep_until(due)
                    due = time.monotonic() + self._interval
                    self._report(helper)
            except Stopped:
                systemd.notify("STOPPING=1")
                self._say_goodbye()

    def _hurry(self, *_: object) -> None:
        self._hurried = True

    def _ping_watchdog(self) -> None:
        if self._watchdog and time.monotonic() >= self._next_ping:
            systemd.notify("WATCHDOG=1")
            self._next_ping = time.monotonic() + self._watchdog / 4

    def _sleep_until(self, due: float) -> None:
        self._ping_watchdog()
        while not self._hurried and (left := due - time.monotonic()) > 0:
            time.sleep(min(left, self._pause))
            self._ping_watchdog()
        self._hurried = False

    def _gather(self, helper: Helper) -> Findings:
        deadline = time.monotonic() + self._options.hook_timeout + SCAN_TIMEOUT
        while time.monotonic() < deadline:
            if found := helper.poll(self._pause):
                return found
            self._ping_watchdog()
        message = "reading the processes is stuck, so sessions are reported as unknown"
        warning = Diagnostic("warning", message, "look for processes in state D", Place(self._options.proc))
        return Findings(root_hook_output=None, key=self._found.key, warnings=[warning])

    def _report(self, helper: Helper) -> None:
        self._found = self._gather(helper)
        warnings = list(self._found.warnings)
        try:
            report = self._last = self._sampler.sample(self._found, warnings)
        except BallastError as error:
            if self._last is None and not warnings:
                raise  # the settings are at fault, not a hook that may yet recover
            self._journal.update("sample", [*warnings, error.diagnostic])
            return
        self._journal.update("sample", warnings)
        out = [Diagnostic("note", f"this host is out: {report.out}")] if report.out else []
        self._journal.update("health", out, "this host takes logins again")
        self._in_flight = [thread for thread in self._in_flight if thread.is_alive()]
        if self._delivery is None:
            print(format_report(report), flush=True)
        elif len(self._in_flight) < MAX_IN_FLIGHT:
            # In the background, so that a silent server does not stretch the interval for the others.
            thread = threading.Thread(target=self._send, args=(report, self._delivery), daemon=True)
            thread.start()
            self._in_flight.append(thread)

    def _send(self, report: Report, delivery: Delivery) -> None:
        outcomes = deliver(report, delivery.servers, self._found.key, delivery.timeout, delivery.any_one)
        for server, error in outcomes.items():
            problems = [Diagnostic("warning", error.message, error.hint, error.place)] if error else []
            self._journal.update(describe(server), problems, f"{describe(server)}: takes reports again")
        accepted = list(outcomes.values()).count(None)
        state = f"out: {report.out}" if report.out else "taking logins"
        systemd.notify(f"STATUS=Reported to {accepted} of {len(delivery.servers)} servers; {state}")

    def _say_goodbye(self) -> None:
        if self._last is None or self._delivery is None:
            return
        for thread in self._in_flight[-1:]:
            thread.join(LAST_REPORT_WAIT)
        time.sleep(0.02)  # servers order reports by uptime, which moves in hundredths of a second
        report = self._sampler.sample(self._found, [], reuse_hook=True)
        report.host, report.pools, report.out = self._last.host, self._last.pools, GOODBYE
        self._send(report, self._delivery)


def _stop(*_: object) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)  # the goodbye takes at most data_timeout; let it finish
    raise Stopped
