"""Which of a group's nodes can take pods, and what a new node would be like."""

from __future__ import annotations

from dataclasses import replace

from ballast.fleet.scale.cluster import UNLIMITED, Node
from ballast.fleet.scale.machines import CloudGroup
from ballast.fleet.scale.memory import Memory, Template
from ballast.fleet.scale.needs import NODE_NAME, Taint
from ballast.fleet.scale.quantity import NOTHING
from ballast.fleet.scale.space import Space
from ballast.fleet.scale.survey import Survey

GONE = "its machine is gone"
_UNTOLERATED = "no pod tolerates its taint"
_UNNAMED = {"kubernetes.io/hostname": "?", NODE_NAME: "?"}  # a new node has names that no pod can know
_ZONE_KEYS = ("topology.kubernetes.io/zone", "failure-domain.beta.kubernetes.io/zone")

# Taints that tell of a node's condition, and not of what the group is for. A node may start with the first kind.
_STARTING = (
    *("node.kubernetes.io/not-ready", "node.kubernetes.io/network-unavailable"),
    *("node.cloudprovider.kubernetes.io/uninitialized", "readiness.k8s.io/"),
    *("startup-taint.cluster-autoscaler.kubernetes.io/", "ignore-taint.cluster-autoscaler.kubernetes.io/"),
)
_AILING = (
    *("node.kubernetes.io/", "node.cloudprovider.kubernetes.io/", "aws-node-termination-handler/"),
    *("ToBeDeletedByClusterAutoscaler", "status-taint.cluster-autoscaler.kubernetes.io/"),
)


def _is_for_start(taint: Taint) -> bool:
    return taint.key.startswith(_STARTING) or taint.key.endswith("/agent-not-ready")


def _is_passing(taint: Taint) -> bool:
    return _is_for_start(taint) or taint.key.startswith(_AILING)


