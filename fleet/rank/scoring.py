"""Evaluates the rules over all targets, or all metrics, of a request in one call each."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate

from ballast.common.errors import Diagnostic, did_you_mean
from ballast.fleet.rank.factors import INFINITY, Factors, fold
from ballast.fleet.rank.notes import Notes
from ballast.fleet.rank.request import GUARANTEES, LIMITS, Metric, Monitored, Service, Sla
from ballast.policy import Policy, failure_cause

MAX_NAMED = 5  # unknown names that each get a warning


@dataclass
class Sheet:
    """One row for each target or metric. Candidate `n` has the rows from `bounds[n]` to `bounds[n + 1]`."""

    names: list[str]
    factors: dict[str, float | None]
    scores: list[float]
    bounds: list[int]

    def totals(self) -> list[float]:
        scores = self.scores
        return [sum(scores[start:end]) for start, end in zip(self.bounds, self.bounds[1:], strict=False)]

    def rows(self, candidate: int) -> range:
        return range(self.bounds[candidate], self.bounds[candidate + 1])


def rounded(total: float) -> float:
    """Fifteen digits drop binary noise, so that 53.12 prints as such and equal sums tie."""
    return float(f"{total:.15g}")


def failure(targets: Sheet, metrics: Sheet, candidate: int) -> str:
    """Why a candidate's total is not a finite number."""
    for kind, sheet in (("target", targets), ("metric", metrics)):
        for row in sheet.rows(candidate):
            if math.isnan(score := sheet.scores[row]):
                return f'the {kind} rule fails on "{sheet.names[row][:100]}": {failure_cause(score)}'
    return "its score is too large to hold"


def _factor_column(names: list[str], factors: dict[str, float | None]) -> list[float]:
    return list(map({name: factor or 0.0 for name, factor in factors.items()}.__getitem__, names))


def _repeated(values: Iterable[str], counts: list[int]) -> list[str]:
    return [value for value, count in zip(values, counts, strict=True) for _ in range(count)]


def score_targets(
    slas: list[Sla], services: list[list[Service]], rule: Policy, given: Factors, *, by_service: bool = False
) -> Sheet:
    """`services` holds, for each SLA, those of its services that count.

    `by_service` follows the ranker 0.7, where a missing limit is 0 and a type with no factor has 1.
    """
    of_sla = [[target for _, listed in own for target in listed] for own in services]
    counts = list(map(len, of_sla))
    targets = [target for own in of_sla for target in own]
    names, stated = [target[0] for target in targets], [target[2] for target in targets]
    factors = {
        name: None if given.spelling(name) == INFINITY else given.find(name) for name in dict.fromkeys(names)
    }
    if by_service:
        factors = {name: 1 if factor is None else factor for name, factor in factors.items()}
    infinity = given.values[INFINITY]

    def column(term: str) -> float | Sequence[float | str]:
        if term in LIMITS + GUARANTEES:
            missing = infinity if term in LIMITS and not by_service else 0
            return [restrictions.get(term, missing) for restrictions in stated]
        if term.endswith("_unlimited"):
            return [float(term.replace("unlimited", "limit") not in restrictions) for restrictions in stated]
        if term in ("provider", "customer"):
            return _repeated((getattr(sla, term) for sla in slas), counts)
        if term == "service_type":
            return [kind for own in services for kind, listed in own for _ in listed]
        if term == "type":
            return list(map(given.spelling, names))
        if term == "unit":
            return [target[1] for target in targets]
        return infinity if term == INFINITY else _factor_column(names, factors)

    scores = rule.evaluate_columns({term: column(term) for term in rule.terms}, len(names)) if names else []
    return Sheet(names, factors, scores, [0, *accumulate(counts)])


def score_metrics(providers: list[str], metrics: list[list[Metric]], rule: Policy, given: Factors) -> Sheet:
    """Every metric here has a value."""
    counts = list(map(len, metrics))
    names = [name for own in metrics for name, _ in own]
    factors = {name: given.find(name) for name in dict.fromkeys(names)}

    def column(term: str) -> Sequence[float | str]:
        if term == "value":
            return [value or 0.0 for own in metrics for _, value in own]
        if term == "response_time":
            timed = {name: float(fold(name).endswith("responsetime")) for name in factors}
            return list(map(timed.__getitem__, names))
        if term == "name":
            return list(map(given.spelling, names))
        return _repeated(providers, counts) if term == "provider" else _factor_column(names, factors)

    scores = rule.evaluate_columns({term: column(term) for term in rule.terms}, len(names)) if names else []
    return Sheet(names, factors, scores, [0, *accumulate(counts)])


def score_service_metrics(
    services: list[Monitored], values: list[dict[str, float]], built_in: list[dict[str, float]], rule: Policy
) -> Sheet:
    counts = list(map(len, values))
    names = [name for own in values for name in own]

    def column(term: str) -> Sequence[float | str]:
        if term == "score":
            return [known.get(name, 0.0) for own, known in zip(values, built_in, strict=True) for name in own]
        if term == "value":
            return [value for own in values for value in own.values()]
        if term == "name":
            return names
        return _repeated((each.provider if term == "provider" else each.type for each in services), counts)

    scores = rule.evaluate_columns({term: column(term) for term in rule.terms}, len(names)) if names else []
    return Sheet(names, {}, scores, [0, *accumulate(counts)])


def note_unknown_restrictions(services: list[list[Service]], notes: Notes) -> None:
    stated = {key for own in services for _, targets in own for target in targets for key in target[2]}
    hint = "restrictions are total_, user_ or instance_, then guaranteed or limit"
    notes.about(sorted(stated.difference(LIMITS, GUARANTEES)), "an unknown restriction has no effect", hint)


def unknown_names(sheet: Sheet, kind: str, given: Factors, file: str) -> Iterator[Diagnostic]:
    unknown = [name for name, factor in sheet.factors.items() if factor is None]
    for name in unknown[:MAX_NAMED]:
        hint = did_you_mean(name[:100], given.values.keys() - {INFINITY}, f"give it one in the {file} file")
        yield Diagnostic("warning", f'the {kind} "{name[:100]}" has no factor, so its factor is 0', hint)
    if len(unknown) > MAX_NAMED:
        yield Diagnostic("warning", f"{len(unknown) - MAX_NAMED} more {kind}s have no factor")
