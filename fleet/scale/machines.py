"""Compares a cloud group's machines with the group's Nodes. Either may have some that the other lacks."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from ballast.fleet.scale.cluster import Node
from ballast.fleet.scale.memory import Batch, Memory
from ballast.fleet.scale.survey import Survey

ABANDON_AFTER = 1800  # seconds past the join timeout, for a slow machine to come or a person to look
MAX_BATCHES = 32  # the state must fit in an annotation


@dataclass(frozen=True)
class CloudGroup:
    """The machines behind a node group, as their provider counts them.

    The four sizes are in units, of which a machine is one unless the group has weights."""

    minimum: int
    maximum: int
    desired: int
    instances: int
    members: Mapping[str, int] | None = None  # each machine's units, if the provider names its machines
    weights: tuple[int, ...] = ()  # that a new machine may have
    launched: Mapping[str, float] = field(default_factory=dict)  # for members with no Node in the group
    ended: frozenset[str] = frozenset()  # machines that are ending, or have ended
    unknown: frozenset[str] = frozenset()  # machines that Nodes name, and the provider does not know
    zones: tuple[str, ...] = ()
    answered: bool = True  # if not, the sizes are guesses and no machine may be added or ended

    @property
    def weight(self) -> Fraction:
        """The units of one more node. The formula counts in nodes like those that the group has."""
        if self.members:
            return Fraction(sum(self.members.values()), len(self.members))
        return Fraction(min(self.weights, default=1))

    @property
    def base(self) -> int:
        """What growth adds to. Whole machines can hold more units than are desired."""
        return max(self.desired, self.instances) if self.weights else self.desired

    def in_nodes(self, units: int) -> int:
        return math.ceil(max(0, units) / self.weight)

    def units_of(self, machine: str) -> int:
        return (self.members or {}).get(machine, 1)

    def is_gone(self, node: Node) -> bool:
        return node.machine in self.ended or node.machine in self.unknown

    def is_outside(self, node: Node) -> bool:
        """Whether the node's machine is known not to be one of the group's."""
        return self.members is not None and bool(node.machine) and node.machine not in self.members


@dataclass
class Roll:
    """Counts of machines, not of units."""

    coming: int = 0  # with no Node yet, and within the join timeout
    overdue: int = 0
    occupying: int = 0  # what counts against max_nodes
    late: list[str] = field(default_factory=list)  # those of the overdue that have a name
    abandoned: list[str] = field(default_factory=list)  # those of the late that may be ended
    awaited: tuple[Batch, ...] = ()


def call_roll(survey: Survey, cloud: CloudGroup, memory: Memory, timeout: float, now: float) -> Roll:
    if not cloud.answered:
        return Roll(awaited=memory.awaited)
    undelivered = cloud.in_nodes(cloud.desired - cloud.instances)
    strays: list[str] = []
    nameless = sum(not node.machine for node in survey.nodes)
    outside = sum(cloud.is_outside(node) and not cloud.is_gone(node) for node in survey.nodes)
    if cloud.members is None:
        machines = max(cloud.desired, cloud.instances)
        missing = max(0, cloud.desired - len(survey.nodes))
    else:
        machines = len(cloud.members) + undelivered
        strays = sorted(cloud.members.keys() - {node.machine for node in survey.nodes})
        missing = max(0, len(strays) - nameless) + undelivered
    awaited = _tracked(memory.awaited, missing, timeout, now)

    # A launch time is better than the time at which we first missed a machine. But a Node with no
    # providerID could be any stray's, so then none can be named.
    ages = {} if nameless else {name: now - cloud.launched[name] for name in strays if name in cloud.launched}
    late = [name for name, age in ages.items() if age > timeout]
    overdue = len(late) + min(missing - len(ages), _older(awaited, timeout, now))
    # What the cloud has yet to deliver may still come, so it always counts against the maximum.
    excused = min(overdue, max(0, missing - undelivered))
    roll = Roll(missing - overdue, overdue, machines + outside - excused, late, [], awaited)

    limit = timeout + ABANDON_AFTER
    hopeless = [name for name in late if ages[name] > limit]
    misnamed = outside and len(strays) == len(cloud.members or ())  # it may be another cluster's cloud group
    if memory.first_enlarged_at is not None and not misnamed and _older(awaited, limit, now) >= len(hopeless):
        bought = [name for name in hopeless if cloud.launched[name] >= int(memory.first_enlarged_at)]
        roll.abandoned = [name for name in bought if name not in survey.machines]
    return roll


def _older(batches: tuple[Batch, ...], age: float, now: float) -> int:
    return sum(batch.machines for batch in batches if now - batch.since > age)


def _tracked(before: tuple[Batch, ...], missing: int, timeout: float, now: float) -> tuple[Batch, ...]:
    """Brings the batches up to date. A machine that has joined is taken from the oldest that is not overdue."""
    batches = [Batch(min(batch.since, now), batch.machines) for batch in before]  # a clock may be set back
    joined = sum(batch.machines for batch in batches) - missing
    kept = [Batch(now, -joined)] if joined < 0 else []
    for batch in sorted(batches, key=lambda batch: (now - batch.since > timeout, batch.since)):
        if batch.machines > max(0, joined):
            kept.append(Batch(batch.since, batch.machines - max(0, joined)))
        joined -= batch.machines
    kept.sort()
    while len(kept) > MAX_BATCHES:
        kept[:2] = [Batch(kept[1].since, kept[0].machines + kept[1].machines)]
    return tuple(kept)
