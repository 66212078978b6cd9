"""The query port's sockets, within limits that keep one peer from costing the others.

Setting up an asyncio transport costs more than a pick does. So a connection is a bare descriptor, read and
answered as soon as it is accepted, and only then watched, by an epoll that the event loop watches in turn.
"""

from __future__ import annotations

import asyncio
import errno
import os
import select
import socket
from collections import defaultdict, deque
from time import monotonic

from ballast.common.connections import ByIdleness
from ballast.server.net.accept import accept
from ballast.server.query.connection import Conversation, HangUp
from ballast.server.service import Service

MAX_HELD = 64 << 20  # unfinished messages, over all connections
MAX_UNREAD = 32 << 10  # replies that the kernel keeps for a peer that does not read
READ_SIZE = 64 << 10
EVENTS_PER_TURN = 32
TURN_SECONDS = 0.0003  # for connections that sent many messages at once; then the others get their turn
TCP_NOTSENT_LOWAT = getattr(
    socket, "TCP_NOTSENT_LOWAT", 25
)  # Linux's number; conda-forge's Python lacks the name
_EXHAUSTED = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)


class Connection:
    __slots__ = ("descriptor", "held", "talk", "unread", "watched")

    def __init__(self, service: Service, descriptor: int, peer: str) -> None:
        self.descriptor = descriptor  # -1 once it is closed
        self.talk = Conversation(service, peer, self.send)
        self.held = 0
        self.watched = self.unread = False

    def send(self, data: bytes) -> None:
        try:
            self.unread |= os.write(self.descriptor, data) < len(data)
        except BlockingIOError:
            self.unread = True
        except OSError:
            pass  # the peer has gone, which the next read shows


