"""The cluster that scoring and planning share. Sizes are GiB."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from ballast.common.errors import Diagnostic

Placement = Mapping[str, str]  # guest -> node

METHODS = (
    *("memory", "cpu", "disk", "cpu_psi", "memory_psi", "io_psi"),
    *("cpu_smart", "memory_smart", "io_smart", "global_smart"),
)
MODES = ("mixed", "used", "assigned", "psi")
GUEST_TYPES = ("vm", "ct")

KIB_PER_GIB = 1 << 20
RAM, VCPUS, POOL = "RAM", "vCPUs", "pool "  # a pool's resource is POOL + its name
RAM_IN_USE, CPU_IN_USE = "RAM in use", "CPU in use"  # as measured, where RAM and VCPUS are as configured
MILLICORES = 1000  # CPU_IN_USE counts thousandths of a CPU


def kib_needed(gib: float) -> int:
    """Needs round down and room rounds up, so that three guests of 0.1 GiB fit in 0.3."""
    return math.floor(gib * KIB_PER_GIB)


def kib_offered(gib: float) -> int:
    return max(0, math.ceil(gib * KIB_PER_GIB))


def quantity(resource: str, amount: float) -> str:
    """An amount of a resource, in words."""
    if resource == VCPUS:
        return f"{amount:.0f} vCPU{'' if amount == 1 else 's'}"
    if resource == CPU_IN_USE:
        return f"{amount / MILLICORES:g} CPUs in use"
    size = f"{amount / KIB_PER_GIB:,.2f}".rstrip("0").rstrip(".")
    return f"{size} GiB {'in' if resource.startswith(POOL) else 'of'} {resource}"


def listing(names: Iterable[str], most: int = 6) -> str:
    """Such as "a, b and c"."""
    shown = list(names)
    if len(shown) > most:
        shown[most - 1 :] = [f"{len(shown) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


@dataclass(frozen=True)
class History:
    """A percentage now, and its averages over a day and a week."""

    current: float
    day: float
    week: float


@dataclass(frozen=True)
class Node:
    name: str
    cores: int
    memory_gb: float
    storage: Mapping[str, float] = field(default_factory=dict)  # local pool -> room for guests' disks
    shared_storage: frozenset[str] = frozenset()
    reserve_cores: float = 0
    reserve_memory_gb: float = 0
    reserve_storage: Mapping[str, float] = field(default_factory=dict)
    maintenance: bool = False
    online: bool = True
    cpu_percent: History | None = None
    memory_percent: History | None = None
    iowait_percent: History | None = None

    left_alone: str = ""  # why no guest may leave it or come to it
    stopped_guests: tuple[str, ...] = ()  # these never move, but an evacuation names them
    host_memory_gb: float = 0  # what is measured to be in use, and not by its guests
    host_cores: float = 0
    measured_limits: Mapping[str, int] = field(default_factory=dict)  # for RAM_IN_USE and CPU_IN_USE
    # Limits that it is over for good, raised to what stays on it. It takes no guest that needs one of these.
    excess: Mapping[str, int] = field(default_factory=dict)

    def limits(self, settings: Balancing) -> dict[str, int]:
        """Resource -> what guests may take, in KiB or vCPUs. A pool that is absent offers nothing."""
        return {
            RAM: kib_offered((self.memory_gb - self.reserve_memory_gb) * settings.memory_overcommit),
            VCPUS: max(0, math.floor((self.cores - self.reserve_cores) * settings.cpu_overcommit + 1e-9)),
            **{
                POOL + pool: kib_offered(size - self.reserve_storage.get(pool, 0))
                for pool, size in self.storage.items()
            },
            **self.measured_limits,
            **self.excess,
        }


@dataclass(frozen=True)
class Hold:
    """Why a guest stays where it is. With `evacuate`, it still leaves a node that must be emptied."""

    reason: str
    evacuate: bool = False


@dataclass(frozen=True)
class Guest:
    name: str
    node: str
    vcpus: int
    memory_gb: float
    cpu_usage: float
    cpu_pressure: float = 0
    memory_pressure: float = 0
    io_pressure: float = 0
    disks: Mapping[str, float] = field(default_factory=dict)  # local pool -> size
    shared_storage: frozenset[str] = frozenset()  # a target must have each of these
    priority: int = 2
    type: str = "vm"
    tags: tuple[str, ...] = ()
    vmid: int | None = None
    ha: bool = False  # Proxmox HA manages it
    allowed_nodes: frozenset[str] | None = None  # where it is able to migrate; unlike a pin, never bent
    hold: Hold | None = None
    barred: Mapping[str, str] = field(default_factory=dict)  # node -> why it cannot migrate there
    memory_used_gb: float | None = None
    measured_needs: Mapping[str, int] = field(default_factory=dict)  # for RAM_IN_USE and CPU_IN_USE

    @cached_property
    def needs(self) -> dict[str, int]:
        """Resource -> what it takes on a node, in the units of `Node.limits`. No entry is 0."""
        amounts = {RAM: kib_needed(self.memory_gb), VCPUS: self.vcpus, **self.measured_needs}
        amounts |= {POOL + pool: kib_needed(size) for pool, size in self.disks.items()}
        return {resource: amount for resource, amount in amounts.items() if amount}

    @property
    def disk_gb(self) -> float:
        return sum(self.disks.values())

    @property
    def real_memory_gb(self) -> float:
        """A guest whose use is not known may be using all that it has."""
        return self.memory_gb if self.memory_used_gb is None else self.memory_used_gb

    def obstacle(self, node: Node) -> str | None:
        """Why it could not migrate to `node`, however empty that were."""
        if self.type == "vm" and self.vcpus > node.cores:
            return f"it has {self.vcpus} vCPUs and {node.name} has {node.cores} CPUs"
        if not self.shared_storage <= node.shared_storage:
            return (
                f"{node.name} lacks the storage {listing(sorted(self.shared_storage - node.shared_storage))}"
            )
        if node.name in self.barred:
            return self.barred[node.name]
        if node.excess and (full := sorted(node.excess.keys() & self.needs.keys())):
            return f"{node.name} is over its limit on {listing(full)}"
        if self.allowed_nodes is not None and node.name not in self.allowed_nodes:
            return f"{node.name} is not among its allowed_nodes"
        return None


@dataclass(frozen=True)
class Rule:
    """Guests that stay together, or apart."""

    name: str
    guests: tuple[str, ...]
    together: bool
    hard: bool = True
    origin: str = "plb"
    joinable: bool = True  # if not, guests under this soft rule may stay together, but no move brings them so

    @property
    def bars_meeting(self) -> bool:
        """No guest of the rule may move to a node that holds another."""
        return not self.together and (self.hard or not self.joinable)

    @property
    def native(self) -> bool:
        """Proxmox itself enforces it, during migrations too."""
        return self.hard and self.origin == "pve"

    def __str__(self) -> str:
        kind, how = ("affinity", "together") if self.together else ("anti-affinity", "apart")
        return f'{kind} rule "{self.name}" keeps {listing(self.guests)} {how}'


@dataclass(frozen=True)
class Pin:
    guest: str
    nodes: tuple[str, ...]

    def __str__(self) -> str:
        return f"{self.guest} is pinned to {listing(self.nodes)}"


@dataclass(frozen=True)
class Balancing:
    method: str = "memory"
    mode: str = "mixed"
    balanciness: int = 3
    cpu_overcommit: float = 2.0
    memory_overcommit: float = 1.0
    tolerance: float | None = None  # points of spread that are left alone, in place of the level's figure
    memory_threshold: float | None = None
    cpu_threshold: float | None = None
    disk_threshold: float | None = None
    w_balance: int | None = None
    w_stickiness: int | None = None
    w_cpu_usage: int = 1
    w_cpu_psi: int = 1
    w_mem_usage: int = 1
    w_mem_psi: int = 1
    w_io_usage: int = 1
    w_io_psi: int = 1
    w_global_mem: int = 10
    w_global_cpu: int = 10
    w_global_io: int = 1
    max_parallel_migrations: int = 2  # 0 is unlimited
    max_node_inflow: int = 1  # 0 is unlimited
    guest_types: tuple[str, ...] = GUEST_TYPES  # the loader puts a Hold on guests of other types
    require_opt_in: bool = False  # the loader puts a Hold on guests without the tag auto-migrate-ok
    best_effort: bool = False


@dataclass(frozen=True)
class Expectation:
    """What a scenario says its plan should be like."""

    feasible: bool = True
    constraints_satisfied: bool = True
    spread_improved: bool | None = None
    max_migrations: int | None = None
    placements: Placement = field(default_factory=dict)  # a node, or "== GUEST"
    node_empty: str | None = None
    path_feasible: bool | None = None


@dataclass(frozen=True)
class Cluster:
    """Tags are already turned into rules, pins and holds. Every name in those exists."""

    nodes: Mapping[str, Node]
    guests: Mapping[str, Guest]
    rules: tuple[Rule, ...] = ()
    pins: tuple[Pin, ...] = ()
    balancing: Balancing = Balancing()
    evacuate_node: str | None = None
    name: str = ""
    description: str = ""
    expect: Expectation | None = None
    warnings: tuple[Diagnostic, ...] = field(default=(), compare=False)

    @property
    def placement(self) -> dict[str, str]:
        return {name: guest.node for name, guest in self.guests.items()}

    @cached_property
    def pinned_to(self) -> dict[str, frozenset[str]]:
        """Guest -> the nodes that all its pins allow."""
        allowed: dict[str, frozenset[str]] = {}
        for pin in self.pins:
            allowed[pin.guest] = frozenset(pin.nodes) & allowed.get(pin.guest, frozenset(pin.nodes))
        return allowed

    def must_empty(self, node: str) -> bool:
        return self.nodes[node].maintenance or node == self.evacuate_node

    def takes_part(self, name: str) -> bool:
        node = self.nodes[name]
        return node.online and (not node.left_alone or self.must_empty(name))

    def stays(self, guest: Guest) -> bool:
        """True if the guest may not be migrated at all."""
        return guest.hold is not None and not (guest.hold.evacuate and self.must_empty(guest.node))

    def groups(self, rules: Iterable[Rule]) -> list[list[str]]:
        """All guests, split so that those joined by a chain of `rules` are in one group."""
        group_of = {name: [name] for name in self.guests}
        for rule in rules:
            for name in rule.guests[1:]:
                large, small = sorted((group_of[rule.guests[0]], group_of[name]), key=len, reverse=True)
                if large is not small:
                    large += small
                    group_of.update(dict.fromkeys(small, large))
        return [sorted(group) for group in {id(group): group for group in group_of.values()}.values()]

    def moved(self, placement: Placement) -> Cluster:
        """The cluster after these guests have arrived."""
        guests = dict(self.guests)
        for name, node in placement.items():
            if guests[name].node != node:
                guests[name] = replace(guests[name], node=node)
        return replace(self, guests=guests)

    def holding(self, reasons: Mapping[str, str]) -> Cluster:
        """The cluster with these guests (name -> why) kept where they are, such as after a failed move."""
        held = {name: replace(self.guests[name], hold=Hold(why)) for name, why in reasons.items()}
        return replace(self, guests={**self.guests, **held})

    def without(self, gone: set[str]) -> Cluster:
        """The cluster with these guests left out, of its rules too."""
        rules = (replace(r, guests=tuple(name for name in r.guests if name not in gone)) for r in self.rules)
        return replace(
            self,
            guests={name: guest for name, guest in self.guests.items() if name not in gone},
            rules=tuple(rule for rule in rules if len(rule.guests) > 1),
            pins=tuple(pin for pin in self.pins if pin.guest not in gone),
        )

    def online(self) -> Cluster:
        """The cluster without the nodes that are offline or left alone, and without their guests.

        A node that is left alone but must be emptied stays in, with its guests held, so that the clash shows.
        """
        if all(node.online and not node.left_alone for node in self.nodes.values()):
            return self
        nodes = {name: node for name, node in self.nodes.items() if self.takes_part(name)}
        held = {
            name: f"{guest.node} is left alone, as {why}"
            for name, guest in self.guests.items()
            if (why := self.nodes[guest.node].left_alone)
        }
        gone = {name for name, guest in self.guests.items() if guest.node not in nodes}
        # Proxmox would try to move the unreachable member along with any of these.
        tied = {
            name: "its Proxmox affinity group has a member on a node that is offline or left alone"
            for group in self.groups(rule for rule in self.rules if rule.together and rule.native)
            if not gone.isdisjoint(group)
            for name in group
        }
        evacuate = self.evacuate_node if self.evacuate_node in nodes else None
        return replace(self.holding(tied | held).without(gone), nodes=nodes, evacuate_node=evacuate)


def limit_hint(cluster: Cluster, resource: str) -> str:
    """What most often lies behind a limit that surprises, to follow a sentence about it."""
    if resource == VCPUS:
        return f" (cpu_overcommit is {cluster.balancing.cpu_overcommit:g})"
    if resource == RAM and any(guest.memory_used_gb is not None for guest in cluster.guests.values()):
        return f" (memory_overcommit is {cluster.balancing.memory_overcommit:g})"
    return " (storage_free must include the disks already in the pool)" if resource.startswith(POOL) else ""
