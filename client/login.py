"""Connects to the chosen host, or to the next best if it fails, and joins ssh to it."""

from __future__ import annotations

import _socket
import os
from time import monotonic

from ballast.client import relay
from ballast.client.choice import HostFinder, NoHostError
from ballast.client.greeting import Opening
from ballast.client.network import cause, connect
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.settings import client as settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

MAX_ATTEMPTS = 32  # a refusal takes no time, so time alone would let a server lead us on for long


class Login:
    def __init__(self, config: Config, fdpass: bool, tell: Callable[[str], None]) -> None:
        """Checks all that it can before any server is asked, since an answer becomes the user's last host."""
        self._config = config
        self._tell = tell
        self._channel = relay.require_unix_stdout() if fdpass else None
        self._program = None if fdpass else config.find(settings.RELAY_PATH)
        self._port = config.get(settings.RELAY_PORT)
        self._buffer = config.get(settings.RELAY_BUFFER)
        self._needs_greeting = config.get(settings.RELAY_BANNER)
        self._host_timeout = config.get(settings.CONNECT_TIMEOUT)
        self._total_timeout = config.get(settings.FAILOVER_TIMEOUT)
        self._opening = Opening(from_stdin=not fdpass)

    def to_host(self, host: str) -> None:
        """A host that the user named has no stand-in, so it gets all the time there is and need not greet."""
        self._run_program(host)
        try:
            link = connect(host, self._port, monotonic() + self._total_timeout)
        except OSError as error:
            hint = f"if this name is meant as an alias, add a hosts_X line for it to {self._config.path}"
            raise BallastError(f"cannot connect to {host} port {self._port}: {cause(error)}", hint) from None
        self._join(link)

    def to_alias(self, chooser: HostFinder) -> None:
        failed: list[str] = []
        host = chooser.choose(failed)
        self._run_program(host)
        deadline = monotonic() + self._total_timeout
        while (link := self._try(host, min(deadline, monotonic() + self._host_timeout))) is None:
            failed.append(host)
            if monotonic() >= deadline or len(failed) >= MAX_ATTEMPTS:
                chooser.give_up(failed)
                raise NoHostError(chooser.alias, f"gave up after {len(failed)} failed")
            host = chooser.choose(failed)
            self._tell(f"trying {host}")
        self._join(link)

    def _try(self, host: str, deadline: float) -> _socket.socket | None:
        link = None
        try:
            link = connect(host, self._port, deadline)
            if self._needs_greeting:
                self._opening.await_greeting(link, deadline)
            return link
        except OSError as error:
            if link:
                link.close()
            self._tell(f"{host} port {self._port}: {cause(error)}")
            return None

    def _join(self, link: _socket.socket) -> None:
        link.settimeout(None)
        # ssh sets these only on a socket that it can see as its own.
        link.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_NODELAY, 1)
        link.setsockopt(_socket.SOL_SOCKET, _socket.SO_KEEPALIVE, 1)
        if self._channel:
            relay.hand_over(link, self._channel)
        else:
            relay.relay(link, self._buffer, self._opening.ended)

    def _run_program(self, host: str) -> None:
        """Becomes relay_path, if that is set."""
        if self._program is None:
            return
        import signal

        command = [self._program] if os.path.exists(self._program) else self._program.split()
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the program would inherit that
        try:
            os.execvp(command[0], [*command, host, str(self._port)])
        except OSError as error:
            raise BallastError(
                f"cannot run {command[0]}: {cause(error)}",
                "correct relay_path, or remove it to use the built-in relay",
                self._config.place(settings.RELAY_PATH),
            ) from None
