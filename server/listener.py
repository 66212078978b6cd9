"""The query port: queries and reports over TCP, within limits that keep one peer from costing the others."""

from __future__ import annotations

import asyncio
import os
import time
from typing import cast

from ballast.common import wire
from ballast.common.report import ReportError
from ballast.server.access import peer_address
from ballast.server.query import MAX_LINE, format_refusal, format_reply, parse_query
from ballast.server.service import Service

MAX_LEGACY_LINE = 8 << 20  # a 2.5 agent sends about 400 bytes for each process
MAX_HELD = 64 << 20  # unfinished messages, over all connections
MESSAGES_PER_TURN = 4  # then other connections get theirs


class Listener:
    """The open connections, idlest first. At a limit the idlest makes room, so a newcomer is always served."""

    def __init__(self, service: Service, descriptors: int) -> None:
        self.service = service
        self.loop = asyncio.get_running_loop()
        self.connections: dict[Connection, None] = {}
        self.by_peer: dict[str, dict[Connection, None]] = {}
        self.held = 0
        self._descriptors = descriptors

    def connect(self) -> Connection:
        return Connection(self)

    def enter(self, connection: Connection) -> None:
        access, peer = self.service.access, connection.peer
        fellows = self.by_peer.get(peer)
        if fellows is None:
            fellows = self.by_peer[peer] = {}
        fellows[connection] = self.connections[connection] = None
        if len(fellows) > access.max_peer_connections:
            next(iter(fellows)).drop("max_peer_connections is reached")
        elif len(self.connections) > access.max_connections:
            next(iter(self.connections)).drop("max_connections is reached")
        elif len(self.connections) > self._descriptors:
            next(iter(self.connections)).drop("the limit on open files is near")

    def leave(self, connection: Connection) -> None:
        if connection in self.connections:
            fellows = self.by_peer[connection.peer]
            del self.connections[connection], fellows[connection]
            if not fellows:
                del self.by_peer[connection.peer]
            self.held -= connection.held

    def refresh(self, connection: Connection) -> None:
        connection.active = time.monotonic()
        fellows = self.by_peer[connection.peer]
        del self.connections[connection], fellows[connection]
        fellows[connection] = self.connections[connection] = None

    def shed_memory(self) -> None:
        for connection in sorted(self.connections, key=lambda each: -each.held):
            if self.held <= MAX_HELD * 3 // 4:
                break
            connection.drop("unfinished messages take too much memory")

    def close_idle(self) -> None:
        cutoff = time.monotonic() - self.service.access.idle_timeout
        for connection in [each for each in self.connections if each.active < cutoff]:
            connection.drop("idle_timeout has passed")


