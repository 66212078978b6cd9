"""Puts services in order as the INDIGO ranker 0.7 does: by a preference's weight, and then by score."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field

from ballast.common.errors import did_you_mean
from ballast.fleet.rank import probes, scoring
from ballast.fleet.rank.factors import METRIC_DEFAULTS, Factors
from ballast.fleet.rank.notes import Notes
from ballast.fleet.rank.request import Monitored, Offer, ServiceRequest, Sla
from ballast.fleet.rank.rules import DEFAULT_METRIC, DEFAULT_SERVICE_METRIC, Rules

UNRANKED = -1
_NO_SLA = Sla("", "", "", [], 0)
_RULE_HINT = "a service_metric rule can score any metric"


@dataclass(slots=True)
class Candidate:
    """All that a request says of one service, and what comes of it."""

    id: str
    row: int  # in the sheets
    offer: Offer | None = None
    weight: float | None = None
    monitored: Monitored | None = None
    values: dict[str, float] = field(default_factory=dict)
    inherited: tuple[str, float] | None = None  # its parent's id and score
    total: float = 0.0
    rank: int = UNRANKED
    reason: str = ""  # why it could not be ranked

    @property
    def provider(self) -> str:
        """Never None: a null here makes the Orchestrator refuse the whole reply."""
        return self.offer.sla.provider if self.offer else self.monitored.provider if self.monitored else ""


@dataclass
class ServiceRanking:
    """`entries` are best first, with the unranked last."""

    entries: list[Candidate]
    warnings: Notes
    sheets: tuple[scoring.Sheet, scoring.Sheet]  # targets and metrics

    def response(self) -> list[dict[str, object]]:
        return [
            {
                "provider": entry.provider,
                "service_id": entry.id,
                "sla_weight": entry.weight,
                "total_score": entry.total,
                "rank": entry.rank,
                "ranked": not entry.reason,
                **({"error_reason": entry.reason} if entry.reason else {}),
            }
            for entry in self.entries
        ]


class _Candidates(dict[str, Candidate]):
    """By service id, in the order in which the request first names them."""

    def enter(self, service_id: str) -> Candidate:
        if service_id not in self:
            self[service_id] = Candidate(service_id, len(self))
        return self[service_id]


def rank_services(
    request: ServiceRequest, sla_factors: Factors, metric_factors: Factors, rules: Rules
) -> ServiceRanking:
    notes, candidates = Notes(request.notes), _Candidates()
    _take_preferences(request, candidates, notes)
    _take_offers(request.offers, candidates, notes)
    _take_monitoring(request.monitoring, candidates, notes)
    entries = list(candidates.values())
    sheets = _score_targets(entries, sla_factors, rules, notes), _score_metrics(entries, rules, notes)
    _add_up(candidates, *sheets, notes)
    entries.sort(key=lambda entry: (1, 0, 0) if entry.reason else (0, -(entry.weight or 0), -entry.total))
    for position, entry in enumerate(entries, 1):
        entry.rank = UNRANKED if entry.reason else position

    idle = [
        name for name, value in metric_factors.values.items() if METRIC_DEFAULTS.values.get(name) != value
    ]
    idle += ["the metric rule"] * (rules.metric.text != DEFAULT_METRIC)
    if rules.service_metric.text == DEFAULT_SERVICE_METRIC:
        notes.about(idle, "what you set for providers' metrics is not used for services", _RULE_HINT)
    return ServiceRanking(entries, notes, sheets)


def _take_preferences(request: ServiceRequest, candidates: _Candidates, notes: Notes) -> None:
    """A preference names an SLA and one of its services. With only one id, it means all that match."""
    # The Orchestrator 4 repeats an SLA's id for each project, and a service's first SLA has its provider.
    matches: dict[tuple[str, str], dict[str, Offer]] = {}
    for offer in request.offers:
        if name := offer.service_id:
            for key in ((offer.sla.id, name), (offer.sla.id, ""), ("", name)):
                matches.setdefault(key, {}).setdefault(name, offer)
    matches.pop(("", ""), None)
    weights: dict[tuple[str, str], float] = {}
    repeated, unknown = [], []
    for sla_id, service_id, weight in request.preferences:
        if (key := (sla_id, service_id)) in weights:
            repeated.append(service_id or sla_id)
        weights[key] = max(weight, weights.get(key, weight))
    for (sla_id, service_id), weight in weights.items():
        if not (offers := matches.get((sla_id, service_id), {})):
            unknown.append((sla_id, service_id))
        for name, offer in offers.items():
            candidate = candidates.enter(name)
            if candidate.weight is not None:
                repeated.append(name)
            if candidate.weight is None or weight > candidate.weight:
                candidate.offer, candidate.weight = offer, weight
    for _, service_id in unknown:
        if service_id:
            candidates.enter(service_id)  # so that the reply says why it is not ranked
    notes.about(
        (f'sla_id "{sla_id[:40]}" with service_id "{name[:40]}"' for sla_id, name in unknown),
        "a preference matches no service of an SLA, and has no effect",
        "sla_id must be an SLA's id, and service_id one of that SLA's services",
    )
    notes.about(repeated, "only the heaviest of several preferences counts for", "send one for each service")


def _take_offers(offers: list[Offer], candidates: _Candidates, notes: Notes) -> None:
    for offer in offers:
        if offer.service_id and (candidate := candidates.enter(offer.service_id)).offer is None:
            candidate.offer = offer
    nameless = (offer.sla.provider for offer in offers if not offer.service_id)
    notes.about(nameless, "a service was dropped for", "a service needs a service_id")
    counts = Counter(offer.service_id for offer in offers if offer.service_id)
    notes.about(
        (name for name, count in counts.items() if count > 1),
        "a service is in the SLAs more than once, and only one set of targets counts for",
        "that of the preferred SLA counts, or else the first",
    )


def _take_monitoring(monitoring: list[Monitored], candidates: _Candidates, notes: Notes) -> None:
    blank, repeated, foreign = [], [], []
    for monitored in monitoring:
        candidate = candidates.enter(monitored.service_id)
        if earlier := candidate.monitored:
            repeated.append(candidate.id)
            parent, kind = monitored.parent_id or earlier.parent_id, monitored.type or earlier.type
            monitored = Monitored(candidate.id, parent, kind, monitored.provider, monitored.metrics)
        candidate.monitored = monitored
        if monitored.provider != candidate.provider:
            foreign.append(candidate.id)
        for given, value in monitored.metrics:
            if value is None:
                blank.append(candidate.id)
                continue
            if (name := probes.spelling(given)) in candidate.values:
                repeated.append(candidate.id)
            candidate.values[name] = value
    hint = "check the monitoring service"
    notes.about(blank, "a metric with no metricValue was skipped for", hint)
    notes.about(repeated, "monitoring is repeated, and each metric's last value counts for", hint)
    notes.about(foreign, "the monitoring and the SLA name different providers for", "the reply has the SLA's")


def _score_targets(entries: list[Candidate], factors: Factors, rules: Rules, notes: Notes) -> scoring.Sheet:
    slas = [entry.offer.sla if entry.offer else _NO_SLA for entry in entries]
    services = [[entry.offer.service] if entry.offer and entry.offer.service else [] for entry in entries]
    scoring.note_unknown_restrictions(services, notes)
    return scoring.score_targets(slas, services, rules.target, factors, by_service=True)


def _score_metrics(entries: list[Candidate], rules: Rules, notes: Notes) -> scoring.Sheet:
    services = [entry.monitored or Monitored(entry.id, "", "", entry.provider, []) for entry in entries]
    built_in, unpaired, unused, types = [], [], [], []
    for entry, service in zip(entries, services, strict=True):
        scores, lone = probes.scores(service.type, entry.values)
        built_in.append(scores)
        unpaired += [f"{name} of {entry.id}" for name in lone]
        if service.type in probes.TYPES:
            unused += [name for name in entry.values if name not in scores and name not in lone]
        elif entry.values:
            types.append(service.type)
    if "score" in rules.service_metric.terms:
        hint = "a result needs a responseTime above 0, a responseTime its result, and a total its used"
        notes.about(unpaired, "a metric scores 0 without a usable partner", hint)
        notes.about(unused, "a metric has no built-in score", _RULE_HINT, "note")
        hint = did_you_mean(types[0][:100], probes.TYPES, _RULE_HINT) if types else ""
        notes.about((f'"{name}"' for name in types), "metrics have no built-in score for the type", hint)
    values = [entry.values for entry in entries]
    return scoring.score_service_metrics(services, values, built_in, rules.service_metric)


def _add_up(candidates: _Candidates, targets: scoring.Sheet, metrics: scoring.Sheet, notes: Notes) -> None:
    own = [promised + observed for promised, observed in zip(targets.totals(), metrics.totals(), strict=True)]
    orphans = []
    for entry in candidates.values():
        total = own[entry.row]
        if parent_id := entry.monitored.parent_id if entry.monitored else "":
            parent = candidates.get(parent_id)
            if parent is None or parent is entry or not math.isfinite(own[parent.row]):
                orphans.append(entry.id)
            else:  # the parent's own score only, as in the original, so that no circle can form
                entry.inherited = parent_id, own[parent.row]
                total += own[parent.row]
        if not math.isfinite(total := scoring.rounded(total)):
            entry.reason = scoring.failure(targets, metrics, entry.row)
            continue
        entry.total = total
        if entry.offer is None:
            entry.reason = "no SLA lists it"
        elif entry.offer.service is None:
            entry.reason = "its SLA has no list of targets"
        elif total == 0:
            entry.reason = "its total score is 0"
    hint = "service_parent_id must name another service of the request, which has a score"
    notes.about(orphans, "a parent adds nothing to", hint)
