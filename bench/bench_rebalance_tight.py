"""The planner on nearly full clusters, where RAM and vCPUs both bind: each plan's cost over its lower bound.

The clusters come from `tight_clusters`, and from a second generator if that is beside the checkout.
"""

import json
import runpy
import statistics
from collections.abc import Callable, Iterator

from bench import OUTPUT, Result
from bench.bench_rebalance import GENERATOR, plan_twice
from bench.tight_clusters import tight_cluster

SECOND_GENERATOR = GENERATOR.with_name("tight.py")
CLUSTERS = [(6, 0.95, 3), (10, 0.9, 3), (10, 0.99, 3), (20, 0.95, 3), (20, 0.97, 5), (50, 0.95, 4)]
SEED = 7
TIME_LIMIT = 10


def run() -> Iterator[Result]:
    generators: dict[str, Callable[[int, float, int, int], dict]] = {"tight_clusters": tight_cluster}
    if SECOND_GENERATOR.exists():
        make = runpy.run_path(str(SECOND_GENERATOR))["make"]
        generators["tight.py"] = lambda *settings: make(*settings)[0]
    path, faults = OUTPUT / "rebalance-tight.json", 0
    for name, generate in generators.items():
        ratios = []
        for nodes, fill, balanciness in CLUSTERS:
            path.write_text(json.dumps(generate(nodes, fill, SEED, balanciness)))
            outcome = plan_twice(path, TIME_LIMIT)
            faults += outcome.faults
            ratios.append(1 / (1 - outcome.plan.gap) if outcome.plan.gap is not None else float("inf"))
            label = f"{name}: {nodes} nodes, {fill:.0%} full, level {balanciness}"
            yield Result(label, ratios[-1], detail=outcome.detail)
        yield Result(f"{name}: median cost over the bound", statistics.median(ratios), at_most=1.07)
    yield Result("unsafe or missing plans, and moves on planning again", faults, "", at_most=0)
