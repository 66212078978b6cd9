"""What a pod asks of a node, by the Kubernetes scheduler's rule."""

from __future__ import annotations

from collections import Counter
from typing import Any

from ballast.fleet.scale.quantity import Amounts

Json = dict[str, Any]
Extras = tuple[tuple[str, int], ...]  # amounts of anything but cpu and memory, by name
EMPTY: Json = {}
PORT = "host port "  # counted as a resource of which each node has one
_BASIC = frozenset(["cpu", "memory"])
_EVERY_ADDRESS = ("", "0.0.0.0")


def is_infeasible(status: Json) -> bool:
    """Whether the kubelet has refused a resize for good. Before Kubernetes 1.33 a field said so."""
    for condition in status.get("conditions") or ():
        if condition.get("type") == "PodResizePending":
            return bool(condition.get("reason") == "Infeasible")
    return status.get("resize") == "Infeasible"


class RequestReader:
    """Pairs are (millicores, bytes). This runs for every pod, so it builds little."""

    def __init__(self, cpu: Amounts, memory: Amounts) -> None:
        self.cpu = cpu
        self.memory = memory
        self._saw_extras = False

    def amounts(self, listed: Json) -> tuple[int, int]:
        return self.cpu[listed.get("cpu", "0")], self.memory[listed.get("memory", "0")]

    def of_pod(self, spec: Json, status: Json, infeasible: bool) -> tuple[int, int, Extras]:
        """After an `infeasible` resize the spec asks for what the pod will never have, so the status rules."""
        cpu = memory = 0
        self._saw_extras = False
        statuses = status.get("containerStatuses")
        for container in spec["containers"]:
            own_cpu, own_memory = self._of_container(container, statuses, infeasible)
            cpu += own_cpu
            memory += own_memory
        if starters := spec.get("initContainers"):
            statuses = status.get("initContainerStatuses")
            cpu, memory = self._with_init(cpu, memory, starters, statuses, infeasible)
        if (whole := spec.get("resources")) and (stated := whole.get("requests")):
            whole_cpu, whole_memory = self._resized(*self.amounts(stated), stated, status, infeasible)
            cpu = whole_cpu if "cpu" in stated else cpu
            memory = whole_memory if "memory" in stated else memory
        if overhead := spec.get("overhead"):
            extra_cpu, extra_memory = self.amounts(overhead)
            cpu, memory = cpu + extra_cpu, memory + extra_memory
        return cpu, memory, self._extras(spec) if self._saw_extras else ()

    def others(self, listed: Json) -> dict[str, int]:
        """All but cpu and memory: GPUs, huge pages, ephemeral storage and the like."""
        return {name: self.memory[amount] for name, amount in listed.items() if name not in _BASIC}

    def _extras(self, spec: Json) -> Extras:
        running: Counter[str] = Counter()
        peak: Counter[str] = Counter()
        starters = spec.get("initContainers") or []
        for number, container in enumerate([*starters, *spec["containers"]]):
            resources = container.get("resources") or EMPTY
            own = Counter(
                self.others((resources.get("limits") or EMPTY) | (resources.get("requests") or EMPTY))
            )
            if number < len(starters) and container.get("restartPolicy") != "Always":
                peak |= running + own
                continue
            running += own
            for port in container.get("ports") or ():
                if int(port.get("hostPort") or 0) and (port.get("hostIP") or "") in _EVERY_ADDRESS:
                    running[f"{PORT}{port['hostPort']}/{port.get('protocol') or 'TCP'}"] = 1
        return tuple(sorted((running | peak).items()))

    def _with_init(
        self, cpu: int, memory: int, starters: list[Json], statuses: Any, infeasible: bool
    ) -> tuple[int, int]:
        """A sidecar runs from its start to the pod's end. Other init containers run one at a time."""
        side_cpu = side_memory = peak_cpu = peak_memory = 0
        for container in starters:
            if container.get("restartPolicy") == "Always":
                own_cpu, own_memory = self._of_container(container, statuses, infeasible)
                side_cpu += own_cpu
                side_memory += own_memory
            else:
                own_cpu, own_memory = self._of_container(container, None, False)
                peak_cpu = max(peak_cpu, side_cpu + own_cpu)
                peak_memory = max(peak_memory, side_memory + own_memory)
        return max(cpu + side_cpu, peak_cpu), max(memory + side_memory, peak_memory)

    def _of_container(
        self, container: Json, statuses: list[Json] | None, infeasible: bool
    ) -> tuple[int, int]:
        resources = container.get("resources") or EMPTY
        requests, limits = resources.get("requests") or EMPTY, resources.get("limits") or EMPTY
        try:
            cpu, memory = self.cpu[requests["cpu"]], self.memory[requests["memory"]]
        except KeyError:  # a limit stands in for a missing request, as it does once the API server has it
            cpu, memory = self.amounts(limits | requests)
        if not (_BASIC.issuperset(requests) and _BASIC.issuperset(limits)):
            self._saw_extras = True
        for port in container.get("ports") or ():
            self._saw_extras = self._saw_extras or "hostPort" in port
        for entry in statuses or ():
            if entry.get("name") == container.get("name"):
                return self._resized(cpu, memory, requests, entry, infeasible)
        return cpu, memory

    def _resized(self, cpu: int, memory: int, asked: Json, status: Json, infeasible: bool) -> tuple[int, int]:
        """During an in-place resize, the node still holds the larger amount."""
        allocated, applied = (
            status.get("allocatedResources"),
            (status.get("resources") or EMPTY).get("requests"),
        )
        if infeasible and (allocated or applied):
            cpu = memory = 0
        for held in (allocated, applied):
            if held and (infeasible or held != asked):
                held_cpu, held_memory = self.amounts(held)
                cpu, memory = max(cpu, held_cpu), max(memory, held_memory)
        return cpu, memory
