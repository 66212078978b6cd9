"""Gets hosts from the first server that can answer, or failing all, from hosts_X. It opens no socket itself."""

from __future__ import annotations

from ballast.client.query import Query, Reply, Unusable, parse_reply
from ballast.common.errors import BallastError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import Protocol

    Server = tuple[str, int]

    class Surroundings(Protocol):
        def ask(self, server: Server, line: bytes) -> bytes:
            """The server's reply line. Raises Unusable, after data_timeout at most."""

        def addresses(self, host: str) -> list[str]:
            """None at all, if the lookup fails or is slow."""

        def draw(self, count: int) -> int:
            """A random number below `count`."""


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
        servers: Sequence[Server],
        fallback: list[str],
        surroundings: Surroundings,
        tell: Callable[[str], None],
        verbose: bool = False,
    ) -> None:
        self.query = query
        self.avoid: list[str] = []  # the names and addresses of hosts that a server said no to
        self.offered: list[str] = []  # the hosts that came from a server, in order
        self._servers = list(dict.fromkeys(servers))  # those still worth asking
        self._listeners: list[Server] = []  # those that understand `undo`, and still answer
        self._problems: list[str] = []  # what was wrong with each server that was passed over
        self._fallback = fallback
        self._surroundings = surroundings
        self._tell = tell
        self._verbose = verbose
        self._has_fallen_back = False
        self._may_fall_back: bool | None = None  # while a server still offers hosts; None until it is asked

    def choose(self, failed: Sequence[str]) -> str:
        """A host that is not in `failed`. Raises NoHostError."""
        reply = self._first_answer(failed)
        if reply is not None:
            if not reply.hosts:
                raise NoHostError(self.query.alias, reply.text)
            if reply.text:
                self._tell(reply.text)
            # Ballast 2.5 knows nothing of failed hosts, and offers the same one again.
            if host := self._any_of(reply.hosts, failed):
                self.offered.append(host)
                return host
        verb = "could answer" if self._listeners else "answered"
        why = f"no server {verb} ({'; '.join(self._problems)})"
        if reply or (self.offered and self._listeners):
            why = "the server has no other host"
        if host := self._fall_back(failed, why):
            return host
        raise NoHostError(self.query.alias, why if self._listeners or not failed else "")

    def choose_untried(self) -> str:
        """A host for a caller that connects by itself, so that no later step checks its addresses."""
        passed: list[str] = []
        while True:
            host = self.choose(passed)
            if not self.avoid or not self._has_barred_address(host):
                return host
            passed.append(host)

    def choose_spare(self, failed: Sequence[str]) -> str | None:
        """One of hosts_X though a server still has hosts, provided that it will say which to avoid."""
        if self._may_fall_back is None and self._servers and self._servers[0] in self._listeners:
            reply = self._ask(self._servers[0], self.query.line(failed, "undo"))
            self._may_fall_back = reply is not None and reply.kind == "!"
        if not self._may_fall_back:
            return None
        return self._fall_back(failed, "none of the server's hosts can be reached so far")

    def undo(self, failed: Sequence[str], reached: str = "") -> bool:
        """Tells the servers that none of `failed` is the user's last host, and which is. False if none heard."""
        for server in list(self._listeners):
            self._ask(server, self.query.line(failed, "undo", reached))
        return bool(self._listeners)

    def _first_answer(self, failed: Sequence[str]) -> Reply | None:
        while self._servers:
            server = self._servers[0]
            reply = self._ask(server, self.query.line(failed))
            if reply is None:
                continue
            if reply.kind != "!":
                return reply
            self._pass_over(server, reply.text)
        return None

    def _ask(self, server: Server, line: bytes) -> Reply | None:
        try:
            reply = parse_reply(self._surroundings.ask(server, line))
        except Unusable as error:
            self._pass_over(server, str(error))
            if server in self._listeners:
                self._listeners.remove(server)
            return None
        if reply.kind == "-":
            from ballast.client.old_refusals import reread

            reply = reread(reply, self._fallback)
        if reply.kind and server not in self._listeners:
            self._listeners.append(server)
        if reply.kind == "!":
            self.avoid += reply.hosts
        return reply

    def _pass_over(self, server: Server, why: str) -> None:
        if server in self._servers:
            self._servers.remove(server)
            self._problems.append(f"{server[0]} port {server[1]}: {why}")
            if self._verbose:
                self._tell(f"passed over {self._problems[-1]}")

    def _fall_back(self, failed: Sequence[str], why: str) -> str | None:
        from ballast.client.avoid import meant_by

        host = self._any_of(self._fallback, [*failed, *meant_by(self.avoid, self._fallback)])
        if host and not self._has_fallen_back:
            self._has_fallen_back = True
            unknown = "your last host is unknown; " if self.query.last and not failed else ""
            self._tell(f"{why}; {unknown}choosing at random")
        return host

    def _any_of(self, hosts: list[str], passed: Sequence[str]) -> str | None:
        folded = {host.lower() for host in passed}
        left = [host for host in hosts if host.lower() not in folded]
        if len(left) > 1:
            return left[self._surroundings.draw(len(left))]
        return left[0] if left else None

    def _has_barred_address(self, host: str) -> bool:
        from ballast.client.avoid import spelling, usable

        addresses = self._surroundings.addresses(host)
        return usable(addresses, set(map(spelling, self.avoid))) != addresses
