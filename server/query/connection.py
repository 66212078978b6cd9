"""What one connection to the query port says and is told: bytes in, bytes out, and no socket."""

from __future__ import annotations

import asyncio
import os
from collections.abc import Callable
from typing import Any, NoReturn

from ballast.balancer.model import NOBODY, Answer
from ballast.common import wire
from ballast.common.report import ReportError
from ballast.server.query.line import parse_query
from ballast.server.query.protocol import MAX_LINE, format_refusal, format_reply
from ballast.server.service import Service

MAX_LEGACY_LINE = 8 << 20  # a 2.5 agent sends about 400 bytes for each process
_LEGACY_MARK = ord("#")


class HangUp(Exception):
    """The connection must close. The argument, if there is one, is a reason for the log."""


class Conversation:
    __slots__ = (
        "_challenge",
        "_replied",
        "_request",
        "_rich",
        "_searched",
        "_send",
        "_service",
        "buffer",
        "peer",
        "waiting",
    )

    def __init__(self, service: Service, peer: str, send: Callable[[bytes], None]) -> None:
        self._service = service
        self.peer = peer
        self._send = send
        self.buffer = bytearray()
        self.waiting: asyncio.Future[Any] | None = None  # the lookup that the last query waits for
        self._searched = 0  # how much of the buffer is known to hold no line end
        self._challenge = b""  # set while a report's frame is due

    def end(self) -> None:
        """The peer will send no more. A last line needs no line end, as from `printf 'login 1000' | nc -N`."""
        if self.buffer and not self._challenge:
            self.buffer += b"\n"
            self.next_message()

    def next_message(self) -> bool:
        """Handles the query that was waiting, or else one message from the buffer. False if none is ready."""
        if self._challenge:
            return self._next_frame()
        if self.waiting is not None:
            self.waiting = None
            self._service.directory.identify(self._request)
            self._answer()
            return True
        buffer = self.buffer
        end = buffer.find(b"\n", self._searched)
        if (length := end if end >= 0 else len(buffer)) > MAX_LINE or buffer[0] == _LEGACY_MARK:
            self._check_length(length)
        if end < 0:
            self._searched = len(buffer)
            return False
        line = bytes(buffer[: end + 1])
        del buffer[: end + 1]
        self._searched = 0
        self._take_line(line)
        return self.waiting is None

    def _check_length(self, length: int) -> None:
        service = self._service
        if self.buffer[0] != _LEGACY_MARK:
            reason = f"a query is longer than {MAX_LINE} bytes"
            self._send(format_refusal(bytes(self.buffer[:MAX_LINE]), reason))
            raise HangUp(reason)
        if not service.settings.access.legacy_agents:
            service.intake.take_legacy_line(b"", self.peer)  # refused at once, with nothing held for it
            raise HangUp
        if length > MAX_LEGACY_LINE:
            service.intake.refuse(
                ReportError("limit", f"it is longer than {MAX_LEGACY_LINE} bytes"), self.peer
            )
            raise HangUp

    def _take_line(self, line: bytes) -> None:
        service, balancer = self._service, self._service.balancer
        if line[0] == _LEGACY_MARK:
            service.intake.take_legacy_line(line.rstrip(), self.peer)
        elif line == wire.HELLO:
            self._challenge = os.urandom(wire.CHALLENGE_BYTES)
            self._send(wire.challenge_line(self._challenge))
        elif query := parse_query(line, self.peer, balancer.choosers, balancer.rules.last_suffix):
            self._request, self._rich = query
            chooser = balancer.choosers.get(self._request.alias)
            if chooser and (self._request.name or (chooser.reads_account and self._request.uid != NOBODY)):
                self.waiting = service.directory.wait_for(
                    self._request.name or self._request.uid, chooser.reads_account
                )
                if self.waiting is not None:
                    return
                service.directory.identify(self._request)
            self._answer()
        elif line.startswith(b"+report "):
            self._refuse(ReportError("version", "the agent speaks a later protocol", "upgrade servers first"))
        else:
            hint = "expected ALIAS UID[:GID] [ARG...]"
            service.log.fault("malformed queries", f"malformed query from {self.peer}: {line[:60]!r}; {hint}")
            self._send(b"\n")

    def _answer(self) -> None:
        self._service.pick(self._request, self._reply)
        if not self._replied:
            raise HangUp

    def _reply(self, answer: Answer) -> None:
        reply = format_reply(answer, self._rich)
        self._replied = bool(reply)
        self._send(reply)

    def _next_frame(self) -> bool:
        if len(self.buffer) < wire.LENGTH_BYTES:
            return False
        try:
            end = wire.LENGTH_BYTES + wire.frame_length(bytes(self.buffer[: wire.LENGTH_BYTES]))
        except ReportError as error:
            self._refuse(error)
        if len(self.buffer) < end:
            return False
        body, challenge, self._challenge = bytes(self.buffer[wire.LENGTH_BYTES : end]), self._challenge, b""
        del self.buffer[:end]
        self._send(self._service.intake.take_frame(body, challenge, self.peer))
        return True

    def _refuse(self, error: ReportError) -> NoReturn:
        self._send(wire.refusal_line(self._service.intake.refuse(error, self.peer)))
        raise HangUp
