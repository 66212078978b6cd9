"""Drains, last hosts and forgotten hosts: between the balancer, their registers and the streams."""

from __future__ import annotations

import sys
from collections import OrderedDict
from collections.abc import Iterable
from typing import Generic, TypeVar

from ballast.balancer.model import MAX_REASON, Drain, LastHost
from ballast.common.names import is_alias
from ballast.server.cluster import validate
from ballast.server.cluster.clock import ORIGIN_BYTES, SECOND
from ballast.server.cluster.registers import STAMP_BYTES, Registers, payload_of, stamp_of
from ballast.server.cluster.topic import TimeApart, Topic, TopicContext

MAX_PAYLOAD = 4096
# Picks tell the others of a last host at once. Its copy in the stream, which costs far more, is written at this rate.
LAST_HOSTS_PER_SECOND = 200
MAX_UNSTAMPED = 1000

T = TypeVar("T")


class Latest(Topic, Generic[T]):
    def __init__(self, context: TopicContext) -> None:
        super().__init__(context)
        self.registers = Registers(self._changed)

    def _changed(self, key: str, record: bytes | None) -> None:
        self.context.save(f"{self.kind}/{key}", record)
        if record is None:
            self.unqueue(key)

    def check_key(self, key: str) -> None:
        validate.host(key)

    def decode(self, payload: bytes) -> T:
        raise NotImplementedError

    def apply(self, key: str, value: T | None) -> None:
        raise NotImplementedError

    def load(self, key: str, value: bytes) -> None:
        if self.context.clock.is_future(stamp_of(value)):  # our clock was wrong then
            value = self.context.clock.now().to_bytes(STAMP_BYTES) + payload_of(value)
        self.registers.load(key, value)

    def keys(self) -> Iterable[str]:
        return list(self.registers.records)

    def value(self, key: str) -> bytes | None:
        return self.registers.records.get(key)

    def stored(self, key: str) -> T | None:
        payload = payload_of(self.registers.records.get(key, b""))
        return self.decode(payload) if payload else None

    def merge(self, key: str, body: bytes) -> None:
        self.check_key(key)
        if not STAMP_BYTES <= len(body) <= MAX_PAYLOAD:
            raise validate.malformed("size")
        if self.context.clock.is_future(stamp_of(body)):
            raise validate.from_the_future()
        if self.registers.is_news(key, body):
            value = self.decode(payload_of(body)) if payload_of(body) else None
            with self.context:
                self.apply(key, value)
            self.registers.merge(key, body)

    def write(self, key: str, payload: bytes, stamp: int) -> None:
        self.registers.write(key, payload, stamp)
        self.queue(key)


class Drains(Latest[Drain]):
    """By name. A server that moves a drain to a host's new name shares that, whoever told it of the rename."""

    kind, stream = "drain", "hosts"

    def __init__(self, context: TopicContext) -> None:
        super().__init__(context)
        self._ends: dict[str, float] = {}
        self._is_merging = False

    def decode(self, payload: bytes) -> Drain:
        origin, reason, since, until = validate.unpack(payload, bytes, str, int, int)
        if len(reason) > MAX_REASON or len(origin) != ORIGIN_BYTES:
            raise validate.malformed("drain")
        clock = self.context.clock
        return Drain(
            " ".join(reason.split()),
            clock.past(since, origin),
            clock.moment(until, origin) if until else None,
        )

    def apply(self, key: str, value: Drain | None) -> None:
        balancer = self.context.balancer
        if value is not None and value.until is not None and value.until <= self.context.clock.steady():
            value = None
        if (
            value
            and key not in balancer.hosts.drains
            and len(balancer.hosts.drains) >= balancer.rules.max_hosts
        ):
            raise validate.Refused("limit", "max_hosts leaves no room for another drain")
        self._is_merging = True
        try:
            balancer.set_drain_by_name(key, value)  # the sender has shared each name that it changed
        finally:
            self._is_merging = False

    def note(self, host: str, drain: Drain | None) -> None:
        clock, end = self.context.clock, self._ends.pop(host, None)
        if drain is not None and drain.until is not None:
            self._ends[host] = drain.until
        # Every server ends a timed drain for itself. To share that could undo a newer drain, not yet heard of.
        ran_out = drain is None and end is not None and end <= clock.steady()
        if not (ran_out or self._is_merging):
            self.write(host, self._encode(drain), clock.now())

    def _encode(self, drain: Drain | None) -> bytes:
        if drain is None:
            return b""
        clock = self.context.clock
        until = 0 if drain.until is None else clock.stamp(drain.until)
        return validate.pack(clock.origin, drain.reason, clock.stamp(drain.since), until)

    def adopt(self, apart: TimeApart) -> None:
        drains, clock = self.context.balancer.hosts.drains, self.context.clock
        self._ends = {host: drain.until for host, drain in drains.items() if drain.until is not None}
        for host in drains.keys() | self.registers.records.keys():
            own, shared = drains.get(host), self.stored(host)
            if own is None:
                if shared is not None and (shared.until is None or shared.until > clock.steady()):
                    self.write(host, b"", apart.began)
            elif shared is None or own.reason != shared.reason or clock.stamp(own.since) > apart.began:
                self.write(host, self._encode(own), clock.stamp(own.since))
            elif (own.until is None) != (shared.until is None):
                self.write(host, self._encode(own), apart.began)


