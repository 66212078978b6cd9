"""User history: between the balancer, the ledger and two streams."""

from __future__ import annotations

import hashlib
import os
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence

from ballast.balancer.history import UNTRACKED
from ballast.balancer.model import EndedSession
from ballast.balancer.usage import Credit
from ballast.common.report import MAX_NUMBER, SESSION_FIGURES
from ballast.server.cluster import validate
from ballast.server.cluster.clock import SECOND
from ballast.server.cluster.ledger import BASE, ENTRY, Base, Entry, Ledger
from ballast.server.cluster.topic import TimeApart, Topic, TopicContext

MEMORY = 7 * 86400 * SECOND  # how long an ended session is told apart from others
BATCH = 32  # entries in a message; merging that many takes about half a millisecond
# A server that learns of an end from a shared report lets the one that got the report speak first.
SECOND_HAND_DELAY = 3.0

_TIME = SESSION_FIGURES.index("time")
_LARGEST_FIGURE = 2**64 - 1


def session_digest(session: EndedSession) -> int:
    name = validate.pack(session.host, session.boot, session.id, session.uid)
    return int.from_bytes(hashlib.blake2b(name, digest_size=8).digest())


class Users(Topic):
    """Each user's base, by uid."""

    kind, stream = "user", "users"

    def __init__(self, context: TopicContext) -> None:
        super().__init__(context)
        self.ledger = Ledger()
        # uid -> the reach of a base that we made, and which we therefore know to lack the sessions then open
        self._open_at: dict[int, int] = {}

    def load(self, key: str, value: bytes) -> None:
        base, clock = Base.unpack(value), self.context.clock
        if clock.is_future(max(base.epoch, base.through)):  # our clock was wrong then
            base = Base(min(base.epoch, clock.now()), min(base.through, clock.now()), base.totals)
        self.ledger.bases[int(key)] = base.pack()

    def adopt(self, apart: TimeApart) -> None:
        ledger, history = self.ledger, self.context.balancer.history
        ledger.changed_users.clear()
        ledger.changed_entries.clear()
        for uid in ledger.uids().union(history.uids()):
            if (own := list(history.totals(uid) or ()) or None) != ledger.totals(uid):
                self._edit(uid, own, apart.last_report, max(apart.began, apart.last_report))
        self.settle()

    def note(self, uid: int, totals: Sequence[float] | None) -> None:
        """An administrator has purged, set or imported this user."""
        now = self.context.clock.now()
        self._edit(uid, totals, now, now)
        self.settle()

    def _edit(self, uid: int, totals: Sequence[float] | None, through: int, when: int) -> None:
        """More sessions are history from elsewhere, and compete with the others' history. Fewer are an order."""
        ledger, balancer = self.ledger, self.context.balancer
        shared = ledger.totals(uid)
        if totals and (not shared or totals[-1] > shared[-1]):
            ledger.offer(uid, totals, through)
        else:
            ledger.replace(uid, totals, when)
        ledger.changed_users.discard(uid)
        if balancer.table.sessions_by_row(balancer.history.user_rows[uid]):
            self._open_at[uid] = ledger.base(uid).through

    def stamp_for(self, uid: int, seen: int) -> int:
        """The stamp for a session that was last seen at `seen`."""
        reach = self._open_at.get(uid, 0)
        return reach + 1 if 0 <= reach - seen <= self.context.balancer.rules.host_timeout * SECOND else seen

    def keys(self) -> Iterable[str]:
        return map(str, list(self.ledger.bases))

    def value(self, key: str) -> bytes | None:
        return self.ledger.bases.get(validate.uid(key))

    def merge(self, key: str, body: bytes) -> None:
        if len(body) != BASE.size:
            raise validate.malformed("history")
        uid, base = validate.uid(key), Base.unpack(body)
        sessions = base.totals[-1]
        if min(base.epoch, base.through) < 0 or not all(0 <= total <= MAX_NUMBER for total in base.totals):
            raise validate.malformed("history")
        if 0 < sessions < 1:
            raise validate.malformed("count of sessions")
        if self.context.clock.is_future(max(base.epoch, base.through)):
            raise validate.from_the_future()
        if not self.has_room(uid):
            raise validate.Refused("limit", "max_users leaves no room for another user")
        self.ledger.merge_base(uid, base)
        self.settle()

    def has_room(self, uid: int) -> bool:
        return self.context.balancer.history.user_rows[uid] != UNTRACKED

    def settle(self) -> None:
        """Brings the database, the queue and the balancer into step with the ledger."""
        ledger, context = self.ledger, self.context
        for uid in ledger.changed_bases:
            context.save(f"{self.kind}/{uid}", ledger.bases[uid])
            self.queue(str(uid))
        for digest in ledger.changed_entries:
            context.save(f"{Sessions.kind}/{digest:x}", ledger.entries.get(digest))
        was_applying, context.applying = context.applying, True  # a shared report may have led here
        try:
            for uid in ledger.changed_users:
                context.balancer.set_user(uid, ledger.totals(uid))
        finally:
            context.applying = was_applying
        for changed in (ledger.changed_bases, ledger.changed_entries, ledger.changed_users):
            changed.clear()


