"""Combinations of faults, drawn from a seed, and what the two promises demand of a login in each.

1. If plain ssh to some host of the pool would work, `ssh login` works, unless an administrator, the host itself
   or the policy said no.
2. A sick host never looks better than a well one.

The demands follow from the draw alone. They never consult the balancer, which is what they judge.
"""

import random
from dataclasses import dataclass

# Each state, with its weight.
SERVERS = {"well": 4, "slow": 1, "stuck": 1, "dead": 1, "deaf": 2, "empty": 1}
AGENTS = {
    "well": 7,
    "silent": 2,
    "never heard": 1,
    "stuck scan": 1,
    "stuck scan, 3.0": 1,
    "hung hook": 1,
    "restarting": 1,
    "restarting, 3.0": 1,
}
SSHDS = {"well": 6, "slow": 2, "silent": 1, "refusing": 1, "dead": 1}
BARS = {"": 8, "drained": 2, "nologin": 1, "ruled out": 1}
# How hosts_login writes the hosts that report as n1.example.org and so on. Only the last is another name,
# and with it the reported names do not resolve for the user.
SPELLINGS = {"n{}.example.org": 3, "n{}": 1, "N{}.Example.org.": 1, "10.0.0.{}": 1, "public{}.example.net": 2}

HEARING = ("well", "slow")
ANSWERING = (*HEARING, "deaf", "empty")


@dataclass(frozen=True)
class HostDraw:
    number: int
    agent: str
    sshd: str
    bar: str  # who said no, before any of the faults began
    load: float

    @property
    def takes_logins(self):
        return self.sshd in ("well", "slow") and not self.bar

    @property
    def is_well(self):
        return self.agent.startswith(("well", "restarting"))


@dataclass(frozen=True)
class Draw:
    servers: tuple[str, ...]
    hosts: tuple[HostDraw, ...]
    spelling: str
    lookups_are_slow: bool
    asks_for_last: bool

    @property
    def names_resolve(self):
        return not self.spelling.startswith("public")

    def must_get_in(self):
        # A server cannot miss a host that it has never heard and that hosts_X calls by a name of its own.
        heard = [host for host in self.hosts if host.agent != "never heard"]
        if not self.names_resolve and heard and all(host.bar for host in heard):
            return False
        return any(host.takes_logins for host in self.hosts)

    def forbidden(self):
        """The hosts that said no, where a server that answers can know it."""
        if not any(server in (*HEARING, "deaf") for server in self.servers):
            return set()
        return {host.number for host in self.hosts if host.bar and host.agent != "never heard"}

    def too_sick(self):
        """The sick hosts, where a server can see a well one that would greet at once."""
        has_better = any(host.is_well and host.takes_logins and host.sshd == "well" for host in self.hosts)
        is_quick = self.names_resolve and not self.lookups_are_slow
        if not (has_better and is_quick and any(server in HEARING for server in self.servers)):
            return set()
        return {host.number for host in self.hosts if not host.is_well}


def draw(seed, most_hosts=4, most_servers=3):
    rng = random.Random(seed)

    def one_of(states):
        return rng.choices(list(states), list(states.values()))[0]

    hosts = tuple(
        HostDraw(number + 1, one_of(AGENTS), one_of(SSHDS), one_of(BARS), rng.uniform(2, 30))
        for number in range(rng.randint(1, most_hosts))
    )
    servers = tuple(one_of(SERVERS) for _ in range(rng.randint(1, most_servers)))
    return Draw(servers, hosts, one_of(SPELLINGS), rng.random() < 0.1, rng.random() < 0.2)
