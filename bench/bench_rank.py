"""Ranking 1,000 providers, from the request's text to the response's, against only parsing the request."""

import json
import random
import time

from ballast.fleet.rank.factors import INFINITY, METRIC_DEFAULTS, SLA_DEFAULTS
from ballast.fleet.rank.ranking import rank
from ballast.fleet.rank.request import GUARANTEES, LIMITS, parse_request
from ballast.fleet.rank.rules import Rules
from bench import Result

PROVIDERS = 1000
ROUNDS = 40
TYPES = [name for name in SLA_DEFAULTS.values if name != INFINITY]
METRICS = [name.replace("_", " ") for name in METRIC_DEFAULTS.values]
STEPS = ("create", "run", "delete", "clear")
PROBES = [f"{step}_{part}" for step in STEPS for part in ("result", "responseTime", "status")]


def sla(name: str, targets: int, draw: random.Random) -> dict:
    listed = [
        {
            "type": kind,
            "unit": "none",
            "restrictions": {key: draw.randrange(500) for key in draw.sample(LIMITS + GUARANTEES, 3)},
        }
        for kind in draw.sample(TYPES, targets)
    ]
    dates = {"start_date": "11.01.2016+15:50:00", "end_date": "11.02.2016+15:50:00"}
    service = {"type": "compute", "service_id": f"service-{name}", "targets": listed}
    return {"id": f"sla-{name}", "customer": "lab", "provider": name, **dates, "services": [service]}


def metric(provider: str, name: str, full: bool, draw: random.Random) -> dict:
    bare = {"metricName": name, "metricValue": float(draw.randrange(5000))}
    rest = {
        "metricKey": f"Cloud_Providers.{provider}..{name}",
        "metricTime": "2016-01-11",
        "metricUnit": "ms",
    }
    return bare | rest | {"paasThresholds": [], "historyClocks": [], "historyValues": []} if full else bare


def probed(provider: str, draw: random.Random) -> dict:
    metrics = [metric(provider, name, True, draw) for name in PROBES]
    metrics = [each | {"metricValue": 1.0} if "result" in each["metricName"] else each for each in metrics]
    return {"service_id": f"service-{provider}", "type": "org.openstack.nova", "metrics": metrics}


def requests() -> dict[str, dict]:
    draw, names = random.Random(1), [f"provider-{number}" for number in range(PROVIDERS)]

    def monitoring(full: bool) -> list[dict]:
        return [{"provider": n, "metrics": [metric(n, name, full, draw) for name in METRICS]} for n in names]

    slas = [sla(name, 4, draw) for name in names]
    priority = [{"sla_id": f"sla-{name}", "weight": draw.random()} for name in names]
    preferences = [{"service_type": "compute", "priority": priority}]
    return {
        "services, 4 targets, 12 full metrics": {
            "sla": slas,
            "preferences": preferences,
            "monitoring": [
                {"provider": name, "services": [probed(name, random.Random(name))]} for name in names
            ],
        },
        "4 targets, 12 full metrics": {"sla": slas, "monitoring": monitoring(True)},
        "4 targets, 12 bare metrics": {"sla": slas, "monitoring": monitoring(False)},
        "1 target, no metrics": {"sla": [sla(name, 1, draw) for name in names]},
        "preferences": {"sla": slas, "preferences": preferences},
    }


def answer(text: str, rules: Rules) -> str:
    return json.dumps(rank(parse_request(text), SLA_DEFAULTS, METRIC_DEFAULTS, rules).response())


def seconds(work, *args) -> float:
    started = time.process_time()
    work(*args)
    return time.process_time() - started


def run():
    rules = Rules()
    for label, text in [(label, json.dumps(request)) for label, request in requests().items()]:
        rounds = [(seconds(json.loads, text), seconds(answer, text, rules)) for _ in range(ROUNDS)]
        parsing, ranking = map(min, zip(*rounds, strict=True))
        detail = f"{ranking * 1000:.1f} ms against {parsing * 1000:.1f} ms, for {len(text) / 1e6:.1f} MB"
        yield Result(f"{label}: rank / parse", ranking / parsing, at_most=5, detail=detail)
