"""The values of the terms that depend on the request. None is for a term with no value."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ballast.balancer.history import UNTRACKED, History
from ballast.balancer.hosts import Hosts
from ballast.balancer.misses import Misses
from ballast.balancer.model import Request
from ballast.balancer.pending import Pending
from ballast.policy.catalogue import USER_COLUMNS
from ballast.policy.table import Table

Reader = Callable[[Request], object]
Calendar = Callable[[float], tuple[int, int]]  # the time -> its hour, and its weekday from 0 for Sunday

ACCOUNT_TERMS = frozenset(("user_name", "user_groups"))  # for these, a uid must be looked up
_NO_ROWS: Mapping[int, float] = {}


def from_monday(now: float) -> tuple[int, int]:
    """The calendar of a clock that starts at midnight on a Monday."""
    return int(now // 3600 % 24), int((now // 86_400 + 1) % 7)


@dataclass(frozen=True)
class Terms:
    table: Table
    hosts: Hosts
    history: History
    pending: Pending
    misses: Misses
    calendar: Calendar

    def reader(self, name: str, members: bytearray) -> Reader:
        if name.startswith("arg"):
            position = int(name[3:])
            return lambda request: request.args[position] if position < len(request.args) else None
        readers: dict[str, Reader] = {
            "client_ip": lambda request: request.client_ip,
            "hour": lambda request: self.calendar(request.now)[0],
            "weekday": lambda request: self.calendar(request.now)[1],
            "users": lambda _: self.history.users or None,
            "user_uid": lambda request: request.uid,
            "user_gid": lambda request: request.gid,
            "user_name": lambda request: request.name or None,
            "user_groups": lambda request: request.groups,
            "user_host_sessions": lambda request: self._sessions(request.uid),
            "user_host_detached": lambda request: self.hosts.detached.get(request.uid, _NO_ROWS),
            "user_host_pending": lambda request: self.pending.of_user(request.uid),
            "user_host_misses": lambda request: self.misses.of_user(request.uid),
            "user_among_missers": lambda request: self.misses.counted_for(request.uid),
            "user_pool_sessions": lambda request: self._total(
                self._sessions(request.uid), members, request.now
            ),
            "user_pool_pending": lambda request: self._total(
                self.pending.of_user(request.uid), members, request.now
            ),
        }
        if name in readers:
            return readers[name]
        column = self.table.user_column(USER_COLUMNS.index(name.removeprefix("user_")))
        user_rows = self.history.user_rows
        return lambda request: (
            value if (value := column[user_rows.get(request.uid, UNTRACKED)]) == value else None
        )

    def _sessions(self, uid: int) -> Mapping[int, float]:
        user_row = self.history.user_rows.get(uid)
        return _NO_ROWS if user_row is None else self.table.sessions_by_row(user_row)

    def _total(self, by_row: Mapping[int, float], members: bytearray, now: float) -> float:
        """Silent hosts are left out, so that sessions which died with a host do not hold a user at a cap."""
        hosts = self.hosts
        return sum(
            number
            for row, number in by_row.items()
            if members[row] and not hosts.is_silent(hosts.by_row[row], now)
        )
