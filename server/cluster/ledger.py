"""User history in a form that servers can merge in any order, counting each session once.

A user's totals are a Base, which covers all time up to a stamp, plus the Entry of each later session. Entries are
named by a digest of the session, so two servers that saw one end hold the same entry. When an entry grows old, it
is folded into the base and forgotten.

Bases are never added to each other, since nobody can tell what two have in common: the one with more sessions
wins. That is how a server joins with history of its own, and how one returns after its entries were folded.
"""

from __future__ import annotations

import heapq
import struct
from bisect import bisect_left, insort
from collections.abc import Sequence
from operator import add, sub
from typing import NamedTuple

from ballast.balancer.history import WIDTH
from ballast.server.cluster.clock import SECOND

# A base reaches this far past each entry that is forgotten, so that it also covers a late copy which another
# server stamped a little differently.
FOLD_MARGIN = 300 * SECOND

# Records stay packed: that takes a quarter of the memory, and the garbage collector need not visit them.
BASE = struct.Struct(f">qq{WIDTH}d")
ENTRY = struct.Struct(f">QqI{WIDTH - 1}Q")
_DIGEST_BITS = 64
_DIGEST_MASK = (1 << _DIGEST_BITS) - 1
_NOTHING = (0,) * WIDTH


class Base(NamedTuple):
    epoch: int = 0  # the stamp of the purge or replacement that it stems from; a later one wins outright
    through: int = 0  # it stands for every session with a stamp up to this
    totals: tuple[float, ...] = _NOTHING

    def pack(self) -> bytes:
        return BASE.pack(self.epoch, self.through, *self.totals)

    @classmethod
    def unpack(cls, packed: bytes) -> Base:
        fields = BASE.unpack(packed)
        return cls(fields[0], fields[1], fields[2:])

    def rank(self) -> tuple[int, float, tuple[float, ...]]:
        return self.epoch, self.totals[-1], self.totals


class Entry(NamedTuple):
    digest: int
    stamp: int  # when the session was last seen
    uid: int
    figures: tuple[int, ...]

    def pack(self) -> bytes:
        return ENTRY.pack(self.digest, self.stamp, self.uid, *self.figures)

    @classmethod
    def unpack(cls, packed: bytes) -> Entry:
        fields = ENTRY.unpack(packed)
        return cls(fields[0], fields[1], fields[2], fields[3:])

    def position(self) -> int:
        """One number that sorts by stamp and holds the digest."""
        return self.stamp << _DIGEST_BITS | self.digest


