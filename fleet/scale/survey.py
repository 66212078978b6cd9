"""Sorts a cluster's nodes and pods into node groups, in one pass however many groups there are."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ballast.fleet.scale.cluster import Cluster, Node, Pod
from ballast.fleet.scale.needs import Label
from ballast.fleet.scale.quantity import Resources

if TYPE_CHECKING:  # it needs YAML, which sizing a login pool does not
    from ballast.fleet.scale.groups import NodeGroup

DEFAULT_GROUP = "default"


@dataclass(slots=True)
class Tally:
    cpu: int = 0
    memory: int = 0
    pods: int = 0
    extras: dict[str, int] = field(default_factory=dict)

    def add(self, pod: Pod) -> None:
        self.cpu += pod.cpu
        self.memory += pod.memory
        self.pods += 1
        for name, amount in pod.needs.extras:
            self.extras[name] = self.extras.get(name, 0) + amount

    @property
    def resources(self) -> Resources:
        return Resources(self.cpu, self.memory)


@dataclass(slots=True)
class Occupancy:
    """What runs on one node, whichever group it counts for."""

    everything: Tally = field(default_factory=Tally)
    overhead: Tally = field(default_factory=Tally)  # daemonsets, and static pods that no group counts
    workloads: int = 0  # the pods that deleting the node would interrupt


@dataclass
class Survey:
    """One group's share of the cluster."""

    occupancy: defaultdict[str, Occupancy]
    machines: set[str]  # of every Node in the cluster
    nodes: list[Node] = field(default_factory=list)
    pods: list[Pod] = field(default_factory=list)


def survey(groups: list[NodeGroup], cluster: Cluster) -> dict[str, Survey]:
    occupancy: defaultdict[str, Occupancy] = defaultdict(Occupancy)
    machines = {node.machine for node in cluster.nodes.values()}
    surveys = {group.name: Survey(occupancy, machines) for group in groups}
    by_label: defaultdict[Label, list[str]] = defaultdict(list)
    for group in groups:
        by_label[group.label_key, group.label_value].append(group.name)
    for node in cluster.nodes.values():
        for label in node.labels.items():
            for name in by_label.get(label, ()):
                surveys[name].nodes.append(node)

    unplaced = [surveys[DEFAULT_GROUP]] if DEFAULT_GROUP in surveys else []
    selected: dict[tuple[Label, ...], list[Survey]] = {}
    for pod in cluster.pods:
        if pod.daemon or pod.anywhere:
            owners = [] if pod.daemon or pod.static else unplaced
        elif (known := selected.get(pod.selects)) is not None:
            owners = known
        else:
            names = {name for label in pod.selects for name in by_label.get(label, ())}
            owners = selected[pod.selects] = [surveys[name] for name in names - {DEFAULT_GROUP}]
        for owner in owners:
            owner.pods.append(pod)
        if pod.node:
            held = occupancy[pod.node]
            held.everything.add(pod)
            if not (pod.daemon or pod.static):
                held.workloads += 1
            elif not owners:
                held.overhead.add(pod)
    return surveys
