"""One server's side of the shared state, with no I/O: changes go out as messages, and messages come in."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator, Mapping, Sequence

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Answer, Drain, Host, LastHost, Observer, Request
from ballast.common.errors import BallastError
from ballast.common.report import Report
from ballast.server.cluster import validate
from ballast.server.cluster.clock import SECOND, StampClock
from ballast.server.cluster.live import Live
from ballast.server.cluster.register_topics import Drains, Forgotten, SharedLastHosts
from ballast.server.cluster.reports import Reports
from ballast.server.cluster.topic import TimeApart, Topic, TopicContext
from ballast.server.cluster.users import Sessions, Users

STREAMS = ("hosts", "users", "sessions")
STORED_VERSION = 1
_META = struct.Struct(">Hq")  # the version, and a stamp up to which every change has been noted
_META_SECONDS = 0.1
_META_LEAD = 0.2


class Replica(Observer):
    def __init__(
        self,
        balancer: Balancer,
        clock: StampClock,
        save: Callable[[str, bytes | None], None],
        name: str,
        max_sessions: int,
    ) -> None:
        context = self._context = TopicContext(balancer, clock, self._save)
        self._write, self._meta_due = save, 0.0
        self.clock = clock
        self.drains, self.forgotten, self.last_hosts = (
            Drains(context),
            Forgotten(context),
            SharedLastHosts(context),
        )
        self.reports, self.users = Reports(context, self.forgotten), Users(context)
        self.sessions = Sessions(context, self.users, max_sessions)
        self.live = Live(context, self.last_hosts, name)
        # Within a stream the most urgent comes first. Bases load before the entries that they may cover.
        topics = self.drains, self.forgotten, self.reports, self.users, self.last_hosts, self.sessions
        self._topics: dict[str, Topic] = {topic.kind: topic for topic in topics}
        self._by_stream = {name: [topic for topic in topics if topic.stream == name] for name in STREAMS}

    def attach(self, stored: Mapping[str, bytes]) -> None:
        """Takes back what `save` stored, and begins to follow the balancer, which has been restored."""
        balancer, clock = self._context.balancer, self.clock
        arrivals = [host.arrived for host in balancer.hosts.by_name.values()]
        try:
            began = min(self._load(stored), clock.now())
            for topic in self._topics.values():
                topic.adopt(TimeApart(began, clock.stamp(max(arrivals)) + 1000 if arrivals else 0))
        except (ValueError, TypeError, struct.error, validate.Refused):
            hint = "restore a backup, or move data_db aside: an empty server catches up from the others"
            raise BallastError("the cluster's records in the database are damaged", hint) from None
        balancer.observers.append(self)
        balancer.on_session_end = self.sessions.ended
        balancer.on_credit = self.sessions.credited

    def _load(self, stored: Mapping[str, bytes]) -> int:
        meta = stored.get("meta", _META.pack(STORED_VERSION, 0))
        if int.from_bytes(meta[:2]) > STORED_VERSION:
            hint = "they were left untouched; upgrade Ballast, or restore a backup from this version"
            raise BallastError("the cluster's records in the database are from a newer Ballast", hint)
        for kind, topic in self._topics.items():
            prefix = kind + "/"
            for key, value in stored.items():
                if key.startswith(prefix):
                    topic.load(key[len(prefix) :], value)
        return int(_META.unpack(meta)[1])

    def _save(self, key: str, value: bytes | None) -> None:
        self._write(key, value)
        self._note_time()

    def _note_time(self) -> None:
        if (now := self.clock.steady()) >= self._meta_due:
            self._meta_due = now + _META_SECONDS
            self._write("meta", _META.pack(STORED_VERSION, self.clock.now() + round(_META_LEAD * SECOND)))

    def reported(self, host: Host, report: Report) -> None:
        self.reports.note(host, report)
        self._note_time()

    def host_edited(self, host: Host, report: Report) -> None:
        self.reports.remember(host)  # an edit lasts only until the next report, so it is not shared

    def host_forgotten(self, name: str) -> None:
        self.reports.note_forgotten(name, self.clock.now())

    def user_changed(self, uid: int, totals: Sequence[float] | None) -> None:
        if not self._context.applying:
            self.users.note(uid, totals)

    def last_host_changed(self, alias: str, uid: int, last_host: LastHost | None) -> None:
        self.last_hosts.note(alias, uid, last_host)

    def drain_changed(self, host: str, drain: Drain | None) -> None:
        self.drains.note(host, drain)

    def picked(self, request: Request, answer: Answer) -> None:
        self.live.note(request, answer)

    def begin_reading(self, stream: str) -> None:
        for topic in self._by_stream[stream]:
            topic.begin_reading()

    def receive(self, kind: str, key: str, body: bytes, lasting: bool = True) -> None:
        """Raises Refused. A kind that a later release has added is passed over."""
        if kind in self._topics:
            self._topics[kind].receive(key, body, lasting)

    def leave_alone(self, kind: str, key: str) -> None:
        """Keeps `reconcile` from writing over a record of a newer release."""
        if kind in self._topics:
            self._topics[kind].confirm(key)

    def reconcile(self, stream: str) -> Iterator[None]:
        for topic in self._by_stream[stream]:
            yield from topic.reconcile()

    def next_message(self, stream: str) -> tuple[str, str, bytes] | None:
        """A kind, a key and a body."""
        for topic in self._by_stream[stream]:
            if message := topic.next_message():
                return topic.kind, *message
        return None

    def put_back(self, kind: str, key: str, body: bytes) -> None:
        self._topics[kind].put_back(key, body)

    def backlog(self) -> int:
        return sum(topic.backlog() for topic in self._topics.values())
