"""/metrics. A label holds a configured alias, a name from an accepted report, or one of our own words."""

from __future__ import annotations

import mmap
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from itertools import accumulate, compress

from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ballast.balancer.model import OUTCOMES, Host
from ballast.balancer.status import STATES
from ballast.server.pacing import join_slowly
from ballast.server.part import Context
from ballast.server.web.counts import LATENCY_BOUNDS, Counts
from ballast.server.web.sharing import SharedAnswers, batches

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
WITHOUT_HOST = ("no_host", "cannot_answer")
LONGEST_CAUSE = 100
# A host's metric, its meaning, its term, and the factor between their units
FIGURES = (
    ("ballast_host_cpus", "CPUs online.", "cpus", 1),
    ("ballast_host_load1", "Load average over 1 minute.", "load_1", 1),
    ("ballast_host_cpu_busy_ratio", "Share of CPU time that was not idle or waiting.", "cpu_percent", 0.01),
    ("ballast_host_memory_used_bytes", "Memory in use, without caches.", "mem", 1),
    ("ballast_host_memory_size_bytes", "All memory.", "ram_total", 1024),
    ("ballast_host_pending_picks", "Picks that the host's reports do not yet reflect.", "pending", 1),
)
# These start at zero, because increase() cannot see the step that creates a series.
REFUSAL_CAUSES = (
    *("duplicate", "key", "legacy", "limit", "malformed", "name"),
    *("outdated", "revoked", "seal", "shared", "unsealed", "version"),
)


class _One(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> Iterable[Metric]:
        return [self._family]


def _counter(name: str, meaning: str, label: str, counts: Mapping[str, int]) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=[label])
    for value, count in counts.items():
        family.add_metric([value], count)
    return family


def _resident_bytes() -> int:
    """Not through psutil, which also reads parts of /proc that a hardened unit hides."""
    with open("/proc/self/statm", "rb") as file:
        return int(file.read().split()[1]) * mmap.PAGESIZE


def _heading(name: str, kind: str, meaning: str) -> str:
    return f"# HELP {name} {meaning}\n# TYPE {name} {kind}\n"


def _for_each(
    name: str, meaning: str, hosts: list[Host], value: Callable[[Host], float | None]
) -> Iterator[str]:
    yield _heading(name, "gauge", meaning)
    for batch in batches(hosts):
        yield "".join(
            [
                f'{name}{{host="{host.name}"}} {each:.15g}\n'
                for host in batch
                if (each := value(host)) is not None
            ]
        )


def _term(name: str, factor: float, host: Host) -> float | None:
    value = host.numbers.get(name)
    return None if value is None else value * factor


def _faults(hosts: list[Host]) -> Iterator[str]:
    """The label says what failed. Why it did is in free words, which would make endless series."""
    yield _heading("ballast_host_fault", "gauge", "1 for each hook, scan or check that fails on the host.")
    for batch in batches(hosts):
        yield "".join(
            f'ballast_host_fault{{host="{host.name}",cause="{cause}"}} 1\n'
            for host in batch
            if host.faults
            for cause in dict.fromkeys(map(_escaped, host.faults))
        )


def _escaped(text: str) -> str:
    return text[:LONGEST_CAUSE].replace("\\", r"\\").replace('"', r"\"").replace("\n", r"\n")


