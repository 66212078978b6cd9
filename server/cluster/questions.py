"""Lets one server run a command on another, so that an answer from the record can cover them all.

Questions and answers travel as live messages, sealed like any other. A 3.0 server passes over both kinds.
"""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
from collections.abc import Awaitable, Callable
from typing import Any

from ballast.common.errors import BallastError
from ballast.common.names import printable
from ballast.server.cluster import validate
from ballast.server.pacing import encode_json

QUESTION, ANSWER = "question", "answer"
ALLOWED = ("record_page",)  # these only read
ANSWER_SECONDS = 5.0
MAX_ANSWERING = 8
TICKET_BYTES = 16

Send = Callable[[str, bytes], Awaitable[None]]  # takes a kind and a body, or raises BallastError


class Questions:
    def __init__(self, origin: bytes, run: Callable[..., Awaitable[Any]], send: Send) -> None:
        self._origin, self._run, self._send = origin, run, send
        self._open: dict[bytes, asyncio.Future[bytes]] = {}  # by ticket; a random one defeats a replay
        self._answering: set[asyncio.Task[None]] = set()

    async def ask(self, peer: bytes, command: str, arguments: dict[str, Any]) -> Any:
        ticket = os.urandom(TICKET_BYTES)
        answered = self._open[ticket] = asyncio.get_running_loop().create_future()
        try:
            async with asyncio.timeout(ANSWER_SECONDS):
                await self._send(
                    QUESTION, self._pack(peer, ticket, json.dumps([command, arguments]).encode())
                )
                reply = json.loads(await answered)
            if "error" in reply:
                raise BallastError(printable(str(reply["error"]), 500))
            return reply["result"]
        except TimeoutError:
            raise BallastError("it did not answer; it may be busy, or of an older release") from None
        except (ValueError, TypeError, KeyError, RecursionError):
            raise BallastError("its answer is malformed") from None
        finally:
            del self._open[ticket]

    def receive(self, kind: str, body: bytes) -> None:
        """Raises Refused."""
        sender, _, _, fields = validate.unpack(body, bytes, int, int, list)
        addressee, ticket, text = validate.row(fields, bytes, bytes, bytes)
        if addressee != self._origin:
            return
        if kind == ANSWER:
            if (waiting := self._open.get(ticket)) and not waiting.done():
                waiting.set_result(text)
        elif len(self._answering) < MAX_ANSWERING:
            task = asyncio.create_task(self._answer(sender, ticket, text))
            self._answering.add(task)
            task.add_done_callback(self._answering.discard)

    async def _answer(self, asker: bytes, ticket: bytes, question: bytes) -> None:
        try:
            await self._send(ANSWER, self._pack(asker, ticket, await self._result(question)))
        except BallastError as error:
            with contextlib.suppress(BallastError):
                await self._send(
                    ANSWER, self._pack(asker, ticket, json.dumps({"error": error.message}).encode())
                )

    async def _result(self, question: bytes) -> bytes:
        try:
            command, arguments = json.loads(question)
            if command in ALLOWED:
                return await encode_json({"result": await self._run(command, **arguments)})
        except (ValueError, TypeError, KeyError, RecursionError):
            pass
        raise BallastError("it does not understand the question; the servers may be of different releases")

    def _pack(self, addressee: bytes, ticket: bytes, text: bytes) -> bytes:
        """Laid out as every live message is, with no serial number or time."""
        return validate.pack(self._origin, 0, 0, (addressee, ticket, text))
