"""Connections with one deadline over every step, the name lookup included.

It uses `_socket` because importing `socket` brings in `enum`, which costs more than a whole pick.
"""

from __future__ import annotations

import _socket
import _thread
from time import monotonic

from ballast.common.names import is_address

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

LONGEST_TURN = 2.0  # for an address that has others waiting behind it; enough to resend one lost SYN
LONGEST_WAIT = 86400.0  # a socket's timeout overflows at 25 days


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


def _resolve(host: str, port: int, deadline: float) -> list[Any]:
    # Given bytes, getaddrinfo does not import the idna codec.
    request = (host.encode(), port, 0, _socket.SOCK_STREAM)
    if is_address(host):
        return _socket.getaddrinfo(*request, 0, _socket.AI_NUMERICHOST)
    outcome: list[list[Any] | OSError] = []
    finished = _thread.allocate_lock()

    def look_up() -> None:
        try:
            outcome.append(_socket.getaddrinfo(*request))
        except OSError as error:
            outcome.append(error)
        finished.release()

    # The resolver cannot be interrupted, so it runs on a thread that can be left behind.
    finished.acquire()
    try:
        _thread.start_new_thread(look_up, ())
    except RuntimeError:  # a user at the process limit must still be able to log in
        look_up()
    if not finished.acquire(timeout=max(0, deadline - monotonic())):
        raise TimeoutError("the name lookup timed out")
    if isinstance(outcome[0], OSError):
        raise outcome[0]
    return outcome[0]
