"""Runs an application with bounds on how many connections it holds, and for how long."""

from __future__ import annotations

import asyncio
import contextlib
import logging
import os
import signal
import socket
import ssl
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from aiohttp import web
from aiohttp.typedefs import Handler

from ballast.common.connections import ByIdleness
from ballast.common.errors import BallastError

STOP_SECONDS = 2  # how long requests under way may delay a shutdown
ACCEPT_PAUSE = 0.1  # after accept() fails, as it does when descriptors run out


@dataclass
class _Connection:
    opening: asyncio.Task[None]  # the TLS handshake, if any
    transport: asyncio.Transport | None = None
    request: web.Request | None = None

    @property
    def busy(self) -> bool:
        """Whether the peer waits for us. While its body is still to come, we wait for it."""
        return self.request is not None and self.request.content.is_eof()


class HttpListener:
    """A connection has `idle_timeout` seconds to take one answer and send the head of its next request.

    Past `max_connections` the idlest is closed, so that silent peers cannot lock others out. We accept
    connections ourselves because asyncio tells a server nothing of one until its TLS handshake is over.
    """

    def __init__(
        self,
        app: web.Application,
        tls: ssl.SSLContext | None = None,
        max_connections: int = 256,
        idle_timeout: float = 75,
    ) -> None:
        self.tls = tls
        self.max_connections = max_connections
        self.idle_timeout = idle_timeout
        self._connections: dict[web.RequestHandler, _Connection] = {}
        self._activity: ByIdleness[web.RequestHandler] = ByIdleness()
        self._sockets: list[socket.socket] = []
        app.middlewares.insert(0, self._mark_busy)
        # aiohttp logs a traceback for each malformed request, which would let any peer fill the log.
        silent = logging.Logger("http", logging.CRITICAL)
        self._runner = web.AppRunner(
            app, access_log=None, logger=silent, auto_decompress=False, shutdown_timeout=STOP_SECONDS
        )

    async def start(self, sockets: Iterable[socket.socket]) -> None:
        """Takes over sockets that already listen."""
        await self._runner.setup()
        self._sockets = list(sockets)

    async def run(self) -> None:
        """Serves until it is cancelled. Call `stop` after that."""
        async with asyncio.TaskGroup() as tasks:
            for listening in self._sockets:
                tasks.create_task(self._accept(listening))
            await self._close_idle()

    async def stop(self) -> None:
        tasks = [connection.opening for connection in self._connections.values()]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        for listening in self._sockets:
            listening.close()
        await self._runner.cleanup()
        for protocol in list(self._connections):
            self._close(protocol)

    @web.middleware
    async def _mark_busy(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        connection = self._connections.get(request.protocol)
        if connection is None:
            return await handler(request)
        connection.request = request
        self._activity.touch(request.protocol)
        try:
            return await handler(request)
        finally:
            connection.request = None
            if request.protocol in self._activity:
                self._activity.touch(request.protocol)

    async def _accept(self, listening: socket.socket) -> None:
        listening.setblocking(False)
        while True:
            try:
                peer, _ = await asyncio.get_running_loop().sock_accept(listening)
            except OSError:
                await asyncio.sleep(ACCEPT_PAUSE)
                continue
            if self._make_room():
                assert self._runner.server is not None
                protocol = self._runner.server()
                opening = asyncio.create_task(self._open(protocol, peer))
                self._connections[protocol] = _Connection(opening)
                self._activity.touch(protocol)
            else:
                peer.close()
            await asyncio.sleep(0)

    async def _open(self, protocol: web.RequestHandler, peer: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        with contextlib.suppress(OSError):  # a failed handshake, which is the peer's affair
            transport, _ = await loop.connect_accepted_socket(lambda: protocol, peer, ssl=self.tls)
            self._connections[protocol].transport = transport

    def _make_room(self) -> bool:
        if len(self._connections) >= self.max_connections:
            self._forget_closed()
        if len(self._connections) < self.max_connections:
            return True
        idlest = next((each for each in self._activity if not self._connections[each].busy), None)
        if idlest is not None:
            self._close(idlest)
        return idlest is not None

    def _forget_closed(self) -> None:
        for protocol, connection in list(self._connections.items()):
            transport = connection.transport
            if connection.opening.done() and (transport is None or _has_ended(transport)):
                self._close(protocol)

    def _close(self, protocol: web.RequestHandler) -> None:
        connection = self._connections.pop(protocol)
        del self._activity[protocol]
        connection.opening.cancel()
        if connection.transport is not None and not _has_ended(connection.transport):
            connection.transport.abort()

    async def _close_idle(self) -> None:
        while True:
            await asyncio.sleep(min(1, self.idle_timeout))
            self._forget_closed()
            for protocol in self._activity.idle_for(self.idle_timeout):
                if not self._connections[protocol].busy:
                    self._close(protocol)


def _has_ended(transport: asyncio.Transport) -> bool:
    """A closing transport keeps its socket for as long as the peer leaves our answer unread."""
    try:
        return transport.is_closing() and not transport.get_write_buffer_size()
    except AttributeError:  # asyncio's TLS transport, once it has let go of its connection
        return True


def run_app(
    app: web.Application,
    address: str,
    port: int,
    *,
    tls: ssl.SSLContext | None = None,
    ready: Callable[[str], object] = lambda url: None,
) -> None:
    """Serves until SIGINT or SIGTERM. `ready` is given the URL; port 0 takes a free one."""

    async def serve(listening: socket.socket) -> None:
        stop = asyncio.Event()
        for number in (signal.SIGINT, signal.SIGTERM):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        listener = HttpListener(app, tls)
        await listener.start([listening])
        try:
            ready(url_of(address, listening.getsockname()[1], tls is not None))
            async with asyncio.TaskGroup() as tasks:
                serving = tasks.create_task(listener.run())
                await stop.wait()
                serving.cancel()
        finally:
            await listener.stop()

    with _listen(address, port) as listening:
        asyncio.run(serve(listening))


def url_of(address: str, port: int, secure: bool) -> str:
    return f"{'https' if secure else 'http'}://{f'[{address}]' if ':' in address else address}:{port}/"


def _listen(address: str, port: int) -> socket.socket:
    try:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        return socket.create_server((address, port), family=family)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such address"
        hint = "choose a free port and an address of this machine"
        raise BallastError(f"cannot listen on {address} port {port}: {cause}", hint) from None
