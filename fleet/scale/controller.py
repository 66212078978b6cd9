"""One scan: read the cluster, decide for each group, and carry the plans out."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from ballast.common.errors import BallastError
from ballast.common.names import counted, printable
from ballast.fleet.scale.cloud import Cloud
from ballast.fleet.scale.cluster import Node
from ballast.fleet.scale.decide import assumed_cloud, decide
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.kube import Kube
from ballast.fleet.scale.metrics import Metrics
from ballast.fleet.scale.plan import Memory, Plan
from ballast.fleet.scale.rehearsal import Rehearsal
from ballast.fleet.scale.state import Store
from ballast.fleet.scale.survey import Survey, survey

log = logging.getLogger(__name__)


@dataclass
class Outcome:
    plans: list[Plan] = field(default_factory=list)
    errors: list[BallastError] = field(default_factory=list)

    @property
    def failed(self) -> bool:
        return bool(self.errors) or any(plan.failed for plan in self.plans)


@dataclass
class Controller:
    """Unless `apply` is set it writes nothing: not to the cluster, the cloud or the store."""

    groups: list[NodeGroup]
    kube: Kube
    cloud: Cloud | None
    store: Store
    metrics: Metrics
    apply: bool = False
    clock: Callable[[], float] = time.time
    _memories: dict[str, Memory] = field(default_factory=dict, init=False)
    _rehearsals: dict[str, Rehearsal] = field(default_factory=dict, init=False)
    _seen: dict[str, set[str]] = field(default_factory=dict, init=False)
    _outcome: Outcome = field(default_factory=Outcome, init=False)

    def is_dry(self, group: NodeGroup) -> bool:
        return not self.apply or group.dry_mode

    def scan(self) -> Outcome:
        """A fault in one group or on one node is recorded, and does not hold up the others."""
        self._outcome = outcome = Outcome()
        self.metrics.scans.inc()
        with self._noting_errors():
            leading = not self.apply or self.store.claim()
            self.metrics.leader.set(leading)
            if leading:
                self._memories = self.store.load()
                surveys = survey(self.groups, self.kube.snapshot())
                for group in self.groups:
                    with self._noting_errors():
                        self._scan_group(group, surveys[group.name])
            else:
                log.info("another controller holds the lease")
        if outcome.failed:
            self.metrics.failures.inc()
        else:
            self.metrics.succeeded.set(self.clock())
        return outcome

    @contextlib.contextmanager
    def _noting_errors(self) -> Iterator[None]:
        try:
            yield
        except BallastError as error:
            self._outcome.errors.append(error)

    def _scan_group(self, group: NodeGroup, found: Survey) -> None:
        cloud = self.cloud.describe(group) if self.cloud else assumed_cloud(group, found)
        memory, now = self._memories.get(group.name, Memory()), self.clock()
        if self.is_dry(group):
            rehearsal = self._rehearsals.setdefault(group.name, Rehearsal(memory))
            plan = decide(group, *rehearsal.overlay(found, cloud), rehearsal.memory, now)
            rehearsal.pretend(plan, now)
        else:
            plan = decide(group, found, cloud, memory, now)
        self._outcome.plans.append(plan)
        self.metrics.record(plan, self.is_dry(group))
        if self.cloud:
            if not self.is_dry(group):
                self._carry_out(self.cloud, group, plan, found)
            self._measure_lag(self.cloud, group, found.nodes)

    def _carry_out(self, cloud: Cloud, group: NodeGroup, plan: Plan, found: Survey) -> None:
        self._remember(group, plan.memory)
        for node in self._each(plan.untaint):
            with self._noting_errors():
                self._count(group, "untaint", node, self.kube.untaint(node))
        if plan.add:
            with self._noting_errors():
                self._enlarge(cloud, group, plan)
        for node in self._each(plan.unhealthy + plan.taint):
            with self._noting_errors():
                self._count(group, "taint", node, self.kube.taint(node, group.taint_effect, self.clock()))
        for node in self._each(plan.delete):
            with self._noting_errors():
                if removable := self.kube.still_removable(node):
                    cloud.terminate(group, node)
                    self.metrics.evicted.labels(group.name).inc(found.occupancy[node.name].workloads)
                    self.kube.delete_node(node)
                self._count(group, "delete", node, removable)
        cloud.tag(group)

    def _each(self, nodes: list[Node]) -> Iterator[Node]:
        for node in nodes:
            self._keep_claim()
            yield node

    def _keep_claim(self) -> None:
        if not self.store.claim():
            raise BallastError("another controller took the lease during the scan", "it carries on from here")

    def _enlarge(self, cloud: Cloud, group: NodeGroup, plan: Plan) -> None:
        # The cool-down is stored first: after a crash in between, waiting is cheaper than growing twice.
        cooling = replace(plan.memory, enlarged_at=self.clock(), unmet=plan.memory.unmet + 1)
        self._remember(group, cooling)
        try:
            cloud.enlarge(group, plan.cloud, plan.add)
        except BallastError:
            # A call that timed out may have worked, so ask before lifting the cool-down.
            with contextlib.suppress(BallastError):
                if cloud.describe(group).desired <= plan.cloud.desired:
                    self._remember(group, plan.memory)
            raise
        self.metrics.changes.labels(group.name, "add").inc(plan.add)
        log.info("%s: asked for %s", printable(group.name), counted(plan.add, "more node"))
        self._remember(group, replace(cooling, enlarged_at=self.clock()))  # a fleet takes a while

    def _remember(self, group: NodeGroup, memory: Memory) -> None:
        if self._memories.get(group.name) != memory:
            self._keep_claim()
            self.store.save(self._memories | {group.name: memory})
            self._memories[group.name] = memory

    def _count(self, group: NodeGroup, action: str, node: Node, done: bool) -> None:
        if done:
            self.metrics.changes.labels(group.name, action).inc()
        verdict = "done" if done else "skipped, because it changed during the scan"
        log.info("%s", printable(f"{group.name}: {action} {node.name}: {verdict}"))

    def _measure_lag(self, cloud: Cloud, group: NodeGroup, nodes: list[Node]) -> None:
        known = self._seen.get(group.name)
        self._seen[group.name] = {node.name for node in nodes}
        joined = [] if known is None else [node for node in nodes if node.name not in known]
        try:
            launched = cloud.launch_times(joined)
        except BallastError as error:  # a metric is not worth a failed scan
            log.warning("%s", error)
            return
        for node in joined:
            if node.name in launched:
                self.metrics.lag.labels(group.name).observe(max(0, node.created - launched[node.name]))
