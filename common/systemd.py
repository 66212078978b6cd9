"""The three things a service says to, or gets from, systemd: notices, the watchdog and listening sockets."""

from __future__ import annotations

import contextlib
import os
import socket

from ballast.common.errors import BallastError
from ballast.common.names import printable

FIRST_DESCRIPTOR = 3
MAX_SOCKETS = 1024
VARIABLES = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES")


def notify(*lines: str) -> None:
    """Sends lines such as "READY=1" to systemd, if it listens. Never waits and never raises."""
    address = os.environ.get("NOTIFY_SOCKET", "")
    if not address.startswith(("/", "@")):
        return
    if address.startswith("@"):
        address = "\0" + address[1:]
    # Escaping keeps a newline in a STATUS text from starting a notice of its own.
    message = "\n".join(printable(line, 1000) for line in lines).encode()
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
        channel.sendto(message, socket.MSG_DONTWAIT, address)


def watchdog_period() -> float | None:
    """The unit's whole WatchdogSec in seconds, or None. Send "WATCHDOG=1" every half of it."""
    microseconds = _number("WATCHDOG_USEC")
    if not microseconds or ("WATCHDOG_PID" in os.environ and _number("WATCHDOG_PID") != os.getpid()):
        return None
    return microseconds / 1e6


def activated_sockets() -> list[tuple[str, socket.socket]]:
    """The name and socket of each descriptor that systemd passed. A second call finds none."""
    count = _number("LISTEN_FDS") if _number("LISTEN_PID") == os.getpid() else 0
    names = os.environ.get("LISTEN_FDNAMES", "").split(":")
    for variable in ("LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"):
        os.environ.pop(variable, None)
    if count > MAX_SOCKETS:
        raise BallastError(f"systemd passed {count} sockets; the limit is {MAX_SOCKETS}")
    names += [""] * (count - len(names))
    return [(names[index] or "unknown", _adopt(FIRST_DESCRIPTOR + index)) for index in range(count)]


def _adopt(descriptor: int) -> socket.socket:
    hint = "use ListenStream= or ListenDatagram= with Accept=no in the socket unit"
    try:
        adopted = socket.socket(fileno=descriptor)
    except OSError:
        raise BallastError(f"descriptor {descriptor} from systemd is not a socket", hint) from None
    listening = adopted.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
    if adopted.type != socket.SOCK_DGRAM and not (adopted.type == socket.SOCK_STREAM and listening):
        adopted.close()
        raise BallastError(f"descriptor {descriptor} from systemd is not a listening socket", hint)
    adopted.set_inheritable(False)
    return adopted


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isascii() and text.isdigit() and len(text) <= 20 else 0
