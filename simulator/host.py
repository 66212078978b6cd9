"""A simulated host: it shares its CPUs among its sessions, keeps a kernel's counters, and reports as an agent."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

from ballast.balancer.rates import JIFFIES
from ballast.common.report import Report
from ballast.simulator.model import MIB, MINUTE, Machine, Session

POOL = "simulated"
PAGE = 4096
SHELL_MEMORY = 10 * MIB  # all that a session shows when its work runs under tmux
VIRTUAL_PER_RESIDENT = 2
CACHED = 0.9  # of the memory that programs leave
UPTIME_AT_START = 86400.0

# The terms that follow from these reports. Any other that describes a host counts as 1.
OLD_TERMS = frozenset(
    {
        "host",
        "fqdn",
        "alias",
        "time",
        "uptime",
        "boot_time",
        "sessions",
        "cpus",
        "cpu",
        "d_cpu",
        "cpu_percent",
    }
    | {"load_1", "load_5", "load_15", "mem", "ram", "ram_free", "ram_total"}
)
NEW_TERMS = OLD_TERMS | {"idle", "d_idle", "ram_available", "pressure_cpu", "pressure_memory"}


def visible_memory(session: Session) -> tuple[int, int]:
    """The session's `mem` and `ram`, as an agent finds them."""
    resident = SHELL_MEMORY if session.detached else session.memory
    return resident * VIRTUAL_PER_RESIDENT, resident // PAGE


class Tally:
    """What all hosts add up while the run is measured."""

    def __init__(self) -> None:
        self.session_seconds = 0.0
        self.cpu_excess = self.memory_excess = 0.0  # each weighted by session seconds
        self.cpu_wanted = self.cpu_unmet = 0.0
        self.peak_load = 0.0


class _Tenant:
    """A session on a host. Its jiffies so far are `base + rate * host.service`."""

    __slots__ = ("base", "cpus", "id", "mem", "ram", "rate", "session", "since", "uid")

    def __init__(self, identifier: int, session: Session, since: float) -> None:
        self.id, self.session, self.uid, self.since = identifier, session, session.uid, since
        self.mem, self.ram = visible_memory(session)
        self.cpus = self.base = self.rate = 0.0


