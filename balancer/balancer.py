"""The server's core: reports go in and picks come out. It has no socket, clock or disk; callers give the time."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Sequence
from operator import itemgetter

from ballast.balancer.choice import Chooser
from ballast.balancer.history import History, with_session
from ballast.balancer.hosts import Hosts
from ballast.balancer.last_hosts import LastHosts
from ballast.balancer.model import NOBODY, Answer, Drain, EndedSession, Host, LastHost, Observer, Request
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
        self.last_hosts = LastHosts(self.history.user_rows)
        self.choosers: dict[str, Chooser] = {}
        self.observers: list[Observer] = []
        # Servers that share one history replace this, to agree on who counts each session.
        self.on_session_end: Callable[[EndedSession], None] = self.count_session
        self.configure(rules)

    def configure(self, rules: Rules) -> None:
        self.rules = rules
        self.history.user_rows.limit = rules.max_users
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
        last_host = self.last_hosts.get(request.alias, request.uid)
        if request.failed and chooser is not None:
            last_host = self._take_back(request, last_host)
        if chooser is None:
            answer = Answer(None, "no_policy", "the server has no policy for this alias")
        elif request.gives_up:
            answer = Answer(None, "no_host", "the client gave up")
        else:
            answer = chooser.decide(request, last_host, now, self.rng.getrandbits(64))
        if deliver is not None:
            deliver(answer)
        if chooser is not None and answer.host is not None:
            self._record(chooser, request, answer.host, answer.outcome, last_host, now)
        for observer in self.observers:
            observer.picked(request, answer)
        return answer

    def _record(
        self,
        chooser: Chooser,
        request: Request,
        host: str,
        outcome: str,
        last_host: LastHost | None,
        now: float,
    ) -> None:
        row = self.hosts.by_name[host].row
        if outcome == "best":
            chooser.program.chosen(row)
        self.pending.add(row, request.uid, now)
        if request.uid != NOBODY:
            since = last_host.since if last_host and outcome == "sticky" else now
            before = last_host.host if last_host else None
            is_news = host != before or bool(chooser.rule.sticky)
            self.set_last_host(request.alias, request.uid, LastHost(host, since, now, before, is_news))

    def _take_back(self, request: Request, last_host: LastHost | None) -> LastHost | None:
        """Restores the last host after a failed login.

        The pick stays pending: a dead host sends no report to settle it, and so grows less attractive.
        """
        if last_host is not None and last_host.host in request.failed and last_host.before != last_host.host:
            long_ago = last_host.since - self.rules.aliases[request.alias].sticky * 2
            last_host = (
                LastHost(last_host.before, long_ago, long_ago, last_host.before) if last_host.before else None
            )
            self.set_last_host(request.alias, request.uid, last_host)
        return last_host

    def set_last_host(self, alias: str, uid: int, last_host: LastHost | None) -> None:
        displaced = None
        if last_host is None:
            self.last_hosts.remove(alias, uid)
        else:
            displaced = self.last_hosts.put(alias, uid, last_host)
        for observer in self.observers:
            observer.last_host_changed(alias, uid, last_host)
            if displaced:
                observer.last_host_changed(*displaced, None)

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
