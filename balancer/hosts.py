"""The hosts: their reports, their rows in the table, and which of them may take logins."""

from __future__ import annotations

import math
from bisect import bisect_left, insort
from collections.abc import Sequence
from itertools import compress, count
from typing import Any, cast

from ballast.balancer.history import UNTRACKED, History
from ballast.balancer.machines import MAX_NAMES, NameLinks
from ballast.balancer.model import Drain, EndedSession, Host
from ballast.balancer.names import NameIndex, forms_of
from ballast.balancer.rates import hook_failed, lists_sessions
from ballast.balancer.rules import Rules
from ballast.common.errors import BallastError, did_you_mean
from ballast.common.names import is_address
from ballast.common.order import natural_key
from ballast.common.report import AGENT_STOPPED, PASSING_OUT, Report, ReportError
from ballast.policy.table import Table


def _order(host: Host) -> tuple[Any, str]:
    return natural_key(host.name), host.name


class Hosts:
    def __init__(self, table: Table, history: History) -> None:
        self._table = table
        self._history = history
        self._rules = Rules()
        self._free_rows: list[int] = []
        self._drains_end = math.inf  # the soonest that a timed drain can end
        self._index = NameIndex()
        self.by_name: dict[str, Host] = {}
        self.in_order: list[Host] = []  # as people count
        self.by_row: dict[int, Host] = {}
        self.links = NameLinks(self.by_name)
        self.drains: dict[str, Drain] = {}
        self.degraded: set[int] = set()  # rows
        self.members: dict[str, bytearray] = {}  # alias -> 1 for each row in its pools
        self.version = 0  # rises whenever `members` or `degraded` changes
        self.detached: dict[int, dict[int, float]] = {}  # uid -> row -> processes

    def configure(self, rules: Rules) -> None:
        earlier, self._rules = self._rules, rules
        kept = {earlier.aliases[alias].pools: members for alias, members in self.members.items()}
        self.members = {
            alias: kept[rule.pools] if rule.pools in kept else self.rows_in(rule.pools)
            for alias, rule in rules.aliases.items()
        }
        self.version += 1
        if rules.host_timeout != earlier.host_timeout:
            for host in self.by_name.values():
                self._mark(host)

    def rows_in(self, pools: frozenset[str]) -> bytearray:
        members = bytearray(self._table.rows)
        for host in self.by_name.values():
            members[host.row] = not pools.isdisjoint(host.pools)
        return members

    def name_for(self, reported: str) -> str:
        return reported if self._rules.use_fqdn or is_address(reported) else reported.partition(".")[0]

    def find(self, name: str) -> list[Host]:
        """The host of exactly this name, or else each that the name could mean."""
        if name in self.by_name:
            return [self.by_name[name]]
        return [self.by_name[match] for match in self._index.find(self.name_for(name))]

    def namesakes(self, name: str, addresses: Sequence[str]) -> list[Host]:
        """Hosts whose names or addresses are like this name, or that are named by one of these addresses."""
        names = [*self._index.find(name)[:MAX_NAMES], *addresses]
        return [self.by_name[each] for each in names if each in self.by_name]

    def resolve(self, name: str) -> str:
        """The host that an administrator means. It may be one that is drained and has since been forgotten."""
        wanted = forms_of(self.name_for(name))[0]
        gone = (host for host in self.drains if host not in self.by_name and wanted in forms_of(host))
        matches = sorted({*self._index.find(wanted), *(host for host in gone if not self.find(host))})
        if (name in matches and len(forms_of(name)) > 1) or (name in self.by_name and is_address(name)):
            return name
        if name.endswith(".") and name[:-1] in matches:  # the way to name n1 exactly, beside n1.example.org
            return name[:-1]
        if len(matches) == 1:
            return matches[0]
        if matches:
            exact = [match if "." in match else match + "." for match in matches[:10]]
            raise BallastError(f'"{name}" could be several hosts', "name one of: " + ", ".join(exact))
        position = bisect_left(self.in_order, (natural_key(name), name), key=_order)
        near = [
            host.name for host in self.in_order[max(position - 25, 0) : position + 25]
        ]  # guessing is slow
        raise BallastError(
            f'no host "{name}" has reported', did_you_mean(name, near, "see: ballastctl status")
        )

    def add(self, name: str) -> Host:
        if len(self.by_name) >= self._rules.max_hosts:
            hint = "raise max_hosts, or forget retired hosts with: ballastctl forget HOST"
            raise ReportError("limit", f"the server already holds {len(self.by_name)} hosts", hint)
        row = self._free_rows.pop() if self._free_rows else self._table.add_host()
        for members in self.members.values():
            members.extend(bytes(self._table.rows - len(members)))
        host = self.by_name[name] = self.by_row[row] = Host(name, row)
        self._index.enter(name)
        insort(self.in_order, host, key=_order)
        self.version += 1
        return host

    def remove(self, host: Host) -> None:
        self._table.set_sessions(host.row, [], {})
        self._table.set_host(host.row, {}, {})
        self._table.until[host.row] = -math.inf
        self._set_pools(host, [])
        self._set_detached(host, {})
        self.degraded.discard(host.row)
        self._give_up_name(host)
        del self.by_row[host.row]
        self._free_rows.append(host.row)

    def rename(self, host: Host, name: str) -> None:
        old = host.name
        self._give_up_name(host)
        host.name, self.by_name[name] = name, host
        insort(self.in_order, host, key=_order)
        host.texts = {**host.texts, "host": name}
        self._table.set_host(host.row, host.numbers, host.texts)
        self.links.enter(host)
        self.add_former_names(host, [old])
        self._mark(host)

    def add_former_names(self, host: Host, names: Sequence[str]) -> None:
        every = dict.fromkeys([*host.former_names, *names])
        host.former_names = [name for name in every if name != host.name][-MAX_NAMES:]
        self._index.enter(host.name, [*host.former_names, *host.addresses])

    def _give_up_name(self, host: Host) -> None:
        self.unlink(host.name, self.links.linked(host.name))
        self.links.leave(host)
        self._index.leave(host.name)
        del self.by_name[host.name], self.in_order[bisect_left(self.in_order, _order(host), key=_order)]

    def link(self, old: Host, new: Host) -> None:
        self.links.link(old.name, new.name)
        self._mark(old)

    def unlink(self, name: str, others: Sequence[str]) -> None:
        self.links.unlink(name, others)
        for each in (name, *others):
            self._mark(self.by_name[each])

    def replace_sessions(self, host: Host, rows: list[Sequence[int]]) -> tuple[list[EndedSession], list[int]]:
        """Returns the sessions that ended, and the uid of each that began."""
        gone, begun = self._table.set_sessions(host.row, rows, self._history.user_rows)
        return self._at_peak(host, gone), begun

    def open_sessions(self, host: Host) -> list[EndedSession]:
        """The host's sessions as they would count if they ended now."""
        return self._at_peak(host, self._table.sessions(host.row))

    def _at_peak(self, host: Host, rows: list[list[int]]) -> list[EndedSession]:
        uids = self._history.user_rows.uids
        return [
            EndedSession(host.name, host.boot, session, uids[user], [cpu, mem, ram, *others])
            for session, user, cpu, _, _, *others, mem, ram in rows
            if user != UNTRACKED
        ]

    def as_report(self, host: Host) -> Report:
        """A report that says what we hold of the host, apart from its terms."""
        uids = self._history.user_rows.uids
        report = Report(host.texts["fqdn"], host.pools, host.time, host.boot, host.uptime)
        report.devices, report.addresses, report.out = host.devices, host.addresses, host.out
        report.machine, report.faults, report.hooked = host.machine, host.faults, list(host.hooked)
        report.detached, report.key = list(host.detached.items()), host.key
        report.sessions = [
            [session, max(uids[user], 0), *figures]
            for session, user, *figures, _, _ in self._table.sessions(host.row)
        ]
        return report

    def update(
        self, host: Host, report: Report, numbers: dict[str, float], texts: dict[str, str], arrived: float
    ) -> None:
        if report.boot != host.boot or report.machine != host.machine:
            self.links.leave(host)
            host.boot, host.machine = report.boot, report.machine
            self.links.enter(host)
        host.arrived, host.time, host.uptime = arrived, report.time, report.uptime
        host.numbers, host.texts, host.devices = numbers, texts, report.devices
        host.sessions_known, host.key = lists_sessions(report), report.key
        if report.addresses != host.addresses:
            host.addresses = report.addresses
            self._index.enter(host.name, [*host.former_names, *host.addresses])
        if report.out != AGENT_STOPPED:  # which means only that nobody is watching
            host.out = report.out
        if report.faults or host.faults:
            self._set_faults(host, report)
        else:
            host.hooked = report.hooked
        if report.pools != host.pools:
            self._set_pools(host, report.pools)
        # With no sessions in sight, neither is any other process.
        if (report.detached or host.detached) and not (report.faults and report.sessions is None):
            self._set_detached(host, dict(cast("list[tuple[int, int]]", report.detached)))
        self._table.set_host(host.row, numbers, texts)
        self._mark(host)

    def _set_faults(self, host: Host, report: Report) -> None:
        host.hooked = [*{*host.hooked, *report.hooked}] if hook_failed(report) else report.hooked
        if bool(report.faults) != bool(host.faults):
            self.degraded ^= {host.row}
            self.version += 1
        host.faults = report.faults

    def _set_pools(self, host: Host, pools: list[str]) -> None:
        host.pools = pools
        self.version += 1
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

    def _mark(self, host: Host) -> None:
        """Tells the table until when this host is a candidate."""
        barred = host.out or (self.drains and self.drain_of(host.name))
        self._table.until[host.row] = -math.inf if barred else host.arrived + self._rules.host_timeout

    def other_names(self, name: str) -> list[str]:
        """Names under which this host's machine may be drained: by another server, or before it was forgotten."""
        if (host := self.by_name.get(name)) is None:
            return []
        forms = (host.texts.get("fqdn", name), *forms_of(name), *host.former_names)
        return [*self.links.linked(name), *(form for form in forms if form not in self.by_name)]

    def drain_of(self, name: str) -> Drain | None:
        """The host's own drain, or that of another name which seems to be the same machine's."""
        for each in (name, *self.other_names(name)):
            if each in self.drains:
                return self.drains[each]
        return None

    def set_drain(self, name: str, drain: Drain | None) -> None:
        if drain is None:
            self.drains.pop(name, None)
        else:
            self.drains[name] = drain
            self._drains_end = min(self._drains_end, math.inf if drain.until is None else drain.until)
        for host in [*self.find(name), *map(self.by_name.__getitem__, self.links.linked(name))]:
            self._mark(host)

    def ended_drains(self, now: float) -> list[str]:
        if now < self._drains_end:
            return []
        ends = {name: drain.until for name, drain in self.drains.items() if drain.until is not None}
        self._drains_end = min((end for end in ends.values() if end > now), default=math.inf)
        return [name for name, end in ends.items() if end <= now]

    def barred_rows(self, now: float) -> list[int]:
        """The hosts that are drained or out."""
        marked = compress(count(), map((-math.inf).__eq__, self._table.until[: self._table.rows]))
        return [
            host.row
            for host in filter(None, map(self.by_row.get, marked))
            # Only such a reason lapses with silence. Asking every host's state would be slow in a drained pool.
            if not host.out.startswith(PASSING_OUT) or self.state(host, now)[0] != "stale"
        ]

    def is_silent(self, host: Host, now: float) -> bool:
        return now > host.arrived + self._rules.host_timeout

    def state(self, host: Host, now: float) -> tuple[str, str]:
        """One of "up", "degraded", "drained", "out" and "stale", and the reason."""
        drain = self.drain_of(host.name) if self.drains else None
        if drain is not None and (drain.until is None or now < drain.until):
            return "drained", drain.reason
        if host.out and not (host.out.startswith(PASSING_OUT) and self.is_silent(host, now)):
            return "out", host.out
        if self.is_silent(host, now):
            return "stale", f"no report for over {self._rules.host_timeout:g} s"
        if host.faults:
            return "degraded", "; ".join(f"{what}: {why}" for what, why in host.faults.items())
        return "up", ""
