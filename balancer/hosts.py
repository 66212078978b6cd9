"""The hosts: their reports, their rows in the table, and which of them may take logins."""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Sequence
from typing import cast

from ballast.balancer.history import UNTRACKED, History
from ballast.balancer.model import Drain, EndedSession, Host
from ballast.balancer.rules import Rules
from ballast.common.errors import BallastError, did_you_mean
from ballast.common.names import is_address
from ballast.common.report import Report, ReportError
from ballast.policy.table import Table


class Hosts:
    def __init__(self, table: Table, history: History) -> None:
        self._table = table
        self._history = history
        self._rules = Rules()
        self._free_rows: list[int] = []
        self._drains_end = math.inf  # the soonest that a timed drain can end
        self.by_name: dict[str, Host] = {}
        self.by_row: dict[int, Host] = {}
        self.drains: dict[str, Drain] = {}
        self.members: dict[str, bytearray] = {}  # alias -> 1 for each row in its pools
        self.detached: dict[int, dict[int, float]] = {}  # uid -> row -> processes

    def configure(self, rules: Rules) -> None:
        self._rules = rules
        self.members = {alias: self.rows_in(rule.pools) for alias, rule in rules.aliases.items()}
        for host in self.by_name.values():
            self.mark(host)

    def rows_in(self, pools: frozenset[str]) -> bytearray:
        members = bytearray(self._table.rows)
        for host in self.by_name.values():
            members[host.row] = not pools.isdisjoint(host.pools)
        return members

    def name_for(self, reported: str) -> str:
        return reported if self._rules.use_fqdn or is_address(reported) else reported.partition(".")[0]

    def resolve(self, name: str) -> str:
        """The host that an administrator means: its name, or the first label of exactly one."""
        if name in self.by_name or name in self.drains:
            return name
        known = {*self.by_name, *self.drains}
        wanted = self.name_for(name).lower()
        matches = sorted(host for host in known if wanted in (host.lower(), host.partition(".")[0].lower()))
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise BallastError(f'"{name}" could be several hosts', "name one of: " + ", ".join(matches[:10]))
        ordered = sorted(known)
        position = bisect(ordered, name)
        near = ordered[max(position - 25, 0) : position + 25]  # guessing is slow
        raise BallastError(
            f'no host "{name}" has reported', did_you_mean(name, near, "see: ballastctl status")
        )

    def add(self, name: str) -> Host:
        if len(self.by_name) >= self._rules.max_hosts:
            hint = "raise max_hosts, or forget retired hosts with: ballastd --purge '^HOST:'"
            raise ReportError("limit", f"the server already holds {len(self.by_name)} hosts", hint)
        row = self._free_rows.pop() if self._free_rows else self._table.add_host()
        for members in self.members.values():
            members.extend(bytes(self._table.rows - len(members)))
        host = self.by_name[name] = self.by_row[row] = Host(name, row)
        return host

    def remove(self, host: Host) -> None:
        self._table.set_sessions(host.row, [], {})
        self._table.set_host(host.row, {}, {})
        self._table.until[host.row] = -math.inf
        self._set_pools(host, [])
        self._set_detached(host, {})
        del self.by_name[host.name], self.by_row[host.row]
        self._free_rows.append(host.row)

    def replace_sessions(self, host: Host, rows: list[Sequence[int]]) -> tuple[list[EndedSession], list[int]]:
        """Returns the sessions that ended, and the uid of each that began."""
        user_rows = self._history.user_rows
        gone, begun = self._table.set_sessions(host.row, rows, user_rows)
        ended = [
            EndedSession(host.name, host.boot, session, user_rows.uids[user], [cpu, mem, ram, *others])
            for session, user, cpu, _, _, *others, mem, ram in gone
            if user != UNTRACKED
        ]
        return ended, begun

    def update(
        self, host: Host, report: Report, numbers: dict[str, float], texts: dict[str, str], arrived: float
    ) -> None:
        host.arrived, host.time, host.boot, host.uptime = arrived, report.time, report.boot, report.uptime
        host.numbers, host.texts, host.devices = numbers, texts, report.devices
        host.addresses, host.out = report.addresses, report.out
        if report.pools != host.pools:
            self._set_pools(host, report.pools)
        if report.detached or host.detached:
            self._set_detached(host, dict(cast("list[tuple[int, int]]", report.detached)))
        self._table.set_host(host.row, numbers, texts)
        self.mark(host)

    def _set_pools(self, host: Host, pools: list[str]) -> None:
        host.pools = pools
        for alias, rule in self._rules.aliases.items():
            self.members[alias][host.row] = not rule.pools.isdisjoint(pools)

    def _set_detached(self, host: Host, detached: dict[int, int]) -> None:
        if detached == host.detached:
            return
        for uid in host.detached.keys() - detached.keys():
            del self.detached[uid][host.row]
            if not self.detached[uid]:
                del self.detached[uid]
        for uid, processes in detached.items() - host.detached.items():
            self.detached.setdefault(uid, {})[host.row] = processes
        host.detached = detached

    def mark(self, host: Host) -> None:
        """Tells the table until when this host is a candidate."""
        barred = host.out or host.name in self.drains
        self._table.until[host.row] = -math.inf if barred else host.arrived + self._rules.host_timeout

    def set_drain(self, name: str, drain: Drain | None) -> None:
        if drain is None:
            self.drains.pop(name, None)
        else:
            self.drains[name] = drain
            self._drains_end = min(self._drains_end, math.inf if drain.until is None else drain.until)
        if name in self.by_name:
            self.mark(self.by_name[name])

    def ended_drains(self, now: float) -> list[str]:
        if now < self._drains_end:
            return []
        ends = {name: drain.until for name, drain in self.drains.items() if drain.until is not None}
        self._drains_end = min((end for end in ends.values() if end > now), default=math.inf)
        return [name for name, end in ends.items() if end <= now]

    def state(self, host: Host, now: float) -> tuple[str, str]:
        """One of "up", "drained", "out" and "stale", and the reason."""
        drain = self.drains.get(host.name)
        if drain is not None and (drain.until is None or now < drain.until):
            return "drained", drain.reason
        if host.out:
            return "out", host.out
        if now > host.arrived + self._rules.host_timeout:
            return "stale", f"no report for over {self._rules.host_timeout:g} s"
        return "up", ""
