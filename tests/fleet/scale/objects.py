"""Builds Kubernetes objects and node groups for the tests."""

import itertools
import json
from datetime import UTC, datetime

from ballast.fleet.scale.cluster import TAINT, Cluster
from ballast.fleet.scale.decide import assumed_cloud, decide
from ballast.fleet.scale.groups import parse_groups
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.survey import survey
from ballast.fleet.yamlfile import parse_yaml

NOW = 1_750_000_000
SETTINGS = {
    "name": "batch",
    "label_key": "pool",
    "label_value": "batch",
    "cloud_provider_group_name": "batch-asg",
    "min_nodes": 1,
    "max_nodes": 30,
    "taint_lower_capacity_threshold_percent": 10,
    "taint_upper_capacity_threshold_percent": 40,
    "scale_up_threshold_percent": 70,
    "slow_node_removal_rate": 2,
    "fast_node_removal_rate": 5,
    "scale_up_cool_down_period": "2m",
    "soft_delete_grace_period": "1m",
    "hard_delete_grace_period": "10m",
}
_numbers = itertools.count()


def ago(seconds):
    return datetime.fromtimestamp(NOW - seconds, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")


def node(
    name,
    cpu="1",
    memory="4Gi",
    age=3600,
    tainted=None,
    ready=True,
    pool="batch",
    labels=(),
    offers=(),
    **spec,
):
    """`tainted` is how many seconds ago the taint was set."""
    if tainted is not None:
        spec["taints"] = [{"key": TAINT, "value": str(NOW - tainted), "effect": "NoSchedule"}]
    conditions = [{"type": "Ready", "status": str(ready)}]
    return {
        "kind": "Node",
        "metadata": {"name": name, "labels": {"pool": pool, **dict(labels)}, "creationTimestamp": ago(age)},
        "spec": spec,
        "status": {"allocatable": {"cpu": cpu, "memory": memory, **dict(offers)}, "conditions": conditions},
    }


def nodes(count, prefix="n", **options):
    """n0 is the oldest."""
    return [node(f"{prefix}{index}", age=9000 - index, **options) for index in range(count)]


def container(cpu, memory="1Mi", **more):
    return {"name": "app", "resources": {"requests": {"cpu": cpu, "memory": memory}}, **more}


def pod(cpu, memory="1Mi", on=None, pool="batch", phase=None, metadata=(), **spec):
    spec = {"containers": [container(cpu, memory)], **spec}
    if on:
        spec["nodeName"] = on
    if pool:
        spec["nodeSelector"] = {"pool": pool, **spec.get("nodeSelector", {})}
    return {
        "kind": "Pod",
        "metadata": {"name": f"p{next(_numbers)}", "namespace": "jobs", **dict(metadata)},
        "spec": spec,
        "status": {"phase": phase or ("Running" if on else "Pending")},
    }


def load(millicores):
    """Running pods, on nodes outside the test."""
    return pod(f"{millicores}m", on="elsewhere")


def daemon(cpu, on, memory="1Mi"):
    return pod(cpu, memory, on, metadata={"ownerReferences": [{"kind": "DaemonSet"}]})


def groups_text(*changes):
    return json.dumps({"node_groups": [SETTINGS | change for change in changes or [{}]]}, indent=1)


def groups(*changes):
    return parse_groups(parse_yaml(groups_text(*changes)))[0]


def cluster_of(items):
    cluster = Cluster()
    cluster.add(items)
    return cluster


def plan(items, cloud=None, memory=None, now=NOW, refused=frozenset(), **changes):
    [group] = groups(changes)
    found = survey([group], cluster_of(items))[group.name]
    return decide(group, found, cloud or assumed_cloud(group, found), memory or Memory(), now, refused)


def names(listed):
    return [entry.name for entry in listed]


def warnings(planned):
    return "\n".join(map(str, planned.diagnostics))
