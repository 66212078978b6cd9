"""Carries a login's attempts on real sockets, all at once: the lookups, the connections and the greetings.

A host shows that it is alive on the very connection that ssh will use. A separate probe would be a connection
closed unused, for which sshd penalises the source.
"""

from __future__ import annotations

import _socket
import errno
import os
import select
from time import monotonic

from ballast.client.failover import ACCEPTED, CONNECTING, GREETED, LOOKING_UP, Attempt
from ballast.client.network import LONGEST_WAIT, Task, cause, look_up
from ballast.client.relay import end_input
from ballast.common.names import is_address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MAX_OPENING = 16 << 10  # ssh sends one short line and waits; whatever sends this much awaits no greeting
NEXT_ADDRESS_AFTER = 0.5  # seconds before a name's next address is dialled too
# What OpenSSH says in place of its banner when it turns a connection away.
REFUSALS = (b"Exceeded MaxStartups", b"Not allowed at this time")


class Opening:
    """What the user's side sent before any host spoke.

    Some services speak second, so it is passed on at once. It is kept, since each host must get all of it.
    """

    def __init__(self, source: int | None) -> None:
        self.data = b""
        self.ended = False
        self._source = source

    def sources(self) -> list[int]:
        return [] if self._source is None or self.ended or len(self.data) >= MAX_OPENING else [self._source]

    def read(self, source: int) -> None:
        try:
            data = os.read(source, MAX_OPENING)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        self.data += data
        self.ended = not data


class Call:
    """The descriptors behind one attempt. Each step raises OSError if the attempt has failed."""

    def __init__(self, attempt: Attempt, port: int, opening: Opening | None) -> None:
        self.attempt = attempt
        self.links: list[_socket.socket] = []  # those being dialled, and then the one that connected
        self.next_dial = float("inf")
        self._port = port
        self._opening = opening  # None if the host need not greet
        self._lookup_done: int | None = None  # the end of a pipe that the lookup closes
        self._addresses: list[Any] = []
        self._sent = 0

    def begin(self) -> None:
        host = self.attempt.host
        if is_address(host):
            return self._take_addresses(look_up(host, self._port))
        self._lookup_done, other_end = os.pipe()
        self._lookup = Task(lambda: look_up(host, self._port), lambda: os.close(other_end))

    def awaits(self) -> tuple[list[int], list[int]]:
        """The descriptors to wait on, for reading and for writing."""
        if self._lookup_done is not None:
            return [self._lookup_done], []
        numbers = [link.fileno() for link in self.links]
        if self.attempt.stage == CONNECTING:
            return [], numbers
        return numbers, numbers if self._opening and self._sent < len(self._opening.data) else []

    def step(self, readable: list[int], writable: list[int]) -> None:
        if self.attempt.stage == LOOKING_UP:
            if self._lookup_done in readable:
                self.close()
                self._take_addresses(self._lookup.result())
        elif self.attempt.stage == CONNECTING:
            self._check_dialled(writable)
        elif self._opening:
            self._pass_on(self._opening)
            if self.links[0].fileno() in readable:
                self._judge(self.links[0].recv(64, _socket.MSG_PEEK), self._opening)

    def close(self) -> None:
        if self._lookup_done is not None:
            os.close(self._lookup_done)
            self._lookup_done = None
        while self.links:
            self.links.pop().close()

    def _take_addresses(self, found: list[Any]) -> None:
        admitted = self.attempt.admit([entry[4][0] for entry in found])
        self._addresses = [entry for entry in found if entry[4][0] in admitted]
        self.attempt.stage = CONNECTING
        self._dial_next(OSError("it has no address"))

    def _dial_next(self, failure: OSError) -> None:
        """Dials one more address, and leaves the slow ones open. Raises the latest failure if none is left."""
        self.next_dial = float("inf")
        while self._addresses:
            family, _, _, _, address = self._addresses.pop(0)
            try:
                link = _socket.socket(family, _socket.SOCK_STREAM)
            except OSError as error:
                failure = error
                continue
            link.setblocking(False)
            if (code := link.connect_ex(address)) in (0, errno.EINPROGRESS):
                self.links.append(link)
                self.next_dial = monotonic() + NEXT_ADDRESS_AFTER
                return
            link.close()
            failure = OSError(code, os.strerror(code))
        if not self.links:
            raise failure

    def _check_dialled(self, writable: list[int]) -> None:
        code = 0
        for link in [link for link in self.links if link.fileno() in writable]:
            self.links.remove(link)
            code = link.getsockopt(_socket.SOL_SOCKET, _socket.SO_ERROR)
            if not code:
                return self._connected(link)
            link.close()
        if code or monotonic() >= self.next_dial:
            self._dial_next(OSError(code, os.strerror(code)))

    def _connected(self, link: _socket.socket) -> None:
        self.close()
        self.links, self.next_dial = [link], float("inf")
        self.attempt.stage = ACCEPTED if self._opening else GREETED

    def _pass_on(self, opening: Opening) -> None:
        [link] = self.links
        try:
            while self._sent < len(opening.data):
                self._sent += link.send(opening.data[self._sent :])
        except BlockingIOError:
            return
        except ConnectionError:
            self._sent = len(opening.data)  # it has closed; what it said first decides
            return
        if len(opening.data) >= MAX_OPENING:
            self.attempt.stage = GREETED
        elif opening.ended and opening.data:
            # An end with nothing before it can wait: it would only make a host hang up before greeting.
            end_input(link)

    def _judge(self, greeting: bytes, opening: Opening) -> None:
        if greeting.startswith(REFUSALS):
            raise OSError("its sshd turned the connection away")
        took_whole_input = opening.ended and opening.data and not opening.data.startswith(b"SSH-")
        if not greeting and not took_whole_input:
            raise OSError("it closed the connection without a greeting")
        self.attempt.stage = GREETED

    def unsent(self) -> bytes:
        return self._opening.data[self._sent :] if self._opening else b""


class SocketDialer:
    def __init__(self, port: int, needs_greeting: bool, source: int | None) -> None:
        """`source` is the descriptor of the user's side, if its bytes are ours to pass on."""
        self.opening = Opening(source if needs_greeting else None)
        self._port = port
        self._needs_greeting = needs_greeting
        self._calls: list[Call] = []

    def now(self) -> float:
        return monotonic()

    def start(self, attempt: Attempt) -> None:
        call = Call(attempt, self._port, self.opening if self._needs_greeting else None)
        self._calls.append(call)
        try:
            call.begin()
        except OSError as error:
            self._drop(call, error)

    def wait(self, until: float) -> None:
        reading, writing = self.opening.sources(), []
        for call in self._calls:
            for_reading, for_writing = call.awaits()
            reading += for_reading
            writing += for_writing
            until = min(until, call.next_dial)
        timeout = min(max(until - monotonic(), 0), LONGEST_WAIT)
        readable, writable, _ = select.select(reading, writing, [], timeout)
        for source in self.opening.sources():
            if source in readable:
                self.opening.read(source)
        for call in list(self._calls):
            try:
                call.step(readable, writable)
            except OSError as error:
                self._drop(call, error)

    def take(self, winner: Attempt) -> tuple[_socket.socket, bytes]:
        """The winner's socket, with the greeting unread, and what of the opening it has yet to get."""
        call = next(call for call in self._calls if call.attempt is winner)
        return call.links.pop(), call.unsent()

    def close(self) -> None:
        while self._calls:
            self._calls.pop().close()

    def _drop(self, call: Call, error: OSError) -> None:
        call.attempt.fail(cause(error))
        call.close()
        self._calls.remove(call)
