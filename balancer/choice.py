"""One alias's answer to one request. Deciding changes nothing, so `explain` runs the very same code."""

from __future__ import annotations

from collections.abc import Callable
from itertools import compress, islice
from operator import attrgetter

from ballast.balancer.history import UNTRACKED, History
from ballast.balancer.hosts import Hosts
from ballast.balancer.last_hosts import sticks
from ballast.balancer.model import Answer, LastHost, Request
from ballast.balancer.rules import AliasRule
from ballast.policy.catalogue import USER_COLUMNS
from ballast.policy.program import Program
from ballast.policy.table import Table

_SHOWN_REASONS = 3
_HOSTS_LOOKED_AT = 200  # enough to explain an empty pool, without a slow pick on a huge one


class Chooser:
    def __init__(
        self, rule: AliasRule, members: bytearray, table: Table, hosts: Hosts, history: History
    ) -> None:
        self.rule = rule
        self.members = members
        self.program = Program(rule.policy.tree, table)
        self._table = table
        self._hosts = hosts
        self._history = history
        self._readers = [self.reader(name) for name in self.program.inputs]

    def reader(self, name: str) -> Callable[[Request], object]:
        """A function that gives this term's value for a request."""
        history, user_rows = self._history, self._history.user_rows
        if name.startswith("arg"):
            position = int(name[3:])
            return lambda request: request.args[position] if position < len(request.args) else 1.0
        if name in ("user_uid", "user_gid", "client_ip"):
            return attrgetter(name.removeprefix("user_"))
        if name == "users":
            return lambda _: history.users or 1
        if name == "user_host_sessions":
            return lambda request: (
                self._table.sessions_by_row(user_rows[request.uid]) if request.uid in user_rows else {}
            )
        if name == "user_host_detached":
            return lambda request: self._hosts.detached.get(request.uid, {})
        column = self._table.user_column(USER_COLUMNS.index(name.removeprefix("user_")))
        return lambda request: (
            value if (value := column[user_rows.get(request.uid, UNTRACKED)]) == value else 1.0
        )

    def begin(self, request: Request, seed: int) -> None:
        """After this, `program` gives each host's value for the request."""
        self.program.begin([read(request) for read in self._readers], seed)

    def decide(self, request: Request, last_host: LastHost | None, now: float, seed: int) -> Answer:
        self.begin(request, seed)
        notice = ""
        if last_host is not None and (
            request.last or (self.rule.sticky and sticks(last_host, self.rule.sticky, now))
        ):
            obstacle = self._obstacle(last_host.host, request, now)
            if not obstacle:
                return Answer(last_host.host, "last" if request.last else "sticky")
            if request.last:
                notice = f"your last host, {last_host.host}, {obstacle}"
        members = self.members
        if request.failed:
            members = members.copy()
            for name in request.failed:
                if name in self._hosts.by_name:
                    members[self._hosts.by_name[name].row] = 0
        row, failed_row = self.program.choose(members, now)
        if row < 0:
            return Answer(None, "no_host", self._why_none(request, now))
        host = self._hosts.by_row[row].name
        outcome = "last_resort" if failed_row >= 0 and not self.program.value(row) >= 0 else "best"
        return Answer(host, outcome, notice and f"{notice}; using {host}", failed_row)

    def _obstacle(self, name: str, request: Request, now: float) -> str:
        """What keeps this request from that host, as the end of a sentence."""
        host = self._hosts.by_name.get(name)
        if host is None or not self.members[host.row]:
            return "is no longer in the pool"
        state, reason = self._hosts.state(host, now)
        if state != "up":
            return ("is drained" if state == "drained" else "is down") + (f" ({reason})" if reason else "")
        if name in request.failed:
            return "is down (it does not answer)"
        return "is down (the policy rules it out)" if self.program.value(host.row) < 0 else ""

    def _why_none(self, request: Request, now: float) -> str:
        by_name, members = self._hosts.by_name, self.members
        drained = (name for name in self._hosts.drains if name in by_name and members[by_name[name].row])
        others = (self._hosts.by_row[row].name for row in compress(range(len(members)), members))
        groups: dict[str, list[str]] = {}
        for name in dict.fromkeys([*islice(drained, _HOSTS_LOOKED_AT), *islice(others, _HOSTS_LOOKED_AT)]):
            groups.setdefault(self._obstacle(name, request, now), []).append(name)
        reasons = [
            f"{names[0]} {obstacle}" if len(names) == 1 else f"{names[0]}, like others, {obstacle}"
            for obstacle, names in islice(groups.items(), _SHOWN_REASONS)
        ]
        return "; ".join(reasons) or "no host of this pool has reported"
