"""Gets a host from the first server that answers, or failing all, from hosts_X."""

from __future__ import annotations

import _socket
import os
from time import monotonic

from ballast.client.network import cause, connect, time_left
from ballast.client.query import MAX_REPLY, Query, Unusable, parse_reply
from ballast.common.errors import BallastError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable


class NoHostError(BallastError):
    """No host can take a login to `alias`. `reason` says why, if that is known, in text fit to show."""

    def __init__(self, alias: str, reason: str = "") -> None:
        super().__init__(f"no host for alias {alias}" + (f": {reason}" if reason else ""))
        self.alias = alias
        self.reason = reason

    def __reduce__(self) -> tuple[type[NoHostError], tuple[str, str]]:
        return NoHostError, (self.alias, self.reason)


class HostFinder:
    """Serves one login. A server that fails it is not asked again, so each costs at most one timeout."""

    def __init__(
        self,
        query: Query,
        servers: list[tuple[str, int]],
        timeout: float,
        fallback: list[str],
        tell: Callable[[str], None],
        verbose: bool = False,
    ) -> None:
        self.alias = query.alias
        self._problems: list[str] = []  # what was wrong with each server that was passed over
        self._query = query
        self._servers = list(dict.fromkeys(servers))
        self._timeout = timeout
        self._fallback = fallback
        self._tell = tell
        self._verbose = verbose

    def choose(self, failed: list[str]) -> str:
        """A host that is not in `failed`. Raises NoHostError."""
        answer = self._first_answer(self._query.line(failed))
        if answer is None:
            offered: list[str] = []
            silence = f"no server answered ({'; '.join(self._problems)})"
        else:
            offered, text = answer
            if not offered:
                raise NoHostError(self.alias, text)
            if text:
                self._tell(text)
            silence = ""
        # Ballast 2.5 knows nothing of failed hosts, and offers the same one again.
        for hosts in (offered, self._fallback):
            if untried := [host for host in hosts if host not in failed]:
                if silence and not failed:
                    unknown = "your last host is unknown; " if self._query.last else ""
                    self._tell(f"{silence}; {unknown}choosing at random")
                return untried[int.from_bytes(os.urandom(8)) % len(untried)] if untried[1:] else untried[0]
        raise NoHostError(self.alias, "" if failed else silence)

    def give_up(self, failed: list[str]) -> None:
        """Tells the server to undo its pick, so that `-last` names no host that the user never reached."""
        self._first_answer(self._query.line(failed, "undo"))

    def _first_answer(self, line: bytes) -> tuple[list[str], str] | None:
        while self._servers:
            host, port = self._servers[0]
            try:
                return parse_reply(_exchange(host, port, line, monotonic() + self._timeout))
            except OSError as error:
                self._problems.append(f"{host} port {port}: {cause(error)}")
            except Unusable as error:
                self._problems.append(f"{host} port {port}: {error}")
            if self._verbose:
                self._tell(f"passed over {self._problems[-1]}")
            del self._servers[0]
        return None


def _exchange(host: str, port: int, line: bytes, deadline: float) -> bytes:
    link = connect(host, port, deadline)
    try:
        link.settimeout(time_left(deadline))
        link.sendall(line, _socket.MSG_NOSIGNAL)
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
