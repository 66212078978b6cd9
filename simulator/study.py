"""Runs every policy on every case and seed, and gathers the results."""

from __future__ import annotations

import math
import multiprocessing
import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import asdict, dataclass, field, fields
from functools import lru_cache
from typing import Any

from ballast.common.errors import BallastError
from ballast.simulator import estimates
from ballast.simulator.engine import Stage
from ballast.simulator.estimates import Estimate
from ballast.simulator.model import Conditions, Contender, Measures, Pool, Workload

JSON_VERSION = 1
MAX_REPORTS = 20_000_000  # in one run, which then takes up to a quarter of an hour
REPORTS_PER_SESSION = 8  # that each host sends at most, since quiet stretches are skipped


@dataclass(frozen=True)
class Case:
    name: str
    pool: Pool
    workload: Callable[[int], Workload]  # for a seed
    span: float
    sessions: float = math.inf  # how many there are, if that is known
    without: frozenset[str] = frozenset()  # the policies that are not for these hosts

    @classmethod
    def of(cls, name: str, pool: Pool, workload: Workload, without: frozenset[str] = frozenset()) -> Case:
        """With the same sessions for every seed."""
        return cls(name, pool, lambda _: workload, workload.end, len(workload.sessions), without)


@dataclass(frozen=True)
class Study:
    cases: Sequence[Case]
    contenders: Sequence[Contender]
    seeds: Sequence[int]
    conditions: Conditions = field(default_factory=Conditions)

    def runs(self) -> list[tuple[int, int, int]]:
        """Each is a case's position, a seed and a contender's position."""
        return [
            (position, seed, who)
            for position, case in enumerate(self.cases)
            for seed in self.seeds
            for who, contender in enumerate(self.contenders)
            if contender.name not in case.without
        ]

    def check_size(self) -> None:
        for case in self.cases:
            each = min(case.span / self.conditions.interval, case.sessions * REPORTS_PER_SESSION)
            if (reports := each * len(case.pool.machines)) > MAX_REPORTS:
                message = f"a run of {case.name} would take {reports:.0f} reports; the limit is {MAX_REPORTS}"
                raise BallastError(message, "use a shorter period, fewer hosts or a longer --interval")


@dataclass(frozen=True)
class Outcome:
    """One case's results: for each policy, one run for each seed."""

    case: Case
    runs: dict[str, list[Measures]]

    def samples(self, policy: str, measure: str = "contention") -> list[float]:
        return [getattr(run, measure) for run in self.runs[policy]]

    def mean(self, policy: str, measure: str = "contention") -> Estimate:
        return estimates.mean(self.samples(policy, measure))

    def ratio(self, policy: str, base: str, measure: str = "contention") -> Estimate | None:
        if base not in self.runs:
            return None
        return estimates.ratio(self.samples(policy, measure), self.samples(base, measure))

    def ranked(self) -> list[str]:
        """Least contention first. A policy that turns logins away has less for that, so it goes last."""
        return sorted(self.runs, key=lambda name: (self.mean(name, "refused").mean, self.mean(name).mean))


def _player(study: Study) -> Callable[[tuple[int, int, int]], Measures]:
    @lru_cache(maxsize=1)
    def stage(position: int, seed: int) -> Stage:
        case = study.cases[position]
        return Stage(case.workload(seed), case.pool, study.conditions, seed)

    return lambda run: stage(run[0], run[1]).play(study.contenders[run[2]])


_worker_player: Callable[[tuple[int, int, int]], Measures]


def _start_worker(study: Study) -> None:
    global _worker_player
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # Ctrl-C ends a worker without a traceback
    _worker_player = _player(study)


def _play_in_worker(run: tuple[int, int, int]) -> Measures:
    return _worker_player(run)


def _play_all(study: Study, jobs: int) -> Iterator[Measures]:
    runs = study.runs()
    if jobs == 1:
        yield from map(_player(study), runs)
        return
    # Forked workers inherit the study, so nothing in it needs to be pickled.
    workers = ProcessPoolExecutor(
        min(jobs, len(runs)), multiprocessing.get_context("fork"), _start_worker, (study,)
    )
    try:
        yield from workers.map(_play_in_worker, runs)
    except BrokenProcessPool:
        raise BallastError("a worker process was killed", "if memory ran out, lower --jobs") from None
    finally:
        workers.shutdown(cancel_futures=True)


def conduct(
    study: Study, jobs: int = 1, progress: Callable[[int, int], None] = lambda *_: None
) -> list[Outcome]:
    """The results do not depend on `jobs`. `progress` gets the runs done, and the runs in all."""
    study.check_size()
    outcomes = [Outcome(case, {}) for case in study.cases]
    runs = study.runs()
    for done, ((position, _, who), measures) in enumerate(zip(runs, _play_all(study, jobs), strict=True), 1):
        outcomes[position].runs.setdefault(study.contenders[who].name, []).append(measures)
        progress(done, len(runs))
    return outcomes


def as_json(study: Study, outcomes: Sequence[Outcome], baseline: str) -> dict[str, Any]:
    def result(outcome: Outcome, name: str) -> dict[str, Any]:
        ratio = outcome.ratio(name, baseline)
        return {
            "policy": name,
            **{each.name: asdict(outcome.mean(name, each.name)) for each in fields(Measures)},
            "contention_ratio": asdict(ratio) if ratio else None,
            "contention_by_seed": outcome.samples(name),
        }

    return {
        "version": JSON_VERSION,
        "seeds": list(study.seeds),
        "baseline": baseline,
        "conditions": asdict(study.conditions),
        "policies": {each.name: "" if each.as_recorded else each.policy.text for each in study.contenders},
        "cases": [
            {
                "workload": outcome.case.name,
                "pool": outcome.case.pool.label,
                "results": [result(outcome, name) for name in outcome.ranked()],
            }
            for outcome in outcomes
        ],
    }
