"""One login, in a process of its own: picks a host for its user, fails over, and relays."""

from __future__ import annotations

import contextlib
import pwd
import select
import socket
from time import monotonic

from ballast.client.account import LOOKUP_TIMEOUT, UNKNOWN_GID
from ballast.client.choice import HostFinder, NoHostError
from ballast.client.network import Network, Task, time_left
from ballast.client.query import Query
from ballast.common.errors import BallastError
from ballast.common.names import is_user
from ballast.gate import messages
from ballast.gate.log import INFO, WARNING, log
from ballast.gate.options import Entrance, Options

NOBODY = -1
LINGER = 2.0  # seconds; closing while the client still writes would show it only "Broken pipe"
LAST_BYTES_TIMEOUT = 60.0


def carry(connection: socket.socket, uid: int, entrance: Entrance, options: Options) -> None:
    user, gid = _account(uid)
    who = f"{entrance.name} for {user or 'unknown user'} (uid {uid})"
    notices: list[str] = []
    query = Query(entrance.alias, entrance.last, uid, gid, user=user)
    finder = HostFinder(
        query, options.servers, entrance.fallback, Network(options.data_timeout), notices.append
    )
    connector = options.connector
    # The bastion resolves each alias to the gate, so a host named like one would lead back here without end.
    finder.avoid += [address for address, port in options.entrances if port == connector.port]
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    try:
        link = connector.to_alias(finder, connection.fileno(), notices.append)
    except NoHostError as error:
        details = "; ".join(filter(None, [error.reason, *notices]))
        reason = f"all hosts for alias {entrance.alias} are {options.alias_text}" + (
            details and f": {details}"
        )
        log(WARNING, f"{who}: {reason}")
        _refuse(connection, reason)
        return
    log(INFO, "; ".join([f"{who}: {link.host}", *notices]))
    connection.sendall(messages.preamble(notices))
    try:
        link.relay(connection.fileno(), connection.fileno(), connector.buffer_size)
    except BallastError as error:
        log(WARNING, f"{who}: {error.message}")
        _refuse(connection, "the gate is too busy; try again")
        return
    _let_output_drain(connection)


def _account(uid: int) -> tuple[str, int]:
    """The name and gid, where the directory gives them in time."""
    try:
        account = Task(lambda: pwd.getpwuid(uid)).result(monotonic() + LOOKUP_TIMEOUT)
    except (KeyError, OSError):
        return "", UNKNOWN_GID
    return account.pw_name if is_user(account.pw_name) else "", account.pw_gid


def _refuse(connection: socket.socket, reason: str) -> None:
    deadline = monotonic() + LINGER
    with contextlib.suppress(OSError):
        connection.sendall(messages.refusal(reason))
        connection.settimeout(LINGER)
        while connection.recv(4096):
            connection.settimeout(time_left(deadline))


def _let_output_drain(connection: socket.socket) -> None:
    """Waits for the client's side to close too. A reset could cost it the host's last bytes."""
    connection.shutdown(socket.SHUT_WR)
    hang_up = select.poll()
    hang_up.register(connection, 0)
    hang_up.poll(LAST_BYTES_TIMEOUT * 1000)
