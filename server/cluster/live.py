"""What is worth hearing only at once, and so bypasses the streams: picks, and the pings that compare clocks."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ballast.balancer.model import NOBODY, Answer, Request
from ballast.balancer.pending import Pick
from ballast.common.report import MAX_UID
from ballast.server.cluster import validate
from ballast.server.cluster.clock import ORIGIN_BYTES
from ballast.server.cluster.register_topics import SharedLastHosts
from ballast.server.cluster.topic import TopicContext

PING, PONG, PICKS = "ping", "pong", "picks"
PING_SECONDS = 2.0
PEER_TIMEOUT = 4 * PING_SECONDS
MAX_PEERS = 64
MAX_QUEUED_PICKS = 10_000
OLDEST_PICK = 60.0  # by then the login shows in its host's reports
BATCH = 50  # picks, and last hosts, in a message; either kind takes about half a millisecond to apply


@dataclass(slots=True)
class Peer:
    name: str
    heard: float
    serial: int  # of its latest message; a recording of an earlier one is ignored


class Live:
    def __init__(self, context: TopicContext, last_hosts: SharedLastHosts, name: str) -> None:
        self._context, self._clock, self._last_hosts, self._name = context, context.clock, last_hosts, name
        self._peers: dict[bytes, Peer] = {}  # by origin; only an answer to our own ping makes one
        self._picks: deque[tuple[str, Pick]] = deque(maxlen=MAX_QUEUED_PICKS)
        self._replies: deque[tuple[bytes, float]] = deque(maxlen=MAX_PEERS)
        self._serial = 0
        self._ping_due = 0.0

    def note(self, request: Request, answer: Answer) -> None:
        if answer.host is not None:
            self._picks.append((answer.host, Pick.of(request, self._clock.steady())))

    def peers(self) -> dict[bytes, Peer]:
        recently = self._clock.steady() - PEER_TIMEOUT
        return {origin: peer for origin, peer in self._peers.items() if peer.heard > recently}

    def ping_soon(self) -> None:
        self._ping_due = 0.0

    def outgoing(self) -> Iterator[tuple[str, bytes]]:
        """Each message that is due, with its kind."""
        clock, last_hosts = self._clock, self._last_hosts
        if clock.steady() >= self._ping_due:
            self._ping_due = clock.steady() + PING_SECONDS
            yield PING, self._pack(clock.steady())
        while self._replies:
            yield PONG, self._pack(*self._replies.popleft(), self._name)
        for _ in range(MAX_QUEUED_PICKS // BATCH):  # an endless run of picks must not crowd out the pings
            more = last_hosts.stamp_changes(BATCH)
            now = clock.steady()
            picks = [self._picks.popleft() for _ in range(min(BATCH, len(self._picks)))]
            keys = [
                last_hosts.unannounced.popitem(False)[0]
                for _ in range(min(BATCH, len(last_hosts.unannounced)))
            ]
            aged = [
                (host, uid, now - when, *kind)
                for host, (when, uid, *kind) in picks
                if now - when < OLDEST_PICK
            ]
            records = [(key, record) for key in keys if (record := last_hosts.value(key))]
            if aged or records:
                yield PICKS, self._pack(aged, records)
            if not more and max(len(picks), len(keys)) < BATCH:
                return

    def _pack(self, *fields: object) -> bytes:
        self._serial += 1
        return validate.pack(self._clock.origin, self._serial, self._clock.now(), fields)

    def receive(self, kind: str, body: bytes) -> None:
        origin, serial, sent, fields = validate.unpack(body, bytes, int, int, list)
        peer = self._peers.get(origin)
        if len(origin) != ORIGIN_BYTES:
            raise validate.malformed("origin")
        if origin == self._clock.origin or (peer is not None and serial <= peer.serial):
            return
        if kind == PING:
            self._replies.append((origin, *validate.row(fields, float)))
            if peer is None:
                self._ping_due = min(self._ping_due, self._clock.steady() + 0.1)
        elif kind == PONG:
            asker, asked, name = validate.row(fields, bytes, float, str)
            if asker == self._clock.origin and self._clock.measure(origin, asked, sent):
                self._peers.pop(origin, None)
                self._peers[origin] = Peer(name[:300], self._clock.steady(), serial)
                if len(self._peers) > MAX_PEERS:
                    del self._peers[next(iter(self._peers))]
        elif kind == PICKS:
            picks, records = validate.row(fields, list, list)
            for record in records:
                self._last_hosts.merge(*validate.row(record, str, bytes))
            if peer is not None:
                peer.serial = serial
                self._count(picks, self._clock.past(sent, origin))

    def _count(self, picks: list[Any], sent: float) -> None:
        balancer, now = self._context.balancer, self._clock.steady()
        for pick in picks:
            name, uid, age = validate.row(pick, str, int, float)
            if not (NOBODY <= uid <= MAX_UID and age >= 0):
                raise validate.malformed("pick")
            host, when = balancer.hosts.by_name.get(name), sent - age
            if host is None or now - when > OLDEST_PICK:
                continue
            if when > host.arrived - balancer.rules.pending_grace:  # or else the report has it already
                balancer.add_pending(host, Pick(when, uid, *map(bool, pick[3:5])))