class Sessions(Topic):
    """The entries. They travel in batches, each under a key of its own, but are confirmed and queued one by one."""

    kind, stream = "session", "sessions"

    def __init__(self, context: TopicContext, users: Users, limit: int) -> None:
        super().__init__(context)
        self.limit = limit
        self._users, self._ledger = users, users.ledger
        self._private: set[str] = set()  # made here, and never sent
        self._delayed: OrderedDict[str, float] = OrderedDict()  # -> when to queue it

    def load(self, key: str, value: bytes) -> None:
        entry, clock = Entry.unpack(value), self.context.clock
        self._ledger.merge_entry(entry._replace(stamp=clock.now()) if clock.is_future(entry.stamp) else entry)

    def ended(self, session: EndedSession) -> None:
        """Called in the middle of a report, while the host still has the arrival time of the one before."""
        ledger, clock = self._ledger, self.context.clock
        figures = [min(int(figure), _LARGEST_FIGURE) for figure in session.figures]
        figures[_TIME] = max(figures[_TIME], 1)  # as the balancer counts it
        digest = session_digest(session)
        key, known = f"{digest:x}", ledger.entry(digest)
        if known is not None:
            stamp = known.stamp
        else:
            seen = clock.stamp(self.context.balancer.hosts.by_name[session.host].arrived)
            stamp = self._users.stamp_for(session.uid, seen)
            if stamp <= max(ledger.base(session.uid).through, clock.now() - MEMORY):
                return  # another server may have counted it, and could no longer say so
            self._private.add(key)
        ledger.merge_entry(Entry(digest, stamp, session.uid, tuple(figures)))
        if digest in ledger.changed_entries:
            if self.context.applying:
                self._delayed[key] = clock.steady() + SECOND_HAND_DELAY
            else:
                self.queue(key)
        self._bound()
        self._users.settle()

    def credited(self, credit: Credit) -> None:
        """Entries merge by their larger figures, so work that every server credits still counts once.

        An entry that is no longer here was folded into a base, or is another server's to send.
        """
        if credit.counted is None or session_digest(credit.session) in self._ledger.entries:
            self.ended(credit.session)

    def receive(self, key: str, body: bytes, lasting: bool) -> None:
        if len(body) % ENTRY.size or len(body) > ENTRY.size * validate.MAX_ITEMS:
            raise validate.malformed("list of sessions")
        rows = [body[first : first + ENTRY.size] for first in range(0, len(body), ENTRY.size)]
        entries = list(map(Entry.unpack, rows))
        if not all(entry.stamp > 0 and entry.figures[_TIME] for entry in entries):
            raise validate.malformed("list of sessions")
        if self.context.clock.is_future(max((entry.stamp for entry in entries), default=0)):
            raise validate.from_the_future()
        for packed, entry in zip(rows, entries, strict=True):
            name = f"{entry.digest:x}"
            if self._ledger.entries.get(entry.digest) != packed and self._users.has_room(entry.uid):
                self._ledger.merge_entry(entry, adopt_stamp=name in self._private)
            self._private.discard(name)
            if self._ledger.entries.get(entry.digest) == packed:
                self.unqueue(name)
                if lasting:
                    self.confirm(name)
            self._bound()
        self._users.settle()

    def unqueue(self, key: str) -> None:
        super().unqueue(key)
        self._delayed.pop(key, None)
        self._private.discard(key)

    def _bound(self) -> None:
        """Folding is best done knowing all that the others know, so until then the limit stretches."""
        if len(self._ledger.entries) > 2 * self.limit:
            self._forget_oldest()

    def _forget_oldest(self) -> None:
        if (entry := self._ledger.oldest()) is not None:
            self.unqueue(f"{entry.digest:x}")
            self._ledger.forget_oldest(self.context.clock.now())

    def fold(self) -> Iterator[None]:
        """For when the streams have been read. Yields wherever its caller may pause."""
        while (entry := self._ledger.oldest()) is not None:
            if len(self._ledger.entries) <= self.limit and entry.stamp > self.context.clock.now() - MEMORY:
                return
            self._forget_oldest()
            self._users.settle()
            yield

    def keys(self) -> Iterable[str]:
        return map("{:x}".format, list(self._ledger.entries))

    def value(self, key: str) -> bytes | None:
        return self._ledger.entries.get(int(key, 16))

    def next_message(self) -> tuple[str, bytes] | None:
        now, rows = self.context.clock.steady(), list[bytes]()
        while len(self.unsent) < BATCH and self._delayed and next(iter(self._delayed.values())) <= now:
            self.queue(self._delayed.popitem(last=False)[0])
        while len(rows) < BATCH and (message := super().next_message()):
            self.unqueue(message[0])
            rows.append(message[1])
        return (os.urandom(12).hex(), b"".join(rows)) if rows else None

    def put_back(self, key: str, body: bytes) -> None:
        for digest, *_ in ENTRY.iter_unpack(body):
            self.queue(f"{digest:x}")

    def backlog(self) -> int:
        return len(self.unsent) + len(self._delayed)
