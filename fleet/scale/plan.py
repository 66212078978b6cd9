"""What comes out of a decision."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction

from ballast.common.errors import Diagnostic, Place
from ballast.fleet.scale.cluster import Node, Pod
from ballast.fleet.scale.machines import CloudGroup, Roll
from ballast.fleet.scale.memory import Memory
from ballast.fleet.scale.quantity import NOTHING, Resources


@dataclass
class Sizing:
    """What the plans for a node group and for a login pool share."""

    name: str
    load: Resources = NOTHING
    capacity: Resources = NOTHING
    shares: tuple[Fraction, Fraction] | None = None  # percent of cpu and memory
    shares_after: tuple[Fraction, Fraction] | None = None
    wanted: int = 0  # before the limits
    add: int = 0
    steps: list[str] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def note(self, severity: str, message: str, hint: str) -> None:
        self.diagnostics.append(Diagnostic(severity, message, hint, Place(label=self.name)))

    @property
    def failed(self) -> bool:
        return any(entry.severity == "error" for entry in self.diagnostics)


@dataclass
class Plan(Sizing):
    memory: Memory = field(default_factory=Memory)
    memory_if_enlarged: Memory = field(default_factory=Memory)
    cloud: CloudGroup = field(default_factory=lambda: CloudGroup(0, 0, 0, 0))
    roll: Roll = field(default_factory=Roll)
    target: int = 0  # the cloud group's desired size with `add`, in its units
    min_nodes: int = 0
    max_nodes: int = 0
    counts: dict[str, int] = field(default_factory=dict)  # of nodes in each state
    pods: int = 0
    pending: int = 0
    daemonsets: Resources = NOTHING  # on the untainted nodes
    daemonsets_counted: bool = False
    locked: bool = False
    frozen: bool = False  # by the health check
    blocked: bool = False  # because new machines do not come
    unhealthy: list[Node] = field(default_factory=list)  # to taint before anything else
    untaint: list[Node] = field(default_factory=list)
    taint: list[Node] = field(default_factory=list)
    delete: list[Node] = field(default_factory=list)
    undeletable: list[Node] = field(default_factory=list)  # due, but the cloud could not end them
    fates: dict[str, str] = field(default_factory=dict)  # why each tainted node goes or stays
    abandon: list[str] = field(default_factory=list)  # machines to end, which never joined
    without_room: dict[str, str] = field(default_factory=dict)  # why untainted nodes give no capacity
    ignored: list[tuple[Pod, str]] = field(default_factory=list)  # and why each adds nothing
    infeasible: list[Pod] = field(default_factory=list)
    oversized: list[Pod] = field(default_factory=list)  # those of the ignored that no node could ever run
    waiting: list[Resources] = field(default_factory=list)  # the requests of the pending pods that count
    free: list[Resources] = field(default_factory=list)  # on each node that gives capacity
    unplaced: list[Pod] = field(default_factory=list)
    more_to_pack: int = 0

    @property
    def delta(self) -> int:
        """The change in untainted nodes, within the limits."""
        return self.add + len(self.untaint) - len(self.taint)
