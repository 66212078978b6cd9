"""What a placement costs: its spread of load, the migrations to it, and the soft rules that it breaks."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

from ballast.fleet.rebalance.model import (
    KIB_PER_GIB,
    Balancing,
    Cluster,
    Guest,
    Node,
    Placement,
    Rule,
    kib_needed,
    kib_offered,
)

FULL_LOAD = 10_000  # a load of 100%, as an integer
SOFT_PENALTY = 1_000_000
COST_UNIT = KIB_PER_GIB // 4  # 256 MiB
DISK_FACTOR = 4
USUAL_PRIORITY = 2
# balanciness -> (w_balance, w_stickiness, the starting spread in points below which nothing is balanced)
LEVELS = {1: (0, 1, 50.0), 2: (1, 50, 12.5), 3: (10, 10, 7.5), 4: (50, 5, 2.5), 5: (100, 1, 0.0)}


@dataclass(frozen=True)
class Metric:
    """A node's load is the sum of its guests' amounts over its capacity."""

    name: str
    amount: Callable[[Guest], int]
    capacity: Callable[[Node], int]

    def loads(self, cluster: Cluster, placement: Placement, weighted: bool = True) -> dict[str, Fraction]:
        """For each online node. With `weighted`, each guest counts as many times as its priority."""
        sums: Counter[str] = Counter()
        for name, guest in cluster.guests.items():
            sums[placement[name]] += self.amount(guest) * (guest.priority if weighted else 1)
        sizes = {
            name: self.capacity(node) for name, node in cluster.nodes.items() if cluster.takes_part(name)
        }
        return {name: Fraction(sums[name], size) if size else Fraction() for name, size in sizes.items()}

    def extremes(
        self, cluster: Cluster, placement: Placement, weighted: bool = True
    ) -> tuple[Fraction, Fraction]:
        loads = self.loads(cluster, placement, weighted)
        counted = [load for name, load in loads.items() if not cluster.nodes[name].maintenance]
        return min(counted, default=Fraction()), max(counted, default=Fraction())

    def spread(self, cluster: Cluster, placement: Placement, weighted: bool = True) -> Fraction:
        low, high = self.extremes(cluster, placement, weighted)
        return high - low


def _fine(value: float) -> int:
    return round(value * FULL_LOAD)


def _usable_cores(node: Node) -> int:
    return _fine(max(1, node.cores - node.reserve_cores))


def _pressure(name: str, amount: Callable[[Guest], float]) -> Metric:
    return Metric(name, lambda guest: _fine(amount(guest)), lambda node: _fine(100))


MEMORY = Metric(
    "memory",
    lambda guest: kib_needed(guest.memory_gb),
    lambda node: kib_offered(node.memory_gb - node.reserve_memory_gb),
)
USED_MEMORY = Metric(
    "memory",
    lambda guest: kib_needed(guest.real_memory_gb),
    lambda node: kib_offered(node.memory_gb - max(node.reserve_memory_gb, node.host_memory_gb)),
)
CPU = Metric(
    "cpu",
    lambda guest: _fine(guest.cpu_usage),
    lambda node: _fine(max(1, node.cores - max(node.reserve_cores, node.host_cores))),
)
ASSIGNED_CPU = Metric("vcpus", lambda guest: _fine(guest.vcpus), _usable_cores)
DISK = Metric(
    "disk", lambda guest: kib_needed(guest.disk_gb), lambda node: kib_offered(sum(node.storage.values()))
)
MEMORY_PSI = _pressure("memory_psi", lambda guest: guest.memory_pressure)
CPU_PSI = _pressure("cpu_psi", lambda guest: guest.cpu_pressure)
IO_PSI = _pressure("io_psi", lambda guest: guest.io_pressure)

Weighted = list[tuple[Metric, int]]


def memory_and_cpu(settings: Balancing) -> tuple[Metric, Metric]:
    """As the mode counts them."""
    return (
        USED_MEMORY if settings.mode == "used" else MEMORY,
        ASSIGNED_CPU if settings.mode == "assigned" else CPU,
    )


def metrics(settings: Balancing) -> Weighted:
    """The metrics of the method, each with the weight of its spread."""
    memory, cpu = memory_and_cpu(settings)
    smart = {
        "memory_smart": [(memory, settings.w_mem_usage), (MEMORY_PSI, settings.w_mem_psi)],
        "cpu_smart": [(cpu, settings.w_cpu_usage), (CPU_PSI, settings.w_cpu_psi)],
        "io_smart": [(DISK, settings.w_io_usage), (IO_PSI, settings.w_io_psi)],
    }
    if settings.method == "global_smart":
        pools = zip(smart.values(), _pool_weights(settings), strict=True)
        return [(metric, weight * pool) for pair, pool in pools for metric, weight in pair]
    if settings.method in smart:
        return smart[settings.method]
    plain = {"memory": memory, "cpu": cpu, "disk": DISK}
    if settings.mode == "psi":
        plain = {"memory": MEMORY_PSI, "cpu": CPU_PSI, "disk": IO_PSI}
    return [((plain | {"memory_psi": MEMORY_PSI, "cpu_psi": CPU_PSI, "io_psi": IO_PSI})[settings.method], 1)]


def _pool_weights(settings: Balancing) -> tuple[int, int, int]:
    return settings.w_global_mem, settings.w_global_cpu, settings.w_global_io


def mean_spread(cluster: Cluster, placement: Placement, weighted: Weighted) -> Fraction:
    """In points. Priorities count, but scaled so that the usual one gives the spread that a plan prints."""
    total = sum((metric.spread(cluster, placement) * weight for metric, weight in weighted), Fraction())
    return 100 * total / max(1, sum(weight for _, weight in weighted)) / USUAL_PRIORITY


def priorities_remark(cluster: Cluster) -> str:
    """Follows a figure from `mean_spread`, where that differs from the plain spread."""
    usual = all(guest.priority == USUAL_PRIORITY for guest in cluster.guests.values())
    return "" if usual else " with priorities counted"


def move_cost(guest: Guest) -> int:
    ram, disks = kib_needed(guest.memory_gb), kib_needed(guest.disk_gb)
    return max(1, ram // COST_UNIT) + DISK_FACTOR * (disks // COST_UNIT)


def violations(rule: Rule, placement: Placement) -> int:
    nodes = [placement[name] for name in rule.guests]
    if rule.together:
        return 2 * sum(node != nodes[0] for node in nodes)
    return sum(count > 1 for count in Counter(nodes).values())


@dataclass(frozen=True)
class Cost:
    balance: int
    migration: int
    soft_rules: int

    @property
    def total(self) -> int:
        return self.balance + self.migration + self.soft_rules


@dataclass(frozen=True)
class Objective:
    """The weights in force. `gate` says why `w_balance` is 0, when it is."""

    w_balance: int
    w_stickiness: int
    gate: str = ""

    def cost(self, cluster: Cluster, placement: Placement) -> Cost:
        spread = 0
        for metric, weight in metrics(cluster.balancing) if self.w_balance else []:
            low, high = metric.extremes(cluster, placement)
            spread += weight * (int(high * FULL_LOAD) - int(low * FULL_LOAD))
        moved = sum(
            move_cost(guest) for name, guest in cluster.guests.items() if placement[name] != guest.node
        )
        broken = sum(violations(rule, placement) for rule in cluster.rules if not rule.hard)
        return Cost(self.w_balance * spread, self.w_stickiness * moved, SOFT_PENALTY * broken)


def objective_for(cluster: Cluster) -> Objective:
    settings = cluster.balancing
    w_balance, w_stickiness, _ = LEVELS[settings.balanciness]
    if settings.w_stickiness is not None:
        w_stickiness = settings.w_stickiness
    if settings.w_balance is not None:
        w_balance = settings.w_balance
    if w_balance == 0:
        cause = "balanciness is 1" if settings.w_balance is None else "w_balance is 0"
        return Objective(0, w_stickiness, f"{cause}, so guests move only when they must")
    gate = _spread_gate(cluster) or _threshold_gate(cluster)
    return Objective(0 if gate else w_balance, w_stickiness, gate)


def _spread_gate(cluster: Cluster) -> str:
    settings = cluster.balancing
    weighted = metrics(settings)
    if settings.method == "global_smart":
        weighted = list(zip([metric for metric, _ in weighted[::2]], _pool_weights(settings), strict=True))
    spread = mean_spread(cluster, cluster.placement, weighted)
    start = f"it starts at {float(spread):.1f} points{priorities_remark(cluster)}"
    if settings.tolerance is not None:
        tolerated = spread <= Fraction(str(settings.tolerance))
        return f"{start}, and the tolerance is {settings.tolerance:g}" if tolerated else ""
    minimum = LEVELS[settings.balanciness][2]
    return (
        f"{start}, and balanciness {settings.balanciness} acts from {minimum:g}" if spread < minimum else ""
    )


def _threshold_gate(cluster: Cluster) -> str:
    """A threshold is a share of the whole node, so a figure of use includes what the host itself uses."""
    settings = cluster.balancing
    used = settings.mode == "used"
    memory = Metric("memory", memory_and_cpu(settings)[0].amount, lambda node: kib_offered(node.memory_gb))
    cpu = Metric("cpu", CPU.amount, lambda node: _fine(node.cores))
    candidates: list[tuple[Metric, float | None, Callable[[Node], float]]] = [
        (memory, settings.memory_threshold, lambda node: used * node.host_memory_gb / node.memory_gb),
        (cpu, settings.cpu_threshold, lambda node: node.host_cores / node.cores),
        (DISK, settings.disk_threshold, lambda node: 0),
    ]
    thresholds = [(metric, limit, host) for metric, limit, host in candidates if limit is not None]
    for metric, limit, host in thresholds:
        for name, load in metric.loads(cluster, cluster.placement, weighted=False).items():
            node = cluster.nodes[name]
            if not node.maintenance and 100 * (load + Fraction(host(node))) > Fraction(str(limit)):
                return ""
    names = " or ".join(f"{metric.name}_threshold ({limit:g}%)" for metric, limit, _ in thresholds)
    return f"no node is above {names}" if thresholds else ""