class QueryListener:
    def __init__(self, service: Service, sockets: list[socket.socket], descriptors: int) -> None:
        self._service = service
        self._sockets = sockets
        self._descriptors = descriptors
        self._loop = asyncio.get_running_loop()
        self._poller = select.epoll()
        self._open: ByIdleness[Connection] = ByIdleness()  # a connection is active when it finishes a message
        self._by_peer: defaultdict[str, ByIdleness[Connection]] = defaultdict(ByIdleness)
        self._by_descriptor: dict[int, Connection] = {}
        self._backlog: deque[Connection] = deque()  # unwatched, while their buffers may hold whole messages
        self._held = 0
        self._loop.add_reader(self._poller.fileno(), self._poll)
        for each in sockets:
            each.setblocking(False)
            each.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # connections inherit both
            each.setsockopt(socket.IPPROTO_TCP, TCP_NOTSENT_LOWAT, MAX_UNREAD)
            self._listen(each)

    def close(self) -> None:
        for each in self._sockets:
            self._loop.remove_reader(each.fileno())
            each.close()
        self._loop.remove_reader(self._poller.fileno())
        for connection in list(self._open):
            self._close(connection)

    def close_idle(self) -> None:
        for connection in self._open.idle_for(self._service.settings.access.idle_timeout):
            self._close(connection, "idle_timeout has passed")

    def _listen(self, listening: socket.socket) -> None:
        if listening.fileno() >= 0:
            self._loop.add_reader(listening.fileno(), self._accept, listening)

    def _accept(self, listening: socket.socket) -> None:
        for taken in range(EVENTS_PER_TURN):
            try:
                accepted = accept(listening.fileno(), taken > 0)
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    self._make_room(listening)
                return
            if accepted is None:
                return
            descriptor, peer = accepted
            admits = self._service.settings.access.admits
            if admits is None or admits(peer):
                self._read(Connection(self._service, descriptor, peer))
            else:
                os.close(descriptor)
                self._log_closing(peer, "tcp_allow or tcp_deny refuses it")

    def _make_room(self, listening: socket.socket) -> None:
        if self._open:
            self._close(self._open.idlest(), "descriptors or memory have run out")
            return
        self._service.log.fault(
            "descriptors", "cannot accept connections: descriptors or memory have run out"
        )
        self._loop.remove_reader(listening.fileno())
        self._loop.call_later(0.05, self._listen, listening)

    def _touch(self, connection: Connection) -> None:
        """Notes that it is active. A new one is first noted after its first message, which so waits for less."""
        access = self._service.settings.access
        self._by_descriptor[connection.descriptor] = connection
        self._open.touch(connection)
        (fellows := self._by_peer[connection.talk.peer]).touch(connection)
        if len(fellows) > access.max_peer_connections:
            self._close(fellows.idlest(), "max_peer_connections is reached")
        elif len(self._open) > access.max_connections:
            self._close(self._open.idlest(), "max_connections is reached")
        elif len(self._open) > self._descriptors:
            self._close(self._open.idlest(), "the limit on open files is near")

    def _close(self, connection: Connection, why: str = "") -> None:
        descriptor, peer = connection.descriptor, connection.talk.peer
        os.close(descriptor)  # which also takes it out of the epoll
        if self._by_descriptor.pop(descriptor, None):
            fellows = self._by_peer[peer]
            del self._open[connection], fellows[connection]
            if not fellows:
                del self._by_peer[peer]
        del connection.talk  # which refers back to the connection
        connection.descriptor = -1
        self._held -= connection.held
        if why:
            self._log_closing(peer, why)

    def _log_closing(self, peer: str, why: str) -> None:
        self._service.log.fault(why, f"closed a connection from {peer}: {why}")

    def _poll(self) -> None:
        for descriptor, _ in self._poller.poll(0, EVENTS_PER_TURN):
            if connection := self._by_descriptor.get(descriptor):
                self._read(connection)

    def _read(self, connection: Connection) -> None:
        try:
            data = os.read(connection.descriptor, READ_SIZE)
        except BlockingIOError:
            if connection.descriptor not in self._by_descriptor:
                self._touch(connection)
            self._watch(connection)
            return
        except OSError:
            self._close(connection)
            return
        if data or connection.talk.buffer:
            connection.talk.buffer += data
            self._serve(connection, ended=not data)
        else:
            self._close(connection)

    def _serve(self, connection: Connection, ended: bool = False) -> None:
        talk = connection.talk
        try:
            if ended:
                talk.end()
            served = not ended and talk.next_message()
            if ended and talk.waiting is None:
                raise HangUp
            if connection.unread:
                raise HangUp("it does not read its replies")
        except HangUp as reason:
            self._close(connection, str(reason))
            return
        except Exception:
            self._close(connection)
            raise
        if served or connection.descriptor not in self._by_descriptor:
            self._touch(connection)
        if talk.waiting is not None:
            self._unwatch(connection)
            talk.waiting.add_done_callback(lambda _: self._postpone(connection))
        elif served and talk.buffer:
            self._postpone(connection)
        else:
            self._watch(connection)
        if talk.buffer or connection.held:
            self._account(connection)

    def _watch(self, connection: Connection) -> None:
        if not connection.watched:
            connection.watched = True
            self._poller.register(connection.descriptor, select.EPOLLIN)

    def _unwatch(self, connection: Connection) -> None:
        if connection.watched:
            connection.watched = False
            self._poller.unregister(connection.descriptor)

    def _postpone(self, connection: Connection) -> None:
        self._unwatch(connection)
        self._backlog.append(connection)
        if len(self._backlog) == 1:
            self._loop.call_soon(self._work_off_backlog)

    def _work_off_backlog(self) -> None:
        # The one being served stays in the queue meanwhile, so that `_postpone` starts no second worker.
        deadline = monotonic() + TURN_SECONDS
        try:
            while self._backlog and monotonic() < deadline:
                try:
                    if self._backlog[0].descriptor >= 0:
                        self._serve(self._backlog[0])
                finally:
                    self._backlog.popleft()
        finally:
            if self._backlog:
                self._loop.call_soon(self._work_off_backlog)

    def _account(self, connection: Connection) -> None:
        self._held += len(connection.talk.buffer) - connection.held
        connection.held = len(connection.talk.buffer)
        if self._held > MAX_HELD:
            for each in sorted(self._open, key=lambda each: -each.held):
                if self._held <= MAX_HELD * 3 // 4:
                    break
                self._close(each, "unfinished messages take too much memory")
