"""Carries out one group's plan. When a change is refused it plans again without that node, and goes on."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

from ballast.common.errors import BallastError
from ballast.common.names import counted, printable
from ballast.fleet.scale.cloud import Cloud
from ballast.fleet.scale.cluster import TAINTED, UNTAINTED, Node
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.kube import Kube
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.metrics import Metrics
from ballast.fleet.scale.plan import Plan
from ballast.fleet.scale.removal import is_past_hard_grace

T = TypeVar("T")

log = logging.getLogger(__name__)

ROUNDS = 10  # of refusals in one scan; past this, the fault is not that of single nodes


class LostLease(BallastError):
    def __init__(self) -> None:
        super().__init__(
            "this controller lost the lease during the scan", "its next holder carries on from here"
        )


@dataclass
class Actions:
    group: NodeGroup
    kube: Kube
    cloud: Cloud
    metrics: Metrics
    clock: Callable[[], float]
    may_act: Callable[[], bool]
    remember: Callable[[Memory], None]
    replan: Callable[[set[str]], Plan]
    errors: list[BallastError]
    _refused: set[str] = field(default_factory=set, init=False)
    _tried: set[str] = field(default_factory=set, init=False)

    def carry_out(self, plan: Plan, tainted: list[str]) -> Plan:
        """Returns the plan that was followed in the end. `tainted` names the group's tainted nodes."""
        self._attempt(self.remember, plan.memory)
        plan = self._in_rounds(plan, lambda plan: plan.untaint, self._untaint)
        if any(node.name not in self._tried for node in plan.untaint):
            self._refused.update(name for name in tainted if name not in self._tried)
            plan = self.replan(self._refused)
        if plan.add:
            self._attempt(self._enlarge, plan)
        plan = self._in_rounds(plan, lambda plan: plan.unhealthy + plan.taint, self._taint)
        for machine in plan.abandon:
            if not self._attempt(self._abandon, machine):
                self._refused.add(machine)
        plan = self._in_rounds(plan, lambda plan: plan.delete, self._delete)
        for node in plan.undeletable:
            self.metrics.count_failed_deletion(self.group.name, node.name)
        if plan.cloud.answered:
            self._attempt(self.cloud.tag, self.group)
        return plan

    def _in_rounds(
        self, plan: Plan, wanted: Callable[[Plan], list[Node]], act: Callable[[Node], bool]
    ) -> Plan:
        for _ in range(ROUNDS):
            fresh = [node for node in wanted(plan) if node.name not in self._tried]
            self._tried.update(node.name for node in fresh)
            if not (refused := [node.name for node in fresh if not self._attempt(act, node)]):
                break
            self._refused.update(refused)
            plan = self.replan(self._refused)
        return plan

    def _attempt(self, act: Callable[[T], object], subject: T) -> bool:
        if not self.may_act():
            raise LostLease
        try:
            return act(subject) is not False
        except BallastError as error:
            self.errors.append(error)
            return False

    def _untaint(self, node: Node) -> bool:
        found = self.kube.untaint(node)
        self._log("untaint", node.name, "" if found == TAINTED else "it changed during the scan")
        return found in (TAINTED, UNTAINTED)  # if another has untainted it, its room is there all the same

    def _taint(self, node: Node) -> bool:
        found = self.kube.taint(node, self.group.taint_effect, self.clock())
        self._log("taint", node.name, "" if found == UNTAINTED else "it changed during the scan")
        return True  # in any other state its room has gone too

    def _delete(self, node: Node) -> bool:
        pods = self.kube.workloads_on(node)
        if pods and not is_past_hard_grace(node, self.group, self.clock()):
            return self._log("delete", node.name, f"it now runs {counted(pods, 'pod')}")
        if not self.kube.still_removable(node):
            return self._log("delete", node.name, "it changed during the scan")
        if not self.may_act():  # the two calls may have taken long
            raise LostLease
        try:
            self.cloud.terminate(self.group, node)
        except BallastError:
            self.metrics.count_failed_deletion(self.group.name, node.name)
            raise
        self.metrics.count_evictions(self.group.name, pods)
        # The machine is going whether or not this works, so no other need take its place.
        if self._attempt(self.kube.delete_node, node):
            self._log("delete", node.name, "")
        return True

    def _abandon(self, machine: str) -> None:
        self.cloud.abandon(self.group, machine)
        self._log("end", machine, "")

    def _enlarge(self, plan: Plan) -> None:
        # The cool-down is stored first: after a crash in between, waiting is cheaper than growing twice.
        self.remember(plan.memory_if_enlarged)
        try:
            self.cloud.enlarge(self.group, plan.add, plan.target)
        except BallastError:
            # A call that timed out may have worked, so ask before lifting the cool-down.
            with contextlib.suppress(BallastError):
                if self.cloud.describe(self.group, []).desired <= plan.cloud.desired:
                    self.remember(plan.memory)
            raise
        self.metrics.count_change(self.group.name, "add", plan.add)
        log.info("%s: asked for %s", printable(self.group.name), counted(plan.add, "more node"))
        self.remember(replace(plan.memory_if_enlarged, enlarged_at=self.clock()))  # a fleet takes a while

    def _log(self, action: str, name: str, why_not: str) -> bool:
        if not why_not:
            self.metrics.count_change(self.group.name, action, 1)
        verdict = f"skipped, because {why_not}" if why_not else "done"
        log.info("%s", printable(f"{self.group.name}: {action} {name}: {verdict}"))
        return not why_not
