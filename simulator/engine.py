"""Plays one workload against the real Balancer. Only the hosts, the clients and the clock are simulated."""

from __future__ import annotations

import heapq
import random
import time
from collections.abc import Iterator, Sequence

from ballast.balancer.balancer import Balancer
from ballast.balancer.history import with_session
from ballast.balancer.model import Drain, Request
from ballast.balancer.pending import Pick
from ballast.balancer.rates import JIFFIES
from ballast.balancer.rules import AliasRule, Rules
from ballast.common.report import SESSION_FIGURES
from ballast.common.settings.client import CONNECT_TIMEOUT, FAILOVER_TIMEOUT
from ballast.simulator.hosts import DirectHost, SimulatedHost, Tally, catch_up, prepare_pick
from ballast.simulator.model import (
    MINUTE,
    POOL,
    Conditions,
    Contender,
    Measures,
    Pool,
    Session,
    Workload,
    visible_memory,
)
from ballast.simulator.needs import needs_of

CONNECT_SECONDS, FAILOVER_SECONDS = (float(each.default or 0) for each in (CONNECT_TIMEOUT, FAILOVER_TIMEOUT))
BOOT_SECONDS = 30.0
RETURNS_WITHIN = (10.0, 2 * MINUTE)  # after a crash, people log in again

# Events at one instant happen in this order. Each host keeps its own reports and logouts.
MEASURE, CRASH, BOOT, UNDRAIN, DRAIN, LOGIN, RETRY = range(7)
Event = tuple[float, int, int]  # when, what, and which session or host


class Stage:
    """All that is the same for every policy, so that runs can be compared in pairs."""

    def __init__(self, workload: Workload, pool: Pool, conditions: Conditions, seed: int) -> None:
        self.workload, self.pool, self.conditions, self.seed = workload, pool, conditions, seed
        rng = random.Random(f"stage {seed}")
        self.events = sorted(event for event in _script(workload) if event[0] < workload.end)
        self.returns = [rng.uniform(*RETURNS_WITHIN) for _ in workload.sessions]
        self.history = _remembered(workload.past if conditions.history else (), conditions, rng)
        self.first_reports = [rng.uniform(0, conditions.interval) for _ in pool.machines]
        self.requests = {uid: self.request(uid) for uid in {session.uid for session in workload.sessions}}
        self.needs_whole_reports = bool(
            conditions.old_agents or workload.outages or any(each.detached for each in workload.sessions)
        )

    def request(self, uid: int, failed: Sequence[str] = ()) -> Request:
        workload = self.workload
        name, groups = workload.names.get(uid, str(uid)), workload.groups.get(uid, frozenset())
        return Request(POOL, uid, workload.gids.get(uid, uid), failed=failed, name=name, groups=groups)

    def calendar(self, now: float) -> tuple[int, int]:
        moment = time.localtime(self.workload.began + now)
        return moment.tm_hour, (moment.tm_wday + 1) % 7

    def play(self, contender: Contender) -> Measures:
        return Run(self, contender).play()


def _script(workload: Workload) -> Iterator[Event]:
    yield workload.measured_from, MEASURE, 0
    for outages, begins, ends in ((workload.outages, CRASH, BOOT), (workload.drains, DRAIN, UNDRAIN)):
        for outage in outages:
            yield outage.start, begins, outage.host
            yield outage.end, ends, outage.host
    for number, session in enumerate(workload.sessions):
        yield session.start, LOGIN, number


def _remembered(
    past: Sequence[Session], conditions: Conditions, rng: random.Random
) -> dict[int, list[float]]:
    """Each user's totals. An agent saw a session up to its last report, and a brief one perhaps never."""
    totals: dict[int, list[float]] = {}
    for session in past:
        seen = session.duration - rng.uniform(0, conditions.interval)
        if seen >= 0:
            with_work = not (session.detached and conditions.old_agents)
            cpu = session.cpu_seconds(0, session.start + seen) * JIFFIES if with_work else 0
            figures = [int(cpu), *visible_memory(session, with_work), int(seen)]
            figures += [0] * (len(SESSION_FIGURES) - len(figures))
            totals[session.uid] = with_session(totals.get(session.uid), figures)
    return totals


def _balancer(stage: Stage, contender: Contender) -> Balancer:
    rule = AliasRule(contender.policy, frozenset([POOL]), contender.sticky, contender.returns)
    rules = Rules({POOL: rule}, stage.conditions.host_timeout, stage.conditions.pending_grace)
    balancer = Balancer(rules, random.Random(stage.seed), stage.calendar)
    for uid, totals in stage.history.items():
        balancer.set_user(uid, totals)
    return balancer


