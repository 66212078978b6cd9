"""Reduces Kubernetes objects to the few facts that scaling needs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.fleet.scale.faults import explain
from ballast.fleet.scale.needs import NODE_NAME, Label, Needs, Taint, Tolerations, read_terms, text
from ballast.fleet.scale.quantity import Amounts, Resources
from ballast.fleet.scale.requests import EMPTY, Extras, Json, RequestReader, is_infeasible
from ballast.fleet.scale.times import parse_time

TAINT = "atlassian.com/escalator"
FORCE_TAINT = "atlassian.com/escalator-force"
NO_DELETE = "atlassian.com/no-delete"
STATES = UNTAINTED, TAINTED, FORCED, CORDONED = "untainted", "tainted", "force_tainted", "cordoned"
UNLIMITED = 2**31
FIRST_REPORT = 60  # seconds from a Node's creation within which its kubelet first says whether it is Ready
_NO_NEEDS = Needs()


def machine_id(provider_id: str) -> str:
    """AWS writes aws:///ZONE/ID in a Node, and only the ID elsewhere."""
    return provider_id.rpartition("/")[2] if provider_id.startswith("aws://") else provider_id


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    labels: dict[str, str]  # with its name, under NODE_NAME
    size: Resources
    pod_slots: int
    state: str
    created: float
    tainted_at: float | None  # None also where the taint's value cannot be read
    unready_since: float | None
    protected: bool
    provider_id: str
    machine: str
    ready: str  # the condition's status in lower case, or empty if there is none
    was_ready: bool  # and is not now
    taints: tuple[Taint, ...]  # that keep pods away, apart from ours
    extras: Extras
    deleting: bool


@dataclass(slots=True)
class Pod:
    """A pod that has not finished."""

    namespace: str
    name: str
    node: str
    cpu: int
    memory: int
    selects: tuple[Label, ...]  # the node labels that it asks for
    anywhere: bool  # it has no selector and no affinity
    daemon: bool
    static: bool
    waiting: bool  # only room on a node keeps it from starting
    needs: Needs = _NO_NEEDS
    held: str = ""  # why the scheduler will not look at it
    deleting: bool = False
    infeasible: bool = False

    @property
    def request(self) -> Resources:
        return Resources(self.cpu, self.memory)

    def __str__(self) -> str:
        return f"{self.namespace}/{self.name}"


