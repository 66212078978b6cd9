"""Reduces Kubernetes objects to the few facts that scaling needs."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.fleet.scale.faults import explain
from ballast.fleet.scale.quantity import Amounts, Resources
from ballast.fleet.scale.requests import EMPTY, Json, RequestReader
from ballast.fleet.scale.times import parse_time

TAINT = "atlassian.com/escalator"
FORCE_TAINT = "atlassian.com/escalator-force"
NO_DELETE = "atlassian.com/no-delete"
STATES = UNTAINTED, TAINTED, FORCED, CORDONED = "untainted", "tainted", "force_tainted", "cordoned"
UNLIMITED = 2**31

Label = tuple[str, str]


@dataclass(frozen=True, slots=True)
class Node:
    name: str
    labels: dict[str, str]
    size: Resources
    pod_slots: int
    state: str
    created: float
    tainted_at: float | None  # None also where the taint's value cannot be read
    unready_since: float | None
    protected: bool
    provider_id: str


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
                    self.other_kinds.add(_text(found or None))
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
        name = _text(metadata["name"])
        if name in self.nodes:
            raise BallastError(f"node {name} is listed twice", "list each node once", Place(self.source))
        allocatable = status.get("allocatable") or EMPTY
        taints = {taint["key"]: taint.get("value") for taint in spec.get("taints") or ()}
        stamp = str(taints.get(TAINT))
        created = parse_time(metadata.get("creationTimestamp"))
        node = self.nodes[name] = Node(
            name=name,
            labels={key: str(value) for key, value in (metadata.get("labels") or EMPTY).items()},
            size=Resources(*self._requests.amounts(allocatable)),
            pod_slots=self._memory[allocatable.get("pods", UNLIMITED)],
            state=_state(spec, taints),
            created=created,
            tainted_at=int(stamp) if stamp.isascii() and stamp.isdigit() and len(stamp) < 20 else None,
            unready_since=_unready_since(status, created),
            protected=bool((metadata.get("annotations") or EMPTY).get(NO_DELETE)),
            provider_id=_text(spec.get("providerID") or ""),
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
        selector = spec.get("nodeSelector")
        selects = tuple(selector.items()) if selector else ()
        anywhere = not selector
        if (affinity := spec.get("affinity")) and not daemon:
            selects += _required_labels(affinity)
            anywhere = anywhere and all(affinity.get(key) is None for key in _AFFINITIES)
        for _, value in selects:
            _text(value)
        node = _text(spec.get("nodeName") or "")
        annotations = metadata.get("annotations")
        static = annotations.get("kubernetes.io/config.source") == "file" if annotations else False
        waiting = not (node or spec.get("schedulingGates") or metadata.get("deletionTimestamp"))
        cpu, memory = self._requests.of_pod(spec, status)
        namespace, name = metadata.get("namespace", "default"), metadata.get("name", "")
        waiting = waiting and phase != "Running"
        self.pods.append(Pod(namespace, name, node, cpu, memory, selects, anywhere, daemon, static, waiting))


_AFFINITIES = ("nodeAffinity", "podAffinity", "podAntiAffinity")


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise TypeError
    return value


def _required_labels(affinity: Json) -> tuple[Label, ...]:
    required = (affinity.get("nodeAffinity") or EMPTY).get("requiredDuringSchedulingIgnoredDuringExecution")
    return tuple(
        (_text(expression["key"]), value)
        for term in (required or EMPTY).get("nodeSelectorTerms") or ()
        for expression in term.get("matchExpressions") or ()
        if expression.get("operator") == "In"
        for value in list.__iter__(expression.get("values") or [])  # which refuses a bare string
    )


def _state(spec: Json, taints: Json) -> str:
    if str(spec.get("unschedulable")).lower() == "true":
        return CORDONED
    return FORCED if FORCE_TAINT in taints else TAINTED if TAINT in taints else UNTAINTED


def _unready_since(status: Json, created: float) -> float | None:
    for condition in status.get("conditions") or ():
        if condition.get("type") == "Ready":
            if str(condition.get("status")).lower() == "true":
                return None
            return max(created, parse_time(condition.get("lastTransitionTime")))
    return created
