"""What a pod asks of a node, by the Kubernetes scheduler's rule."""

from __future__ import annotations

from typing import Any

from ballast.fleet.scale.quantity import Amounts

Json = dict[str, Any]
EMPTY: Json = {}


class RequestReader:
    """Each method returns (millicores, bytes). This runs for every pod, so it builds little."""

    def __init__(self, cpu: Amounts, memory: Amounts) -> None:
        self.cpu = cpu
        self.memory = memory

    def amounts(self, listed: Json) -> tuple[int, int]:
        return self.cpu[listed.get("cpu", "0")], self.memory[listed.get("memory", "0")]

    def of_pod(self, spec: Json, status: Json) -> tuple[int, int]:
        cpu = memory = 0
        statuses = status.get("containerStatuses")
        for container in spec["containers"]:
            own_cpu, own_memory = self._of_container(container, statuses)
            cpu += own_cpu
            memory += own_memory
        if starters := spec.get("initContainers"):
            cpu, memory = self._with_init(cpu, memory, starters, status.get("initContainerStatuses"))
        if (whole := spec.get("resources")) and (stated := whole.get("requests")):
            cpu = self.cpu[stated["cpu"]] if "cpu" in stated else cpu
            memory = self.memory[stated["memory"]] if "memory" in stated else memory
        if overhead := spec.get("overhead"):
            extra_cpu, extra_memory = self.amounts(overhead)
            return cpu + extra_cpu, memory + extra_memory
        return cpu, memory

    def _with_init(self, cpu: int, memory: int, starters: list[Json], statuses: Any) -> tuple[int, int]:
        """A sidecar runs from its start to the pod's end. Other init containers run one at a time."""
        side_cpu = side_memory = peak_cpu = peak_memory = 0
        for container in starters:
            if container.get("restartPolicy") == "Always":
                own_cpu, own_memory = self._of_container(container, statuses)
                side_cpu += own_cpu
                side_memory += own_memory
            else:
                own_cpu, own_memory = self._of_container(container, None)
                peak_cpu = max(peak_cpu, side_cpu + own_cpu)
                peak_memory = max(peak_memory, side_memory + own_memory)
        return max(cpu + side_cpu, peak_cpu), max(memory + side_memory, peak_memory)

    def _of_container(self, container: Json, statuses: list[Json] | None) -> tuple[int, int]:
        resources = container.get("resources") or EMPTY
        requests = resources.get("requests") or EMPTY
        try:
            cpu, memory = self.cpu[requests["cpu"]], self.memory[requests["memory"]]
        except KeyError:  # a limit stands in for a missing request, as it does once the API server has it
            cpu, memory = self.amounts((resources.get("limits") or EMPTY) | requests)
        for entry in statuses or ():
            if entry.get("name") == container.get("name"):
                # During an in-place resize, the node still holds the larger amount.
                for held in (
                    entry.get("allocatedResources"),
                    (entry.get("resources") or EMPTY).get("requests"),
                ):
                    if held and held != requests:
                        held_cpu, held_memory = self.amounts(held)
                        cpu, memory = max(cpu, held_cpu), max(memory, held_memory)
                break
        return cpu, memory
