# cython: cdivision=True
"""Simulated hosts. Each shares its CPUs among its sessions, keeps a kernel's counters, and reports as an agent.

A host does nothing until it is asked to catch up. It then plays its sessions' changes and its reports in order.
Of a run of reports with no change between them it sends the first few, which settle picks and end sessions, and
the last two, which give the rates. The others would leave no trace, so an idle month costs what an hour does.
"""

cimport cython
from cpython.array cimport array
from libc.math cimport INFINITY, NAN, ceil, exp, floor, rint

from heapq import heappop, heappush

from ballast.balancer.model import EndedSession
from ballast.common.report import SESSION_FIGURES, Report
from ballast.simulator.model import POOL, visible_memory

cdef double MINUTE = 60, JIFFIES = 100
cdef double CACHED = 0.9  # of the memory that programs leave
cdef double UPTIME_AT_START = 86400
cdef double LOGOUT = -1  # in place of the CPUs that a session wants
cdef tuple NO_IO = (0,) * (len(SESSION_FIGURES) - 4)

# A host's figures. An agent sends those before CPU, and the server derives the rest.
cdef enum:
    UPTIME, BOOT_TIME, CPUS, D_CPU, LOAD_1, LOAD_5, LOAD_15, RAM_TOTAL, RAM_FREE, RAM,
    D_IDLE, RAM_AVAILABLE, MEM, PRESSURE_CPU, PRESSURE_MEMORY,
    CPU, IDLE, CPU_PERCENT, SESSIONS, TIME,
    COUNT

FIGURES = (
    "uptime", "boot_time", "cpus", "d_cpu", "load_1", "load_5", "load_15", "ram_total", "ram_free", "ram",
    "d_idle", "ram_available", "mem", "pressure_cpu", "pressure_memory",
    "cpu", "idle", "cpu_percent", "sessions", "time",
)


@cython.final
cdef class Tally:
    """What all hosts add up while the run is measured."""

    cdef readonly double session_seconds, cpu_wanted, cpu_unmet, peak_load
    cdef readonly double cpu_excess, memory_excess  # each weighted by session seconds


@cython.final
cdef class Tenant:
    """A session on a host. Its jiffies so far are `base + rate * host.service`."""

    cdef object session
    cdef list row  # as in a report
    cdef double since, cpus, memory, base, rate
    cdef bint detached, seen
    cdef long long seen_cpu, seen_time  # at the last report

    cdef list seen_row(self):
        self.row[2], self.row[5] = 0 if self.detached else self.seen_cpu, self.seen_time
        return self.row

    cdef list whole_row(self):
        """With its work under tmux, which an agent credits to a session as that ends."""
        return [*self.row[:2], self.seen_cpu, *visible_memory(self.session, True), *self.row[5:]]


