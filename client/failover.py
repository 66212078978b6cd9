"""Decides which hosts a login tries, and when. The sockets and the clock are a Dialer's.

A slow host is not a failed one. Its attempt stays open while the next host is tried, and the first to greet
wins. sshd's PerSourcePenalties charges a second for each connection that closes unused, and shuts the source
out at fifteen. So no address is dialled twice in one login, and while hosts accept connections, a new one is
opened only every connect_timeout.
"""

from __future__ import annotations

from ballast.client.avoid import spelling, usable
from ballast.client.choice import HostFinder, NoHostError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Protocol

    class Dialer(Protocol):
        def now(self) -> float: ...

        def start(self, attempt: Attempt) -> None:
            """Begins to look the host up. It dials only the addresses that `attempt.admit` lets through."""

        def wait(self, until: float) -> None:
            """Moves every open attempt on. Returns at `until`, or sooner if one has changed its stage."""


MAX_ATTEMPTS = 32  # a refusal takes no time, so time alone would let a server lead us on for long
SPARES_AFTER = 8  # when this many of a server's hosts are out of reach, its names may be of no use here

# The stages of an attempt. Those of an open one say what is wrong if it gets no further.
LOOKING_UP = "the name lookup is slow"
CONNECTING = "it does not answer"
ACCEPTED = "it accepted the connection but has not greeted"
GREETED = "greeted"
FAILED = "failed"


class Attempt:
    __slots__ = ("admit", "cause", "host", "stage", "started")

    def __init__(self, host: str, started: float, admit: Callable[[list[str]], list[str]]) -> None:
        self.host = host
        self.started = started
        self.admit = admit  # takes the host's addresses and returns those to dial, or raises OSError
        self.stage = LOOKING_UP
        self.cause = ""

    def fail(self, cause: str) -> None:
        self.stage, self.cause = FAILED, cause


class Failover:
    """One login's search for a host that greets."""

    def __init__(
        self,
        finder: HostFinder,
        dialer: Dialer,
        port: int,
        connect_timeout: float,
        failover_timeout: float,
        tell: Callable[[str], None],
    ) -> None:
        self._finder = finder
        self._dialer = dialer
        self._port = port
        self._connect_timeout = connect_timeout
        self._failover_timeout = failover_timeout
        self._tell = tell
        self._tried: list[str] = []
        self._attempts: list[Attempt] = []
        self._open: list[Attempt] = []
        self._dialled: set[str] = set()
        self._no_more: NoHostError | None = None  # why there is no further host to try

    def run(self) -> Attempt:
        """The attempt that greeted. Raises NoHostError."""
        dialer = self._dialer
        self._tried.append(self._finder.choose([]))
        self._start(self._tried[0])
        deadline = dialer.now() + self._failover_timeout
        while not (winner := self._advance(min(deadline, self._next_start(deadline)))):
            if dialer.now() >= deadline or (self._no_more and not self._open):
                raise self._give_up()
            if dialer.now() >= self._next_start(deadline) and (host := self._next_host()):
                self._tried.append(host)
                # Asking took time, in which a slow host may have greeted.
                if winner := self._advance(dialer.now()):
                    break
                self._tell(f"trying {host}")
                self._start(host)
        self._correct_last_host(winner)
        return winner

    def _start(self, host: str) -> None:
        attempt = Attempt(host, self._dialer.now(), self._admit)
        self._attempts.append(attempt)
        self._open.append(attempt)
        if spelling(host) in map(spelling, self._finder.avoid):
            attempt.fail("a server said to avoid it")
        else:
            self._dialer.start(attempt)

    def _admit(self, addresses: list[str]) -> list[str]:
        allowed = usable(addresses, set(map(spelling, self._finder.avoid)))
        if not allowed:
            raise OSError("its address is one to avoid")
        fresh = usable(allowed, self._dialled)
        if not fresh:
            raise OSError("its address has been tried already")
        self._dialled.update(map(spelling, fresh))
        return fresh

    def _advance(self, until: float) -> Attempt | None:
        if self._open:
            has_news = any(attempt.stage in (GREETED, FAILED) for attempt in self._open)
            self._dialer.wait(self._dialer.now() if has_news else until)
        for attempt in list(self._open):
            if attempt.stage == GREETED:
                return attempt
            if attempt.stage == FAILED:
                self._open.remove(attempt)
                self._tell_of(attempt)
        return None

    def _next_start(self, never: float) -> float:
        if self._no_more:
            return never
        newest = self._attempts[-1]
        if newest.stage == FAILED:
            return newest.started
        if newest.stage != ACCEPTED:
            # An attempt that no sshd has seen costs nobody anything, so a dead rack is passed ever faster.
            unseen = sum(attempt.stage != ACCEPTED for attempt in self._attempts)
            return newest.started + self._connect_timeout / unseen
        if self._finder.query.last and self._finder.offered and len(self._attempts) == 1:
            # The user asked for this very host, and it is alive.
            return newest.started + max(self._connect_timeout, self._failover_timeout / 2)
        return newest.started + self._connect_timeout

    def _next_host(self) -> str | None:
        tried, finder = self._tried, self._finder
        if self._attempts[-1] in self._open:
            self._tell_of(self._attempts[-1], "; still waiting")
        try:
            if len(tried) >= MAX_ATTEMPTS:
                raise NoHostError(finder.query.alias, f"gave up after {len(tried)} failed")
            spare_is_due = len(tried) >= SPARES_AFTER and tried[-1] in finder.offered
            return (spare_is_due and finder.choose_spare(tried)) or finder.choose(tried)
        except NoHostError as error:
            self._no_more = error
            return None

    def _give_up(self) -> NoHostError:
        self._finder.undo(self._tried)
        if self._no_more and not self._open:
            return self._no_more
        for attempt in self._open:
            self._tell_of(attempt)
        return NoHostError(self._finder.query.alias, f"gave up after {self._failover_timeout:g} s")

    def _correct_last_host(self, winner: Attempt) -> None:
        """A server takes its latest pick for the user's last host, unless it is told otherwise."""
        finder, first = self._finder, self._attempts[0]
        others = [host for host in self._tried if host != winner.host]
        if finder.query.last and first.host not in finder.offered:
            return  # a guess must not replace a last host that no server could give just now
        if finder.query.last and first is not winner and first.stage == ACCEPTED:
            if finder.undo(self._tried[1:]):
                self._tell(f"{first.host} was only slow, so your last host does not change")
        elif winner.host != self._tried[-1] or winner.host not in finder.offered:
            finder.undo(others, winner.host)
        if winner.host != self._tried[-1]:
            self._tell(f"using {winner.host} after all")

    def _tell_of(self, attempt: Attempt, more: str = "") -> None:
        self._tell(f"{attempt.host} port {self._port}: {attempt.cause or attempt.stage}{more}")
