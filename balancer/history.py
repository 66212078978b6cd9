"""What each user's ended sessions add up to. The table holds the averages and ranks that follow from it."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterator, Sequence
from operator import add

from ballast.common.report import SESSION_FIGURES
from ballast.policy.catalogue import USER_COLUMNS, USER_FIGURES
from ballast.policy.table import Table

WIDTH = len(USER_FIGURES)  # a user's totals: one for each of SESSION_FIGURES, then the count of sessions
UNTRACKED = 0  # the table's user for every uid without a place of its own; it never has history
_TIME = SESSION_FIGURES.index("time")
_NONE = (0.0,) * WIDTH


class _UserRows(dict[int, int]):
    """uid -> user in the table. Indexing gives a new uid a place, while there is room."""

    def __init__(self, table: Table, totals: array[float]) -> None:
        self.table, self.totals, self.limit = table, totals, 0
        self.uids = array("q")
        self.add(-1)

    def add(self, uid: int) -> int:
        self.uids.append(uid)
        self.totals.extend(_NONE)
        return self.table.add_user()

    def __missing__(self, uid: int) -> int:
        if len(self) >= self.limit:
            return UNTRACKED
        self[uid] = self.add(uid)
        return self[uid]


class History:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._totals = array("d")
        self.user_rows = _UserRows(table, self._totals)
        self.users = 0  # who have ended a session

    def is_full(self) -> bool:
        return len(self.user_rows) >= self.user_rows.limit

    def totals(self, uid: int) -> Sequence[float] | None:
        first = self.user_rows.get(uid, UNTRACKED) * WIDTH
        return self._totals[first : first + WIDTH] if self._totals[first + WIDTH - 1] else None

    def uids(self) -> Iterator[int]:
        """The users with history, in order."""
        return (uid for uid in sorted(self.user_rows) if self._totals[(self.user_rows[uid] + 1) * WIDTH - 1])

    def set_totals(self, uid: int, totals: Sequence[float] | None) -> bool:
        """False if there is no room for another user."""
        user_row = self.user_rows[uid]
        if user_row == UNTRACKED:
            return False
        first, sessions = user_row * WIDTH, totals[-1] if totals else 0
        self.users += bool(sessions) - bool(self._totals[first + WIDTH - 1])
        self._totals[first : first + WIDTH] = array("d", totals if totals and sessions else _NONE)
        if totals and sessions:
            self._table.set_user(user_row, [total / sessions for total in totals[:-1]] + [sessions])
        else:
            self._table.set_user(user_row, [math.nan] * WIDTH)
        return True

    def figure(self, uid: int, name: str) -> float | None:
        """One of USER_COLUMNS, such as "cpu" or "cpu_rank"."""
        value = self._table.user_column(USER_COLUMNS.index(name))[self.user_rows.get(uid, UNTRACKED)]
        return None if math.isnan(value) else value


def with_session(totals: Sequence[float] | None, figures: Sequence[float]) -> list[float]:
    """The totals after one more session."""
    added = [*figures, 1.0]
    added[_TIME] = max(added[_TIME], 1)  # policies divide by a user's average time
    return list(map(add, totals or _NONE, added))
