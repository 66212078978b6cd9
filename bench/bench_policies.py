"""The recommended policy against every sample, in simulation. The results do not depend on the machine.

Policies are tuned on seeds above 1000. Never tune on the seeds below.
"""

import json
import os
from collections.abc import Iterator
from functools import partial

from ballast.simulator import lineup
from ballast.simulator.plot import draw
from ballast.simulator.study import Case, Outcome, Study, as_json, conduct
from ballast.simulator.workloads import DEFAULT_LOAD, END, RECIPES
from bench import OUTPUT, Result

SEEDS = range(1, 21)


def _against(
    outcome: Outcome, other: str, label: str, at_most: float | None, measure: str = "contention"
) -> Result:
    ratio = outcome.ratio(lineup.RECOMMENDED, other, measure)
    assert ratio is not None
    detail = f"95%: {ratio.low:.2f} to {ratio.high:.2f}; {other}"
    return Result(f"{outcome.case.name}: {label}", ratio.mean, at_most=at_most, detail=detail)


def run() -> Iterator[Result]:
    cases = [
        Case(name, recipe.pool, partial(recipe.workload, pool=recipe.pool, load=DEFAULT_LOAD), END)
        for name, recipe in RECIPES.items()
    ]
    study = Study(cases, lineup.line_up([], lineup.shipped(), samples=True, fresh=True), SEEDS)
    outcomes = conduct(study, int(os.environ.get("BENCH_JOBS", len(os.sched_getaffinity(0)))))
    (OUTPUT / "simulation.json").write_text(json.dumps(as_json(study, outcomes, lineup.BASELINE), indent=2))
    (OUTPUT / "simulation.png").write_bytes(draw(outcomes, len(SEEDS), {lineup.RECOMMENDED}, "png"))
    for outcome in outcomes:
        others = [name for name in outcome.ranked() if not name.startswith(lineup.RECOMMENDED)]
        calmest = min(others, key=lambda name: outcome.mean(name, "peak_load").mean)
        yield _against(outcome, "least_load", "contention / cpu's", 0.7)
        yield _against(outcome, lineup.BASELINE, "contention / least-connections'", 1)
        yield _against(outcome, others[0], "contention / best other's", 1)
        yield _against(outcome, lineup.RECOMMENDED + lineup.FRESH, "contention / own on fresh data", 1.1)
        yield _against(outcome, calmest, "peak load / best other's", None, "peak_load")
        refused = outcome.mean(lineup.RECOMMENDED, "refused").mean
        yield Result(f"{outcome.case.name}: logins refused", refused, "a run", at_most=0)
