"""Connects to the chosen host, or to the next best if it fails, and joins the user's side to it."""

from __future__ import annotations

import _socket
import os
from time import monotonic

from ballast.client import relay
from ballast.client.choice import HostFinder
from ballast.client.dialer import SocketDialer
from ballast.client.failover import Failover
from ballast.client.network import cause, connect
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.settings import client as settings

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class Link:
    """A connection to a host, and what was read from the user's side before it was made."""

    def __init__(self, host: str, socket: _socket.socket, unsent: bytes = b"", ended: bool = False) -> None:
        self.host = host
        self.socket = socket
        self._unsent = unsent
        self._ended = ended
        socket.settimeout(None)
        try:
            # ssh sets these only on a socket that it can see as its own.
            socket.setsockopt(_socket.IPPROTO_TCP, _socket.TCP_NODELAY, 1)
            socket.setsockopt(_socket.SOL_SOCKET, _socket.SO_KEEPALIVE, 1)
        except OSError:
            pass  # macOS refuses them once the host has closed

    def relay(self, source: int, sink: int, buffer_size: int) -> None:
        relay.relay(self.socket, source, sink, buffer_size, self._unsent, self._ended)


class Connector:
    """The settings for reaching hosts. The client and the gate both connect through it."""

    def __init__(self, config: Config) -> None:
        self.port = config.get(settings.RELAY_PORT)
        self.buffer_size = config.get(settings.RELAY_BUFFER)
        self._path = config.path
        self._needs_greeting = config.get(settings.RELAY_BANNER)
        self._connect_timeout = config.get(settings.CONNECT_TIMEOUT)
        self._failover_timeout = config.get(settings.FAILOVER_TIMEOUT)

    def to_host(self, host: str) -> Link:
        """A host that the user named has no stand-in, so it gets all the time there is and need not greet."""
        try:
            return Link(host, connect(host, self.port, monotonic() + self._failover_timeout))
        except OSError as error:
            hint = f"if this name is meant as an alias, add a hosts_X line for it to {self._path}"
            raise BallastError(f"cannot connect to {host} port {self.port}: {cause(error)}", hint) from None

    def to_alias(self, finder: HostFinder, source: int | None, tell: Callable[[str], None]) -> Link:
        dialer = SocketDialer(self.port, self._needs_greeting, source)
        try:
            winner = Failover(
                finder, dialer, self.port, self._connect_timeout, self._failover_timeout, tell
            ).run()
            return Link(winner.host, *dialer.take(winner), dialer.opening.ended)
        finally:
            dialer.close()


def log_in(config: Config, fdpass: bool, target: HostFinder | str, tell: Callable[[str], None]) -> None:
    """Joins standard input and output to a host."""
    # All is checked before any server is asked, since an answer becomes the user's last host.
    channel = relay.require_unix_stdout() if fdpass else None
    connector = Connector(config)
    if not fdpass and (program := config.find(settings.RELAY_PATH)):
        _become(
            program, target if isinstance(target, str) else target.choose_untried(), connector.port, config
        )
    if isinstance(target, str):
        link = connector.to_host(target)
    else:
        link = connector.to_alias(target, None if fdpass else relay.STDIN, tell)
    if channel:
        relay.hand_over(link.socket, channel)
    else:
        relay.widen_pipes()
        link.relay(relay.STDIN, relay.STDOUT, connector.buffer_size)


def _become(program: str, host: str, port: int, config: Config) -> None:
    import signal

    command = [program] if os.path.exists(program) else program.split()
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # Python ignores it, and the program would inherit that
    try:
        os.execvp(command[0], [*command, host, str(port)])
    except OSError as error:
        raise BallastError(
            f"cannot run {command[0]}: {cause(error)}",
            "correct relay_path, or remove it to use the built-in relay",
            config.place(settings.RELAY_PATH),
        ) from None
