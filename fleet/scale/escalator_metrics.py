"""The metrics of Escalator, with its names, labels and buckets, so that dashboards and alerts carry over."""

from __future__ import annotations

from prometheus_client import CollectorRegistry, Gauge, Histogram

from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.quantity import NOTHING, Resources

PREFIX = "escalator"
_MINUTES = tuple(range(60, 1800, 60))
# Escalator's counters have no "_total", which this library gives every counter. So here they are gauges that rise.
_TOTALS = {
    "pods_evicted": "Pods on deleted nodes",
    "taint_event": "Nodes tainted",
    "untaint_event": "Nodes untainted",
    "scale_lock_check_was_locked": "Scans during a cool-down",
}
_LARGEST = {
    f"node_group_{unit}_{kind}_{by}": f"The {unit} of the {what} with the most {by}"
    for kind, what in (
        ("request_largest_pending", "pending pod"),
        ("capacity_largest_available", "free room"),
    )
    for unit in ("cpu", "mem")
    for by in ("cpu", "mem")
}


class EscalatorMetrics:
    """`shared` holds the meanings of the gauges that Ballast has under the same names."""

    def __init__(self, shared: dict[str, str], provider: str) -> None:
        self.registry = registry = CollectorRegistry()
        self.provider = provider
        by_group = ["node_group"]

        def gauge(name: str, meaning: str, labels: list[str]) -> Gauge:
            return Gauge(f"{PREFIX}_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str) -> Histogram:
            return Histogram(
                f"{PREFIX}_node_group_{name}", meaning, by_group, buckets=_MINUTES, registry=registry
            )

        # Despite its name, Escalator sets this one to 1 for a healthy group.
        own = {
            **_LARGEST,
            "node_group_unhealthy_nodes": "0 while the health check pauses scaling, and else 1",
        }
        self.gauges = {
            name: gauge(name, meaning, ["cloud_provider", "id"] * name.startswith("cloud") + by_group)
            for name, meaning in (shared | own).items()
        }
        self.totals = {
            name: gauge(f"node_group_{name}", meaning, by_group) for name, meaning in _TOTALS.items()
        }
        self.runs = gauge("run_count", "Scans made", [])
        self.failed_deletions = gauge("node_delete_errors", "Deletions that failed", [*by_group, "node"])
        self.lock_time = histogram(
            "scale_lock_duration", "Seconds from an enlargement until the next free scan"
        )
        self.lag = histogram("node_registration_lag", "Seconds from a machine's launch until its node joined")
        self._locked_at: dict[str, float] = {}

    def record(self, group: NodeGroup, plan: Plan, values: dict[str, float], now: float) -> None:
        values = values | {"node_group_unhealthy_nodes": not plan.frozen}
        if plan.shares is None:
            values |= {"node_group_cpu_percent": 0, "node_group_mem_percent": 0}
        values["node_group_scale_lock"] = plan.locked or bool(plan.add)
        for kind, amounts in (
            ("request_largest_pending", plan.waiting),
            ("capacity_largest_available", plan.free),
        ):
            for by, most in _largest(amounts).items():
                values |= {
                    f"node_group_cpu_{kind}_{by}": most.cpu,
                    f"node_group_mem_{kind}_{by}": most.memory,
                }
        for name in values.keys() & self.gauges.keys():
            labels = [self.provider, group.cloud_name] * name.startswith("cloud")
            self.gauges[name].labels(*labels, group.name).set(values[name])

        for metric in (*self.totals.values(), self.lock_time, self.lag):
            metric.labels(group.name)  # a rate needs the zero
        if plan.locked:
            self.totals["scale_lock_check_was_locked"].labels(group.name).inc()
        elif (locked_at := self._locked_at.pop(group.name, None)) is not None:
            self.lock_time.labels(group.name).observe(now - locked_at)
        if plan.add or plan.locked:
            self._locked_at[group.name] = now if plan.add else plan.memory.enlarged_at or now


def _largest(amounts: list[Resources]) -> dict[str, Resources]:
    by_memory = max(amounts, key=lambda amount: amount.memory, default=NOTHING)
    return {"cpu": max(amounts, default=NOTHING), "mem": by_memory}
