"""The controller's Prometheus metrics. After the prefix, the gauges are named as Escalator's are."""

from __future__ import annotations

import math

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, start_http_server

from ballast.common.errors import BallastError
from ballast.fleet.scale.cluster import STATES
from ballast.fleet.scale.plan import Plan

_GAUGES = {
    **{f"node_group_{state}_nodes": f"Nodes that are {state.replace('_', '-')}" for state in STATES},
    "node_group_nodes": "Nodes in any state",
    "node_group_pods": "Pods that count for the group",
    "node_group_pending_pods": "Pods that wait for a node",
    "node_group_oversized_pods": "Pending pods that fit on no node, even an empty one",
    "node_group_unplaced_pods": "Pending pods that the planned nodes cannot hold",
    "node_group_cpu_percent": "Requests as a percentage of capacity; NaN with no untainted node",
    "node_group_mem_percent": "Requests as a percentage of capacity; NaN with no untainted node",
    "node_group_cpu_request": "Millicores requested",
    "node_group_mem_request": "Bytes requested",
    "node_group_cpu_capacity": "Millicores on the untainted nodes",
    "node_group_mem_capacity": "Bytes on the untainted nodes",
    "node_group_scale_delta": "The change in untainted nodes that load asks for, before the limits",
    "node_group_scale_lock": "1 during a cool-down",
    "node_group_scale_up_blocked": "1 while growth waits for the cloud to deliver",
    "node_group_unhealthy": "1 while the health check pauses scaling",
    "node_group_dry": "1 if changes are only logged",
    "cloud_provider_min_size": "The cloud group's minimum",
    "cloud_provider_max_size": "The cloud group's maximum",
    "cloud_provider_target_size": "The cloud group's desired size",
    "cloud_provider_size": "The cloud group's instances",
}


class Metrics:
    def __init__(self, prefix: str = "ballast_scale") -> None:
        self.registry = registry = CollectorRegistry()
        by_group = ["node_group"]
        self._gauges = {
            name: Gauge(f"{prefix}_{name}", meaning, by_group, registry=registry)
            for name, meaning in _GAUGES.items()
        }
        self.scans = Counter(f"{prefix}_scans", "Scans begun", registry=registry)
        self.failures = Counter(f"{prefix}_failed_scans", "Scans with any error", registry=registry)
        self.leader = Gauge(f"{prefix}_leader", "0 while another controller acts", registry=registry)
        self.succeeded = Gauge(
            f"{prefix}_last_success_timestamp_seconds", "The last scan with no error", registry=registry
        )
        self.changes = Counter(
            f"{prefix}_node_changes", "Nodes really changed", [*by_group, "action"], registry=registry
        )
        self.evicted = Counter(
            f"{prefix}_node_group_pods_evicted", "Pods on deleted nodes", by_group, registry=registry
        )
        self.lag = Histogram(
            f"{prefix}_node_group_node_registration_lag_seconds",
            "From a machine's launch until its node joined",
            by_group,
            buckets=(30, 60, 90, 120, 180, 300, 600, 1200, 1800),
            registry=registry,
        )

    def serve(self, address: str, port: int) -> None:
        try:
            start_http_server(port, address, self.registry)
        except OSError as error:
            message = f"cannot serve metrics on {address} port {port}: {error.strerror}"
            raise BallastError(message, "choose another --address") from None

    def record(self, plan: Plan, dry: bool) -> None:
        cpu, memory = map(float, plan.shares) if plan.shares else (math.nan, math.nan)
        of_group = {
            **{f"{state}_nodes": count for state, count in plan.counts.items()},
            "nodes": sum(plan.counts.values()),
            "pods": plan.pods,
            "pending_pods": plan.pending,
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
        for name, value in of_group.items():
            self._gauges[f"node_group_{name}"].labels(plan.name).set(value)
        for name, value in of_cloud.items():
            self._gauges[f"cloud_provider_{name}size"].labels(plan.name).set(value)