class Cluster:
    """Nodes and pods, gathered a page at a time. `source` names where they come from, for messages."""

    def __init__(self, source: str = "") -> None:
        self.source = source
        self.nodes: dict[str, Node] = {}
        self.pods: list[Pod] = []
        self.pods_listed = 0
        self.other_kinds: set[str] = set()
        self._cpu, self._memory = Amounts(1000), Amounts(1)
        self._requests = RequestReader(self._cpu, self._memory)
        self._tolerations = Tolerations()

    def add(self, items: Iterable[Any], kind: str = "") -> None:
        """Takes the items of a list. Those of a NodeList or PodList have no kind, so `kind` gives it."""
        for number, item in enumerate(items, 1):
            found = kind
            try:
                found = item.get("kind") or kind
                if found == "Pod":
                    self.pods_listed += 1
                    self._add_pod(item)
                elif found == "Node":
                    self.add_node(item)
                else:
                    self.other_kinds.add(text(found or None))
            except (AttributeError, KeyError, TypeError, ValueError):
                raise explain(item, found, number, self.source) from None

    def warnings(self) -> list[Diagnostic]:
        if not (misspelt := self._memory.misspelt):
            return []
        message = f'"{misspelt[0]}" is read as "{misspelt[0][:-2]}M"'
        if len(misspelt) > 1:
            message += f", and likewise {len(misspelt) - 1} more"
        return [Diagnostic("warning", message, 'Kubernetes has no "mb"; write M or Mi', Place(self.source))]

    def add_node(self, item: Json) -> Node:
        metadata, spec, status = item["metadata"], item.get("spec") or EMPTY, item.get("status") or EMPTY
        name = text(metadata["name"])
        if name in self.nodes:
            raise BallastError(f"node {name} is listed twice", "list each node once", Place(self.source))
        allocatable = status.get("allocatable") or EMPTY
        taints = {taint["key"]: taint.get("value") for taint in spec.get("taints") or ()}
        stamp = str(taints.get(TAINT))
        created = parse_time(metadata.get("creationTimestamp"))
        ready, changed = _readiness(status)
        provider_id = text(spec.get("providerID") or "")
        labels = {
            key: "" if value is None else str(value)
            for key, value in (metadata.get("labels") or EMPTY).items()
        }
        extras = self._requests.others(allocatable)
        slots = extras.pop("pods", UNLIMITED)
        node = self.nodes[name] = Node(
            name=name,
            labels=labels | {NODE_NAME: name},
            size=Resources(*self._requests.amounts(allocatable)),
            pod_slots=slots,
            state=_state(spec, taints),
            created=created,
            tainted_at=int(stamp) if stamp.isascii() and stamp.isdigit() and len(stamp) < 20 else None,
            unready_since=None if ready == "true" else max(created, changed),
            protected=bool((metadata.get("annotations") or EMPTY).get(NO_DELETE)),
            provider_id=provider_id,
            machine=machine_id(provider_id),
            ready=ready,
            was_ready=ready != "true" and bool(changed) and abs(changed - created) > FIRST_REPORT,
            taints=_hard_taints(spec),
            extras=tuple(sorted(extras.items())),
            deleting=bool(metadata.get("deletionTimestamp")),
        )
        return node

    def _add_pod(self, item: Json) -> None:
        status = item.get("status") or EMPTY
        phase = status.get("phase")
        if phase == "Succeeded" or phase == "Failed":
            return
        metadata, spec = item.get("metadata") or EMPTY, item["spec"]
        daemon = False
        for owner in metadata.get("ownerReferences") or ():
            daemon = daemon or owner.get("kind") == "DaemonSet"
        written = spec.get("nodeSelector")
        selects = selector = tuple(written.items()) if written else ()
        for _, value in selector:
            text(value)
        anywhere, terms = not selector, _NO_NEEDS.terms
        if (affinity := spec.get("affinity")) and not daemon:
            terms = read_terms(affinity)
            listed = (entry for term in terms for entry in term if entry.operator == "In")
            selects += tuple((entry.key, value) for entry in listed for value in entry.values)
            anywhere = anywhere and all(affinity.get(key) is None for key in _AFFINITIES)
        node = text(spec.get("nodeName") or "")
        annotations = metadata.get("annotations")
        static = annotations.get("kubernetes.io/config.source") == "file" if annotations else False
        deleting = bool(metadata.get("deletionTimestamp"))
        held = "" if node else _hold(spec, deleting)
        waiting = not (node or held) and phase != "Running"
        infeasible = "containerStatuses" in status and is_infeasible(status)
        cpu, memory, extras = self._requests.of_pod(spec, status, infeasible)
        tolerations = self._tolerations.read(given) if (given := spec.get("tolerations")) else ()
        if waiting:
            needs = Needs(selector, terms, tolerations, extras)
        else:
            needs = Needs((), (), tolerations, extras) if tolerations or extras else _NO_NEEDS
        namespace, name = metadata.get("namespace", "default"), metadata.get("name", "")
        self.pods.append(
            Pod(
                namespace,
                name,
                node,
                cpu,
                memory,
                selects,
                anywhere,
                daemon,
                static,
                waiting,
                needs,
                held,
                deleting,
                infeasible,
            )
        )


_AFFINITIES = ("nodeAffinity", "podAffinity", "podAntiAffinity")


def _hold(spec: Json, deleting: bool) -> str:
    if gates := spec.get("schedulingGates"):
        return f"waits behind the scheduling gate {gates[0]['name']}"
    return "was deleted before it had a node" if deleting else ""


def _hard_taints(spec: Json) -> tuple[Taint, ...]:
    return tuple(
        Taint(text(taint["key"]), str(taint.get("value") or ""), taint["effect"])
        for taint in spec.get("taints") or ()
        if taint.get("effect") in ("NoSchedule", "NoExecute") and taint["key"] not in (TAINT, FORCE_TAINT)
    )


def _state(spec: Json, taints: Json) -> str:
    if str(spec.get("unschedulable")).lower() == "true":
        return CORDONED
    return FORCED if FORCE_TAINT in taints else TAINTED if TAINT in taints else UNTAINTED


def _readiness(status: Json) -> tuple[str, float]:
    for condition in status.get("conditions") or ():
        if condition.get("type") == "Ready":
            return str(condition.get("status")).lower(), parse_time(condition.get("lastTransitionTime"))
    return "", 0.0
