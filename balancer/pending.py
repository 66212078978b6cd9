"""Picks that a host's reports do not yet reflect, so that a burst of logins does not all land on one host."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from ballast.balancer.history import UNTRACKED, History
from ballast.balancer.rates import JIFFIES
from ballast.policy.catalogue import USER_COLUMNS
from ballast.policy.table import Table

# About 20 MB. Past it, a pick still counts, but only until its host's next report.
MAX_REMEMBERED = 150_000

TERMS = ("pending", "pending_cpu", "pending_mem", "pending_ram", "pending_load")
_NONE = dict.fromkeys(TERMS, 0.0)


class Pending:
    def __init__(self, table: Table, history: History) -> None:
        self._table = table
        self._user_rows = history.user_rows
        self._averages = [
            table.user_column(USER_COLUMNS.index(name)) for name in ("cpu", "mem", "ram", "time")
        ]
        self._picks: dict[int, list[tuple[float, int]]] = {}  # row -> (when, uid), oldest first
        self._terms: dict[int, dict[str, float]] = {}
        self._remembered = 0

    def add(self, row: int, uid: int, now: float) -> None:
        if self._remembered < MAX_REMEMBERED:
            self._remembered += 1
            self._picks.setdefault(row, []).append((now, uid))
        self._table.update_host(row, self._count(row, uid))

    def settle(self, row: int, begun: Iterable[int], cutoff: float) -> dict[str, float]:
        """A report came, with new sessions of these uids. Picks up to `cutoff` have had time to show."""
        picks = self._picks.pop(row, None)
        self._terms.pop(row, None)
        if picks:
            self._remembered -= len(picks)
            shown = Counter(begun)
            first_recent = next((index for index, pick in enumerate(picks) if pick[0] > cutoff), len(picks))
            shown.subtract(uid for _, uid in picks[:first_recent] if uid in shown)
            for pick in picks[first_recent:]:
                if shown.get(pick[1], 0) > 0:
                    shown[pick[1]] -= 1
                else:
                    self._remembered += 1
                    self._picks.setdefault(row, []).append(pick)
                    self._count(row, pick[1])
        return self._terms.get(row, _NONE)

    def _count(self, row: int, uid: int) -> dict[str, float]:
        terms = self._terms.get(row) or self._terms.setdefault(row, _NONE.copy())
        user_row = self._user_rows.get(uid, UNTRACKED)
        cpus, mems, rams, times = self._averages
        cpu, mem, ram, time = cpus[user_row], mems[user_row], rams[user_row], times[user_row]
        if cpu != cpu:  # no history, so each term counts as 1
            cpu = mem = ram = time = 1.0
        terms["pending"] += 1
        terms["pending_cpu"] += cpu
        terms["pending_mem"] += mem
        terms["pending_ram"] += ram
        terms["pending_load"] += cpu / JIFFIES / (time if time > 1 else 1)
        return terms
