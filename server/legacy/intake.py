"""Turns a Ballast 2.5 agent's line into our own report, so that nothing further in knows the difference."""

from __future__ import annotations

import time
from collections.abc import Container

import msgpack

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host, Observer
from ballast.common.keys import key_label
from ballast.common.names import is_term
from ballast.common.report import MAX_SESSIONS, MAX_TEXT, Report, ReportError, check_report
from ballast.policy import perl
from ballast.server.legacy.envelope import open_line
from ballast.server.legacy.keys import term_value
from ballast.server.legacy.sessions import PID_BITS, Process, Tally, Tree, parse_process, session_row, tally
from ballast.server.legacy.storable import malformed, thaw
from ballast.server.store.changes import UnsavedChanges

PART = "legacy"
STATE_VERSION = 1
# A process takes about 20 bytes, so this is some three million. A host that finds no room left still has its
# sessions reported, without the totals of processes that have gone.
MAX_STATE_BYTES = 64 << 20
BOOT_SLACK = 5  # seconds; the kernel's idea of when it booted moves with the clock
MAX_UPTIME = 1 << 40

MILLISECONDS = ("d_io_time", "d_io_read_time", "d_io_write_time")


class LegacyIntake(Observer):
    """Remembers each old host's processes, since a 2.5 agent's figures leave out those that have ended."""

    def __init__(self, balancer: Balancer, unsaved: UnsavedChanges) -> None:
        self._balancer = balancer
        self._unsaved = unsaved
        self._states = unsaved.extras.pop(PART, {})  # host -> packed tallies
        self._bytes = sum(map(len, self._states.values()))
        # Kept only if the balancer takes that report.
        self._offered: tuple[Report, bytes | None] | None = None
        for name in list(self._states):
            host = balancer.hosts.by_name.get(name)
            if host is None or host.boot:
                self._keep(name, None)
        balancer.observers.append(self)

    def to_report(self, line: bytes, keys: list[bytes]) -> Report:
        """A checked report. Its `boot` is empty, which tells the balancer that it is an old agent's.

        It only reads the balancer, so it may run on another thread, if the balancer takes each report before the next.
        """
        payload, key = open_line(line, keys)
        report, processes = _translate(thaw(payload))
        report.key = key_label(key)
        check_report(report)
        name = self._balancer.hosts.name_for(report.host)
        before = self._balancer.hosts.by_name.get(name)
        earlier = self._recall(name)
        if before is not None and report.uptime < before.uptime:
            self._refuse_if_late(report, before)
            earlier = {}  # it has rebooted
        tallies = {}
        # With user_load 0 no process is listed. Nor is one when the last user leaves a socket-activated sshd.
        if processes or earlier:
            sessions, report.detached = Tree(processes).split()
            report.sessions = []
            for uid, family in sessions[:MAX_SESSIONS]:
                kept = tallies[family[0].pid] = tally(uid, family, earlier.get(family[0].pid))
                report.sessions.append(session_row(kept, family, int(report.uptime)))
            del report.detached[MAX_SESSIONS:]
            check_report(report)
        self._offered = report, msgpack.packb([STATE_VERSION, list(tallies.items())]) if tallies else None
        return report

    def _refuse_if_late(self, report: Report, before: Host) -> None:
        """Less uptime would pass for a reboot, and end every session."""
        booted, booted_before = report.numbers.get("boot_time"), before.numbers.get("boot_time")
        same_boot = booted and booted_before and abs(booted - booted_before) <= BOOT_SLACK
        if same_boot and time.monotonic() - before.arrived <= self._balancer.rules.host_timeout:
            raise ReportError("outdated", "a later report of this host is already here")

    def _recall(self, name: str) -> dict[int, Tally]:
        """Nothing, if what is stored is damaged or of a later version: it is only a running total."""
        try:
            version, tallies = msgpack.unpackb(self._states[name])
            return {pid: Tally(*fields) for pid, fields in tallies} if version == STATE_VERSION else {}
        except (KeyError, ValueError, TypeError, msgpack.UnpackException):
            return {}

    def _keep(self, name: str, state: bytes | None) -> None:
        self._bytes -= len(old := self._states.get(name, b""))
        if state is not None and self._bytes + len(state) <= MAX_STATE_BYTES:
            self._states[name] = state
            self._bytes += len(state)
        else:
            self._states.pop(name, None)
        if self._states.get(name, b"") != old:
            self._unsaved.put_extra(PART, name, self._states.get(name))

    def reported(self, host: Host, report: Report) -> None:
        if self._offered is not None and self._offered[0] is report:
            self._keep(host.name, self._offered[1])
            self._offered = None
        elif report.boot and host.name in self._states:  # its agent was upgraded
            self._keep(host.name, None)

    def host_forgotten(self, name: str) -> None:
        self._keep(name, None)


def _translate(entries: dict[bytes, bytes | int]) -> tuple[Report, list[Process]]:
    terms, listed = {}, []
    for key, value in entries.items():
        if key.startswith(b"pid_") and key[4:].isdigit() and isinstance(value, bytes):
            if len(key) < 12 and (pid := int(key[4:])) < 1 << PID_BITS:
                listed.append((pid, value))
        # A hook's line that no policy could name costs only itself, as with our own agent.
        elif is_term(name := key.decode("latin-1")):
            terms[name] = str(value) if isinstance(value, int) else _text(value)
    report = report_of_terms(terms)
    parsed = (parse_process(pid, text, int(report.uptime)) for pid, text in listed)
    return report, [process for process in parsed if process is not None]


def report_of_terms(terms: dict[str, str], in_milliseconds: Container[str] = MILLISECONDS) -> Report:
    """Unchecked, and without sessions."""
    for name in ("host", "alias", "time"):
        if name not in terms:
            raise malformed(f"it has no {name}")
    report = Report(terms.pop("host"), terms.pop("alias").split(), perl.number(terms.pop("time")))
    for name, text in terms.items():
        term = term_value(name, text)
        if isinstance(term, str):
            report.texts[name] = term
        else:
            report.numbers[name] = term / 1000 if name in in_milliseconds else term
    report.uptime = max(0, min(report.numbers.get("uptime", 0), MAX_UPTIME))
    return report


def _text(value: bytes) -> str:
    try:
        text = value.decode()
    except UnicodeDecodeError:
        text = value.decode("latin-1")
    return text.strip()[:MAX_TEXT]
