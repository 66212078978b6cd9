"""`ballast-agent --interval`: samples until it is stopped."""

from __future__ import annotations

import contextlib
import signal
import sys
import threading
import time

from msgspec.structs import replace

from ballast.agent.helper import Helper
from ballast.agent.options import Delivery, Sampling
from ballast.agent.printed import format_report
from ballast.agent.privileged import Key
from ballast.agent.sampler import Sampler
from ballast.agent.send import deliver, describe, explain_missing_key
from ballast.agent.state import StateFile
from ballast.common import systemd
from ballast.common.errors import BallastError, Diagnostic, for_journal
from ballast.common.privileges import Identity, become
from ballast.common.report import Report

LONGEST_PAUSE = 0.25  # how soon SIGHUP is noticed
LAST_REPORT_WAIT = 0.25  # lets a report on its way arrive before the last one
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
                    print(for_journal(line, line.partition(":")[0]), file=sys.stderr, flush=True)


class Resident:
    def __init__(self, options: Sampling, delivery: Delivery | None, interval: float) -> None:
        """Without `delivery`, reports are printed."""
        self._options = options
        self._delivery = delivery
        self._interval = interval
        self._kept = StateFile(options)
        self._sampler = Sampler(options, self._kept.state)
        self._log = ConditionLog()
        self._key = Key(delivery.key_file if delivery else None)
        self._sealing_key = self._key.latest
        self._last: Report | None = None
        self._in_flight: list[threading.Thread] = []
        self._hurried = False
        self._is_between_samples = True  # a signal can leave the state half changed
        self._watchdog = systemd.watchdog_period()
        self._next_ping = 0.0
        self._pause = min(LONGEST_PAUSE, (self._watchdog or 1) / 4)

    def run(self, identity: Identity | None, shift: float) -> None:
        """The first report goes at once. `shift` spreads the later ones of agents that started together."""
        helper = Helper(self._options, self._key, self._kept.state)
        try:
            become(identity)
            signal.signal(signal.SIGHUP, self._hurry)
            signal.signal(signal.SIGTERM, _stop)
            signal.signal(signal.SIGINT, _stop)
            systemd.notify("READY=1")
            due = time.monotonic() + self._interval - shift % self._interval
            while True:
                self._report(helper)
                self._sleep_until(due)
                due = time.monotonic() + self._interval
        except Stopped:
            systemd.notify("STOPPING=1")
            self._say_if_out(helper)
        finally:
            self._sampler.checks.stop()
            helper.close()
            if self._is_between_samples:
                self._kept.save()

    def _hurry(self, *_: object) -> None:
        self._hurried = True

    def _ping_watchdog(self) -> None:
        if self._watchdog and time.monotonic() >= self._next_ping:
            systemd.notify("WATCHDOG=1")
            self._next_ping = time.monotonic() + self._watchdog / 4

    def _sleep_until(self, due: float) -> None:
        self._ping_watchdog()
        while (
            not (self._hurried or self._sampler.checks.have_news()) and (left := due - time.monotonic()) > 0
        ):
            time.sleep(min(left, self._pause))
            self._ping_watchdog()
        self._hurried = False

    def _report(self, helper: Helper) -> None:
        found = helper.gather(self._ping_watchdog)
        self._sealing_key, warnings = found.key, found.warnings + self._kept.warnings
        self._is_between_samples = False
        try:
            report = self._last = self._sampler.sample(found, warnings)
        except BallastError as error:
            if self._last is None and not warnings:
                raise  # the settings are at fault, not a hook that may yet recover
            self._log.update("sample", [*warnings, error.diagnostic])
            return
        self._kept.save()
        self._is_between_samples = True
        self._log.update("sample", warnings, "the warnings above no longer hold")
        out = [Diagnostic("note", f"this host is out: {report.out}")] if report.out else []
        self._log.update("health", out, "this host takes logins again")
        self._in_flight = [thread for thread in self._in_flight if thread.is_alive()]
        if self._delivery is None:
            print(format_report(report), flush=True)
        elif len(self._in_flight) < MAX_IN_FLIGHT:
            # In the background, so that a silent server does not stretch the interval for the others.
            thread = threading.Thread(target=self._send, args=(report, self._delivery), daemon=True)
            thread.start()
            self._in_flight.append(thread)

    def _send(self, report: Report, delivery: Delivery) -> None:
        outcomes = deliver(report, delivery.servers, self._sealing_key, delivery.timeout, delivery.any_one)
        for server, error in outcomes.items():
            error = error and explain_missing_key(error, self._sealing_key, delivery.key_file)
            problems = [Diagnostic("warning", error.message, error.hint, error.place)] if error else []
            self._log.update(describe(server), problems, f"{describe(server)}: takes reports again")
        accepted = list(outcomes.values()).count(None)
        state = f"out: {report.out}" if report.out else "taking logins"
        if report.faults and not report.out:
            state = "degraded: " + ", ".join(report.faults)
        systemd.notify(f"STATUS=Reported to {accepted} of {len(delivery.servers)} servers; {state}")

    def _say_if_out(self, helper: Helper) -> None:
        last = self._last
        if last is None or self._delivery is None:
            return
        for thread in self._in_flight[-1:]:
            thread.join(LAST_REPORT_WAIT)
        if reason := self._sampler.health.last_word(helper.host_is_shutting_down()):
            # Servers order reports by uptime, which moves in hundredths of a second.
            self._send(
                replace(last, time=last.time + 0.01, uptime=last.uptime + 0.01, out=reason), self._delivery
            )


def _stop(*_: object) -> None:
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: None)  # the last report takes at most data_timeout; let it finish
    raise Stopped
