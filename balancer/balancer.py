"""Reports go in and picks come out. There is no socket, clock or disk here; callers give the time."""

from __future__ import annotations

import math
import random
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter

from msgspec import msgpack
from msgspec.structs import replace

from ballast.balancer.accounts import Accounts, stand_in_uid
from ballast.balancer.choice import Chooser
from ballast.balancer.history import History, with_session
from ballast.balancer.hosts import Hosts
from ballast.balancer.last_hosts import Key, LastHosts
from ballast.balancer.machines import Rivals
from ballast.balancer.misses import Misses
from ballast.balancer.model import (
    NOBODY,
    Account,
    Answer,
    Drain,
    EndedSession,
    Host,
    LastHost,
    Observer,
    Request,
)
from ballast.balancer.pending import Pending, Pick
from ballast.balancer.rates import derive_terms, has_rebooted, lists_sessions
from ballast.balancer.renaming import Renaming
from ballast.balancer.rules import AliasRule, Rules
from ballast.balancer.terms import Calendar, Terms, from_monday
from ballast.balancer.usage import Credit, Usage
from ballast.common.report import Report, ReportError
from ballast.policy.table import Table

_SESSION_ID = itemgetter(0)
_unpack_accounts = msgpack.Decoder(set[tuple[int, str, int]]).decode
_SESSIONS_UNSEEN = {"scan": "its agent has stopped reporting sessions"}


