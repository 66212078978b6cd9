"""The agent-check listener, as a part of ballastd."""

from __future__ import annotations

import random
import socket
import time
from functools import partial
from typing import TYPE_CHECKING, Any

from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.settings.listeners import HAPROXY_PORT, HAPROXY_READY
from ballast.server.haproxy.weights import MAX_LINE, Checks, UnknownError, down, parse_poll
from ballast.server.net import bind
from ballast.server.net.tcp import Stream, Streams
from ballast.server.part import Part

if TYPE_CHECKING:
    from ballast.server.service import Service

_HINT = r'write agent-send "ALIAS HOST\n"'


def check(config: Config) -> list[Diagnostic]:
    config.get(HAPROXY_PORT)
    config.get(HAPROXY_READY)
    return []


def prepare(config: Config, activated: list[socket.socket]) -> Part:
    check(config)
    (address, port), place = config.get(HAPROXY_PORT), config.place(HAPROXY_PORT)
    if any(each.type != socket.SOCK_STREAM or each.family == socket.AF_UNIX for each in activated):
        raise BallastError("agent checks need a TCP socket from systemd", "use ListenStream=PORT", place)
    return Responder(activated or bind.bind(address or "127.0.0.1", port, place))


class Responder(Part):
    def __init__(self, bound: list[socket.socket]) -> None:
        self._sockets = bound
        self._where = "{} port {}".format(*bound[0].getsockname())
        self._polls = 0

    async def start(self, service: Service) -> None:
        self.service = service
        self._checks = Checks(service.balancer, random.Random())
        self._streams = Streams("haproxy", service.log)
        for each in self._sockets:
            await self._streams.serve(each, partial(_Connection, self._streams, self))

    def reload(self, config: Config) -> None:
        config.get(HAPROXY_READY)  # each poll reads it from the settings in force

    def answer(self, line: bytes, peer: str) -> str:
        service, poll = self.service, parse_poll(line)
        self._polls += 1
        if poll is None:
            message = f"haproxy: malformed poll from {peer}: {line[:60]!r} (hint: {_HINT})"
            service.log.fault("haproxy: malformed polls", message)
            return "#expected ALIAS HOST"  # a bare comment changes nothing
        try:
            return self._checks.reply(poll, peer, time.monotonic(), service.config.get(HAPROXY_READY))
        except UnknownError as error:
            service.log.fault("haproxy: unknown names", f"haproxy: told {peer} that a host is down: {error}")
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
        admits = self._responder.service.access.admits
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
