"""Hears of picks, sessions, drains and hosts' states, and hands them to the writer. It runs on the loop."""

from __future__ import annotations

import json
import time
from collections.abc import Generator, Sequence
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import NOBODY, Answer, Drain, EndedSession, Host, Observer, Request
from ballast.balancer.rates import JIFFIES
from ballast.balancer.status import json_number
from ballast.common import times
from ballast.common.names import printable
from ballast.common.report import PAGE_BYTES, SESSION_FIGURES, Report
from ballast.server.audit.schema import WHOLE_SITE, Event, HostSize, Pick, Sample, Session
from ballast.server.audit.writer import Writer

LEADERS = 5
MAX_TEXT = 200  # of a query's arguments, or its failed hosts
SITE_SPAN = 60.0
LONGEST_SPAN = 3600.0

_CPU, _RAM, _TIME = map(SESSION_FIGURES.index, ("cpu", "ram", "time"))
_encode = json.JSONEncoder(separators=(",", ":")).encode


def _pick_row(
    when: float,
    alias: str,
    last: bool,
    login: bool,
    uid: int,
    user: str | None,
    client_ip: str,
    args: str,
    failed: str,
    host: str | None,
    outcome: str,
    notice: str,
    leaders: Sequence[tuple[str, float]],
) -> Pick:
    return Pick(
        when,
        alias,
        last,
        login,
        None if uid == NOBODY else uid,
        user and printable(user),
        client_ip,
        printable(args),
        printable(failed),
        host,
        outcome,
        printable(notice, 3 * MAX_TEXT),
        _encode([(name, json_number(value)) for name, value in leaders]),
    )


def session_row(session: EndedSession, user: str | None, last_seen: float) -> Session:
    figures = session.figures
    return Session(
        round(last_seen, 3),
        session.host,
        printable(session.boot, 64),
        session.id,
        session.uid,
        user and printable(user),
        float(figures[_TIME]),
        figures[_CPU] / JIFFIES,
        float(figures[_RAM] * PAGE_BYTES),
    )


def _figures(host: Host) -> tuple[Any, ...]:
    """As in a Sample, from `load` on."""
    number = host.numbers.get
    total = number("ram_total")
    sessions = number("sessions") if host.sessions_known else None
    return number("load_1"), number("cpus"), number("mem"), total and total * 1024, sessions