class Ledger:
    """The caller empties the `changed_` sets, as it saves what they name."""

    def __init__(self) -> None:
        self.bases: dict[int, bytes] = {}
        self.entries: dict[int, bytes] = {}
        self.changed_users: set[int] = set()
        self.changed_bases: set[int] = set()
        self.changed_entries: set[int] = set()
        self._by_age: list[int] = []  # a heap of positions; one whose entry has moved is skipped
        self._forgotten_through = 0
        # By uid, for the entries that the base does not cover: their positions in order, and their exact sum.
        self._recent: dict[int, list[int]] = {}
        self._sums: dict[int, tuple[int, ...]] = {}

    def base(self, uid: int) -> Base:
        return Base.unpack(self.bases[uid]) if uid in self.bases else Base()

    def entry(self, digest: int) -> Entry | None:
        return Entry.unpack(self.entries[digest]) if digest in self.entries else None

    def uids(self) -> set[int]:
        return self.bases.keys() | self._recent.keys()

    def totals(self, uid: int) -> list[float] | None:
        totals = list(map(float, map(add, self.base(uid).totals, self._sums.get(uid, _NOTHING))))
        return totals if totals[-1] else None

    def merge_entry(self, entry: Entry, adopt_stamp: bool = False) -> None:
        """Of two views of a session, keeps the earlier stamp and the larger of each figure.

        `adopt_stamp` says that no other server has our view, which may then give way and need not be sent.
        """
        known, through = self.entry(entry.digest), self.base(entry.uid).through
        if known is None:
            if entry.stamp <= min(through, self._forgotten_through):
                return
        elif known.uid != entry.uid:  # two sessions with one digest
            return
        else:
            stamp = entry.stamp if adopt_stamp and known.stamp > through else min(entry.stamp, known.stamp)
            entry = Entry(entry.digest, stamp, entry.uid, tuple(map(max, entry.figures, known.figures)))
            if entry == known:
                return
            if known.stamp > through:
                self._uncount(known)
        self.entries[entry.digest] = entry.pack()
        self.changed_entries.add(entry.digest)
        position = entry.position()
        if known is None or known.stamp != entry.stamp:
            heapq.heappush(self._by_age, position)
        if entry.stamp > through:
            insort(self._recent.setdefault(entry.uid, []), position)
            self._sums[entry.uid] = tuple(map(add, self._sums.get(entry.uid, _NOTHING), (*entry.figures, 1)))
        self.changed_users.add(entry.uid)

    def merge_base(self, uid: int, other: Base) -> None:
        ours = self._folded(uid, other.through)
        self._put_base(uid, max(ours, other, key=Base.rank)._replace(through=ours.through))

    def offer(self, uid: int, totals: Sequence[float], through: int) -> None:
        """Brings in history that was gathered outside the cluster. It stands unless some server has more."""
        self.merge_base(uid, Base(self.base(uid).epoch, max(through, self._newest(uid)), tuple(totals)))

    def replace(self, uid: int, totals: Sequence[float] | None, now: int) -> None:
        """An administrator's purge or edit, which overrides all that came before."""
        epoch = max(now, self.base(uid).epoch + 1)
        self.merge_base(uid, Base(epoch, max(now, self._newest(uid)), tuple(totals or _NOTHING)))

    def oldest(self) -> Entry | None:
        while self._by_age:
            entry = self.entry(self._by_age[0] & _DIGEST_MASK)
            if entry is not None and entry.position() == self._by_age[0]:
                return entry
            heapq.heappop(self._by_age)
        return None

    def forget_oldest(self, now: int) -> None:
        if (entry := self.oldest()) is None:
            return
        # The margin must stay clear of the present, where sessions are still ending.
        margin = max(0, min(FOLD_MARGIN, (now - entry.stamp) // 2))
        self._put_base(entry.uid, self._folded(entry.uid, entry.stamp + margin))
        del self.entries[entry.digest]
        self.changed_entries.add(entry.digest)
        self._forgotten_through = max(self._forgotten_through, entry.stamp)

    def _newest(self, uid: int) -> int:
        return self._recent[uid][-1] >> _DIGEST_BITS if uid in self._recent else 0

    def _folded(self, uid: int, through: int) -> Base:
        """Our base with the entries up to `through` moved into it. The caller must put a base in its place."""
        base = self.base(uid)
        if through <= base.through:
            return base
        positions, whole = self._recent.get(uid, []), self._sums.get(uid, _NOTHING)
        count = bisect_left(positions, (through + 1) << _DIGEST_BITS)
        # A script's user can have a great many entries, so add up the shorter side.
        if count <= len(positions) // 2:
            moved = self._sum(positions[:count])
        else:
            moved = tuple(map(sub, whole, self._sum(positions[count:])))
        del positions[:count]
        self._keep(uid, tuple(map(sub, whole, moved)))
        return Base(base.epoch, through, tuple(map(float, map(add, base.totals, moved))))

    def _sum(self, positions: list[int]) -> tuple[int, ...]:
        rows = [Entry.unpack(self.entries[position & _DIGEST_MASK]).figures for position in positions]
        return (*map(sum, zip(*rows, strict=True)), len(rows)) if rows else _NOTHING

    def _uncount(self, entry: Entry) -> None:
        positions = self._recent[entry.uid]
        del positions[bisect_left(positions, entry.position())]
        self._keep(entry.uid, tuple(map(sub, self._sums[entry.uid], (*entry.figures, 1))))

    def _keep(self, uid: int, sums: tuple[int, ...]) -> None:
        if sums[-1]:
            self._sums[uid] = sums
        elif uid in self._sums:
            del self._sums[uid], self._recent[uid]

    def _put_base(self, uid: int, base: Base) -> None:
        if (packed := base.pack()) != self.bases.get(uid):
            self.bases[uid] = packed
            self.changed_bases.add(uid)
            self.changed_users.add(uid)
