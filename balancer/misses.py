"""Picks that never became sessions.

A host that greets but lets nobody in has no sessions, and so looks best. Its only trace is picks with nothing to
show for them. A short command leaves the same trace, so this is a fact for policies to weigh and not a state:
each user counts once towards a host's figure, and any session that begins there wipes that figure.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Mapping

from ballast.policy.table import Table

MISS_SECONDS = 600.0  # then a host that nobody has been sent to gets another chance
MAX_MISSES = 150_000  # past it the oldest is forgotten

_NONE: Mapping[int, float] = {}


class Misses:
    def __init__(self, table: Table) -> None:
        self._table = table
        self._log: deque[tuple[float, int, int]] = deque()  # (when noticed, row, uid), oldest first
        self._own: dict[int, dict[int, list[float]]] = {}  # uid -> row -> when each was noticed
        self._missed_by: dict[int, set[int]] = {}  # row -> users who missed since it last let anybody in
        self._let_in: dict[int, float] = {}  # row -> when a report last showed a new session

    def of_user(self, uid: int) -> Mapping[int, float]:
        own = self._own.get(uid)
        return {row: float(len(times)) for row, times in own.items()} if own else _NONE

    def counted_for(self, uid: int) -> Mapping[int, float]:
        """1 for each host whose figure includes this user."""
        own = self._own.get(uid)
        return {row: 1.0 for row in own if uid in self._missed_by.get(row, ())} if own else _NONE

    def users_of(self, row: int) -> int:
        return len(self._missed_by.get(row, ()))

    def sessions_began(self, row: int, uids: Iterable[int], now: float) -> None:
        self._let_in[row] = now
        if self._missed_by.pop(row, None):
            self._table.set_missers(row, 0)
        for uid in uids:
            self._drop(row, uid)

    def add(self, row: int, uid: int, picked: float, now: float, seen_by_agents: bool) -> None:
        """A uid that no agent has seen may be a laptop's, so anybody's new session could be that login."""
        let_somebody_in = self._let_in.get(row, picked) > picked
        if let_somebody_in and not seen_by_agents:
            return
        self._log.append((now, row, uid))
        self._own.setdefault(uid, {}).setdefault(row, []).append(now)
        if not let_somebody_in:
            self._missed_by.setdefault(row, set()).add(uid)
            self._table.set_missers(row, self.users_of(row))

    def expire(self, now: float) -> None:
        log = self._log
        while log and (log[0][0] <= now - MISS_SECONDS or len(log) > MAX_MISSES):
            when, row, uid = log.popleft()
            times = self._own.get(uid, {}).get(row)
            if times and times[0] <= when:  # or else a session has wiped it already
                del times[0]
                if not times:
                    self._drop(row, uid)
                    self._missed_by.get(row, set()).discard(uid)
                    self._table.set_missers(row, self.users_of(row))

    def forget_host(self, row: int) -> None:
        self._let_in.pop(row, None)
        if self._missed_by.pop(row, None):
            self._table.set_missers(row, 0)
        for uid in [uid for uid, own in self._own.items() if row in own]:
            self._drop(row, uid)

    def _drop(self, row: int, uid: int) -> None:
        if (own := self._own.get(uid)) and own.pop(row, None) is not None and not own:
            del self._own[uid]