class Connection(asyncio.Protocol):
    __slots__ = ("active", "buffer", "challenge", "held", "listener", "peer", "searched", "transport")

    def __init__(self, listener: Listener) -> None:
        self.listener = listener
        self.buffer = bytearray()
        self.searched = 0  # how much of the buffer is known to hold no line end
        self.held = 0
        self.challenge = b""  # set while a report's frame is due
        self.peer = ""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast("asyncio.Transport", transport)
        self.active = time.monotonic()
        address = transport.get_extra_info("peername")
        if not address:  # it has already gone
            self.transport.abort()
            return
        self.peer = peer_address(address[0])
        admits = self.listener.service.access.admits
        if admits is None or admits(self.peer):
            self.listener.enter(self)
        else:
            self.drop("tcp_allow or tcp_deny refuses it")

    def connection_lost(self, exc: Exception | None) -> None:
        self.listener.leave(self)

    def drop(self, why: str) -> None:
        self.listener.service.log.fault(why, f"closed a connection from {self.peer}: {why}")
        self.listener.leave(self)
        self.buffer.clear()
        self.transport.abort()

    def pause_writing(self) -> None:
        self.drop("it does not read its replies")

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        self._serve()

    def eof_received(self) -> None:
        if self.buffer and not self.challenge and self in self.listener.connections:
            self.buffer += b"\n"  # as from `printf 'login 1000' | nc -N`
            self._next_message()

    def _serve(self, paused: bool = False) -> None:
        listener = self.listener
        served = 0
        while (
            self.buffer
            and served < MESSAGES_PER_TURN
            and self in listener.connections
            and self._next_message()
        ):
            served += 1
        if self not in listener.connections:
            return
        if served:
            listener.refresh(self)
        if served == MESSAGES_PER_TURN and self.buffer:
            if not paused:
                self.transport.pause_reading()
            listener.loop.call_soon(self._serve, True)
        elif paused and not self.transport.is_closing():
            self.transport.resume_reading()
        if self.buffer or self.held:
            listener.held += len(self.buffer) - self.held
            self.held = len(self.buffer)
            if listener.held > MAX_HELD:
                listener.shed_memory()

    def _next_message(self) -> bool:
        """Handles one message. False if none is whole yet."""
        if self.transport.is_closing():
            return False
        if self.challenge:
            return self._next_frame()
        buffer, service = self.buffer, self.listener.service
        end = buffer.find(b"\n", self.searched)
        if buffer[0] == _LEGACY_MARK:
            return self._next_legacy_line(end)
        if end > MAX_LINE or (end < 0 and len(buffer) > MAX_LINE):
            reason = f"a query is longer than {MAX_LINE} bytes"
            service.log.fault("long lines", f"refused a line from {self.peer}: {reason}")
            return self._finish(format_refusal(bytes(buffer[:MAX_LINE]), reason))
        line = self._cut_line(end)
        if line is None:
            return False
        if line == wire.HELLO:
            self.challenge = os.urandom(wire.CHALLENGE_BYTES)
            self.transport.write(wire.challenge_line(self.challenge))
        elif query := parse_query(
            line, self.peer, service.balancer.choosers, service.balancer.rules.last_suffix
        ):
            self.transport.write(format_reply(service.pick(query[0]), query[1]))
        elif line.startswith(b"+report "):
            error = ReportError(
                "version", "the agent speaks a later protocol", "upgrade servers before agents"
            )
            return self._finish(wire.refusal_line(service.refuse(error, self.peer)))
        else:
            hint = "expected ALIAS UID[:GID] [ARG...]"
            service.log.fault("malformed queries", f"malformed query from {self.peer}: {line[:60]!r}; {hint}")
            self.transport.write(b"\n")
        return True

    def _cut_line(self, end: int) -> bytes | None:
        if end < 0:
            self.searched = len(self.buffer)
            return None
        line = bytes(self.buffer[: end + 1])
        del self.buffer[: end + 1]
        self.searched = 0
        return line

    def _next_frame(self) -> bool:
        service = self.listener.service
        if len(self.buffer) < wire.LENGTH_BYTES:
            return False
        try:
            end = wire.LENGTH_BYTES + wire.frame_length(bytes(self.buffer[: wire.LENGTH_BYTES]))
        except ReportError as error:
            return self._finish(wire.refusal_line(service.refuse(error, self.peer)))
        if len(self.buffer) < end:
            return False
        body, challenge, self.challenge = bytes(self.buffer[wire.LENGTH_BYTES : end]), self.challenge, b""
        del self.buffer[:end]
        self.transport.write(service.take_frame(body, challenge, self.peer))
        return True

    def _next_legacy_line(self, end: int) -> bool:
        service = self.listener.service
        if not service.access.legacy_agents:
            service.take_legacy_line(b"", self.peer)  # refused at once, with nothing held for it
            return self._finish(b"")
        if (end if end >= 0 else len(self.buffer)) > MAX_LEGACY_LINE:
            service.refuse(ReportError("limit", f"it is longer than {MAX_LEGACY_LINE} bytes"), self.peer)
            return self._finish(b"")
        line = self._cut_line(end)
        if line is not None:
            service.take_legacy_line(line.rstrip(), self.peer)
        return line is not None

    def _finish(self, reply: bytes) -> bool:
        self.buffer.clear()
        self.transport.write(reply)
        self.transport.close()
        return False


_LEGACY_MARK = ord("#")
