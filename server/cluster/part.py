"""The cluster as a part of ballastd: it keeps a connection to NATS, and says how that is going."""

from __future__ import annotations

import asyncio
import logging
import os
import random
import socket
import time
from collections import Counter
from typing import Any

import nats.errors

from ballast.common.errors import BallastError, Place
from ballast.common.names import printable
from ballast.server.cluster.clock import ORIGIN_BYTES, StampClock
from ballast.server.cluster.link import Broken, Link, describe
from ballast.server.cluster.options import Options, read_options
from ballast.server.cluster.questions import Questions
from ballast.server.cluster.replica import Replica
from ballast.server.cluster.seal import Sealer
from ballast.server.cluster.sync import DAY, Sync
from ballast.server.cluster.validate import Refused
from ballast.server.commands import Command
from ballast.server.log import ERROR, NOTICE
from ballast.server.part import Context, Part

PART = "cluster"
RETRY_SECONDS, LONGEST_RETRY = 0.1, 2.0
WATCH_SECONDS = 0.1
FAREWELL_SECONDS = 2.0  # how long a server that is stopping tries to send what waits
TROUBLE_SECONDS = 30.0  # how long a refused or unsent message shows as a fault
TOLERATED_SKEW = 5.0


class Cluster(Part[Options]):
    read = staticmethod(read_options)

    def __init__(self, options: Options, activated: list[socket.socket]) -> None:
        self.options, self._name = options, f"{socket.gethostname()}:{options.data_port}"
        self._sync: Sync | None = None
        self._url = ""
        self._may_want_tls_first = True  # finding out takes a connection of its own, which NATS may log
        self._outage = (
            "connecting to NATS"  # why the last connection ended; empty once the next has caught up
        )
        self._trouble, self._trouble_until = "", 0.0
        self._refused: Counter[str] = Counter()

    async def start(self, context: Context) -> None:
        self._context, self._log = context, context.log
        logging.getLogger("nats").disabled = True
        logging.getLogger("nats.aio.client").disabled = True  # it would write tracebacks to standard error
        self._replica = Replica(
            context.balancer,
            StampClock(os.urandom(ORIGIN_BYTES), time.monotonic, time.time),
            lambda key, value: context.unsaved.put_extra(PART, key, value),
            self._name,
            self.options.max_sessions,
        )
        try:
            self._replica.attach(context.unsaved.extras.pop(PART, {}))
        except BallastError as error:
            raise BallastError(error.message, error.hint, Place(context.settings.database)) from None
        context.balancer.cut_off = self._why_cut_off
        self._questions = Questions(self._replica.clock.origin, context.command, self._send_live)
        context.tasks.start("cluster connection", self._stay_connected)
        context.tasks.start("cluster housekeeping", self._keep_house)

    def commands(self) -> dict[str, Command]:
        return {
            "peers": Command(lambda balancer, now: list(self._peers()), offline=False),
            "ask_peer": Command(self._ask_peer, offline=False),
        }

    def _peers(self) -> dict[str, bytes]:
        """Each one's origin, by name. A server that has restarted is listed last under its new one."""
        return {
            printable(peer.name) + " (another)" * (peer.name == self._name): origin
            for origin, peer in self._replica.live.peers().items()
        }

    async def _ask_peer(
        self, _: object, now: float, peer: str, command: str, arguments: dict[str, Any]
    ) -> Any:
        if (origin := self._peers().get(peer)) is None:
            raise BallastError("it is stopped, or cut off")
        return await self._questions.ask(origin, command, arguments)

    async def _send_live(self, kind: str, body: bytes) -> None:
        if self._sync is None or not self._sync.connected:
            raise BallastError("this server is cut off from NATS")
        try:
            await self._sync.send_live(kind, body)
        except (nats.errors.Error, OSError, RuntimeError) as error:  # uvloop's, for a socket that has closed
            raise BallastError(describe(error)) from None

    async def stop(self) -> None:
        deadline = time.monotonic() + FAREWELL_SECONDS
        while self._sync and self._sync.caught_up and self._backlog() and time.monotonic() < deadline:
            await asyncio.sleep(0.02)
        await self._context.tasks.stop("cluster connection", "cluster housekeeping")
        while self._replica.last_hosts.stamp_changes(1000):
            pass

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(WATCH_SECONDS)
            self._replica.sessions.limit = self.options.max_sessions
            self._replica.reports.follow_rules()
            while self._replica.last_hosts.stamp_changes(50):  # connected or not, each needs its true time
                await asyncio.sleep(0.001)

    async def _stay_connected(self) -> None:
        turn, failures = random.randrange(1000), 0
        while True:
            turn += 1
            options, started = self.options, time.monotonic()
            self._url, link = options.urls[turn % len(options.urls)], Link(options)
            try:
                await self._use(link, options)
            except* (Broken, nats.errors.Error, OSError) as errors:
                self._note_outage(errors)
            except* Exception as errors:  # sharing must outlive even a fault of ours
                self._log.fault(
                    "internal faults", f"internal fault in the cluster: {errors.exceptions!r}", ERROR
                )
                self._note_outage(errors)
            finally:
                self._sync = None
                await link.close()
            failures = 0 if time.monotonic() - started > 30 else min(failures + 1, 10)
            await asyncio.sleep(min(RETRY_SECONDS * 1.5**failures, LONGEST_RETRY) * random.uniform(0.5, 1))

    async def _use(self, link: Link, options: Options) -> None:
        """Returns when the streams should be read afresh: daily, and after a change of keys or settings."""
        may_want_tls_first, self._may_want_tls_first = self._may_want_tls_first, True  # if this try fails
        self._may_want_tls_first = await link.connect(self._url, self._name, may_want_tls_first)
        sealer = Sealer(self._keys())
        sync = self._sync = Sync(
            link, self._replica, sealer, options.name, self._on_refusal, self._on_oversize, self._questions
        )
        until = time.monotonic() + DAY * random.uniform(0.5, 1)
        async with asyncio.TaskGroup() as tasks:
            running = tasks.create_task(sync.run())
            while time.monotonic() < until and options == self.options and sealer.keys == self._keys():
                if self._outage and sync.caught_up:
                    self._outage = ""
                    self._log.write(NOTICE, f"caught up, and sharing through NATS at {self._url}")
                if link.nearly_full and time.monotonic() > self._trouble_until:
                    message = f"{min(link.nearly_full)} is nearly full (hint: raise its max_bytes in NATS)"
                    self._note_trouble(f"the stream {message}", "full streams")
                await asyncio.sleep(WATCH_SECONDS)
            running.cancel()

    def _keys(self) -> list[bytes]:
        return list(self._context.settings.access.keys.values())

    def _note_outage(self, error: BaseException) -> None:
        while isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        cause = str(error) if isinstance(error, Broken) else describe(error)
        self._outage = printable(f"cut off from NATS at {self._url}: {cause}", 500)
        self._log.fault("NATS outages", f"{self._outage}; picks go on from what this server knows")

    def _on_refusal(self, refusal: Refused, is_news: bool) -> None:
        self._refused[refusal.cause] += 1
        if is_news:  # a stream keeps old messages, such as those from before a change of key
            self._note_trouble(f"refused a message from NATS: {refusal}", f"NATS refusals: {refusal.cause}")

    def _on_oversize(self, key: str, size: int) -> None:
        message = f"cannot share the {size} bytes of {key} (hint: raise max_payload in NATS to 4MB)"
        self._note_trouble(message, "oversize reports")

    def _note_trouble(self, message: str, kind: str) -> None:
        self._trouble, self._trouble_until = printable(message, 500), time.monotonic() + TROUBLE_SECONDS
        self._log.fault(kind, message)

    def _backlog(self) -> int:
        return self._replica.backlog() + (self._sync.in_flight if self._sync else 0)

    def _why_cut_off(self) -> str | None:
        """Why another server may know of hosts that this one takes for dead or has never heard of."""
        return None if self._sync and self._sync.caught_up else "it is out of step with the other servers"

    def status(self) -> dict[str, Any]:
        connected, caught_up = (
            bool(self._sync and self._sync.connected),
            bool(self._sync and self._sync.caught_up),
        )
        peers = [
            {"name": printable(peer.name), "clock_ahead": round(self._replica.clock.ahead(origin), 3)}
            for origin, peer in self._replica.live.peers().items()
        ]
        backlog, others = self._backlog(), f"{len(peers)} other server{'' if len(peers) == 1 else 's'}"
        if connected:
            summary = f"{'in step' if caught_up else 'catching up'} through {self._url}, with {others}"
        else:
            summary = "not connected to NATS"
        return {
            "summary": summary + (f"; {backlog} to send" if backlog else ""),
            "fault": self._fault(connected, peers),
            "connected": connected,
            "caught_up": caught_up,
            "backlog": backlog,
            "url": self._url,
            "peers": sorted(peers, key=str),
            "refused": dict(self._refused),
        }

    def _fault(self, connected: bool, peers: list[dict[str, Any]]) -> str | None:
        if self._outage and not connected:
            return self._outage
        if time.monotonic() < self._trouble_until:
            return self._trouble
        for peer in peers:
            if abs(ahead := peer["clock_ahead"]) > TOLERATED_SKEW:
                side = "ahead of" if ahead > 0 else "behind"
                return (
                    f"the clock of {peer['name']} is {abs(ahead):.0f} s {side} ours (hint: run NTP on both)"
                )
        return None
