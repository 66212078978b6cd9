"""Planning for 5,000 nodes and 150,000 pods, against only parsing the same JSON."""

import json
import random
import time

from ballast.fleet.scale.dump import collector_paused, parse_cluster
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.offline import plan_cluster
from ballast.fleet.scale.report import as_json
from ballast.fleet.scale.thresholds import Thresholds
from bench import Result

NODES = 5000
PODS_PER_NODE = 30
POOLS = 5
ROUNDS = 3
GROUPS = [
    NodeGroup(f"p{n}", "pool", f"p{n}", f"p{n}", 1, 9000, Thresholds(), 120, 60, 600, scale_on_starve=True)
    for n in range(POOLS)
]


def node(number: int) -> dict:
    labels = {"pool": f"p{number % POOLS}", "kubernetes.io/hostname": f"node-{number}"}
    return {
        "kind": "Node",
        "metadata": {"name": f"node-{number}", "labels": labels, "creationTimestamp": "2025-01-01T00:00:00Z"},
        "spec": {},
        "status": {
            "allocatable": {"cpu": "16", "memory": "64Gi", "pods": "110"},
            "conditions": [{"type": "Ready", "status": "True"}],
        },
    }


def bare_pod(number: int, host: int, draw: random.Random) -> dict:
    """Little but what the planner reads, so that parsing is as cheap as it can be. A tenth are pending."""
    requests = {"cpu": f"{draw.randrange(50, 900)}m", "memory": f"{draw.randrange(64, 3000)}Mi"}
    spec = {
        "nodeSelector": {"pool": f"p{host % POOLS}"},
        "containers": [{"name": "app", "resources": {"requests": requests}}],
    }
    pending = draw.random() < 0.1
    conditions = [{"type": "PodScheduled", "status": str(not pending)}]
    return {
        "apiVersion": "v1",
        "kind": "Pod",
        "metadata": {"name": f"pod-{number}", "namespace": "default"},
        "spec": spec if pending else {**spec, "nodeName": f"node-{host}"},
        "status": {"phase": "Pending" if pending else "Running", "conditions": conditions},
    }


def typical_pod(number: int, host: int, draw: random.Random) -> dict:
    """With an owner, labels, a sidecar, statuses and tolerations. Real pods tend to be larger still."""
    pod = bare_pod(number, host, draw)
    owner = {"apiVersion": "apps/v1", "kind": "ReplicaSet" if number % 15 else "DaemonSet", "name": "web"}
    pod["metadata"] |= {
        "uid": f"{draw.getrandbits(128):032x}",
        "creationTimestamp": "2025-01-02T00:00:00Z",
        "labels": {"app": "web", "pod-template-hash": "5d59d67564"},
        "annotations": {"prometheus.io/scrape": "true"},
        "ownerReferences": [owner],
    }
    app = pod["spec"]["containers"][0]
    app |= {"image": "example.org/web:1.2", "env": [{"name": f"V{n}", "value": "x"} for n in range(3)]}
    sidecar = {"requests": {"cpu": "20m", "memory": "32Mi"}}
    pod["spec"] |= {
        "initContainers": [{"name": "proxy", "restartPolicy": "Always", "resources": sidecar}],
        "tolerations": [{"key": key, "operator": "Exists", "effect": "NoExecute"} for key in "ab"],
    }
    held = {"resources": app["resources"], "allocatedResources": app["resources"]["requests"]}
    pod["status"]["containerStatuses"] = [{"name": "app", "ready": True, "restartCount": 0, **held}]
    return pod


def dump(nodes: int, make_pod) -> str:
    draw = random.Random(1)
    items = [json.dumps(node(number)) for number in range(nodes)]
    items += [json.dumps(make_pod(number, number % nodes, draw)) for number in range(nodes * PODS_PER_NODE)]
    return '{"apiVersion": "v1", "kind": "List", "items": [' + ",".join(items) + "]}"


def parse(text: str) -> None:
    json.loads(text)


def plan(text: str) -> None:
    plans = plan_cluster(GROUPS, parse_cluster(text), now=2e9)
    json.dumps({entry.name: as_json(entry) for entry in plans})


def best_times(*jobs) -> list[float]:
    """Interleaved. The garbage collector is paused on both sides, as it is in the command."""
    times = [[] for _ in jobs]
    for _ in range(ROUNDS):
        for samples, (work, text) in zip(times, jobs, strict=True):
            with collector_paused():
                started = time.process_time()
                work(text)
                samples.append(time.process_time() - started)
    return [min(samples) for samples in times]


def run():
    for label, make_pod in (("bare", bare_pod), ("typical", typical_pod)):
        text, tenth = dump(NODES, make_pod), dump(NODES // 10, make_pod)
        parsing, planning, small = best_times((parse, text), (plan, text), (plan, tenth))
        detail = f"{planning:.2f} s against {parsing:.2f} s, for {len(text) / 1e6:.0f} MB"
        yield Result(f"150,000 {label} pods: plan / parse", planning / parsing, at_most=3, detail=detail)
        detail = f"{planning:.2f} s against {small:.3f} s; 1 is linear, 10 quadratic"
        growth = planning / small / 10
        yield Result(f"time for each {label} pod: 150,000 / 15,000", growth, at_most=1.5, detail=detail)
