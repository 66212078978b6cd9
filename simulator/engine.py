"""Plays one workload against the real Balancer. Only the hosts, the clients and the clock are simulated."""

from __future__ import annotations

import heapq
import random
from collections.abc import Iterator, Sequence

from ballast.balancer.balancer import Balancer
from ballast.balancer.history import with_session
from ballast.balancer.model import Request
from ballast.balancer.rates import JIFFIES
from ballast.balancer.rules import AliasRule, Rules
from ballast.common.report import SESSION_FIGURES
from ballast.common.settings.client import CONNECT_TIMEOUT, FAILOVER_TIMEOUT
from ballast.simulator.host import POOL, SimulatedHost, Tally, visible_memory
from ballast.simulator.model import MINUTE, Conditions, Contender, Measures, Pool, Session, Workload

CONNECT_SECONDS, FAILOVER_SECONDS = (float(each.default or 0) for each in (CONNECT_TIMEOUT, FAILOVER_TIMEOUT))
BOOT_SECONDS = 30.0
RETURNS_WITHIN = (10.0, 2 * MINUTE)  # after a crash, people log in again

# Events at one instant happen in this order.
MEASURE, CRASH, BOOT, REPORT, LOGOUT, LOGIN, RETRY, SPELL = range(8)
Event = tuple[float, int, int, float]  # when, what, which session or host, and the CPUs wanted


class Stage:
    """All that is the same for every policy, so that runs can be compared in pairs."""

    def __init__(self, workload: Workload, pool: Pool, conditions: Conditions, seed: int) -> None:
        self.workload, self.pool, self.conditions, self.seed = workload, pool, conditions, seed
        rng = random.Random(f"stage {seed}")
        self.events = sorted(event for event in _script(workload) if event[0] < workload.end)
        self.returns = [rng.uniform(*RETURNS_WITHIN) for _ in workload.sessions]
        self.history = _remembered(workload.past if conditions.history else (), conditions.interval, rng)
        self.first_reports = [rng.uniform(0, conditions.interval) for _ in pool.machines]

    def play(self, contender: Contender) -> Measures:
        return _Run(self, contender).play()


def _script(workload: Workload) -> Iterator[Event]:
    yield workload.measured_from, MEASURE, 0, 0.0
    for outage in workload.outages:
        yield outage.start, CRASH, outage.host, 0.0
        yield outage.end, BOOT, outage.host, 0.0
    for number, session in enumerate(workload.sessions):
        yield session.start, LOGIN, number, session.spells[0][1]
        for offset, cpus in session.spells[1:]:
            yield session.start + offset, SPELL, number, cpus
        yield session.start + session.duration, LOGOUT, number, 0.0


def _remembered(past: Sequence[Session], interval: float, rng: random.Random) -> dict[int, list[float]]:
    """Each user's totals. An agent saw a session up to its last report, and a brief one perhaps never."""
    totals: dict[int, list[float]] = {}
    for session in past:
        seen = session.duration - rng.uniform(0, interval)
        if seen >= 0:
            cpu = 0 if session.detached else session.cpu_seconds(0, session.start + seen) * JIFFIES
            figures = [int(cpu), *visible_memory(session), int(seen)]
            figures += [0] * (len(SESSION_FIGURES) - len(figures))
            totals[session.uid] = with_session(totals.get(session.uid), figures)
    return totals


def _balancer(stage: Stage, contender: Contender) -> Balancer:
    rule = AliasRule(contender.policy, frozenset([POOL]), contender.sticky)
    rules = Rules({POOL: rule}, stage.conditions.host_timeout, stage.conditions.pending_grace)
    balancer = Balancer(rules, random.Random(stage.seed))
    for uid, totals in stage.history.items():
        balancer.set_user(uid, totals)
    return balancer