class Forgotten(Latest[None]):
    """When an administrator last purged each host. A report that arrived before then stays purged."""

    kind, stream = "purged", "hosts"

    def decode(self, payload: bytes) -> None:
        raise validate.malformed("purge")

    def apply(self, key: str, value: None) -> None:
        pass

    def merge(self, key: str, body: bytes) -> None:
        super().merge(key, body)
        host = self.context.balancer.hosts.by_name.get(key)
        if host is not None and self.covers(key, host.arrived):
            with self.context:
                self.context.balancer.forget_host(key)

    def covers(self, name: str, arrived: float) -> bool:
        record = self.registers.records.get(name)
        return record is not None and self.context.clock.stamp(arrived) <= stamp_of(record)


class SharedLastHosts(Latest[LastHost]):
    """By "alias.uid". A pick only notes its last host; `stamp_changes` does the rest a moment later."""

    kind, stream = "landing", "users"  # the kind is stored and sent, so it keeps its first name

    def __init__(self, context: TopicContext) -> None:
        super().__init__(context)
        self._unstamped: dict[tuple[str, int], LastHost | None] = {}
        self.unannounced: OrderedDict[str, None] = OrderedDict()
        self._paced: OrderedDict[str, None] = OrderedDict()
        self._next_turn = 0.0

    def note(self, alias: str, uid: int, last_host: LastHost | None) -> None:
        if not self.context.applying:
            self._unstamped[alias, uid] = last_host
            if len(self._unstamped) > MAX_UNSTAMPED:
                self.stamp_changes(1)
        elif last_host is None:  # displaced to make room; or deleted, and then its new record follows
            self._unstamped.pop((alias, uid), None)
            self.registers.drop(f"{alias}.{uid}")

    def stamp_changes(self, most: int) -> bool:
        """Returns whether there are more."""
        for _ in range(min(most, len(self._unstamped))):
            self._stamp(*self._unstamped.popitem())
        return bool(self._unstamped)

    def _stamp(self, whose: tuple[str, int], last_host: LastHost | None) -> None:
        if not is_alias(whose[0]):
            return
        key = f"{whose[0]}.{whose[1]}"
        clock = self.context.clock
        self.write(key, self._encode(last_host), clock.stamp(last_host.asked) if last_host else clock.now())
        self.unannounced[key] = None
        if len(self.unannounced) > 10 * MAX_UNSTAMPED:  # the stream will tell of it instead
            self.unannounced.popitem(last=False)

    def _encode(self, last_host: LastHost | None) -> bytes:
        if last_host is None:
            return b""
        clock = self.context.clock
        since = clock.stamp(last_host.since)
        asked = since + round((last_host.asked - last_host.since) * SECOND)
        return validate.pack(clock.origin, last_host.host, last_host.before or "", since, asked)

    def check_key(self, key: str) -> None:
        alias, _, uid = key.partition(".")
        if not is_alias(alias):
            raise validate.malformed("alias")
        whose = alias, validate.uid(uid)
        if whose in self._unstamped:  # our own change must take its place in the order first
            self._stamp(whose, self._unstamped.pop(whose))

    def decode(self, payload: bytes) -> LastHost:
        origin, host, before, since, asked = validate.unpack(payload, bytes, str, str, int, int)
        began = self.context.clock.past(since, origin)
        return LastHost(
            sys.intern(validate.host(host)),
            began,
            min(began + (asked - since) / SECOND, self.context.clock.steady()),
            sys.intern(validate.host(before)) if before else None,
        )

    def apply(self, key: str, value: LastHost | None) -> None:
        alias, _, uid = key.partition(".")
        self.context.balancer.set_last_host(alias, int(uid), value)

    def adopt(self, apart: TimeApart) -> None:
        clock, vanished = self.context.clock, set(self.registers.records)
        for alias, uid, last_host in self.context.balancer.last_hosts:
            key = f"{alias}.{uid}"
            vanished.discard(key)
            shared, since = self.stored(key), clock.stamp(last_host.since)
            differs = shared is None or shared.host != last_host.host or since > apart.began
            if differs and is_alias(alias):
                self.write(key, self._encode(last_host), since)
        for key in vanished:
            if payload_of(self.registers.records.get(key, b"")):
                self.write(key, b"", apart.began)

    def queue(self, key: str) -> None:
        self._paced[key] = None

    def unqueue(self, key: str) -> None:
        super().unqueue(key)
        self._paced.pop(key, None)

    def next_message(self) -> tuple[str, bytes] | None:
        now = self.context.clock.steady()
        self._next_turn = max(self._next_turn, now - 1)
        while self._paced and not self.unsent and self._next_turn <= now:
            self._next_turn += 1 / LAST_HOSTS_PER_SECOND
            self.unsent[self._paced.popitem(last=False)[0]] = None
        if message := super().next_message():
            self.unqueue(message[0])
        return message

    def backlog(self) -> int:
        return len(self.unsent) + len(self._paced) + len(self._unstamped)
