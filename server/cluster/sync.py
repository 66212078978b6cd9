"""Keeps a replica in step over one connection: reads each stream from its start, then writes what it lacks."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Callable

from ballast.server.cluster.link import Broken, Link, Stored
from ballast.server.cluster.questions import ANSWER, QUESTION, Questions
from ballast.server.cluster.replica import STREAMS, Replica
from ballast.server.cluster.seal import Sealer
from ballast.server.cluster.validate import Refused
from ballast.server.pacing import Pacer

DAY = 86400
# Nothing in NATS is kept for good, so records that every server has dropped go by themselves.
# Those still wanted are written again, at the first reading after half of this time.
MAX_AGE = 14 * DAY
MAX_RECORDS = 10_000_000
GATHER_SECONDS = 0.02  # how long a change waits for others to travel with
GREETING_SECONDS = 0.3  # for the other servers to answer a ping, so that their reports get the right age
CHORE_SECONDS = 5.0
STORE_MESSAGES, STORE_BYTES = 16, 256 << 10

# A subject cannot have an empty part, and a host name can end in a dot.
_TO_SUBJECT, _FROM_SUBJECT = str.maketrans(".", "/"), str.maketrans("/", ".")


class Sync:
    def __init__(
        self,
        link: Link,
        replica: Replica,
        sealer: Sealer,
        name: str,
        on_refusal: Callable[[Refused, bool], None],  # also told whether the message was sent just now
        on_oversize: Callable[[str, int], None],
        questions: Questions,
    ) -> None:
        self._link, self._replica, self._sealer, self._name = link, replica, sealer, name
        self._on_refusal, self._on_oversize = on_refusal, on_oversize
        self._questions = questions
        self._pacer = Pacer(rest=0)  # one for all the tasks; a rest would slow catching up
        self._reading: set[str] = set()
        self._caught_up: set[str] = set()
        self._wake = {stream: asyncio.Event() for stream in STREAMS}
        self._counts = dict.fromkeys(STREAMS, 0)  # of messages, as last known
        self.in_flight = 0

    @property
    def connected(self) -> bool:
        return len(self._reading) == len(STREAMS)

    @property
    def caught_up(self) -> bool:
        return len(self._caught_up) == len(STREAMS)

    async def run(self) -> None:
        """Ends only by raising."""
        await self._link.listen(f"{self._name}.live.*", self._take_live)
        self._replica.live.ping_soon()
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._link.watch())
            tasks.create_task(self._announce())
            await asyncio.sleep(GREETING_SECONDS)
            for stream in STREAMS:
                most = self._replica.sessions.limit if stream == "sessions" else MAX_RECORDS
                await self._link.ensure_stream(self._title(stream), f"{self._name}.{stream}.>", MAX_AGE, most)
                tasks.create_task(self._read(stream))
                tasks.create_task(self._write(stream))
            await self._do_chores()

    def _title(self, stream: str) -> str:
        return f"{self._name}_{stream}"

    async def _announce(self) -> None:
        while True:
            for kind, body in self._replica.live.outgoing():
                await self.send_live(kind, body)
                await self._pacer.pause()
            if self._replica.backlog():
                for stream in self._caught_up:
                    self._wake[stream].set()
            await asyncio.sleep(GATHER_SECONDS)

    async def send_live(self, kind: str, body: bytes) -> None:
        subject = f"{self._name}.live.{kind}"
        await self._link.publish(subject, self._sealer.seal(subject, body))

    async def _take_live(self, subject: str, data: bytes) -> None:
        kind = subject.rpartition(".")[2]
        receiver = self._questions if kind in (QUESTION, ANSWER) else self._replica.live
        try:
            receiver.receive(kind, self._sealer.open(subject, data)[0])
        except Refused as refusal:
            self._on_refusal(refusal, True)
        await self._pacer.pause()

    async def _read(self, stream: str) -> None:
        self._replica.begin_reading(stream)
        async for message in self._link.read(self._title(stream)):
            self._reading.add(stream)
            if message is not None:
                self._counts[stream] = self._counts[stream] or 1
                self._take(message, stream in self._caught_up)
                await self._pacer.pause()
            else:
                await self._pacer.run(self._replica.reconcile(stream))
                self._caught_up.add(stream)

    def _take(self, message: Stored, is_new: bool) -> None:
        *_, kind, key = message.subject.split(".")
        key = key.translate(_FROM_SUBJECT)
        try:
            body, has_current_key = self._sealer.open(message.subject, message.data)
            self._replica.receive(
                kind, key, body, has_current_key and time.time() - message.time < MAX_AGE / 2
            )
        except Refused as refusal:
            if refusal.cause == "version":
                self._replica.leave_alone(kind, key)
            self._on_refusal(refusal, is_new or refusal.cause in ("limit", "clock"))

    async def _write(self, stream: str) -> None:
        while True:
            await self._wake[stream].wait()
            self._wake[stream].clear()
            while await self._write_some(stream) >= STORE_MESSAGES:
                pass

    async def _write_some(self, stream: str) -> int:
        taken: list[tuple[str, str, bytes]] = []
        sealed, size = [], 0
        while len(taken) < STORE_MESSAGES and size < STORE_BYTES:
            if (message := self._replica.next_message(stream)) is None:
                break
            kind, key, body = message
            if len(body) > self._link.largest_message:
                self._on_oversize(key, len(body))
                continue
            subject = f"{self._name}.{stream}.{kind}.{key.translate(_TO_SUBJECT)}"
            taken.append(message)
            sealed.append((subject, self._sealer.seal(subject, body)))
            size += len(body)
        self.in_flight += len(taken)
        try:
            await self._pacer.pause()
            await self._link.store(self._title(stream), sealed)
        except BaseException:
            for message in taken:
                self._replica.put_back(*message)
            raise
        finally:
            self.in_flight -= len(taken)
        return STORE_MESSAGES if size >= STORE_BYTES else len(taken)

    async def _do_chores(self) -> None:
        while True:
            for stream, before in self._counts.items():
                self._counts[stream] = await self._link.count(self._title(stream))
                if self._counts[stream] < before / 2:  # a reader is not told of a purge
                    raise Broken(f"the stream {self._title(stream)} has lost its messages")
            if self.caught_up:
                await self._pacer.run(self._replica.sessions.fold())
            await asyncio.sleep(CHORE_SECONDS)
