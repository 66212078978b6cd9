"""Picks that a host's reports do not yet reflect, so that a burst of logins does not all land on one host."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from ballast.balancer.history import UNTRACKED, History
from ballast.balancer.model import NOBODY, Request
from ballast.balancer.rates import JIFFIES
from ballast.common.report import PAGE_BYTES
from ballast.policy.catalogue import USER_COLUMNS
from ballast.policy.table import Table

# About 30 MB. Past it, a pick still counts, but only until its host's next report.
MAX_REMEMBERED = 150_000
# Likewise. A report settles all of its host's picks at once, and other picks wait for that.
MAX_ON_A_HOST = 1000
# One user's history is a guess, and an imported one can be wildly high. A user's picks stand for at most this share
# of a host's CPUs and memory, so that they cannot outweigh what the hosts measure.
LARGEST_SHARE = 0.25
KB_PER_PAGE = PAGE_BYTES // 1024

TERMS = ("pending", "pending_cpu", "pending_mem", "pending_ram", "pending_load")
_NONE = dict.fromkeys(TERMS, 0.0)
_NO_ROWS: Mapping[int, float] = {}


class Pick(NamedTuple):
    when: float
    uid: int
    expects_login: bool = True
    is_own: bool = True  # False if anyone could have asked in this user's name

    @classmethod
    def of(cls, request: Request, now: float) -> Pick:
        return cls(now, request.uid, request.expects_login and request.remember, request.remember)


class Pending:
    def __init__(self, table: Table, history: History) -> None:
        self._table = table
        self._user_rows = history.user_rows
        self._averages = [
            table.user_column(USER_COLUMNS.index(name)) for name in ("cpu", "mem", "ram", "time")
        ]
        self._picks: dict[int, list[Pick]] = {}  # by row, oldest first
        self._terms: dict[int, dict[str, float]] = {}
        self._by_user: dict[int, dict[int, float]] = {}  # uid -> row -> picks
        self._counted: dict[
            int, dict[int, int]
        ] = {}  # row -> uid with history -> picks in `_terms`, less one
        self._remembered = 0

    def of_user(self, uid: int) -> Mapping[int, float]:
        return self._by_user.get(uid, _NO_ROWS)

    def terms(self, row: int) -> Mapping[str, float]:
        return self._terms.get(row, _NONE)

    def add(self, row: int, pick: Pick) -> None:
        if self._remembered < MAX_REMEMBERED and len(self._picks.get(row, ())) < MAX_ON_A_HOST:
            self._remember(row, pick)
        self._table.update_host(row, self._count(row, pick.uid))

    def settle(self, row: int, begun: Iterable[int], cutoff: float) -> list[Pick]:
        """A report came, with new sessions of these uids. Picks up to `cutoff` have had time to show.

        Returns those that had the time and did not.
        """
        self._terms.pop(row, None)
        self._counted.pop(row, None)
        picks = self._picks.pop(row, None)
        if not picks:
            return []
        shown, unshown = Counter(begun), []
        for pick in picks:
            self._forget(row, pick)
        for pick in picks:
            if shown[pick.uid] > 0:
                shown[pick.uid] -= 1
            elif pick.when <= cutoff:
                unshown.append(pick)
            else:
                self._remember(row, pick)
                self._count(row, pick.uid)
        return unshown

    def _remember(self, row: int, pick: Pick) -> None:
        self._remembered += 1
        self._picks.setdefault(row, []).append(pick)
        if pick.is_own and pick.uid != NOBODY:
            rows = self._by_user.setdefault(pick.uid, {})
            rows[row] = rows.get(row, 0.0) + 1

    def _forget(self, row: int, pick: Pick) -> None:
        self._remembered -= 1
        if (rows := self._by_user.get(pick.uid)) and rows.pop(row, None) and not rows:
            del self._by_user[pick.uid]

    def _count(self, row: int, uid: int) -> dict[str, float]:
        terms = self._terms.get(row) or self._terms.setdefault(row, _NONE.copy())
        user_row = self._user_rows.get(uid, UNTRACKED)
        cpus, mems, rams, times = self._averages
        cpu, mem, ram, time = cpus[user_row], mems[user_row], rams[user_row], times[user_row]
        if cpu != cpu:  # no history, so each term counts as 1
            cpu = mem = ram = 1.0
            load = 1 / JIFFIES
        else:
            counted = self._counted.setdefault(row, {})
            earlier = counted[uid] = counted.get(uid, -1) + 1
            ram = self._capped(ram, earlier, row, "ram_total", KB_PER_PAGE)
            load = self._capped(cpu / JIFFIES / (time if time > 1 else 1), earlier, row, "cpus", 1)
        terms["pending"] += 1
        terms["pending_cpu"] += cpu
        terms["pending_mem"] += mem
        terms["pending_ram"] += ram
        terms["pending_load"] += load
        return terms

    def _capped(self, amount: float, earlier: int, row: int, size_term: str, per_unit: int) -> float:
        """As much of `amount` as fits in the user's share, after this many earlier picks of theirs."""
        size = self._table.host_term(row, size_term)
        if size is None or isinstance(size, str) or size <= 0:
            return amount
        return max(0.0, min(amount, size / per_unit * LARGEST_SHARE - earlier * amount))
