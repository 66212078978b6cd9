"""Carries a report to the servers, each on a thread of its own, so that none waits for another."""

from __future__ import annotations

import contextlib
import os
import socket
import threading
import time

from msgspec.structs import replace

from ballast.common import wire
from ballast.common.errors import BallastError, Place
from ballast.common.report import Report, encode_report

Server = tuple[str, int]

HEAD_START = 0.25  # the share of its timeout that a server has to itself, when any one will do
LONGEST_WAIT = 86400.0  # a socket's timeout overflows at 25 days


def deliver(
    report: Report, servers: list[Server], key: bytes | None, timeout: float, any_one: bool = False
) -> dict[Server, BallastError | None]:
    """The outcome at each server tried: None where it was accepted. `any_one` stops at the first of those."""
    payload = encode_report(report)
    if len(payload) > wire.MAX_PAYLOAD:
        payload = encode_report(replace(report, devices={}, accounts=[], usage=None, credits=[]))
    progress = threading.Condition()
    turn = _Turn() if any_one else None
    attempts: list[_Attempt] = []

    def settled() -> bool:
        return bool(turn and turn.accepted) or all(attempt.finished for attempt in attempts)

    with progress:
        for server in servers:
            attempts.append(_Attempt(server, payload, key, timeout, turn, progress))
            attempts[-1].start()
            if turn and progress.wait_for(settled, timeout * HEAD_START) and turn.accepted:
                break
        # A name lookup cannot be interrupted, so its thread may be left behind.
        progress.wait_for(settled, attempts[-1].deadline - time.monotonic())
        overtaken = bool(turn and turn.accepted)
        return {each.server: each.error for each in attempts if each.finished or not overtaken}


class _Turn:
    """Lets one attempt at a time send its frame, and none after one is accepted."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.accepted = False


class _Overtaken(Exception):
    pass


class _Attempt(threading.Thread):
    def __init__(
        self,
        server: Server,
        payload: bytes,
        key: bytes | None,
        timeout: float,
        turn: _Turn | None,
        progress: threading.Condition,
    ) -> None:
        super().__init__(daemon=True)
        self.server = server
        self.deadline = time.monotonic() + timeout
        self.finished = False
        self.error: BallastError | None = self._failure(
            f"no answer within {timeout:g} s",
            "check that ballastd runs there and that no firewall is in the way",
        )
        self._payload, self._key, self._turn, self._progress = payload, key, turn or _Turn(), progress

    def run(self) -> None:
        with contextlib.suppress(_Overtaken), contextlib.ExitStack() as held:
            error = self._try(held)
            with self._progress:
                self.error, self.finished = error, True
                self._turn.accepted |= error is None
                self._progress.notify_all()

    def _try(self, held: contextlib.ExitStack) -> BallastError | None:
        try:
            link = held.enter_context(self._connect())
            link.sendall(wire.HELLO)
            challenge = wire.read_challenge(self._read_line(link))
            if not self._turn.lock.acquire(timeout=self._time_left()):
                raise TimeoutError
            held.callback(self._turn.lock.release)
            if self._turn.accepted:
                raise _Overtaken
            link.settimeout(self._time_left())
            link.sendall(wire.seal(self._payload, self._key, challenge, os.urandom(wire.SALT_BYTES)))
            wire.read_verdict(self._read_line(link))
        except TimeoutError:
            return self.error
        except BallastError as error:
            return self._failure(error.message, error.hint)
        except (ConnectionResetError, BrokenPipeError):
            return self._failure(
                "it hung up", "check tcp_allow and tcp_deny on that server, and read its log"
            )
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or str(error)
            return self._failure(cause, "check data_host and data_port, and that ballastd runs there")
        return None

    def _failure(self, cause: str, hint: str) -> BallastError:
        return BallastError(f"report not delivered: {cause}", hint, Place(describe(self.server)))

    def _time_left(self) -> float:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise TimeoutError
        return min(left, LONGEST_WAIT)

    def _connect(self) -> socket.socket:
        """Tries every address, sharing the time so that one with no route leaves some for the rest."""
        addresses = socket.getaddrinfo(*self.server, type=socket.SOCK_STREAM)
        failure = OSError("it has no address")
        for index, (family, kind, _, _, address) in enumerate(addresses):
            try:
                with contextlib.ExitStack() as unless_connected:
                    link = unless_connected.enter_context(socket.socket(family, kind))
                    link.settimeout(self._time_left() / (len(addresses) - index))
                    link.connect(address)
                    unless_connected.pop_all()
                    return link
            except OSError as error:
                failure = error
        raise failure

    def _read_line(self, link: socket.socket) -> bytes:
        line = b""
        while b"\n" not in line and len(line) < wire.MAX_REPLY:
            link.settimeout(self._time_left())
            if not (data := link.recv(wire.MAX_REPLY - len(line))):
                break
            line += data
        return line


def explain_missing_key(error: BallastError, key: bytes | None, key_file: str) -> BallastError:
    """Only the agent knows where it looked."""
    if key is not None or "sealed" not in error.message:
        return error
    return BallastError(error.message, f"there is no key at {key_file}; see docs/keys.md", error.place)


def describe(server: Server) -> str:
    host, port = server
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
