"""The planner on generated clusters: its three targets, then other seeds and methods.

Each plan is made by the real command in a process of its own, replayed by the checker, and planned again.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ballast.fleet.rebalance.checker import plan_faults
from ballast.fleet.rebalance.loader import load_cluster
from ballast.fleet.rebalance.planner import plan
from ballast.fleet.rebalance.result import Plan
from bench import OUTPUT, Result

GENERATOR = Path(__file__).resolve().parents[2] / "shared" / "rebalance" / "make_cluster.py"


@dataclass(frozen=True)
class Size:
    """A kind of cluster, and its targets for seed 1 with method memory."""

    nodes: int
    guests: int
    balanciness: int
    time_limit: int
    spread: float
    moves: int | None = None
    moved_gb: int | None = None
    peak_mb: int | None = None


SIZES = [
    Size(10, 200, 3, 10, spread=0.7, moves=35),
    Size(30, 1000, 3, 10, spread=1, moves=120, moved_gb=1700),
    Size(100, 5000, 5, 30, spread=1, peak_mb=2000),
]


@dataclass(frozen=True)
class Run:
    plan: Plan
    seconds: float  # for the whole command
    peak_mb: float
    faults: int  # that the checker finds, plus guests that a second plan would move

    @property
    def detail(self) -> str:
        plan = self.plan
        spreads = ", ".join(
            f"{name} {s.before:.0f} to {s.after:.2f}" for name, s in plan.spreads.items() if s.before
        )
        return f"{plan.status}, {spreads}, {plan.moves} moves, {plan.moved_gb:.0f} GiB, {self.seconds:.1f} s"


def measure(size: Size, seed: int, method: str) -> Run:
    generate = [sys.executable, str(GENERATOR), str(size.nodes), str(size.guests), str(seed)]
    text = subprocess.run(generate, capture_output=True, text=True, check=True).stdout
    default = "method: memory, balanciness: 3"
    assert default in text
    path = OUTPUT / "rebalance-cluster.yaml"
    path.write_text(text.replace(default, f"method: {method}, balanciness: {size.balanciness}"))
    return plan_twice(path, size.time_limit)


def plan_twice(path: Path, time_limit: int) -> Run:
    command = [str(Path(sys.executable).with_name("ballastctl")), "rebalance", "plan", str(path), "--json"]
    start = time.monotonic()
    with subprocess.Popen([*command, "--time-limit", str(time_limit)], stdout=subprocess.PIPE) as child:
        assert child.stdout
        result = Plan.from_json(json.load(child.stdout))
        usage = os.wait4(child.pid, 0)[2]
    seconds = time.monotonic() - start
    cluster = load_cluster(str(path))
    again = plan(cluster.moved(result.placements), time_limit)
    faults = len(plan_faults(cluster, result.steps, result.placements)) + again.moves
    return Run(result, seconds, usage.ru_maxrss / 1024, faults + (not result.executable))


def run() -> Iterator[Result]:
    if not GENERATOR.exists():
        print("skipped: the generator, ../shared/rebalance/make_cluster.py, is not beside this checkout")
        return
    faults = 0
    for size in SIZES:
        name = f"{size.nodes} nodes, {size.guests} guests"
        first = measure(size, 1, "memory")
        faults += first.faults
        yield Result(
            f"{name}: spread", first.plan.spreads["memory"].after, "points", size.spread, detail=first.detail
        )
        yield Result(f"{name}: moves", first.plan.moves, "", size.moves)
        yield Result(f"{name}: copied", first.plan.moved_gb, "GiB", size.moved_gb)
        yield Result(f"{name}: time over its limit", first.seconds / size.time_limit, at_most=1)
        yield Result(f"{name}: peak memory", first.peak_mb, "MB", size.peak_mb)
        others = [(seed, "memory") for seed in (2, 3, 4, 5)] + [(1, "cpu"), (1, "global_smart")]
        for seed, method in others:
            other = measure(size, seed, method)
            faults += other.faults
            yield Result(
                f"{name}: gap, {method}, seed {seed}", 100 * (other.plan.gap or 0), "%", detail=other.detail
            )
    yield Result("unsafe plans, and moves on planning again", faults, "", at_most=0)