class Recorder(Observer):
    def __init__(self, balancer: Balancer, writer: Writer) -> None:
        self._balancer, self._add = balancer, writer.add
        self._name_of = balancer.accounts.name_of
        # After a STARTED event every host counts as up, so each that is not gets an event of its own.
        self._states = dict.fromkeys(balancer.hosts.by_name, "up")
        self._arrivals: dict[str, float] = {}  # of each host's report before the one that is being taken
        self._drains: dict[str, Drain] = {}  # those that have been recorded
        self._hosts_due = self._site_due = 0.0

    def picked(self, request: Request, answer: Answer) -> None:
        host, outcome, notice = answer.host, answer.outcome, answer.notice
        if request.gives_up:
            host, outcome, notice = request.reached or None, "reached" if request.reached else "gave_up", ""
        self._add(
            _pick_row,
            time.time()
            - (time.monotonic() - request.now if request.now else 0),  # the answer has gone already
            request.alias,
            request.last,
            request.expects_login,
            request.uid,
            request.name or self._name_of(request.uid),
            request.client_ip,
            " ".join(request.args)[:MAX_TEXT] if request.args else "",
            " ".join(request.failed)[:MAX_TEXT] if request.failed else "",
            host,
            outcome,
            notice,
            answer.leaders,
        )

    def session_ended(self, session: EndedSession) -> None:
        """Its figures are those of the last report that showed it, so that report dates it."""
        host = self._balancer.hosts.by_name.get(session.host)
        now = time.monotonic()
        last_seen = self._arrivals.get(session.host, host.arrived if host else now)
        self._add(session_row, session, self._name_of(session.uid), time.time() - (now - last_seen))

    def reported(self, host: Host, report: Report) -> None:
        self._arrivals[host.name] = host.arrived
        self._follow_state(host, time.monotonic())

    def host_forgotten(self, name: str) -> None:
        self._arrivals.pop(name, None)
        self._states.pop(name, None)
        self.event(name, "forgotten")

    def drain_changed(self, host: str, drain: Drain | None) -> None:
        now = time.monotonic()
        before = self._drains.pop(host, None)
        if drain is not None:
            self._drains[host] = drain
            if drain != before:
                end = (
                    "" if drain.until is None else f"until {times.show(time.time() + drain.until - now)[:-3]}"
                )
                self.event(host, "drained", ", ".join(filter(None, [drain.reason, end])))
        elif before is not None:
            self.event(host, "undrained", "its time was up" if before.until and before.until <= now else "")
        if host in self._balancer.hosts.by_name:
            self._follow_state(self._balancer.hosts.by_name[host], now)

    def event(self, host: str | None, event: str, detail: str = "") -> None:
        known = self._balancer.hosts.by_name.get(host or "")
        state = self._balancer.hosts.state(known, time.monotonic())[0] if known else host and "forgotten"
        self._add(Event, time.time(), host, event, printable(detail, 3 * MAX_TEXT), state)

    def _follow_state(self, host: Host, now: float) -> None:
        state, reason = self._balancer.hosts.state(host, now)
        if (before := self._states.get(host.name)) == state:
            return
        self._states[host.name] = state
        if state != "drained" and (before, state) != ("drained", "up"):  # a drain has events of its own
            self.event(host.name, state, reason)
        self._sample(host, state, self._span())

    def look_over_hosts(self) -> Generator[None, None, None]:
        """Finds the states that change without a report, and takes the samples that are due. One host a step."""
        if not self._hosts_due:  # they may have been made while no server ran
            for name in list(self._balancer.hosts.drains):
                self.drain_changed(name, self._balancer.hosts.drains.get(name))
                yield
        hosts, now, span = self._balancer.hosts.by_name, time.monotonic(), self._span()
        if hosts_are_due := now >= self._hosts_due:
            self._hosts_due = now + span
        site = _SiteTotals() if now >= self._site_due and hosts else None
        for host in list(hosts.values()):
            if hosts.get(host.name) is host:
                self._follow_state(host, now := time.monotonic())
                if hosts_are_due:
                    self._sample(host, self._states[host.name], span)
                if site and not self._balancer.hosts.is_silent(host, now):
                    site.add(*_figures(host))
            yield
        if site:
            self._site_due = now + SITE_SPAN
            self._add(Sample, time.time(), WHOLE_SITE, SITE_SPAN, "", *site.figures())

    def _span(self) -> float:
        """About one sample a second in all, so that a week of them fits the record at any size of site."""
        return min(max(len(self._balancer.hosts.by_name), SITE_SPAN), LONGEST_SPAN)

    def _sample(self, host: Host, state: str, span: float) -> None:
        if self._balancer.hosts.is_silent(host, time.monotonic()):
            self._add(Sample, time.time(), host.name, span, state, None, None, None, None, None)
            return
        _, cpus, _, memory, _ = figures = _figures(host)
        self._add(Sample, time.time(), host.name, span, state, *figures)
        self._add(HostSize, time.time(), host.name, " ".join(host.pools), cpus, memory)


class _SiteTotals:
    """A host's size counts only beside a figure that it reports, so that a missing figure is not a small one."""

    def __init__(self) -> None:
        self._load = self._cpus = self._memory = self._memory_total = 0.0
        self._sessions: float | None = None

    def add(
        self,
        load: float | None,
        cpus: float | None,
        memory: float | None,
        total: float | None,
        sessions: float | None,
    ) -> None:
        if load is not None and cpus:
            self._load, self._cpus = self._load + load, self._cpus + cpus
        if memory is not None and total:
            self._memory, self._memory_total = self._memory + memory, self._memory_total + total
        if sessions is not None:
            self._sessions = (self._sessions or 0) + sessions

    def figures(self) -> tuple[float | None, ...]:
        return self._load, self._cpus or None, self._memory, self._memory_total or None, self._sessions
