"""What is wrong with a site, as far as its reports and rules show it. `status` and `doctor` print these."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import TypedDict

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host
from ballast.common.errors import Diagnostic, closest
from ballast.common.names import counted, some

TOLERATED_SKEW = 60.0  # a report is dated before its hooks have run, so less than this proves nothing
NAMED = 5


class Problem(TypedDict):
    check: str  # the name of the check of `ballastctl doctor` that it belongs to
    severity: str  # "error" or "warning"
    message: str
    fix: str


def error(check: str, message: str, fix: str) -> Problem:
    return Problem(check=check, severity="error", message=message, fix=fix)


def warning(check: str, message: str, fix: str) -> Problem:
    return Problem(check=check, severity="warning", message=message, fix=fix)


_STATE_PROBLEMS = {
    "stale": (error, "silent", "see `systemctl status ballast-agent` there, or run: ballastctl forget HOST"),
    "degraded": (error, "degraded", "mend the cause; until then it gets logins only if no host is up"),
    "out": (warning, "out", "mend the cause, unless it is meant to be out"),
}


def some_of(names: Sequence[str]) -> str:
    return some(names, NAMED)


def of_advice(found: Diagnostic) -> Problem:
    """A reload only warns of these, as hosts may come later. Here and now, the first two spoil logins."""
    message = f"{found.place.label}: {found.message}"
    if found.message.startswith("no host reports"):
        return error("terms", message, found.hint)
    return (error if found.message.startswith("this rules out") else warning)("policies", message, found.hint)


class ProblemFinder:
    """Takes the hosts one at a time, so that a server can serve picks in between."""

    def __init__(self, balancer: Balancer, now: float, epoch_offset: float) -> None:
        self._balancer, self._now, self._epoch_offset = balancer, now, epoch_offset
        self._aliases = balancer.rules.aliases
        self._used_pools = {pool for rule in self._aliases.values() for pool in rule.pools}
        self._up: Counter[str] = Counter()
        self._in_unused_pool: dict[str, list[str]] = defaultdict(list)
        self._stranded_pools: set[str] = set()  # unused, with a host that is in no other
        self._by_state: dict[str, list[str]] = defaultdict(list)
        self._skewed: list[str] = []
        self.by_key: dict[str, list[str]] = defaultdict(list)  # the hosts that are not silent, by Host.key

    def add(self, host: Host) -> None:
        state, reason = self._balancer.hosts.state(host, self._now)
        if state != "up":
            self._by_state[state].append(host.name if state == "stale" else f"{host.name} ({reason:.200})")
        for pool in host.pools:
            self._up[pool] += state == "up"
            if pool not in self._used_pools:
                self._in_unused_pool[pool].append(host.name)
        if self._used_pools.isdisjoint(host.pools):
            self._stranded_pools.update(host.pools)
        if state != "stale":
            self.by_key[host.key].append(host.name)
        ahead = host.time - (host.arrived + self._epoch_offset)
        if abs(ahead) > TOLERATED_SKEW and host.time and state != "stale":
            self._skewed.append(f"{host.name} ({abs(ahead):.0f} s {'ahead' if ahead > 0 else 'behind'})")

    def problems(self) -> Iterator[Problem]:
        """Each takes little time to find, though there may be many."""
        if empty := [name for name, rule in self._aliases.items() if not any(map(self._up.get, rule.pools))]:
            fix = "undrain a host, or start ballast-agent on one with that data_alias"
            yield error("aliases", f"No host is up for: {some_of(empty)}", fix)
        yield from self._pools()
        yield from self._states()
        if self._skewed:
            message = f"Clocks differ from the server's: {some_of(self._skewed)}"
            yield error("clocks", message, "run NTP on the hosts and the server")
        for sentence in self._balancer.warnings(self._now):
            yield warning("agents", sentence, "give each machine a host_name of its own")

    def _pools(self) -> Iterator[Problem]:
        for pool, hosts in list(self._in_unused_pool.items())[: 4 * NAMED]:
            guess = closest(pool, self._used_pools)
            fix = f'did you mean "{guess}"? Correct data_alias there' if guess else f"set policy_{pool}"
            kind = error if pool in self._stranded_pools else warning
            yield kind("pools", f"No alias uses the pool {pool}, which has {some_of(hosts)}", fix)

    def _states(self) -> Iterator[Problem]:
        for state, (kind, words, fix) in _STATE_PROBLEMS.items():
            if hosts := self._by_state.get(state):
                yield kind("hosts", f"{counted(len(hosts), 'host')} {words}: {some_of(hosts)}", fix)
