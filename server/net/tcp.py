"""A small TCP service within fixed limits. It knows no protocol."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Callable
from typing import cast

from ballast.common.connections import ByIdleness
from ballast.server.log import Log
from ballast.server.net.bind import BACKLOG
from ballast.server.net.peers import peer_address

MAX_CONNECTIONS = 512  # each peer here asks and leaves within milliseconds
IDLE_SECONDS = 10.0  # to finish the next message
MAX_UNREAD = 64 << 10  # replies that the peer has not taken, beyond the kernel's buffers


class Streams:
    """The open connections of one service."""

    def __init__(self, name: str, log: Log) -> None:
        self.name, self.log = name, log
        self.loop = asyncio.get_running_loop()
        self.open: ByIdleness[Stream] = ByIdleness()
        self._sweep = self.loop.call_soon(self._close_idle)
        self._servers: list[asyncio.Server] = []

    async def serve(self, listener: socket.socket, connect: Callable[[], Stream]) -> None:
        self._servers.append(await self.loop.create_server(connect, sock=listener, backlog=BACKLOG))

    def refresh(self, stream: Stream) -> None:
        self.open.touch(stream)
        if len(self.open) > MAX_CONNECTIONS:
            self.open.idlest().drop(f"more than {MAX_CONNECTIONS} are open")

    def _close_idle(self) -> None:
        self._sweep = self.loop.call_later(IDLE_SECONDS / 10, self._close_idle)
        for stream in self.open.idle_for(IDLE_SECONDS):
            stream.transport.abort()

    def close(self) -> None:
        self._sweep.cancel()
        for server in self._servers:
            server.close()
        for stream in list(self.open):
            stream.transport.abort()


class Stream(asyncio.Protocol):
    """One connection. It handles one message in each turn of the loop, so that picks go on in between."""

    def __init__(self, streams: Streams) -> None:
        self.streams = streams
        self.buffer = bytearray()
        self.peer = ""

    def take_message(self) -> bool:
        """Removes a whole message from `buffer` and answers it, if there is one. It must bound `buffer`."""
        raise NotImplementedError

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast("asyncio.Transport", transport)
        if address := transport.get_extra_info("peername"):
            self.peer = peer_address(address[0])
            self.transport.set_write_buffer_limits(MAX_UNREAD)
            self.streams.refresh(self)
        else:  # it has already gone
            self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self.streams.open.pop(self, None)

    def drop(self, why: str) -> None:
        """`why` is one of a few fixed texts."""
        name = self.streams.name
        self.streams.log.fault(f"{name}: {why}", f"{name}: closed a connection from {self.peer}: {why}")
        self.streams.open.pop(self, None)
        self.transport.abort()

    def pause_writing(self) -> None:
        self.drop("it does not read its replies")

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        self._serve(paused=False)

    def _serve(self, paused: bool) -> None:
        served = not self.transport.is_closing() and self.take_message()
        if self.transport.is_closing():
            return
        if served:
            self.streams.refresh(self)
        if served and self.buffer:
            if not paused:
                self.transport.pause_reading()
            self.streams.loop.call_soon(self._serve, True)
        elif paused:
            self.transport.resume_reading()
