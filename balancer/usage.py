"""Each user's use of each host, and what their detached work adds to their history."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from operator import add, sub

from msgspec import msgpack

from ballast.balancer.history import UNTRACKED, History, with_session
from ballast.balancer.model import EndedSession, Host
from ballast.balancer.rates import JIFFIES
from ballast.common.report import PAGE_BYTES, Report
from ballast.policy.table import Table

Figures = Sequence[int]


@dataclass(slots=True)
class UserUse:
    """One user on one host. `cpus` and `memory` are None where nothing measured them."""

    sessions: int = 0
    detached: int = 0  # processes
    cpus: float | None = None
    memory: int | None = None  # bytes
    # False if the agent reports sessions alone. `cpus` is then their average since they began.
    whole: bool = False


@dataclass(slots=True)
class Credit:
    """An ended session has grown by its user's detached work."""

    session: EndedSession  # with its figures as they now stand, that work included
    counted: Figures | None  # its figures as history has them; None if history lacks the session

    def added_to(self, totals: Sequence[float] | None) -> Sequence[float] | None:
        """The user's totals afterwards. A user who has been purged since the session was counted stays so."""
        if self.counted is None:
            return with_session(totals, self.session.figures)
        gains = [max(0, gain) for gain in map(sub, self.session.figures, self.counted)]
        return totals and list(map(add, totals, [*gains, 0]))


@dataclass(slots=True)
class _Known:
    """What a host's last report with usage said."""

    uptime: int = 0
    credits: list[Sequence[int]] = field(default_factory=list)
    usage: bytes = b""  # packed, since it is seldom read and would take ten times the room


class Usage:
    def __init__(self, table: Table, history: History) -> None:
        self._table = table
        self._user_rows = history.user_rows
        self._known: dict[int, _Known] = {}  # by the host's row

    def take(
        self, host: Host, report: Report, ended: Iterable[EndedSession] = (), rebooted: bool = False
    ) -> list[Credit]:
        """What this report adds to history, beyond the sessions that `ended` with it.

        An agent lists a credited session in every report from the one in which it ends, with figures that only
        grow. So the gain is the difference from the last report, however many were lost in between. A session
        that was first listed before that report, yet is not in it, may have been counted and adds nothing.
        """
        known = _Known() if rebooted else self._known.get(host.row)
        if report.usage is None:
            if known is not None:
                self._known[host.row] = _Known(known.uptime, known.credits)
            return []
        latest = self._known[host.row] = _Known(
            int(report.uptime), report.credits, msgpack.encode(report.usage)
        )
        if known is None or report.credits == known.credits:
            return []
        listed = {row[0]: row[2:-1] for row in known.credits}
        just_ended = {session.id: session.figures for session in ended if session.boot == report.boot}
        credits, latest.credits = [], []
        for row in report.credits:
            number, uid, figures, since = row[0], row[1], row[2:-1], row[-1]
            counted = listed.get(number) or just_ended.get(number)
            if figures == counted or (counted is None and since < known.uptime):
                latest.credits.append(row)
                continue
            figures = tuple(map(max, figures, counted or figures))  # a run by hand can be ahead of the agent
            latest.credits.append((number, uid, *figures, since))
            credits.append(Credit(EndedSession(host.name, report.boot, number, uid, figures), counted))
        return credits

    def forget(self, host: Host) -> None:
        self._known.pop(host.row, None)

    def on_host(self, host: Host) -> dict[int, UserUse]:
        """By uid, everyone who has a session or detached work there."""
        users = {uid: UserUse(detached=processes) for uid, processes in host.detached.items()}
        for _, user_row, cpu, _, ram, time, *_ in self._table.sessions(host.row):
            if user_row != UNTRACKED:
                use = users.setdefault(self._user_rows.uids[user_row], UserUse())
                use.sessions += 1
                use.cpus = (use.cpus or 0) + cpu / JIFFIES / max(time, 1)
                use.memory = (use.memory or 0) + ram * PAGE_BYTES
        if (known := self._known.get(host.row)) and known.usage:
            for uid, _, millicpus, memory in msgpack.decode(known.usage):
                if uid in users:
                    users[uid].cpus, users[uid].memory, users[uid].whole = millicpus / 1000, memory, True
        return users
