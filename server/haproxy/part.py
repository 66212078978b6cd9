"""The agent-check listener, as a part of ballastd."""

from __future__ import annotations

import random
import socket
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

from ballast.common.errors import Place
from ballast.common.reader import Reader
from ballast.common.settings.listeners import HAPROXY_DRAIN_DOWN, HAPROXY_PORT, HAPROXY_READY
from ballast.server.haproxy.weights import MAX_LINE, Checks, UnknownError, down, parse_poll
from ballast.server.net import bind
from ballast.server.net.tcp import Stream, Streams
from ballast.server.part import Context, Part

_HINT = r'write agent-send "ALIAS HOST\n"'


@dataclass(frozen=True)
class Options:
    endpoint: tuple[str, int]
    place: Place
    ready: bool
    drain_is_down: bool


class Responder(Part[Options]):
    @staticmethod
    def read(reader: Reader) -> Options:
        config = reader.config
        address, port = config.get(HAPROXY_PORT)
        flags = config.get(HAPROXY_READY), config.get(HAPROXY_DRAIN_DOWN)
        return Options((address or "127.0.0.1", port), config.place(HAPROXY_PORT), *flags)

    def __init__(self, options: Options, activated: list[socket.socket]) -> None:
        self.options, self._sockets = options, bind.tcp_sockets(activated, *options.endpoint, options.place)
        self._where = "{} port {}".format(*self._sockets[0].getsockname())
        self._polls = 0

    async def start(self, context: Context) -> None:
        self.context = context
        self._checks = Checks(context.balancer, random.Random())
        self._streams = Streams("haproxy", context.log)
        for each in self._sockets:
            await self._streams.serve(each, partial(_Connection, self._streams, self))

    def answer(self, line: bytes, peer: str) -> str:
        context, poll = self.context, parse_poll(line)
        self._polls += 1
        if poll is None:
            message = f"haproxy: malformed poll from {peer}: {line[:60]!r} (hint: {_HINT})"
            context.log.fault("haproxy: malformed polls", message)
            return "#expected ALIAS HOST"  # a bare comment changes nothing
        try:
            return self._checks.reply(
                poll, peer, time.monotonic(), self.options.ready, self.options.drain_is_down
            )
        except UnknownError as error:
            context.log.fault("haproxy: unknown names", f"haproxy: told {peer} that a host is down: {error}")
            return down(str(error))

    def status(self) -> dict[str, Any]:
        return {
            "summary": f"{self._where}, {self._polls} polls",
            "fault": None,
            "polls": self._polls,
            "evaluations": self._checks.evaluations,
        }

    async def stop(self) -> None:
        self._streams.close()


class _Connection(Stream):
    def __init__(self, streams: Streams, responder: Responder) -> None:
        super().__init__(streams)
        self._responder = responder
        self._settled = False

    def take_message(self) -> bool:
        end = self.buffer.find(b"\n", 0, MAX_LINE + 1)
        if end < 0 and len(self.buffer) <= MAX_LINE:
            return False
        self._settled = True
        admits = self._responder.context.settings.access.admits
        if admits is not None and not admits(self.peer):
            self.drop("tcp_allow or tcp_deny refuses it")
        elif end < 0:
            self.drop(f"a poll is longer than {MAX_LINE} bytes")
        else:
            self.transport.write(self._responder.answer(bytes(self.buffer[:end]), self.peer).encode() + b"\n")
            self.transport.close()
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        if self.peer and not self._settled:
            message = f"haproxy: {self.peer} sent no whole line (hint: {_HINT})"
            self.streams.log.fault("haproxy: unfinished polls", message)
