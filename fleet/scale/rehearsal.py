"""What a dry group would have done so far, laid over the real cluster so that later scans follow on."""

from __future__ import annotations

from dataclasses import replace

from ballast.fleet.scale.cluster import TAINTED, UNTAINTED, Node
from ballast.fleet.scale.machines import CloudGroup
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.survey import Survey


class Rehearsal:
    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._tainted_at: dict[str, float | None] = {}  # None for a real taint that would be gone
        self._deleted: set[str] = set()

    def overlay(self, survey: Survey, cloud: CloudGroup) -> tuple[Survey, CloudGroup]:
        present = {node.name for node in survey.nodes}
        self._deleted &= present
        self._tainted_at = {name: at for name, at in self._tainted_at.items() if name in present}
        nodes = [self._as_imagined(node) for node in survey.nodes if node.name not in self._deleted]
        ended = [
            node.machine for node in survey.nodes if node.name in self._deleted and not cloud.is_gone(node)
        ]
        units = sum(map(cloud.units_of, ended))
        members = cloud.members and {name: own for name, own in cloud.members.items() if name not in ended}
        cloud = replace(
            cloud,
            desired=max(0, cloud.desired - units),
            instances=max(0, cloud.instances - units),
            members=members,
        )
        return replace(survey, nodes=nodes), cloud

    def _as_imagined(self, node: Node) -> Node:
        if node.name not in self._tainted_at:
            return node
        at = self._tainted_at[node.name]
        if node.state != (TAINTED if at is None else UNTAINTED):  # a real change outranks an imagined one
            return node
        return replace(node, state=UNTAINTED if at is None else TAINTED, tainted_at=at)

    def pretend(self, plan: Plan, now: float) -> None:
        self.memory = replace(plan.memory, enlarged_at=now) if plan.add else plan.memory
        self._tainted_at |= {node.name: now for node in plan.unhealthy + plan.taint}
        self._tainted_at |= {node.name: None for node in plan.untaint}
        self._deleted |= {node.name for node in plan.delete}