cdef class SimulatedHost:
    """Gives its reports to a Balancer. With `fresh`, averages over the last minute are this instant's values."""

    cdef readonly object machine
    cdef readonly bint up
    cdef public Tally tally
    cdef object balancer
    cdef bint old_agent, fresh
    cdef double cpus, size, interval, next_report
    cdef int settling  # reports that it takes for a pick to stop being pending
    cdef long long boots, last_id
    cdef dict tenants, detached  # by the session's number in the workload; processes by uid
    cdef list changes  # a heap of (when, the session's number, the CPUs that it then wants)
    cdef list left  # tenants that a report has shown, and none has yet shown gone
    cdef double booted, now, demand, memory, busy
    cdef double service  # the CPU seconds that a task would have had, had it run since the boot
    cdef double load_1, load_5, load_15, cpu_pressure, memory_pressure
    cdef double figures[COUNT]  # at the last report

    def __init__(self, machine, balancer, conditions, double first_report, bint fresh=False):
        self.machine, self.balancer, self.fresh, self.old_agent = machine, balancer, fresh, conditions.old_agents
        self.cpus, self.size, self.tally = machine.cpus, machine.memory, Tally()
        self.interval, self.next_report = conditions.interval, first_report
        self.settling = <int>min(ceil(conditions.pending_grace / self.interval) + 1, 1e9)
        self.boot(0, UPTIME_AT_START)

    def boot(self, double now, double uptime):
        self.up = True
        self.boots += 1
        self.booted, self.now = now - uptime, now
        self.tenants, self.detached, self.changes, self.left = {}, {}, [], []
        self.last_id = 0
        self.demand = self.memory = self.service = self.busy = 0
        self.load_1 = self.load_5 = self.load_15 = self.cpu_pressure = self.memory_pressure = 0

    def crash(self, double now):
        """Returns the numbers of the sessions that were cut off."""
        self.advance(now)
        lost = list(self.tenants)
        self.boot(now, 0)
        self.up = False
        return lost

    def admit(self, number, session, double now):
        """The session may have begun elsewhere, before a crash."""
        cdef Tenant tenant = Tenant()
        cdef double start = session.start, wanted = 0
        self.last_id += 1
        tenant.session, tenant.since, tenant.memory, tenant.detached = session, now, session.memory, session.detached
        mem, ram = visible_memory(session, not tenant.detached)
        tenant.row = [self.last_id, session.uid, 0, mem, ram, 0, *NO_IO]
        for offset, cpus in session.spells:
            if start + offset <= now:
                wanted = cpus
            else:
                heappush(self.changes, (start + offset, number, cpus))
        heappush(self.changes, (start + session.duration, number, LOGOUT))
        self.advance(now)
        self.tenants[number] = tenant
        self.memory += tenant.memory
        if tenant.detached:
            self.detached[session.uid] = self.detached.get(session.uid, 0) + 1
        self.set_demand(tenant, wanted)

    cdef void set_demand(self, Tenant tenant, double cpus) noexcept:
        self.demand = max(0.0, self.demand + cpus - tenant.cpus)
        tenant.base += (tenant.rate - cpus * JIFFIES) * self.service
        tenant.cpus, tenant.rate = cpus, cpus * JIFFIES

    cdef release(self, Tenant tenant):
        self.set_demand(tenant, 0)
        self.memory -= tenant.memory
        if tenant.seen:
            self.left.append(tenant)
        if tenant.detached:
            uid = tenant.session.uid
            self.detached[uid] -= 1
            if not self.detached[uid]:
                del self.detached[uid]

    cdef catch_up(self, double until):
        while self.changes and <double>(<tuple>self.changes[0])[0] <= until:
            when, number, cpus = heappop(self.changes)
            self.report_until(when)
            self.advance(when)
            if cpus == LOGOUT:
                self.release(self.tenants.pop(number))
            elif number in self.tenants:
                self.set_demand(self.tenants[number], cpus)
        self.report_until(until)

    cdef int report_until(self, double until) except -1:
        cdef int sent = 0
        while self.next_report <= until:
            if sent == self.settling:
                self.next_report += max(0.0, floor((until - self.next_report) / self.interval) - 1) * self.interval
            if self.up:
                self.send(self.next_report)
            self.next_report += self.interval
            sent += 1

    cpdef void advance(self, double now) noexcept:
        """Demand is constant between changes, so every sum here is exact."""
        cdef double elapsed = now - self.now, demand = self.demand, cpus = self.cpus
        if elapsed <= 0:
            return
        cdef Tally tally = self.tally
        cdef double slow = exp(-elapsed / (15 * MINUTE)), middling = slow * slow * slow
        cdef double decay = middling * middling * middling * middling * middling
        cdef double session_seconds = len(self.tenants) * elapsed
        self.now = now
        self.load_1 = demand + (self.load_1 - demand) * decay
        self.load_5 = demand + (self.load_5 - demand) * middling
        self.load_15 = demand + (self.load_15 - demand) * slow
        self.cpu_pressure *= decay
        self.memory_pressure *= decay
        tally.session_seconds += session_seconds
        tally.cpu_wanted += demand * elapsed
        tally.peak_load = max(tally.peak_load, self.load_1 / cpus)
        if demand > cpus:
            self.service += elapsed * cpus / demand
            self.busy += elapsed * cpus
            self.cpu_pressure += 100 * (1 - decay)
            tally.cpu_excess += session_seconds * (demand / cpus - 1)
            tally.cpu_unmet += elapsed * (demand - cpus)
        else:
            self.service += elapsed
            self.busy += elapsed * demand
        if self.memory > self.size:
            self.memory_pressure += 100 * (1 - decay)
            tally.memory_excess += session_seconds * (self.memory / self.size - 1)

    cdef list sample(self, double now):
        """Fills in `figures`, and what is seen of each tenant. Returns the uid of each that is new, or None."""
        cdef double* figures = self.figures
        cdef double total = floor(self.size / 1024), available = max(0.0, total - floor(self.memory / 1024))
        cdef Tenant tenant
        cdef list begun = None
        self.advance(now)
        figures[TIME], figures[UPTIME], figures[BOOT_TIME] = now, now - self.booted, self.booted
        figures[CPUS], figures[SESSIONS] = self.cpus, len(self.tenants)
        figures[D_CPU] = floor(self.busy * JIFFIES)
        figures[D_IDLE] = floor(max(0.0, figures[UPTIME] * self.cpus - self.busy) * JIFFIES)
        figures[LOAD_1] = rint(self.load_1 * 100) / 100
        figures[LOAD_5] = rint(self.load_5 * 100) / 100
        figures[LOAD_15] = rint(self.load_15 * 100) / 100
        figures[PRESSURE_CPU], figures[PRESSURE_MEMORY] = self.cpu_pressure, self.memory_pressure
        figures[RAM_TOTAL], figures[RAM_AVAILABLE], figures[MEM] = total, available, (total - available) * 1024
        figures[RAM_FREE] = floor(available * (1 - CACHED))
        figures[RAM] = total - figures[RAM_FREE]
        if self.fresh:
            figures[LOAD_1] = self.demand
            figures[CPU] = min(self.demand, self.cpus) * JIFFIES * MINUTE
            figures[IDLE] = self.cpus * JIFFIES * MINUTE - figures[CPU]
            figures[PRESSURE_CPU] = 100 * (self.demand > self.cpus)
            figures[PRESSURE_MEMORY] = 100 * (self.memory > self.size)
        for tenant in self.tenants.values():
            tenant.seen_cpu = <long long>(tenant.base + tenant.rate * self.service)
            tenant.seen_time = <long long>(now - tenant.since)
            if not tenant.seen:
                tenant.seen = True
                begun = begun or []
                begun.append(tenant.row[1])
        return begun

    def report(self, double now):
        cdef Tenant tenant
        self.sample(now)
        sent = [*range(D_IDLE if self.old_agent else CPU)]
        if self.fresh:
            sent += [CPU] if self.old_agent else [CPU, IDLE]
        report = Report(self.machine.name, [POOL], now, uptime=now - self.booted)
        report.numbers = {FIGURES[figure]: self.figures[figure] for figure in sent}
        report.sessions = [tuple(tenant.seen_row()) for tenant in self.tenants.values()]
        if not self.old_agent:
            report.boot, report.detached, report.usage = f"boot-{self.boots}", list(self.detached.items()), []
            report.credits = [(*tenant.whole_row(), int(report.uptime)) for tenant in self.left if tenant.detached]
        self.left.clear()
        return report

    cdef int send(self, double now) except -1:
        self.balancer.take_report(self.report(now), now)

    cdef int show(self) except -1:
        """A pick is about to be made."""


include "direct.pxi"


def catch_up(list hosts, double now):
    cdef SimulatedHost host
    for host in hosts:
        host.catch_up(now)


def prepare_pick(list hosts, double now):
    cdef SimulatedHost host
    catch_up(hosts, now)
    for host in hosts:
        if host.fresh and host.up:
            host.send(now)
        host.show()
