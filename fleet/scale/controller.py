"""One scan: read the cluster, decide for each group, and carry the plans out."""

from __future__ import annotations

import contextlib
import functools
import logging
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

from ballast.common.errors import BallastError
from ballast.fleet.scale.actions import Actions, LostLease
from ballast.fleet.scale.cloud import Cloud
from ballast.fleet.scale.cluster import TAINTED, Node
from ballast.fleet.scale.decide import assumed_cloud, decide
from ballast.fleet.scale.groups import NodeGroup
from ballast.fleet.scale.kube import Kube
from ballast.fleet.scale.machines import CloudGroup
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.metrics import Metrics
from ballast.fleet.scale.plan import Plan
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
            self.metrics.record_role(leading)
            if leading:
                self._memories = self.store.load()
                surveys = survey(self.groups, self.kube.snapshot())
                for group in self.groups:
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
        cloud = self._describe(group, found)
        memory, now = self._memories.get(group.name, Memory()), self.clock()
        if self.is_dry(group):
            rehearsal = self._rehearsals.setdefault(group.name, Rehearsal(memory))
            plan = decide(group, *rehearsal.overlay(found, cloud), rehearsal.memory, now)
            rehearsal.pretend(plan, now)
        else:
            assert self.cloud is not None
            planner = functools.partial(decide, group, found, cloud, memory, now)
            remember = functools.partial(self._remember, group)
            errors = self._outcome.errors
            actions = Actions(
                group,
                self.kube,
                self.cloud,
                self.metrics,
                self.clock,
                self.store.holds,
                remember,
                planner,
                errors,
            )
            plan = actions.carry_out(planner(), [node.name for node in found.nodes if node.state == TAINTED])
        self._outcome.plans.append(plan)
        self.metrics.record(group, plan, self.is_dry(group), now)
        if self.cloud and cloud.answered:
            self._measure_lag(self.cloud, group, found.nodes)

    def _describe(self, group: NodeGroup, found: Survey) -> CloudGroup:
        """A cloud that does not answer need not keep a busy group from using its tainted nodes."""
        if self.cloud:
            with self._noting_errors():
                return self.cloud.describe(group, found.nodes)
        return replace(assumed_cloud(group, found), answered=self.cloud is None)

    def _remember(self, group: NodeGroup, memory: Memory) -> None:
        if self._memories.get(group.name) != memory:
            if not self.store.holds():
                raise LostLease
            self.store.save(self._memories | {group.name: memory})
            self._memories[group.name] = memory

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
                self.metrics.record_lag(group.name, max(0, node.created - launched[node.name]))