class _Run:
    def __init__(self, stage: Stage, contender: Contender) -> None:
        self.stage, self.fresh = stage, contender.fresh
        self.balancer = _balancer(stage, contender)
        self.hosts = [SimulatedHost(machine, stage.conditions.old_agents) for machine in stage.pool.machines]
        self.by_name = {host.machine.name: host for host in self.hosts}
        self.wanted: dict[int, float] = {}  # CPUs, for each session that is due to be open
        self.placed: dict[int, SimulatedHost] = {}
        self.failed: dict[int, list[str]] = {}  # for each client that is failing over
        self.later: list[Event] = [(at, REPORT, index, 0.0) for index, at in enumerate(stage.first_reports)]
        heapq.heapify(self.later)
        self.start_measuring(0.0)

    def start_measuring(self, now: float) -> None:
        self.tally = Tally()
        self.logins = self.failovers = self.refused = self.policy_errors = 0
        for host in self.hosts:
            host.advance(now)
            host.tally = self.tally

    def play(self) -> Measures:
        for host in self.hosts:
            self.balancer.take_report(host.report(0.0), 0.0)
        later, end = self.later, self.stage.workload.end
        for event in self.stage.events:
            while later[0] < event:
                self.handle(*heapq.heappop(later))
            self.handle(*event)
        while later[0][0] < end:
            self.handle(*heapq.heappop(later))
        for host in self.hosts:
            host.advance(end)
        return self.measures()

    def handle(self, now: float, kind: int, index: int, cpus: float) -> None:
        if kind == SPELL:
            if index in self.wanted:
                self.wanted[index] = cpus
            if index in self.placed:
                self.placed[index].set_demand(index, cpus, now)
        elif kind == REPORT:
            if self.hosts[index].up:
                self.balancer.take_report(self.hosts[index].report(now, self.fresh), now)
            heapq.heappush(self.later, (now + self.stage.conditions.interval, REPORT, index, 0.0))
        elif kind == LOGIN:
            self.logins += 1
            self.wanted[index] = cpus
            self.connect(index, now)
        elif kind == LOGOUT:
            self.wanted.pop(index, None)
            if index in self.placed:
                self.placed.pop(index).release(index, now)
        elif kind == RETRY:
            self.connect(index, now)
        elif kind == CRASH:
            self.crash(self.hosts[index], now)
        elif kind == BOOT:
            self.hosts[index].boot(now, BOOT_SECONDS)
        else:
            self.start_measuring(now)

    def crash(self, host: SimulatedHost, now: float) -> None:
        if self.fresh:
            report = host.report(now, instant=True)
            report.out = "it has crashed"
            self.balancer.take_report(report, now)
        for number in host.crash(now):
            del self.placed[number]
            heapq.heappush(self.later, (now + self.stage.returns[number], RETRY, number, 0.0))

    def connect(self, number: int, now: float) -> None:
        """As the client does: after a silent host's timeout it asks again, naming every host that failed."""
        failed = self.failed.pop(number, [])
        if number not in self.wanted and not failed:
            return
        if self.fresh:
            for host in self.hosts:
                if host.up:
                    self.balancer.take_report(host.report(now, instant=True), now)
        session = self.stage.workload.sessions[number]
        answer = self.balancer.pick(Request(POOL, session.uid, session.uid, failed=failed), now)
        self.policy_errors += answer.failed_row >= 0
        if answer.host is None or len(failed) * CONNECT_SECONDS >= FAILOVER_SECONDS:
            self.refused += 1
        elif not (host := self.by_name[answer.host]).up:
            self.failovers += 1
            self.failed[number] = [*failed, answer.host]
            heapq.heappush(self.later, (now + CONNECT_SECONDS, RETRY, number, 0.0))
        elif number in self.wanted:
            self.placed[number] = host
            host.admit(number, session, self.wanted[number], now)

    def measures(self) -> Measures:
        tally, workload = self.tally, self.stage.workload
        cpu, memory = (
            excess / (tally.session_seconds or 1) for excess in (tally.cpu_excess, tally.memory_excess)
        )
        return Measures(
            contention=cpu + memory,
            cpu_contention=cpu,
            memory_contention=memory,
            unmet_cpu=tally.cpu_unmet / (tally.cpu_wanted or 1),
            peak_load=tally.peak_load,
            pool_load=tally.cpu_wanted / self.stage.pool.cpus / (workload.end - workload.measured_from),
            logins=self.logins,
            failovers=self.failovers,
            refused=self.refused,
            policy_errors=self.policy_errors,
        )