class Metrics:
    def __init__(self, context: Context, counts: Counts, shared: SharedAnswers) -> None:
        self._context, self._balancer = context, context.balancer
        self._counts, self._shared = counts, shared
        self._start_time = time.time() - context.health()["uptime"]

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/metrics", self.scrape)]

    async def scrape(self, request: web.Request) -> web.Response:
        return await self._shared.respond(
            request, "metrics", lambda: join_slowly(self._pieces()), CONTENT_TYPE
        )

    def _pieces(self) -> Iterator[str]:
        for families in (self._traffic(), self._server()):
            for family in families:
                yield generate_latest(_One(family)).decode()
        # Series for each host are written directly: the library takes ten times as long, and cannot pause.
        # Neither a host's name nor an alias can hold a character that needs escaping.
        yield from self._picks()
        yield from self._hosts()

    def _traffic(self) -> Iterator[Metric]:
        counts, context = self._counts, self._context
        bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
        yield HistogramMetricFamily(
            "ballast_pick_duration_seconds",
            "Time to choose a host, without the network.",
            list(zip(bounds, accumulate(counts.latency_counts), strict=True)),
            counts.latency_sum,
        )
        yield CounterMetricFamily("ballast_reports", "Reports taken.", counts.reports)
        refused = dict.fromkeys(REFUSAL_CAUSES, 0) | context.intake.refused
        yield _counter("ballast_refused_reports", "Reports refused.", "cause", refused)
        failed = context.health()["policy_errors"]
        errors = {alias: failed.get(alias, 0) for alias in self._balancer.rules.aliases}
        yield _counter("ballast_policy_errors", "Picks at which a host's value failed.", "alias", errors)
        responses = {str(status): count for status, count in counts.responses.items()}
        yield _counter("ballast_http_responses", "HTTP responses.", "code", responses)

    def _server(self) -> Iterator[Metric]:
        health = self._context.health()
        version = GaugeMetricFamily("ballast_build_info", "The version of ballastd.", labels=["version"])
        version.add_metric([health["version"]], 1)
        yield version
        gauges = [
            ("ballast_users", "Users who have a history.", self._balancer.history.users),
            ("ballast_store_healthy", "1 while changes reach the database.", not health["store"]["fault"]),
            ("ballast_reload_successful", "0 if the last reload failed.", not health["reload_fault"]),
            ("process_resident_memory_bytes", "Resident memory.", _resident_bytes()),
            ("process_start_time_seconds", "When the server started, since the epoch.", self._start_time),
        ]
        if record := health["parts"].get("record"):
            gauges.append(
                ("ballast_record_healthy", "1 while entries reach the record.", not record["fault"])
            )
        if cluster := health["parts"].get("cluster"):
            gauges += [
                ("ballast_cluster_connected", "1 while NATS is connected.", cluster["connected"]),
                ("ballast_cluster_healthy", "0 while replication has a fault.", not cluster["fault"]),
                ("ballast_cluster_backlog", "Changes that wait to be sent to NATS.", cluster["backlog"]),
            ]
        for name, meaning, value in gauges:
            yield GaugeMetricFamily(name, meaning, value)
        restarts = sum(task["restarts"] for task in health["tasks"].values())
        yield CounterMetricFamily(
            "ballast_task_restarts", "Times that a task failed and began again.", restarts
        )
        yield CounterMetricFamily("process_cpu_seconds", "CPU time used.", time.process_time())

    def _picks(self) -> Iterator[str]:
        name, counts = "ballast_picks_total", self._counts
        yield _heading(name, "counter", "Picks through any listener.")
        yield f'{name}{{alias="",host="",outcome="no_policy"}} {counts.unknown_alias_picks}\n'
        for alias in list(self._balancer.rules.aliases):
            by_host = counts.picks[alias].by_host
            for outcome in WITHOUT_HOST:
                count = by_host[None].by_outcome[OUTCOMES.index(outcome)]
                yield f'{name}{{alias="{alias}",host="",outcome="{outcome}"}} {count}\n'
            for batch in batches(list(by_host)):
                yield "".join(
                    f'{name}{{alias="{alias}",host="{host}",outcome="{OUTCOMES[number]}"}} {count}\n'
                    for host in batch
                    if host and host in by_host
                    for number, count in enumerate(by_host[host].by_outcome)
                    if count
                )

    def _hosts(self) -> Iterator[str]:
        hosts, now = list(self._balancer.hosts.by_name.values()), time.monotonic()
        yield from self._states(hosts, now)
        age = "Time since the host's last report arrived."
        yield from _for_each(
            "ballast_report_age_seconds", age, hosts, lambda host: round(max(now - host.arrived, 0), 1)
        )
        sessions = "SSH sessions at the host's last report."
        yield from _for_each("ballast_host_sessions", sessions, hosts, partial(_term, "sessions", 1))
        # What a silent host last said is not its load now, so those series end.
        heard_since = now - self._balancer.rules.host_timeout
        hosts = [host for host in hosts if host.arrived >= heard_since]
        for name, meaning, term, factor in FIGURES:
            yield from _for_each(name, meaning, hosts, partial(_term, term, factor))
        detached = "Users with work outside any session."
        yield from _for_each("ballast_host_detached_users", detached, hosts, lambda host: len(host.detached))
        yield from _faults(hosts)

    def _states(self, hosts: list[Host], now: float) -> Iterator[str]:
        pools = {alias: bytes(members) for alias, members in self._balancer.hosts.members.items()}
        by_row = bytearray([len(STATES)]) * self._balancer.table.rows  # no state, until its host is reached
        yield _heading("ballast_host_state", "gauge", "1, with the state that the host is in.")
        for batch in batches(hosts):
            lines = []
            for host in batch:
                state = self._balancer.hosts.state(host, now)[0]
                by_row[host.row] = STATES.index(state)
                lines.append(f'ballast_host_state{{host="{host.name}",state="{state}"}} 1\n')
            yield "".join(lines)
        yield _heading("ballast_hosts", "gauge", "Hosts in the alias's pools.")
        for alias, members in pools.items():
            states = bytes(compress(by_row, members))
            for number, state in enumerate(STATES):
                yield f'ballast_hosts{{alias="{alias}",state="{state}"}} {states.count(number)}\n'
        yield _heading("ballast_host_alias", "gauge", "1 for each alias that chooses from the host.")
        for alias, members in pools.items():
            for batch in batches(hosts):
                names = [host.name for host in batch if members[host.row]]
                yield "".join([f'ballast_host_alias{{host="{name}",alias="{alias}"}} 1\n' for name in names])
