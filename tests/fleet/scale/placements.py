"""Pods that a group's nodes can and cannot run. The real scheduler is asked about the same ones."""

from tests.fleet.scale.objects import daemon, node, pod

GPU = "example.org/gpu"
TAINT = {"key": "team", "value": "a", "effect": "NoSchedule"}


def cluster():
    offers = {"pods": "99", GPU: "2", "ephemeral-storage": "10Gi"}
    taints = [TAINT, {"key": "mild", "effect": "PreferNoSchedule"}]
    agent = daemon("1", "a")
    agent["spec"]["containers"][0]["ports"] = [{"containerPort": 9100, "hostPort": 9100}]
    return [node("a", "4", labels={"disk": "ssd", "speed": "10"}, offers=offers, taints=taints), agent]


def requiring(*terms, kind="matchExpressions"):
    terms = [
        {kind: [{"key": key, "operator": operator, "values": values} for key, operator, *values in term]}
        for term in terms
    ]
    required = {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}
    return {"affinity": {"nodeAffinity": required}}


def asking(amounts=(), **more):
    amounts = {"cpu": "1m", "memory": "1Mi", **dict(amounts)}
    return {"containers": [{"name": "app", "resources": {"requests": amounts, "limits": amounts}, **more}]}


def tolerating(**toleration):
    return {"tolerations": [toleration]}


# Name -> (what differs from a pod that fits, words of the reason to ignore it)
CASES = {
    "plain": ({}, ""),
    "typo": (asking({"cpu": "500"}), "asks for 500000m cpu, 1Mi memory, and a node has 3000m cpu"),
    "beside-daemonsets": (asking({"cpu": "3001m"}), "after daemonsets"),
    "memory": (asking({"memory": "5Gi"}), "5Gi memory"),
    "gated": ({"schedulingGates": [{"name": "queue"}]}, "scheduling gate queue"),
    "label": ({"nodeSelector": {"disk": "ssd"}}, ""),
    "wrong-label": ({"nodeSelector": {"disk": "sdd"}}, "disk=sdd"),
    "in": (requiring([("disk", "In", "hdd", "ssd")]), ""),
    "not-in": (requiring([("disk", "NotIn", "ssd")]), "affinity"),
    "not-in-absent": (requiring([("other", "NotIn", "x")]), ""),
    "exists": (requiring([("disk", "Exists"), ("other", "Exists")]), "affinity"),
    "does-not-exist": (requiring([("disk", "DoesNotExist")]), "affinity"),
    "second-term": (requiring([("other", "Exists")], [("speed", "Gt", "9")]), ""),
    "less": (requiring([("speed", "Lt", "10")]), "affinity"),
    "not-a-number": (requiring([("disk", "Gt", "1")]), "affinity"),
    "empty-term": (requiring([]), "affinity"),
    "by-name": (requiring([("metadata.name", "In", "a")], kind="matchFields"), ""),
    "wrong-name": (requiring([("metadata.name", "In", "z")], kind="matchFields"), "affinity"),
    "intolerant": ({"tolerations": []}, "does not tolerate the taint team=a"),
    "tolerates-all": (tolerating(operator="Exists"), ""),
    "tolerates-key": (tolerating(key="team", operator="Exists"), ""),
    "wrong-value": (tolerating(key="team", value="b"), "team=a"),
    "wrong-effect": (tolerating(key="team", value="a", effect="NoExecute"), "team=a"),
    "gpus": (asking({GPU: "2"}), ""),
    "too-many-gpus": (asking({GPU: "3"}), f"asks for 3 {GPU}, and a node has 2"),
    "no-such-device": (asking({"example.org/fpga": "1"}), "and a node has 0"),
    "storage": (asking({"ephemeral-storage": "11Gi"}), "11Gi ephemeral-storage"),
    "huge-pages": (asking({"hugepages-2Mi": "2Mi"}), "hugepages-2Mi"),
    "port": (asking(ports=[{"containerPort": 1, "hostPort": 9100, "protocol": "UDP"}]), ""),
    "taken-port": (asking(ports=[{"containerPort": 1, "hostPort": 9100}]), "host port 9100/TCP"),
}


def pod_for(name):
    return pod("1m", metadata={"name": name}, **({"tolerations": [TAINT]} | CASES[name][0]))