class SimulatedHost:
    def __init__(self, machine: Machine, old_agent: bool) -> None:
        self.machine = machine
        self.tally = Tally()
        self._old_agent = old_agent
        self._boots = 0
        self.boot(0.0, UPTIME_AT_START)

    def boot(self, now: float, uptime: float) -> None:
        self.up = True
        self._boots += 1
        self._booted, self._now = now - uptime, now
        self._tenants: dict[int, _Tenant] = {}  # by the session's number in the workload
        self._detached: Counter[int] = Counter()
        self._last_id = 0
        self._demand, self._memory = 0.0, 0
        self._service = 0.0  # the CPU seconds that a task would have had, had it run since the boot
        self._busy = 0.0
        self._load_1 = self._load_5 = self._load_15 = self._cpu_pressure = self._memory_pressure = 0.0

    def crash(self, now: float) -> list[int]:
        """Returns the sessions that were cut off."""
        self.advance(now)
        lost = list(self._tenants)
        self.boot(now, 0.0)
        self.up = False
        return lost

    def advance(self, now: float) -> None:
        """Demand is constant between events, so every sum here is exact."""
        elapsed = now - self._now
        if elapsed <= 0:
            return
        self._now = now
        tally, demand, cpus = self.tally, self._demand, self.machine.cpus
        decay = math.exp(-elapsed / MINUTE)
        self._load_1 = demand + (self._load_1 - demand) * decay
        self._load_5 = demand + (self._load_5 - demand) * decay ** (1 / 5)
        self._load_15 = demand + (self._load_15 - demand) * decay ** (1 / 15)
        self._cpu_pressure *= decay
        self._memory_pressure *= decay
        session_seconds = len(self._tenants) * elapsed
        tally.session_seconds += session_seconds
        tally.cpu_wanted += demand * elapsed
        if self._load_1 > tally.peak_load * cpus:
            tally.peak_load = self._load_1 / cpus
        if demand > cpus:
            self._service += elapsed * cpus / demand
            self._busy += elapsed * cpus
            self._cpu_pressure += 100 * (1 - decay)
            tally.cpu_excess += session_seconds * (demand / cpus - 1)
            tally.cpu_unmet += elapsed * (demand - cpus)
        else:
            self._service += elapsed
            self._busy += elapsed * demand
        if self._memory > self.machine.memory:
            self._memory_pressure += 100 * (1 - decay)
            tally.memory_excess += session_seconds * (self._memory / self.machine.memory - 1)

    def admit(self, number: int, session: Session, cpus: float, now: float) -> None:
        self.advance(now)
        self._last_id += 1
        self._tenants[number] = _Tenant(self._last_id, session, now)
        self._memory += session.memory
        if session.detached:
            self._detached[session.uid] += 1
        self.set_demand(number, cpus, now)

    def set_demand(self, number: int, cpus: float, now: float) -> None:
        self.advance(now)
        tenant = self._tenants[number]
        self._demand = max(0.0, self._demand + cpus - tenant.cpus)
        tenant.cpus = cpus
        if not tenant.session.detached:
            tenant.base += (tenant.rate - cpus * JIFFIES) * self._service
            tenant.rate = cpus * JIFFIES

    def release(self, number: int, now: float) -> None:
        self.set_demand(number, 0.0, now)
        session = self._tenants.pop(number).session
        self._memory -= session.memory
        if session.detached:
            self._detached[session.uid] -= 1
            if not self._detached[session.uid]:
                del self._detached[session.uid]

    def report(self, now: float, instant: bool = False) -> Report:
        """With `instant`, what is otherwise an average over the last minute is the value of this moment."""
        self.advance(now)
        service = self._service
        rows: list[Sequence[int]] = [
            (t.id, t.uid, int(t.base + t.rate * service), t.mem, t.ram, int(now - t.since), 0, 0, 0, 0, 0, 0)
            for t in self._tenants.values()
        ]
        numbers = self._numbers(now) | (self._instant_numbers() if instant else {})
        report = Report(
            self.machine.name, [POOL], now, uptime=now - self._booted, numbers=numbers, sessions=rows
        )
        if self._old_agent:
            report.numbers = {name: value for name, value in numbers.items() if name in OLD_TERMS}
            del report.numbers["mem"]  # the server then derives it from `ram`, caches and all
        else:
            report.boot, report.detached = f"boot-{self._boots}", list(self._detached.items())
        return report

    def _numbers(self, now: float) -> dict[str, float]:
        cpus, uptime = self.machine.cpus, now - self._booted
        total = self.machine.memory // 1024
        available = max(0, total - self._memory // 1024)
        free = int(available * (1 - CACHED))
        return {
            "uptime": uptime,
            "boot_time": self._booted,
            "cpus": cpus,
            "d_cpu": int(self._busy * JIFFIES),
            "d_idle": int((uptime * cpus - self._busy) * JIFFIES),
            "load_1": round(self._load_1, 2),
            "load_5": round(self._load_5, 2),
            "load_15": round(self._load_15, 2),
            "pressure_cpu": self._cpu_pressure,
            "pressure_memory": self._memory_pressure,
            "ram_total": total,
            "ram_available": available,
            "ram_free": free,
            "ram": total - free,
            "mem": (total - available) * 1024,
        }

    def _instant_numbers(self) -> dict[str, float]:
        cpus = self.machine.cpus
        busy = min(self._demand, cpus)
        return {
            "load_1": self._demand,
            "cpu": busy * JIFFIES * MINUTE,
            "idle": (cpus - busy) * JIFFIES * MINUTE,
            "pressure_cpu": 100.0 * (self._demand > cpus),
            "pressure_memory": 100.0 * (self._memory > self.machine.memory),
        }