class Stock:
    """A group's nodes, whatever their state. `timeout` is how long a machine may take to come into service."""

    def __init__(self, survey: Survey, cloud: CloudGroup, memory: Memory, timeout: float, now: float) -> None:
        self.survey = survey
        self.cloud = cloud
        self.before = memory
        self.now = now
        self.live = [node for node in survey.nodes if not cloud.is_gone(node)]
        self.young = {node.name for node in self.live if now - node.created <= timeout}
        self.models = [node for node in self.live if all(node.size)]
        self.taints = self._group_taints()
        self._tolerated: dict[Taint, bool] = {}
        troubled = [(node, why) for node in survey.nodes if (why := self._obstacle(node))]
        self.starting = {node.name for node, why in troubled if why != GONE and self._is_starting(node)}
        self.obstacles = {node.name: why for node, why in troubled if node.name not in self.starting}
        # The median, since a node that has just joined runs no daemonsets yet, and a few may run extra ones.
        overheads = sorted(survey.occupancy[node.name].overhead.resources for node in self.models)
        self.overhead = overheads[len(overheads) // 2] if overheads else NOTHING

    def is_working(self, node: Node) -> bool:
        return node.name not in self.obstacles and node.name not in self.starting

    def is_set_aside(self, node: Node) -> bool:
        """Whether the node is well, and all that keeps pods off it is a taint that somebody else may lift."""
        return self.obstacles.get(node.name, "").startswith(_UNTOLERATED)

    def is_new(self, node: Node) -> bool:
        """Whether it joined lately, and because we asked for it."""
        order, enlarged_at = self.before.order, self.before.enlarged_at
        return node.name in self.young and (
            (order is not None and node.created > order.newest)
            or (enlarged_at is not None and node.created > enlarged_at)
        )

    def free(self, node: Node) -> Space:
        """What the node has left now, or will have once it has started."""
        if node.name in self.starting:
            return self._as_new(node)
        return Space.on(node, self.survey.occupancy[node.name].everything, node.taints)

    def emptied(self, node: Node) -> Space:
        return Space.on(node, self.survey.occupancy[node.name].overhead, self.taints)

    def fresh(self, label_keys: set[str]) -> list[Space]:
        """Each kind of node that the cloud might deliver, as far as these labels tell kinds apart."""
        spaces = [self._as_new(node) for node in self.models]
        # A node that has just joined may not show all its labels and devices yet.
        if (size := self.before.node_size) and all(node.name in self.young for node in self.models):
            free = size.less(self.before.overhead)
            if known := self.before.template:
                taints = self.taints if spaces else known.taints
                spaces.append(Space(*free, known.slots, dict(known.labels), taints, dict(known.extras)))
            elif not spaces:
                return [Space(*free, UNLIMITED, None, (), {})]
        zones = [{}, *(dict.fromkeys(_ZONE_KEYS, zone) for zone in self.cloud.zones)]
        kinds = {}
        for space in spaces:
            own = {key: value for key, value in (space.labels or {}).items() if key in label_keys} | _UNNAMED
            for zone in zones if label_keys.intersection(_ZONE_KEYS) else [{}]:
                labels = own | zone
                kind = (space.room, *sorted(labels.items()), *sorted(space.extras.items()))
                if kind not in kinds:
                    kinds[kind] = replace(space, labels=labels)
        return list(kinds.values())

    def remembered(self) -> Memory:
        """The memory, with what these nodes say of the next."""
        memory = self.before
        if memory.order and self._has_grown(memory.order.newest, memory.order.working):
            memory = replace(memory, order=None, unmet=0)
        if not self.models:
            since = self.now if memory.emptied_at is None else min(self.now, memory.emptied_at)
            return replace(memory, emptied_at=since if memory.node_size else None)
        first = next(filter(self.is_working, self.models), self.models[0])
        memory = replace(memory, node_size=first.size, overhead=self.overhead, emptied_at=None)
        if memory.template and len(self.young) == len(self.live) and first.size == self.before.node_size:
            # As in `fresh`: keep what a young node may yet show.
            labels, extras = dict(memory.template.labels), dict(memory.template.extras)
        else:
            labels, extras = {}, {}
        space = self._as_new(first)
        labels |= {key: value for key, value in first.labels.items() if key not in _UNNAMED}
        extras |= space.extras
        template = Template(
            tuple(sorted(labels.items())), self.taints, tuple(sorted(extras.items())), space.slots
        )
        return replace(memory, template=template)

    def _has_grown(self, newest: float, working: int) -> bool:
        nodes = [node for node in self.live if self.is_working(node)]
        return len(nodes) > working or any(node.created > newest for node in nodes)

    def _as_new(self, node: Node) -> Space:
        space = self.emptied(node)
        free = node.size.less(self.overhead)
        return replace(space, cpu=free.cpu, memory=free.memory)

    def _group_taints(self) -> tuple[Taint, ...]:
        """The taints that a new node would have: those on every node, unless we saw the same nodes without."""
        if not self.models:
            return ()
        shared = set.intersection(*(set(node.taints) for node in self.models))
        if self.before.template and not self.young:
            shared &= set(self.before.template.taints)
        return tuple(sorted(taint for taint in shared if not _is_passing(taint)))

    def _obstacle(self, node: Node) -> str:
        if self.cloud.is_gone(node):
            return GONE
        if node.deleting:
            return "it is being deleted"
        if node.ready not in ("true", ""):
            return "it is not Ready"
        if passing := next(filter(_is_passing, node.taints), None):
            return f"it has the taint {passing}"
        for taint in node.taints:
            if taint not in self.taints and not self._is_tolerated(taint):
                return f"{_UNTOLERATED} {taint}"
        return ""

    def _is_tolerated(self, taint: Taint) -> bool:
        if taint not in self._tolerated:
            kinds = {id(pod.needs.tolerations): pod.needs for pod in self.survey.pods if not pod.held}
            self._tolerated[taint] = not kinds or any(needs.tolerates(taint) for needs in kinds.values())
        return self._tolerated[taint]

    def _is_starting(self, node: Node) -> bool:
        if node.name not in self.young or node.deleting or node.ready == "unknown" or node.was_ready:
            return False
        own = [taint for taint in node.taints if taint not in self.taints and not _is_for_start(taint)]
        # A site may have a start-up taint of its own.
        return not own or (self.is_new(node) and not any(map(_is_passing, own)))
