"""One connection to NATS. Any trouble ends it with `Broken`; the caller then makes another.

The library's own reconnection is off, because it would buffer writes and apply them later. Streams are read and
written with plain requests, so that silence is noticed in seconds and only a small batch is ever in the process.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import ssl
from collections.abc import AsyncIterator, Callable, Sequence
from time import monotonic
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import nats.errors
from nats.aio.client import Client
from nats.aio.msg import Msg

from ballast.server.cluster.options import Options

CONNECT_SECONDS = 3
GREETING_SECONDS = 1.0
ANSWER_SECONDS = 5.0  # longer than NATS normally takes to choose a stream's new leader
# A request is lost while NATS chooses a leader, and a new reader may be given to a server that is down. Asking
# again mends either.
REQUEST_SECONDS = (0.5, 0.5, 0.5, 0.5, 1.0, 1.0, 3.0)
PULL_SECONDS = 1.0
PULL_MESSAGES = 32  # the library parses what has arrived in one go, while picks wait
HEADER_ROOM = 4096  # a message at the server's very limit closes the connection
MAX_LIVE_MESSAGES, MAX_LIVE_BYTES = 2000, 16 << 20
NANOSECONDS = 10**9

_PULL = json.dumps({"batch": PULL_MESSAGES, "expires": int(PULL_SECONDS * NANOSECONDS)}).encode()
_STREAM_NOT_FOUND, _STREAM_EXISTS = 10059, 10058
# Where an account demands max_bytes, NATS reserves that much, so a stream takes the first size that is allowed.
_SIZES = (-1, 256 << 20, 64 << 20, 16 << 20)
_WRONG_SIZE = (10113, 10122, 10047, 10002, 10005)
_MOST = "most of the NATS servers must be up"
_MORE_ROOM = "give this NATS account room for three streams of at least 16 MiB"
_HINTS = {
    10002: _MORE_ROOM,
    10047: _MORE_ROOM,
    10122: _MORE_ROOM,
    10005: "lower cluster_replicas, or start more NATS servers",
    10008: _MOST,
    10039: "enable JetStream for this NATS account",
    10065: "choose another cluster_name",
    10074: "set cluster_replicas 1, or join the NATS servers in a cluster",
}
_NO_JETSTREAM = "JetStream does not answer (hint: start NATS with -js; in a cluster, most servers must be up)"


class Broken(Exception):
    def __init__(self, message: str, code: int = 0) -> None:
        super().__init__(message)
        self.code = code


class Stored(NamedTuple):
    subject: str
    data: bytes
    time: float  # when NATS stored it, by its own clock


def describe(error: BaseException) -> str:
    """Why a connection failed. The library's texts hold no secrets, as none are in the URLs."""
    text = str(error).removeprefix("nats: ").strip("'")
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {error.verify_message} (hint: check cluster_ca_file and the URL)"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed: {error.reason or text} (hint: NATS may want another cluster_cert_file)"
    if isinstance(error, nats.errors.SecureConnWantedError):
        return "it does not offer TLS (hint: add a tls block to its configuration)"
    if "authoriz" in text.lower() or "authentic" in text.lower():
        return f"{text.lower()} (hint: check the cluster_ credentials)"
    if "permissions violation" in text.lower():
        return f"{text} (hint: conf/nats/accounts.conf lists the subjects to allow)"
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return text or type(error).__name__


class _Client(Client):
    """nats-py 2.17 has no public way to drop a connection, so this uses its insides, and pyproject.toml pins it.

    Its close() first writes what is waiting. If the socket has died, uvloop raises, and every subscription's task
    is left running. If NATS has stopped reading, the socket stays open with megabytes of stale writes, which NATS
    applies when it wakes. test_link.py shows both.
    """

    async def _close(self, status: int, do_cbs: bool = True) -> None:
        self._pending, self._pending_data_size = [], 0
        if (writer := getattr(self._transport, "_io_writer", None)) is not None:
            writer.transport.abort()
        await super()._close(status, do_cbs)


class _Mailbox:
    """The replies to one task's requests."""

    def __init__(self, subject: str) -> None:
        self.subject = subject
        self.silence = 0.0  # seconds spent waiting since the last message
        self._messages: list[Msg] = []
        self._arrived = asyncio.Event()

    async def put(self, message: Msg) -> None:
        self._messages.append(message)
        self._arrived.set()

    async def take(self, seconds: float) -> list[Msg]:
        """Nothing, if nothing comes in time."""
        if not self._messages:
            self._arrived.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(seconds):
                    await self._arrived.wait()
        messages, self._messages = self._messages, []
        self.silence = 0.0 if messages else self.silence + seconds
        return messages


