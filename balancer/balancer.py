"""The server's core: reports go in and picks come out. It has no socket, clock or disk; callers give the time."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence
from operator import itemgetter

from ballast.balancer.choice import Chooser
from ballast.balancer.history import History, with_session
from ballast.balancer.hosts import Hosts
from ballast.balancer.last_hosts import Landings
from ballast.balancer.model import NOBODY, Answer, Drain, EndedSession, Host, Landing, Observer, Request
from ballast.balancer.pending import Pending
from ballast.balancer.rates import derive_terms, has_rebooted
from ballast.balancer.rules import AliasRule, Rules
from ballast.common.report import Report, ReportError
from ballast.policy.table import Table

_SESSION_ID = itemgetter(0)


class Balancer:
    """Every change goes through a method here, which tells the observers."""

    def __init__(self, rules: Rules, rng: random.Random) -> None:
        self.rng = rng
        self.table = Table()
        self.history = History(self.table)
        self.hosts = Hosts(self.table, self.history)
        self.pending = Pending(self.table, self.history)
        self.landings = Landings(self.history.places)
        self.choosers: dict[str, Chooser] = {}
        self.observers: list[Observer] = []
        # Servers that share one history replace this, to agree on who counts each session.
        self.on_session_end: Callable[[EndedSession], None] = self.count_session
        self.configure(rules)

    def configure(self, rules: Rules) -> None:
        self.rules = rules
        self.history.places.limit = rules.max_users
        self.hosts.configure(rules)
        self.choosers = {alias: self.new_chooser(alias) for alias in rules.aliases}
        self.drop_unused_columns()
        for host in list(self.hosts.by_name.values()):
            if self.hosts.name_for(host.texts["fqdn"]) != host.name:  # use_fqdn changed
                self.forget_host(host.name)

    def new_chooser(self, alias: str, rule: AliasRule | None = None) -> Chooser:
        """A chooser in step with the alias's own, under its rule or another."""
        rule = rule or self.rules.aliases[alias]
        members = self.hosts.members[alias] if alias in self.hosts.members else self.hosts.rows_in(rule.pools)
        chooser = Chooser(rule, members, self.table, self.hosts, self.history)
        if alias in self.choosers:
            chooser.program.inherit_turns(self.choosers[alias].program)
        return chooser

    def drop_unused_columns(self) -> None:
        self.table.keep_columns({term for rule in self.rules.aliases.values() for term in rule.policy.terms})

    def take_report(self, report: Report, now: float) -> Host:
        """Takes a checked report that arrived at `now`, or raises ReportError and changes nothing."""
        name = self.hosts.name_for(report.host)
        before = self.hosts.by_name.get(name)
        if before is not None and self._is_older(report, before, now):
            raise ReportError("outdated", "a later report of this host is already here")
        numbers, texts = derive_terms(report, name, before)
        host = before or self.hosts.add(name)
        ended: list[EndedSession] = []
        if before is not None and has_rebooted(report, before):
            ended = self.hosts.replace_sessions(host, [])[0]
        if report.sessions:
            report.sessions.sort(key=_SESSION_ID)
        gone, begun = self.hosts.replace_sessions(host, report.sessions or [])
        # Sessions that are merely out of sight have not ended, and 2.5 agents number them otherwise.
        if report.sessions is not None and bool(report.boot) == bool(host.boot):
            ended += gone
        for session in ended:
            self.on_session_end(session)
        numbers.update(self.pending.settle(host.row, begun, now - self.rules.pending_grace))
        self.hosts.update(host, report, numbers, texts, now)
        for observer in self.observers:
            observer.reported(host, report)
        return host

    def _is_older(self, report: Report, before: Host, now: float) -> bool:
        # The timeout lets in a machine that was restored from a snapshot, with the same boot and less uptime.
        recent = now - before.arrived <= self.rules.host_timeout
        return recent and bool(report.boot) and report.boot == before.boot and report.uptime < before.uptime

    def pick(self, request: Request, now: float, deliver: Callable[[Answer], None] | None = None) -> Answer:
        """`deliver` gets the answer before the bookkeeping, so that the login need not wait for that."""
        chooser = self.choosers.get(request.alias)
        self.end_drains(now)
        landing = self.landings.get(request.alias, request.uid)
        if request.failed and chooser is not None:
            landing = self._take_back(request, landing)
        if chooser is None:
            answer = Answer(None, "no_policy", "the server has no policy for this alias")
        elif request.gives_up:
            answer = Answer(None, "no_host", "the client gave up")
        else:
            answer = chooser.decide(request, landing, now, self.rng.getrandbits(64))
        if deliver is not None:
            deliver(answer)
        if chooser is not None and answer.host is not None:
            self._record(chooser, request, answer.host, answer.outcome, landing, now)
        for observer in self.observers:
            observer.picked(request, answer)
        return answer

    def _record(
        self, chooser: Chooser, request: Request, host: str, outcome: str, landing: Landing | None, now: float
    ) -> None:
        row = self.hosts.by_name[host].row
        if outcome == "best":
            chooser.program.chosen(row)
        self.pending.add(row, request.uid, now)
        if request.uid != NOBODY:
            since = landing.since if landing and outcome == "sticky" else now
            before = landing.host if landing else None
            is_news = host != before or bool(chooser.rule.sticky)
            self.set_landing(request.alias, request.uid, Landing(host, since, now, before, is_news))

    def _take_back(self, request: Request, landing: Landing | None) -> Landing | None:
        """Restores the last host after a failed login.

        The pick stays pending: a dead host sends no report to settle it, and so grows less attractive.
        """
        if landing is not None and landing.host in request.failed and landing.before != landing.host:
            long_ago = landing.since - self.rules.aliases[request.alias].sticky * 2
            landing = Landing(landing.before, long_ago, long_ago, landing.before) if landing.before else None
            self.set_landing(request.alias, request.uid, landing)
        return landing

    def set_landing(self, alias: str, uid: int, landing: Landing | None) -> None:
        displaced = None
        if landing is None:
            self.landings.remove(alias, uid)
        else:
            displaced = self.landings.put(alias, uid, landing)
        for observer in self.observers:
            observer.landing_changed(alias, uid, landing)
            if displaced:
                observer.landing_changed(*displaced, None)

    def count_session(self, session: EndedSession) -> None:
        self.set_user(session.uid, with_session(self.history.totals(session.uid), session.figures))

    def set_user(self, uid: int, totals: Sequence[float] | None) -> bool:
        """Replaces or forgets a user's history. False if max_users leaves no room."""
        if not self.history.set_totals(uid, totals):
            return False
        for observer in self.observers:
            observer.user_changed(uid, totals)
        return True

    def set_drain(self, host: str, drain: Drain | None) -> None:
        self.hosts.set_drain(host, drain)
        for observer in self.observers:
            observer.drain_changed(host, drain)

    def end_drains(self, now: float) -> None:
        for host in self.hosts.ended_drains(now):
            self.set_drain(host, None)

    def forget_host(self, name: str) -> None:
        host = self.hosts.by_name[name]
        self.pending.settle(host.row, [], math.inf)
        self.hosts.remove(host)
        for observer in self.observers:
            observer.host_forgotten(name)