class Run:
    """One policy on one stage."""

    def __init__(self, stage: Stage, contender: Contender) -> None:
        self.stage, self.contender = stage, contender
        self.balancer = _balancer(stage, contender)
        self.chooser = self.balancer.choosers[POOL]
        self.needs = None if stage.needs_whole_reports else needs_of(contender)
        self.hosts = [self._host(position) for position in range(len(stage.pool.machines))]
        self.by_name = {host.machine.name: host for host in self.hosts}
        self.placed: dict[int, str] = {}  # where each session last went
        self._failed: dict[int, list[str]] = {}  # for each client that is failing over
        self._retries: list[Event] = []
        self._start_measuring(0.0)

    def _host(self, position: int) -> SimulatedHost:
        stage, fresh = self.stage, self.contender.fresh
        how = (
            stage.pool.machines[position],
            self.balancer,
            stage.conditions,
            stage.first_reports[position],
            fresh,
        )
        if self.needs is None:
            host = SimulatedHost(*how)
            self.balancer.take_report(host.report(0.0), 0.0)
            return host
        direct = DirectHost(*how)
        direct.join(self.needs)
        return direct

    def _start_measuring(self, now: float) -> None:
        self.tally = Tally()
        self.logins = self.failovers = self.refused = self.policy_errors = 0
        for host in self.hosts:
            host.advance(now)
            host.tally = self.tally

    def play(self) -> Measures:
        retries, end = self._retries, self.stage.workload.end
        for event in [*self.stage.events, (end, MEASURE, -1)]:
            while retries and retries[0] < event:
                now, _, number = heapq.heappop(retries)
                self._connect(number, now)
            now, kind, index = event
            if kind == LOGIN:
                self.logins += 1
                self._connect(index, now)
            elif index >= 0:
                self._change(kind, self.hosts[index], now)
        catch_up(self.hosts, end)
        for host in self.hosts:
            host.advance(end)
        return self._measures()

    def _change(self, kind: int, host: SimulatedHost, now: float) -> None:
        catch_up(self.hosts, now)
        if kind == MEASURE:
            self._start_measuring(now)
        elif kind == CRASH:
            self._crash(host, now)
        elif kind == BOOT:
            host.boot(now, BOOT_SECONDS)
        else:
            self.balancer.set_drain(host.machine.name, Drain("", now) if kind == DRAIN else None)

    def _crash(self, host: SimulatedHost, now: float) -> None:
        if self.contender.fresh:
            report = host.report(now)
            report.out = "it has crashed"
            self.balancer.take_report(report, now)
        for number in host.crash(now):
            heapq.heappush(self._retries, (now + self.stage.returns[number], RETRY, number))

    def _connect(self, number: int, now: float) -> None:
        """As the client does: after a silent host's timeout it asks again, naming every host that failed."""
        session, failed = self.stage.workload.sessions[number], self._failed.pop(number, ())
        is_wanted = now < session.start + session.duration
        if not is_wanted and not failed:
            return
        prepare_pick(self.hosts, now)
        request = self.stage.request(session.uid, failed) if failed else self.stage.requests[session.uid]
        name = session.ran_on if self.contender.as_recorded else self._pick(request, now)
        if name is None or len(failed) * CONNECT_SECONDS >= FAILOVER_SECONDS:
            self.refused += 1
        elif not (host := self.by_name[name]).up:
            self.failovers += 1
            self._failed[number] = [*failed, name]
            heapq.heappush(self._retries, (now + CONNECT_SECONDS, RETRY, number))
        elif is_wanted:
            self.placed[number] = name
            host.admit(number, session, now)

    def _pick(self, request: Request, now: float) -> str | None:
        if self.needs is None or self.needs.last_hosts:
            answer = self.balancer.pick(request, now)
            self.policy_errors += answer.failed_row >= 0
            return answer.host
        # The core of Balancer.pick, with only the books that the policy reads.
        chooser = self.chooser
        request.now = now
        chooser.begin(request, self.balancer.rng.getrandbits(64))
        row, failed_row = chooser.program.choose(chooser.members, now)
        if row < 0:
            return None
        self.policy_errors += failed_row >= 0
        if failed_row < 0 or chooser.program.value(row) >= 0:
            chooser.program.chosen(row)
        host = self.balancer.hosts.by_row[row]
        if self.needs.picks:
            self.balancer.add_pending(host, Pick.of(request, now))
        return host.name

    def _measures(self) -> Measures:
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
