"""Puts providers in order: by the user's preferences if there are any, and otherwise by score."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

from ballast.fleet.rank.factors import Factors
from ballast.fleet.rank.notes import Notes
from ballast.fleet.rank.request import Metric, Preference, Request, Service, ServiceRequest
from ballast.fleet.rank.rules import Rules
from ballast.fleet.rank.scoring import (
    Sheet,
    failure,
    note_unknown_restrictions,
    rounded,
    score_metrics,
    score_targets,
    unknown_names,
)
from ballast.fleet.rank.services import ServiceRanking, rank_services


@dataclass(slots=True)
class Entry:
    name: str
    rank: float
    reason: str = ""  # why it could not be ranked
    source: int = -1  # its index in the sheets, or among the preferences


@dataclass
class Ranking:
    """`entries` are best first, with the unranked last. There are no sheets if preferences decided."""

    warnings: Notes
    entries: list[Entry] = field(default_factory=list)
    sheets: tuple[Sheet, Sheet] | None = None  # targets and metrics
    preferences: list[Preference] = field(default_factory=list)

    def response(self) -> list[dict[str, object]]:
        return [
            {"name": entry.name, "rank": entry.rank, "ranked": not entry.reason, "errorReason": entry.reason}
            for entry in self.entries
        ]


def rank(
    request: Request | ServiceRequest, sla_factors: Factors, metric_factors: Factors, rules: Rules
) -> Ranking | ServiceRanking:
    if isinstance(request, ServiceRequest):
        return rank_services(request, sla_factors, metric_factors, rules)
    if request.preferences:
        return _by_preference(request)
    return _by_score(request, sla_factors, metric_factors, rules)


def _by_preference(request: Request) -> Ranking:
    preferences = request.preferences
    ranking = Ranking(Notes(request.notes), preferences=preferences)
    providers = {sla.id: sla.provider for sla in request.slas}
    known = [index for index, (sla_id, _) in enumerate(preferences) if sla_id in providers]
    known.sort(key=lambda index: -preferences[index][1])
    best: dict[str, Entry] = {}
    for position, index in enumerate(known):
        if (name := providers[preferences[index][0]]) not in best:
            best[name] = Entry(name, float(len(known) - position), source=index)
    unknown = list(dict.fromkeys(sla_id for sla_id, _ in preferences if sla_id not in providers))
    ranking.entries = [*best.values(), *(Entry(name, 0.0, f'no SLA has the id "{name}"') for name in unknown)]
    ranking.warnings.about(
        unknown, "a preference names no known SLA", "each sla_id must equal the id of an SLA"
    )
    if len(providers) < len(request.slas):
        shared = [
            name for name, count in Counter(sla.id for sla in request.slas).items() if name and count > 1
        ]
        ranking.warnings.about(shared, "several SLAs share an id, and the last counts", "give each its own")
    unwanted = (sla.provider for sla in request.slas if sla.provider not in best)
    ranking.warnings.about(unwanted, "a provider that no preference names is left out", "", "note")
    measured = (provider for provider, metrics in request.monitoring if metrics)
    ranking.warnings.about(measured, "preferences alone decide, so metrics have no effect for", "", "note")
    return ranking


def _by_score(request: Request, sla_factors: Factors, metric_factors: Factors, rules: Rules) -> Ranking:
    ranking = Ranking(Notes(request.notes))
    latest = {sla.provider: sla for sla in request.slas}
    providers, slas = list(latest), list(latest.values())
    services = [sla.services if rules.all_services else sla.services[:1] for sla in slas]
    measured = _metrics_by_provider(request, ranking)
    targets = score_targets(slas, services, rules.target, sla_factors)
    metrics = score_metrics(providers, [measured.get(n, []) for n in providers], rules.metric, metric_factors)
    ranking.sheets = targets, metrics
    for index, (promised, observed) in enumerate(zip(targets.totals(), metrics.totals(), strict=True)):
        if math.isfinite(total := promised + observed):
            ranking.entries.append(Entry(providers[index], rounded(total), "", index))
        else:
            ranking.entries.append(Entry(providers[index], 0.0, failure(targets, metrics, index), index))
    ranking.entries += [
        Entry(name, 0.0, "it has metrics but no SLA") for name in measured if name not in latest
    ]
    ranking.entries.sort(key=lambda entry: math.inf if entry.reason else -entry.rank)

    _warn_of_slas(request, services, rules, ranking)
    if "factor" in rules.target.terms:
        ranking.warnings += unknown_names(targets, "target type", sla_factors, "SLA priority")
    if "factor" in rules.metric.terms:
        ranking.warnings += unknown_names(metrics, "metric", metric_factors, "metric normalization")
    return ranking


def _metrics_by_provider(request: Request, ranking: Ranking) -> dict[str, list[Metric]]:
    measured: dict[str, list[Metric]] = {}
    blank = []
    for provider, metrics in request.monitoring:
        valued = [metric for metric in metrics if metric[1] is not None]
        if len(valued) < len(metrics):
            blank.append(provider)
        measured.setdefault(provider, []).extend(valued)
    ranking.warnings.about(
        blank, "a metric with no metricValue was skipped for", "check the monitoring service"
    )
    return measured


def _warn_of_slas(request: Request, services: list[list[Service]], rules: Rules, ranking: Ranking) -> None:
    slas = request.slas
    if len(services) < len(slas):
        repeated = [name for name, count in Counter(sla.provider for sla in slas).items() if count > 1]
        ranking.warnings.about(
            repeated, "only the last of several SLAs counts for", "send one SLA for each provider"
        )
    if not rules.all_services:
        several = [sla.provider for sla in slas if len(sla.services) > 1]
        ranking.warnings.about(
            several, "services after the first were skipped for", "--all-services scores them all"
        )
    incomplete = [sla.provider for sla in slas if sla.incomplete]
    ranking.warnings.about(
        incomplete, "a service was dropped for", "a service needs type, service_id and targets"
    )
    note_unknown_restrictions(services, ranking.warnings)
