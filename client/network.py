"""Name lookups and questions to a server, with one deadline over every step.

It uses `_socket` because importing `socket` brings in `enum`, which costs more than a whole pick.
"""

from __future__ import annotations

import _socket
import _thread
import os
from time import monotonic

from ballast.client.query import MAX_REPLY, Unusable
from ballast.common.names import is_address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Any

LONGEST_TURN = 2.0  # for an address that has others waiting behind it; enough to resend one lost SYN
LONGEST_WAIT = 86400.0  # a socket's timeout overflows at 25 days
NO_SIGPIPE = getattr(_socket, "MSG_NOSIGNAL", 0)  # macOS lacks it


def time_left(deadline: float) -> float:
    if (left := deadline - monotonic()) <= 0:
        raise TimeoutError
    return min(left, LONGEST_WAIT)


def cause(error: OSError) -> str:
    text = error.strerror or str(error) or "timed out"
    return text[0].lower() + text[1:]


def connect(host: str, port: int, deadline: float) -> _socket.socket:
    """Tries each of the host's addresses, moving on after a timeout as after a refusal."""
    addresses = _resolve(host, port, deadline)
    failure = OSError("it has no address")
    for index, (family, _, _, _, address) in enumerate(addresses):
        turn = time_left(deadline)
        if (waiting := len(addresses) - index) > 1:
            turn = min(turn / waiting, LONGEST_TURN)
        link = None
        try:
            link = _socket.socket(family, _socket.SOCK_STREAM)
            link.settimeout(turn)
            link.connect(address)
            return link
        except OSError as error:
            failure = error
            if link:
                link.close()
    raise failure


def look_up(host: str, port: int) -> list[Any]:
    # Given bytes, getaddrinfo does not import the idna codec.
    flags = _socket.AI_NUMERICHOST if is_address(host) else 0
    return _socket.getaddrinfo(host.encode(), port, 0, _socket.SOCK_STREAM, 0, flags)


def _resolve(host: str, port: int, deadline: float) -> list[Any]:
    if is_address(host):
        return look_up(host, port)
    found: list[Any] = Task(lambda: look_up(host, port)).result(deadline)
    return found


class Task:
    """A lookup, which cannot be interrupted, on a thread that can be left behind."""

    def __init__(self, work: Callable[[], Any], when_done: Callable[[], None] = lambda: None) -> None:
        self._error: Exception | None = None
        self._finished = _thread.allocate_lock()
        self._finished.acquire()
        try:
            _thread.start_new_thread(self._run, (work, when_done))
        except RuntimeError:  # a user at the process limit must still be able to log in
            self._run(work, when_done)

    def _run(self, work: Callable[[], Any], when_done: Callable[[], None]) -> None:
        try:
            self._value = work()
        except Exception as error:
            self._error = error
        self._finished.release()
        when_done()

    def result(self, deadline: float = 0) -> Any:
        """What the work returned or raised, or TimeoutError at the deadline. It can be taken once."""
        if not self._finished.acquire(timeout=min(max(0, deadline - monotonic()), LONGEST_WAIT)):
            raise TimeoutError("the name lookup timed out")
        if self._error:
            raise self._error
        return self._value


class Network:
    """The real surroundings of a HostFinder."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout

    def ask(self, server: tuple[str, int], line: bytes) -> bytes:
        try:
            return _exchange(*server, line, monotonic() + self._timeout)
        except OSError as error:
            raise Unusable(cause(error)) from None

    def addresses(self, host: str) -> list[str]:
        try:
            return [entry[4][0] for entry in _resolve(host, 0, monotonic() + self._timeout)]
        except OSError:
            return []

    def draw(self, count: int) -> int:
        return int.from_bytes(os.urandom(8), "big") % count


def _exchange(host: str, port: int, line: bytes, deadline: float) -> bytes:
    link = connect(host, port, deadline)
    try:
        link.settimeout(time_left(deadline))
        link.sendall(line, NO_SIGPIPE)
        reply = b""
        while b"\n" not in reply:
            if len(reply) >= MAX_REPLY:
                raise Unusable("its reply has no end")
            link.settimeout(time_left(deadline))
            if not (data := link.recv(MAX_REPLY)):
                raise Unusable("it hung up before the end of a reply")
            reply += data
        return reply.partition(b"\n")[0]
    finally:
        link.close()
