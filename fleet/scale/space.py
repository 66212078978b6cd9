"""The room on one node, real or yet to be bought, and why a pod does not fit there."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from ballast.fleet.scale.cluster import Node, Pod
from ballast.fleet.scale.needs import Needs, Taint
from ballast.fleet.scale.packing import Room
from ballast.fleet.scale.quantity import Resources, show_memory
from ballast.fleet.scale.requests import PORT
from ballast.fleet.scale.survey import Tally


@dataclass(slots=True)
class Space:
    """Where `labels` is None, only the size is known, and nothing else rules a pod out."""

    cpu: int
    memory: int
    slots: int
    labels: Mapping[str, str] | None
    taints: tuple[Taint, ...]
    extras: dict[str, int]

    @classmethod
    def on(cls, node: Node, used: Tally, taints: Iterable[Taint]) -> Space:
        free = node.size.less(used.resources)
        space = cls(*free, max(0, node.pod_slots - used.pods), node.labels, tuple(taints), dict(node.extras))
        space._use(used.extras.items())
        return space

    @property
    def room(self) -> Room:
        return Room(self.cpu, self.memory, self.slots)

    def bars(self, needs: Needs) -> str:
        """Why a pod with these needs cannot run here, whatever its cpu and memory. Empty if it can."""
        if self.labels is None:
            return ""
        if unmet := needs.unmet_label(self.labels):
            return unmet
        for taint in self.taints:
            if not needs.tolerates(taint):
                return f"does not tolerate the taint {taint}"
        for name, amount in needs.extras:
            if amount > (left := self._left(name)):
                if name.startswith(PORT):
                    return f"asks for {name}, which is taken"
                return f"asks for {show_memory(amount)} {name}, and a node has {show_memory(left) if left else 0}"
        return ""

    def holds(self, pod: Pod) -> bool:
        return pod.cpu <= self.cpu and pod.memory <= self.memory and self.slots > 0

    def too_small(self, pod: Pod) -> str:
        if self.slots <= 0:
            return "daemonsets fill a node's limit on pods"
        return f"asks for {pod.request}, and a node has {Resources(self.cpu, self.memory)}"

    def take(self, pod: Pod) -> bool:
        """Places the pod here if it fits."""
        if not self.holds(pod) or self.bars(pod.needs):
            return False
        self.cpu -= pod.cpu
        self.memory -= pod.memory
        self.slots -= 1
        self._use(pod.needs.extras)
        return True

    def _left(self, name: str) -> int:
        return self.extras.get(name, 1 if name.startswith(PORT) else 0)

    def _use(self, amounts: Iterable[tuple[str, int]]) -> None:
        for name, amount in amounts:
            self.extras[name] = max(0, self._left(name) - amount)
