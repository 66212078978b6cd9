"""/metrics. A label holds a configured alias, a host that the core has accepted, or one of our own words."""

from __future__ import annotations

import mmap
import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import accumulate, compress

from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from ballast.balancer.model import OUTCOMES, Host
from ballast.server.service import Service
from ballast.server.web.pacing import SharedAnswers, batches, join_slowly
from ballast.server.web.records import LATENCY_BOUNDS, Records

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
STATES = ("up", "drained", "out", "stale")
# These start at zero, because increase() cannot see the step that creates a series.
REFUSAL_CAUSES = ("key", "legacy", "limit", "malformed", "outdated", "seal", "unsealed", "version")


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


class Metrics:
    def __init__(self, service: Service, records: Records, pacer: SharedAnswers) -> None:
        self._service, self._balancer = service, service.balancer
        self._records, self._pacer = records, pacer
        self._start_time = time.time() - (time.monotonic() - service.started)

    def routes(self) -> list[web.RouteDef]:
        return [web.get("/metrics", self.scrape)]

    async def scrape(self, request: web.Request) -> web.Response:
        return await self._pacer.respond(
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
        records, service = self._records, self._service
        bounds = [*map(str, LATENCY_BOUNDS), "+Inf"]
        yield HistogramMetricFamily(
            "ballast_pick_duration_seconds",
            "Time to choose a host, without the network.",
            list(zip(bounds, accumulate(records.latency_counts), strict=True)),
            records.latency_sum,
        )
        yield CounterMetricFamily("ballast_reports", "Reports taken.", records.reports)
        refused = dict.fromkeys(REFUSAL_CAUSES, 0) | service.refused_reports
        yield _counter("ballast_refused_reports", "Reports refused.", "cause", refused)
        errors = {alias: service.policy_errors[alias] for alias in self._balancer.rules.aliases}
        yield _counter("ballast_policy_errors", "Picks at which a host's value failed.", "alias", errors)
        responses = {str(status): count for status, count in records.responses.items()}
        yield _counter("ballast_http_responses", "HTTP responses.", "code", responses)

    def _server(self) -> Iterator[Metric]:
        health = self._service.health()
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
        if cluster := health["parts"].get("cluster"):
            gauges += [
                ("ballast_cluster_connected", "1 while NATS is connected.", cluster["connected"]),
                ("ballast_cluster_healthy", "0 while replication has a fault.", not cluster["fault"]),
                ("ballast_cluster_backlog", "Changes that wait to be sent to NATS.", cluster["backlog"]),
            ]
        for name, meaning, value in gauges:
            yield GaugeMetricFamily(name, meaning, value)
        yield CounterMetricFamily("process_cpu_seconds", "CPU time used.", time.process_time())

    def _picks(self) -> Iterator[str]:
        name, records = "ballast_picks_total", self._records
        yield _heading(name, "counter", "Picks through any listener.")
        yield f'{name}{{alias="",host="",outcome="no_policy"}} {records.unknown_alias_picks}\n'
        for alias in list(self._balancer.rules.aliases):
            by_host = records.picks[alias].by_host
            unanswered = sum(by_host[None].by_outcome)
            yield f'{name}{{alias="{alias}",host="",outcome="no_host"}} {unanswered}\n'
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
        name = "ballast_report_age_seconds"
        yield _heading(name, "gauge", "Time since the host's last report arrived.")
        for batch in batches(hosts):
            yield "".join(
                [f'{name}{{host="{host.name}"}} {max(now - host.arrived, 0):.1f}\n' for host in batch]
            )
        name = "ballast_host_sessions"
        yield _heading(name, "gauge", "SSH sessions at the host's last report.")
        for batch in batches(hosts):
            yield "".join(
                f'{name}{{host="{host.name}"}} {host.numbers["sessions"]}\n'
                for host in batch
                if "sessions" in host.numbers
            )

    def _states(self, hosts: list[Host], now: float) -> Iterator[str]:
        pools = {alias: bytes(members) for alias, members in self._balancer.hosts.members.items()}
        by_row = bytearray(self._balancer.table.rows)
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
