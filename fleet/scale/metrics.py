"""The controller's Prometheus metrics."""

from __future__ import annotations

import math

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from ballast.fleet.scale.cluster import STATES
from ballast.fleet.scale.escalator_metrics import PREFIX, EscalatorMetrics
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.plan import Plan

_SHARED = {  # with Escalator, after the prefix
    **{f"node_group_{state}_nodes": f"Nodes that are {state.replace('_', '-')}" for state in STATES},
    "node_group_nodes": "Nodes in any state",
    "node_group_pods": "Pods that select the group",
    "node_group_cpu_percent": "Requests as a percentage of capacity",
    "node_group_mem_percent": "Requests as a percentage of capacity",
    "node_group_cpu_request": "Millicores requested",
    "node_group_mem_request": "Bytes requested",
    "node_group_cpu_capacity": "Millicores on the untainted nodes that can take pods",
    "node_group_mem_capacity": "Bytes on the untainted nodes that can take pods",
    "node_group_scale_delta": "The change in untainted nodes that load asks for, before the limits",
    "node_group_scale_lock": "1 during a cool-down",
    "cloud_provider_min_size": "The cloud group's minimum",
    "cloud_provider_max_size": "The cloud group's maximum",
    "cloud_provider_target_size": "The cloud group's desired size",
    "cloud_provider_size": "The cloud group's instances, in units if it has weights",
}
_OWN = {
    "node_group_pending_pods": "Pods that wait for a node",
    "node_group_ignored_pods": "Pods that add nothing to the requests",
    "node_group_oversized_pods": "Pending pods that fit on no node, even an empty one",
    "node_group_unplaced_pods": "Pending pods that the planned nodes cannot hold",
    "node_group_nodes_without_room": "Untainted nodes that cannot take pods",
    "node_group_overdue_machines": "Machines that did not join in time",
    "node_group_scale_up_blocked": "1 while growth is held back because new machines do not come",
    "node_group_unhealthy": "1 while the health check pauses scaling",
    "node_group_dry": "1 if changes are only logged",
}


class Metrics:
    """Escalator's are served beside ours, unless the prefix is the site's own."""

    def __init__(self, prefix: str = "ballast_scale", provider: str = "aws") -> None:
        self.registry = registry = CollectorRegistry()
        self._escalator = EscalatorMetrics(_SHARED, provider)
        if prefix in ("ballast_scale", PREFIX):
            registry.register(self._escalator.registry)
        gauges = _OWN if prefix == PREFIX else _SHARED | _OWN
        by_group = ["node_group"]
        self._gauges = {
            name: Gauge(f"{prefix}_{name}", meaning, by_group, registry=registry)
            for name, meaning in gauges.items()
        }
        self.scans = Counter(f"{prefix}_scans", "Scans begun", registry=registry)
        self.failures = Counter(f"{prefix}_failed_scans", "Scans with any error", registry=registry)
        self._leader = Gauge(f"{prefix}_leader", "0 while another controller acts", registry=registry)
        self.succeeded = Gauge(
            f"{prefix}_last_success_timestamp_seconds", "The last scan with no error", registry=registry
        )
        self._changes = Counter(
            f"{prefix}_node_changes", "Nodes really changed", [*by_group, "action"], registry=registry
        )
        self._evicted = Counter(
            f"{prefix}_node_group_pods_evicted", "Pods on deleted nodes", by_group, registry=registry
        )
        self._lag = Histogram(
            f"{prefix}_node_group_node_registration_lag_seconds",
            "From a machine's launch until its node joined",
            by_group,
            buckets=(30, 60, 90, 120, 180, 300, 600, 1200, 1800),
            registry=registry,
        )

    def record_role(self, leading: bool) -> None:
        self._leader.set(leading)
        if leading:
            self._escalator.runs.inc()
        else:  # figures from when it led would stand for ever beside the new leader's
            for gauge in (*self._gauges.values(), *self._escalator.gauges.values()):
                gauge.clear()

    def count_change(self, group: str, action: str, count: int) -> None:
        self._changes.labels(group, action).inc(count)
        if action in ("taint", "untaint"):
            self._escalator.totals[f"{action}_event"].labels(group).inc(count)

    def count_evictions(self, group: str, pods: int) -> None:
        self._evicted.labels(group).inc(pods)
        self._escalator.totals["pods_evicted"].labels(group).inc(pods)

    def count_failed_deletion(self, group: str, node: str) -> None:
        self._escalator.failed_deletions.labels(group, node).inc()

    def record_lag(self, group: str, seconds: float) -> None:
        self._lag.labels(group).observe(seconds)
        self._escalator.lag.labels(group).observe(seconds)

    def record(self, group: NodeGroup, plan: Plan, dry: bool, now: float) -> None:
        cpu, memory = map(float, plan.shares) if plan.shares else (math.nan, math.nan)
        of_group = {
            **{f"{state}_nodes": count for state, count in plan.counts.items()},
            "nodes": sum(plan.counts.values()),
            "nodes_without_room": len(plan.without_room),
            "overdue_machines": plan.roll.overdue,
            "pods": plan.pods,
            "pending_pods": plan.pending,
            "ignored_pods": len(plan.ignored),
            "oversized_pods": len(plan.oversized),
            "unplaced_pods": len(plan.unplaced),
            "cpu_percent": cpu,
            "mem_percent": memory,
            "cpu_request": plan.load.cpu,
            "mem_request": plan.load.memory,
            "cpu_capacity": plan.capacity.cpu,
            "mem_capacity": plan.capacity.memory,
            "scale_delta": plan.wanted,
            "scale_lock": plan.locked,
            "scale_up_blocked": plan.blocked,
            "unhealthy": plan.frozen,
            "dry": dry,
        }
        cloud = plan.cloud
        of_cloud = {
            "min_": cloud.minimum,
            "max_": cloud.maximum,
            "target_": cloud.desired,
            "": cloud.instances,
        }
        values: dict[str, float] = {f"node_group_{name}": value for name, value in of_group.items()}
        for name, value in of_cloud.items():
            values[f"cloud_provider_{name}size"] = value if cloud.answered else math.nan
        for name, gauge in self._gauges.items():
            gauge.labels(plan.name).set(values[name])
        self._escalator.record(group, plan, values, now)
