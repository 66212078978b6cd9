"""What doctor tries over the network. Each probe returns None, or why it failed."""

from __future__ import annotations

import contextlib
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

from ballast.common import wire
from ballast.common.errors import BallastError
from ballast.common.names import printable

T = TypeVar("T")

AT_ONCE = 64
ALL_SECONDS = 30.0  # for each kind of probe, however many hosts there are
MAX_GREETING = 8192  # a server may say other things before its banner


def probe_all(probe: Callable[[T], str | None], targets: Iterable[T]) -> tuple[dict[T, str], list[T]]:
    """Why each that failed did, and those with no outcome in time. A stuck lookup's thread is left behind."""
    ordered = list(dict.fromkeys(targets))
    waiting, deadline = deque(ordered), time.monotonic() + ALL_SECONDS
    outcomes: dict[T, str | None] = {}

    def work() -> None:
        with contextlib.suppress(IndexError):
            while time.monotonic() < deadline:
                target = waiting.popleft()
                try:
                    outcomes[target] = probe(target)
                except TimeoutError:
                    outcomes[target] = "no answer in time"
                except (OSError, UnicodeError) as error:
                    outcomes[target] = (getattr(error, "strerror", None) or str(error)).lower()

    threads = [threading.Thread(target=work, daemon=True) for _ in ordered[:AT_ONCE]]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(max(deadline - time.monotonic(), 0))
    known = outcomes.copy()
    failed = {target: cause for target in ordered if (cause := known.get(target))}
    return failed, [target for target in ordered if target not in known]


def resolve(name: str) -> None:
    socket.getaddrinfo(name, None, type=socket.SOCK_STREAM)


def sshd(host: str, port: int, timeout: float, greets: bool) -> str | None:
    with socket.create_connection((host, port), timeout) as link:
        if not greets:
            return None
        try:
            said = _read(link, timeout, MAX_GREETING, lambda said: b"\nSSH-" in b"\n" + said)
        except TimeoutError:
            return "it accepts the connection, but sends no SSH banner"
    if b"\nSSH-" in b"\n" + said:
        return None
    return f'it says "{printable(said.decode(errors="replace").strip(), 40)}"' if said else "it hangs up"


def server(address: tuple[str, int], timeout: float, aliases: Sequence[str]) -> str | None:
    """Opens the exchange that an agent would, and looks up each alias as `ballast -l` would, for no user."""
    try:
        wire.read_challenge(_exchange(address, wire.HELLO, timeout))
    except BallastError as error:
        return error.message
    for alias in aliases:
        reply = _exchange(address, f"{alias} -1:-1:2,login=0\n".encode(), timeout).decode(errors="replace")
        if not reply.startswith("+ "):
            return printable(f"it gives no host for {alias}: {reply[2:].strip() or 'it hangs up'}", 200)
    return None


def _exchange(address: tuple[str, int], line: bytes, timeout: float) -> bytes:
    with socket.create_connection(address, timeout) as link:
        link.sendall(line)
        return _read(link, timeout, wire.MAX_REPLY, lambda said: b"\n" in said)


def _read(link: socket.socket, timeout: float, most: int, is_whole: Callable[[bytes], bool]) -> bytes:
    said, deadline = b"", time.monotonic() + timeout
    while not is_whole(said) and len(said) < most:
        link.settimeout(max(deadline - time.monotonic(), 0.001))
        if not (data := link.recv(most - len(said))):
            break
        said += data
    return said
