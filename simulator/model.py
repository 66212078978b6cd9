"""What a simulation is given, and what it measures. Times are seconds from the start of the run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime

from ballast.common.report import PAGE_BYTES
from ballast.policy import Policy

MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0
MONDAY = datetime(2024, 1, 1).timestamp()  # midnight here; a log without dates begins then
MIB, GIB = 1 << 20, 1 << 30
POOL = "simulated"  # the one pool, and its alias
SHELL_MEMORY = 10 * MIB  # all that a session shows while its work runs under tmux
VIRTUAL_PER_RESIDENT = 2


@dataclass(frozen=True, slots=True)
class Machine:
    name: str
    cpus: int
    memory: int  # bytes


@dataclass(frozen=True)
class Pool:
    label: str
    machines: tuple[Machine, ...]

    @property
    def cpus(self) -> int:
        return sum(machine.cpus for machine in self.machines)

    @property
    def memory(self) -> int:
        return sum(machine.memory for machine in self.machines)


@dataclass(frozen=True, slots=True)
class Session:
    """What a user wants from a host. None of it depends on where the login lands."""

    start: float
    uid: int
    duration: float
    spells: Sequence[tuple[float, float]]  # (seconds after the start, CPUs wanted from then on), from 0
    memory: int  # resident bytes
    detached: bool = False  # the work runs under tmux, so it shows on the host but not in the session
    ran_on: str = ""  # in a replay, the host that really took it

    def cpu_seconds(self, since: float, until: float) -> float:
        """The CPU time that it wants between two moments of the run."""
        ends = [offset for offset, _ in self.spells[1:]] + [self.duration]
        return sum(
            cpus * max(0.0, min(self.start + end, until) - max(self.start + offset, since))
            for (offset, cpus), end in zip(self.spells, ends, strict=True)
        )


def visible_memory(session: Session, with_work: bool) -> tuple[int, int]:
    """The session's `mem` and `ram`, as an agent finds them."""
    resident = session.memory if with_work else SHELL_MEMORY
    return resident * VIRTUAL_PER_RESIDENT, resident // PAGE_BYTES


@dataclass(frozen=True, slots=True)
class Outage:
    """A time in which a host is away."""

    host: int  # its position in the pool
    start: float
    end: float


@dataclass(frozen=True)
class Workload:
    sessions: Sequence[Session]
    measured_from: float
    end: float
    past: Sequence[Session] = ()  # ended before the run, and known to the server as far as agents saw them
    outages: Sequence[Outage] = ()  # the host crashes without a word, and later boots afresh
    drains: Sequence[Outage] = ()  # the host takes no logins, and its sessions go on
    began: float = MONDAY + 8 * HOUR  # since the epoch, for `hour` and `weekday`
    names: Mapping[int, str] = field(default_factory=dict)  # by uid, as are the next two
    gids: Mapping[int, int] = field(default_factory=dict)
    groups: Mapping[int, frozenset[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Conditions:
    """How the site is run, whatever the policy."""

    interval: float = 60.0
    host_timeout: float = 180.0
    pending_grace: float = 10.0
    history: bool = True  # False for a server that was installed as the run began
    old_agents: bool = False  # Ballast 2.5's, which lack the newer terms


@dataclass(frozen=True)
class Contender:
    name: str
    policy: Policy
    sticky: float = 0.0
    fresh: bool = False  # every host tells its state of this very instant before each pick
    returns: str = "off"  # as return_X
    pools: frozenset[str] = frozenset()  # in a replay, the pools that it chooses from; empty for any
    as_recorded: bool = False  # each login goes where it really went, whatever the policy says


@dataclass(frozen=True, slots=True)
class Measures:
    """One run's results. Shares are fractions of 1."""

    contention: float  # the sum of the next two
    cpu_contention: float  # demand beyond the host's CPUs, as a share of them, averaged over all session time
    memory_contention: float  # the same for memory
    unmet_cpu: float  # the share of the CPU time wanted that hosts could not give
    peak_load: float  # the highest load_1 / cpus of any host
    pool_load: float  # CPUs wanted, as a share of the pool's, on average
    logins: int
    failovers: int  # attempts that met a dead host
    refused: int  # logins that got no host
    policy_errors: int  # picks at which some host's value could not be computed
