"""Builds requests for the tests."""

import json

from ballast.fleet.rank.factors import METRIC_DEFAULTS, SLA_DEFAULTS, check_factors
from ballast.fleet.rank.ranking import rank
from ballast.fleet.rank.request import parse_request
from ballast.fleet.rank.rules import parse_rules


def target(kind="public_ip", **restrictions):
    return {"type": kind, "unit": "none", "restrictions": restrictions}


def service(*targets, kind="compute"):
    return {"type": kind, "service_id": "s", "targets": list(targets)}


def sla(provider, *targets, **more):
    return {
        "id": f"sla-{provider}",
        "customer": "lab",
        "provider": provider,
        "services": [service(*targets)],
    } | more


def metrics(provider, *pairs):
    return {
        "provider": provider,
        "metrics": [{"metricName": name, "metricValue": value} for name, value in pairs],
    }


def prefer(*pairs):
    return {
        "service_type": "compute",
        "priority": [{"sla_id": name, "weight": weight} for name, weight in pairs],
    }


def ranked(*slas, sla_factors=(), metric_factors=(), rules="", form="auto", **more):
    return rank(
        parse_request(json.dumps({"sla": slas, **more}), form=form),
        SLA_DEFAULTS.merged(check_factors(dict(sla_factors))),
        METRIC_DEFAULTS.merged(check_factors(dict(metric_factors))),
        parse_rules(rules, "rules"),
    )


def order(ranking):
    return [(entry.name, entry.reason or entry.rank) for entry in ranking.entries]


def warnings(ranking):
    return "\n".join(map(str, ranking.warnings))
