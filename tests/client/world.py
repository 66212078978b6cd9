"""A network with a clock of its own, in which the client's real choosing and failover run in no time."""

import math
import random
from dataclasses import dataclass, field

from ballast.client.choice import HostFinder, NoHostError
from ballast.client.failover import ACCEPTED, CONNECTING, GREETED, Failover
from ballast.client.query import Query, Unusable
from ballast.common.names import is_address

NEVER = math.inf
DATA_TIMEOUT, CONNECT_TIMEOUT, FAILOVER_TIMEOUT = 2, 3, 20


@dataclass
class Sshd:
    """The seconds that each step takes."""

    accepts: float = 0.001
    greets: float = 0.01
    refuses: bool = False


@dataclass
class Outcome:
    address: str | None  # where the login landed
    seconds: float
    told: list[str]
    accepted: list[str]  # the address of each connection that an sshd saw
    reason: str = ""


@dataclass
class World:
    sshds: dict[str, Sshd] = field(default_factory=dict)  # by address; any other drops packets
    names: dict[str, str] = field(default_factory=dict)  # what the user's machine can resolve
    servers: list = field(default_factory=list)  # each takes a line, and returns the reply or raises Unusable
    lookup_seconds: float = 0.001
    time: float = 0.0
    rng: random.Random = field(default_factory=lambda: random.Random(1))

    def log_in(self, fallback, query=None):
        self._steps, self._accepted, told, started = [], [], [], self.time
        servers = [("server", number) for number in range(len(self.servers))]
        finder = HostFinder(query or Query("login", False, 1001, 100), servers, fallback, self, told.append)
        try:
            winner = Failover(finder, self, 22, CONNECT_TIMEOUT, FAILOVER_TIMEOUT, told.append).run()
        except NoHostError as error:
            return Outcome(None, self.time - started, told, self._accepted, error.reason)
        return Outcome(self.addresses(winner.host)[0], self.time - started, told, self._accepted)

    def ask(self, server, line):
        self.time += 0.001
        return self.servers[server[1]](line)

    def time_out(self, _line):
        self.time += DATA_TIMEOUT
        raise Unusable("timed out")

    def addresses(self, host):
        address = host if is_address(host) else self.names.get(host.lower().removesuffix("."))
        return [address] if address else []

    def draw(self, count):
        return self.rng.randrange(count)

    def now(self):
        return self.time

    def start(self, attempt):
        self._steps.append((self.time, self._life(attempt)))

    def wait(self, until):
        self.time = max(self.time, min([until, *(when for when, _ in self._steps)]))
        for index, (when, life) in enumerate(self._steps):
            while when <= self.time:
                when += next(life, NEVER)
            self._steps[index] = when, life

    def _life(self, attempt):
        """Yields the seconds until the attempt's next stage."""
        yield 0 if is_address(attempt.host) else self.lookup_seconds
        try:
            if not self.addresses(attempt.host):
                raise OSError("name or service not known")
            [address] = attempt.admit(self.addresses(attempt.host))
        except OSError as error:
            return attempt.fail(str(error))
        attempt.stage = CONNECTING
        sshd = self.sshds.get(address, Sshd(accepts=NEVER))
        yield sshd.accepts
        if sshd.refuses:
            return attempt.fail("connection refused")
        attempt.stage = ACCEPTED
        self._accepted.append(address)
        yield sshd.greets
        attempt.stage = GREETED