class Link:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._client = _Client()
        self._trouble: BaseException | None = None
        self._ended = asyncio.Event()
        self.nearly_full: set[str] = set()  # streams, which drop their oldest messages at max_bytes
        self._mailboxes: dict[str, _Mailbox] = {}

    async def connect(self, url: str, name: str, may_want_tls_first: bool = True) -> bool:
        """Returns whether NATS wanted TLS before its greeting."""
        try:
            async with asyncio.timeout(4 * CONNECT_SECONDS):
                tls_first = bool(may_want_tls_first and self._options.tls) and await _withholds_greeting(url)
                await self._client.connect(
                    url,
                    name=f"ballastd {name}",
                    error_cb=self._on_error,
                    closed_cb=self._on_closed,
                    allow_reconnect=False,
                    max_reconnect_attempts=1,
                    reconnect_time_wait=0,
                    connect_timeout=CONNECT_SECONDS,
                    no_echo=True,
                    tls=self._options.tls,
                    tls_handshake_first=tls_first,
                    **self._options.credentials,
                )
        except Exception as error:  # whatever answers at that address can make the library raise anything
            cause = describe(self._trouble or error)
            if not self._options.tls and (cause == "no answer" or "expecting INFO" in cause):
                cause += " (hint: check the URL; a NATS with handshake_first needs tls://)"
            raise Broken(cause) from None
        self._trouble = None
        return tls_first

    async def _on_error(self, error: Exception) -> None:
        if not isinstance(error, nats.errors.SlowConsumerError):  # live messages may be dropped
            self._trouble = self._trouble or error
            if self._client.is_connected:
                self._ended.set()

    async def _on_closed(self) -> None:
        self._ended.set()

    async def watch(self) -> None:
        await self._ended.wait()
        error = self._trouble or self._client.last_error
        lost = error is None or isinstance(error, nats.errors.StaleConnectionError)
        raise Broken("the connection was lost" if lost or error is None else describe(error))

    async def close(self) -> None:
        with contextlib.suppress(Exception):
            async with asyncio.timeout(1):
                await self._client.close()

    @property
    def largest_message(self) -> int:
        return self._client.max_payload - HEADER_ROOM

    async def listen(self, subjects: str, take: Callable[[str, bytes], Any]) -> None:
        """Awaits `take` for each message that another client announces."""

        async def on_message(message: Msg) -> None:
            await take(message.subject, message.data)

        await self._client.subscribe(
            subjects, cb=on_message, pending_msgs_limit=MAX_LIVE_MESSAGES, pending_bytes_limit=MAX_LIVE_BYTES
        )

    async def publish(self, subject: str, data: bytes, reply: str = "") -> None:
        await self._client.publish(subject, data, reply)
        _heed_cancellation()

    async def _mailbox(self, purpose: str) -> _Mailbox:
        if purpose not in self._mailboxes:
            box = self._mailboxes[purpose] = _Mailbox(self._client.new_inbox())
            await self._client.subscribe(box.subject, cb=box.put)
        return self._mailboxes[purpose]

    async def _ask(self, operation: str, request: object = None) -> dict[str, Any]:
        data = json.dumps(request).encode() if request else b""
        for seconds in REQUEST_SECONDS:
            try:
                return _answer(await self._client.request(f"$JS.API.{operation}", data, seconds))
            except nats.errors.NoRespondersError:
                break
            except TimeoutError:
                continue
            finally:
                _heed_cancellation()
        raise Broken(_NO_JETSTREAM)

    async def ensure_stream(self, stream: str, subjects: str, max_age: float, max_messages: int) -> None:
        """A stream that exists is left as it is, so that an administrator can tune it."""
        try:
            await self.count(stream)
            return
        except Broken as error:
            if error.code != _STREAM_NOT_FOUND:
                raise
        config = {
            "name": stream,
            "subjects": [subjects],
            "storage": "file",
            "num_replicas": self._options.replicas,
            "max_msgs_per_subject": 1,
            "max_msgs": max_messages,
            "max_age": int(max_age * NANOSECONDS),
            "discard": "old",
        }
        for size in _SIZES:
            try:
                await self._ask(f"STREAM.CREATE.{stream}", config | {"max_bytes": size})
                return
            except Broken as error:
                if error.code == _STREAM_EXISTS:
                    return
                if error.code not in _WRONG_SIZE or size == _SIZES[-1]:
                    raise

    async def count(self, stream: str) -> int:
        info = await self._ask(f"STREAM.INFO.{stream}")
        self.nearly_full.discard(stream)
        if 0 < info["config"]["max_bytes"] * 0.9 < info["state"]["bytes"]:
            self.nearly_full.add(stream)
        return int(info["state"]["messages"])

    async def store(self, stream: str, messages: Sequence[tuple[str, bytes]]) -> None:
        """Returns once the stream has them all."""
        box, waiting = await self._mailbox(f"store {stream}"), len(messages)
        for subject, data in messages:
            await self.publish(subject, data, box.subject)
        while waiting > 0:
            if not (replies := await box.take(ANSWER_SECONDS)):
                raise Broken(f"{stream} does not confirm writes (hint: {_MOST})")
            for reply in replies:
                _answer(reply)
                waiting -= 1

    async def read(self, stream: str) -> AsyncIterator[Stored | None]:
        """Every message from the stream's start, without end. One None follows those that were there at first."""
        config = {"ack_policy": "none", "inactive_threshold": 120 * NANOSECONDS, "mem_storage": True}
        created = await self._ask(f"CONSUMER.CREATE.{stream}", {"stream_name": stream, "config": config})
        consumer, behind = f"{stream}.{created['name']}", bool(created["num_pending"])
        last = int((await self._ask(f"STREAM.INFO.{stream}"))["state"]["last_seq"])
        if not behind:
            yield None
        serial = 0
        while True:
            before = serial
            async for message in self._pull(consumer):
                # Servers with a JetStream domain put two more fields first.
                about, serial = message.reply.split("."), serial + 1
                position, delivery, time, pending = map(int, about[5:9] if len(about) == 9 else about[7:11])
                if delivery != serial:
                    raise Broken(f"messages of {stream} were lost on the way")
                yield Stored(message.subject, message.data, time / NANOSECONDS)
                if behind and (position >= last or not pending):
                    behind = False
                    yield None
            # What we waited for may have expired meanwhile.
            if (
                behind
                and serial == before
                and not (await self._ask(f"CONSUMER.INFO.{consumer}"))["num_pending"]
            ):
                behind = False
                yield None

    async def _pull(self, consumer: str) -> AsyncIterator[Msg]:
        """Ends a little before the pull expires, since NATS does not always say when it has."""
        box, stream = await self._mailbox(f"read {consumer}"), consumer.partition(".")[0]
        if box.silence > ANSWER_SECONDS:
            raise Broken(f"{stream} cannot be read (hint: {_MOST})")
        left, end = PULL_MESSAGES, monotonic() + 0.9 * PULL_SECONDS
        await self.publish(f"$JS.API.CONSUMER.MSG.NEXT.{consumer}", _PULL, box.subject)
        while left > 0 and monotonic() < end:
            for message in await box.take(max(end - monotonic(), 0.001)):
                if message.reply:
                    left -= 1
                    yield message
                elif (message.headers or {}).get("Status") != "408":  # anything but an expiry
                    raise Broken(f"the stream {stream} has moved or is gone")


async def _withholds_greeting(url: str) -> bool:
    """NATS speaks first, unless its handshake_first is set."""
    address = urlsplit(url)
    async with asyncio.timeout(CONNECT_SECONDS):
        reader, writer = await asyncio.open_connection(address.hostname, address.port)
    with contextlib.closing(writer), contextlib.suppress(TimeoutError):
        return not await asyncio.wait_for(reader.read(1), GREETING_SECONDS)
    return True


def _heed_cancellation() -> None:
    """The library swallows one here and there, and the task would then run on for ever."""
    if (task := asyncio.current_task()) is not None and task.cancelling():
        raise asyncio.CancelledError


def _answer(reply: Msg) -> dict[str, Any]:
    if not reply.data:
        raise Broken(_NO_JETSTREAM)
    answer: dict[str, Any] = json.loads(reply.data)
    if error := answer.get("error"):
        code = error.get("err_code", 0)
        hint = f" (hint: {_HINTS[code]})" if code in _HINTS else ""
        raise Broken(f"JetStream says: {error.get('description')}{hint}", code)
    return answer