class Balancer:
    """Every change goes through a method here, which tells the observers."""

    def __init__(self, rules: Rules, rng: random.Random, calendar: Calendar = from_monday) -> None:
        self.rng = rng
        self.table = Table()
        self.accounts = Accounts()
        self.history = History(self.table)
        self.hosts = Hosts(self.table, self.history)
        self.pending = Pending(self.table, self.history)
        self.usage = Usage(self.table, self.history)
        self.misses = Misses(self.table)
        self.last_hosts = LastHosts(self.history.user_rows)
        self.choosers: dict[str, Chooser] = {}
        self.observers: list[Observer] = []
        self.leader_count = 0  # how many of the best hosts each answer lists
        # Servers that share one history replace these, to agree on who counts each session.
        self.on_session_end: Callable[[EndedSession], None] = self.count_session
        self.on_credit: Callable[[Credit], None] = self.count_credit
        # The server sets these: why it may lack reports that another has, and a check of a report's key.
        self.cut_off: Callable[[], str | None] = lambda: None
        self.vet: Callable[[Report], None] = lambda _: None
        self._renaming = Renaming(self.hosts, self.observers, self.forget_host, self.set_drain_by_name)
        self._terms = Terms(self.table, self.hosts, self.history, self.pending, self.misses, calendar)
        self._rivals = Rivals()
        self.rules = rules
        self.configure(rules)

    def configure(self, rules: Rules) -> None:
        earlier, self.rules = self.rules, rules
        self.history.user_rows.limit = rules.max_users
        self.hosts.configure(rules)
        self.choosers = {alias: self.new_chooser(alias) for alias in rules.aliases}
        self.drop_unused_columns()
        if rules.use_fqdn != earlier.use_fqdn:
            self.follow_use_fqdn()

    def follow_use_fqdn(self) -> None:
        for host in self._renaming.follow_use_fqdn():
            self.edit_host(host, self.hosts.as_report(host), host.numbers, host.texts, host.arrived)

    def new_chooser(self, alias: str, rule: AliasRule | None = None) -> Chooser:
        """A chooser in step with the alias's own, under its rule or another."""
        rule = rule or self.rules.aliases[alias]
        members = self.hosts.members[alias] if alias in self.hosts.members else self.hosts.rows_in(rule.pools)
        chooser = Chooser(rule, members, self.hosts, self._terms)
        if alias in self.choosers:
            chooser.program.inherit_turns(self.choosers[alias].program)
        return chooser

    def drop_unused_columns(self) -> None:
        self.table.keep_columns({term for rule in self.rules.aliases.values() for term in rule.policy.terms})

    def warnings(self, now: float) -> list[str]:
        return list(self._rivals.warnings(now - self.rules.host_timeout))

    # Reports

    def take_report(self, report: Report, now: float) -> Host:
        """Takes a checked report that arrived at `now`, or raises ReportError and changes no host."""
        self.vet(report)
        name, timeout = self.hosts.name_for(report.host), self.rules.host_timeout
        before = self.hosts.by_name.get(name)
        if before is not None and self._is_older(report, before, now):
            raise ReportError("outdated", "a later report of this host is already here")
        is_rival = before is not None and self._rivals.is_rival(report, before, now, timeout)
        is_current = before is not None and not self.hosts.is_silent(before, now)
        host = self.hosts.by_name[name] if is_current else self._renaming.admit(report, name, now)
        before = host if host.texts else None

        ended = self._rivals.close(name, now - timeout)
        rebooted = before is not None and has_rebooted(report, before)
        if rebooted:
            sessions = self.hosts.replace_sessions(host, [])[0]
            ended += self._rivals.displace(host, report, sessions, now) if is_rival else sessions
        if is_rival:
            self.usage.forget(host)
        if before is not None and self._has_lost_sight(report, before):
            report = replace(report, faults=_SESSIONS_UNSEEN)
        numbers, texts = derive_terms(report, name, None if is_rival else before)
        begun = self._take_sessions(host, report, ended)
        for credit in self.usage.take(host, report, ended, rebooted and not is_rival):
            self.on_credit(credit)
        numbers.update(self.settle_picks(host, begun, now, lists_sessions(report)))
        if (accounts := msgpack.encode(report.accounts)) != host.accounts:
            self._learn_accounts(report, host.accounts)
            host.accounts = accounts
        self._renaming.heard(host, now)
        self.hosts.update(host, report, numbers, texts, now)
        for observer in self.observers:
            observer.reported(host, report)
        self._catch_up()
        return host

    def _catch_up(self) -> None:
        """Evaluates what has changed now, so that the next pick need not."""
        for chooser in self.choosers.values():
            chooser.program.catch_up()

    def _is_older(self, report: Report, before: Host, now: float) -> bool:
        # The timeout lets in a machine that was restored from a snapshot, with the same boot and less uptime.
        recent = now - before.arrived <= self.rules.host_timeout
        return recent and bool(report.boot) and report.boot == before.boot and report.uptime < before.uptime

    def _has_lost_sight(self, report: Report, before: Host) -> bool:
        """An agent of 3.0 reports no faults. When its scan sticks, it just leaves the sessions out."""
        if report.sessions is not None or report.faults or report.machine or not self.rules.expects_sessions:
            return False
        return (
            bool(report.boot)
            and report.boot == before.boot
            and (before.sessions_known or bool(before.faults))
        )

    def _take_sessions(self, host: Host, report: Report, ended: list[EndedSession]) -> list[int]:
        """Adds the sessions that end to `ended`, and counts them all. Returns the uid of each that began."""
        begun: list[int] = []
        if report.sessions is not None or not report.faults:  # or else the last known ones stand
            if report.sessions:
                report.sessions.sort(key=_SESSION_ID)
            gone, begun = self.hosts.replace_sessions(host, report.sessions or [])
            # Sessions that are merely out of sight have not ended, and 2.5 agents number them otherwise.
            if report.sessions is not None and bool(report.boot) == bool(host.boot):
                ended += gone
        for session in ended:
            self.on_session_end(session)
            for observer in self.observers:
                observer.session_ended(session)
        return begun

    def settle_picks(
        self, host: Host, begun: list[int], now: float, sessions_known: bool = True
    ) -> Mapping[str, float]:
        """Sessions of these uids have begun on the host. Returns its pending terms."""
        if begun:
            self.misses.sessions_began(host.row, begun, now)
        for pick in self.pending.settle(host.row, begun, now - self.rules.pending_grace):
            if sessions_known and pick.expects_login and pick.uid != NOBODY and pick.uid not in begun:
                self.misses.add(host.row, pick.uid, pick.when, now, pick.uid in self.history.user_rows)
        self.misses.expire(now)
        return self.pending.terms(host.row)

    def _learn_accounts(self, report: Report, earlier: bytes) -> None:
        known = _unpack_accounts(earlier)
        for uid, name, gid in report.accounts:
            if (uid, name, gid) not in known:
                self.learn_account(Account(name, uid, gid))

    def learn_account(self, account: Account) -> None:
        if self.accounts.put(account.name, account, from_directory=False):
            for observer in self.observers:
                observer.account_learned(account)

    def restore_host(
        self, name: str, at_peak: list[Sequence[int]], former_names: Sequence[str], same_as: Sequence[str]
    ) -> Host:
        """Makes a host that `edit_host` then completes. Its sessions go on from these peaks."""
        host = self.hosts.add(name)
        self.hosts.replace_sessions(host, at_peak)
        self.hosts.add_former_names(host, former_names)
        for other in same_as:
            if other in self.hosts.by_name:
                self.hosts.link(self.hosts.by_name[other], host)
        return host

    def edit_host(
        self,
        host: Host | str,
        report: Report,
        numbers: dict[str, float],
        texts: dict[str, str],
        arrived: float,
    ) -> Host:
        """Sets a host's state by other means than its report. A name makes a new host."""
        host = self.hosts.add(host) if isinstance(host, str) else host
        self.hosts.replace_sessions(host, sorted(report.sessions or [], key=_SESSION_ID))
        self.hosts.update(host, report, {**numbers, **self.pending.terms(host.row)}, texts, arrived)
        for observer in self.observers:
            observer.host_edited(host, report)
        return host

    def forget_host(self, name: str) -> None:
        host = self.hosts.by_name[name]
        self.pending.settle(host.row, [], math.inf)
        self.misses.forget_host(host.row)
        self.usage.forget(host)
        self._rivals.close(name, math.inf)
        self.hosts.remove(host)
        for observer in self.observers:
            observer.host_forgotten(name)

    # Picks

    def pick(self, request: Request, now: float, deliver: Callable[[Answer], None] | None = None) -> Answer:
        """`deliver` gets the answer before the bookkeeping, so that the login need not wait for that."""
        chooser = self.choosers.get(request.alias)
        self.end_drains(now)
        last_host = None
        if chooser is None:
            answer = Answer(None, "no_policy", "the server has no policy for this alias")
        else:
            if request.remember and (request.failed or request.reached):
                last_host = self._take_back(request, self.last_host_for(request), now)
            elif request.last or chooser.prefers_hosts:
                last_host = self.last_host_for(request)
            answer = self.decide(chooser, request, last_host, now, self.rng.getrandbits(64))
        if deliver is not None:
            deliver(answer)
        if chooser is not None and not request.gives_up and self.leader_count:
            answer.leaders = chooser.leaders(request, answer, now, self.leader_count)
        if chooser is not None and answer.host is not None:
            self._record(chooser, request, answer.host, answer.outcome, now)
        for observer in self.observers:
            observer.picked(request, answer)
        if deliver is not None:
            self._catch_up()
        return answer

    def decide(
        self, chooser: Chooser, request: Request, last_host: LastHost | None, now: float, seed: int
    ) -> Answer:
        """What a pick would answer. It changes nothing."""
        answer = chooser.decide(request, last_host, now, seed)
        if answer.outcome == "cannot_answer":
            if cause := self.cut_off():
                answer.notice += f"; {cause}"
            elif self.rules.silence_refuses:
                answer.outcome, answer.notice = "no_host", f"{answer.notice}; silence_refuses is set"
        return answer

    def last_host_for(self, request: Request) -> LastHost | None:
        own = self.last_hosts.get(request.alias, request.uid)
        if not request.name:
            return own
        # The user's last login may have come before we knew the account.
        unknown = self.last_hosts.get(request.alias, stand_in_uid(request.name))
        return unknown if unknown and not (own and own.asked >= unknown.asked) else own

    def add_pending(self, host: Host, pick: Pick) -> None:
        self.pending.add(host.row, pick)

    def _record(self, chooser: Chooser, request: Request, host: str, outcome: str, now: float) -> None:
        chosen = self.hosts.by_name[host]
        if outcome in ("best", "degraded"):
            chooser.program.chosen(chosen.row)
        self.add_pending(chosen, Pick.of(request, now))
        if request.uid != NOBODY and request.remember:
            last_host = self.last_host_for(request)
            since = last_host.since if last_host and outcome == "sticky" else now
            before = last_host.host if last_host else None
            is_news = host != before or bool(chooser.rule.sticky)
            self.set_last_host(request.alias, request.uid, LastHost(host, since, now, before, is_news))

    def _take_back(self, request: Request, last_host: LastHost | None, now: float) -> LastHost | None:
        """Restores the last host after a failed login, or sets the one that the login reached after all.

        The pick stays pending: a dead host sends no report to settle it, and so grows less attractive.
        """
        found = self.hosts.find(request.reached) if request.reached else []
        if len(found) == 1 and request.uid != NOBODY:
            last_host = LastHost(found[0].name, now, now, last_host.before if last_host else None)
        elif (
            last_host is not None and last_host.host in request.failed and last_host.before != last_host.host
        ):
            before, long_ago = (
                last_host.before,
                last_host.since - self.rules.aliases[request.alias].sticky * 2,
            )
            last_host = LastHost(before, long_ago, long_ago, before) if before else None
        else:
            return last_host
        self.set_last_host(request.alias, request.uid, last_host)
        return last_host

    # Users and drains

    def set_last_host(self, alias: str, uid: int, last_host: LastHost | None) -> Key | None:
        """Returns the entry that had to make room, if one did."""
        displaced = None
        if last_host is None:
            self.last_hosts.remove(alias, uid)
        else:
            displaced = self.last_hosts.put(alias, uid, last_host)
        for observer in self.observers:
            observer.last_host_changed(alias, uid, last_host)
            if displaced:
                observer.last_host_changed(*displaced, None)
        return displaced

    def count_session(self, session: EndedSession) -> None:
        self.set_user(session.uid, with_session(self.history.totals(session.uid), session.figures))

    def count_credit(self, credit: Credit) -> None:
        self.set_user(credit.session.uid, credit.added_to(self.history.totals(credit.session.uid)))

    def set_user(self, uid: int, totals: Sequence[float] | None) -> bool:
        """Replaces or forgets a user's history. False if max_users leaves no room."""
        if not self.history.set_totals(uid, totals):
            return False
        for observer in self.observers:
            observer.user_changed(uid, totals)
        return True

    def set_drain(self, host: str, drain: Drain | None) -> None:
        """Ending a drain ends it under the machine's other names too."""
        self.set_drain_by_name(host, drain)
        for other in self.hosts.other_names(host) if drain is None else ():
            if other in self.hosts.drains:
                self.set_drain_by_name(other, None)

    def set_drain_by_name(self, host: str, drain: Drain | None) -> None:
        self.hosts.set_drain(host, drain)
        for observer in self.observers:
            observer.drain_changed(host, drain)

    def end_drains(self, now: float) -> None:
        for host in self.hosts.ended_drains(now):
            self.set_drain_by_name(host, None)
