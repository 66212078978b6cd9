"""The form of the ranker 0.7, which the Orchestrator has used since 2.2."""

import json
import math

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rank import report
from ballast.fleet.rank.rules import parse_rules
from tests.fleet.rank.builders import metrics, ranked, service, sla, target, warnings

NOVA, MESOS = "org.openstack.nova", "eu.indigo-datacloud.mesos"
TEN = target(total_limit=10)


def offer(name, *targets):
    return service(*targets) | {"service_id": name}


def probed(name, kind=NOVA, parent=None, **values):
    listed = metrics("", *((key.replace("master_", "master."), value) for key, value in values.items()))
    return {"service_id": name, "service_parent_id": parent, "type": kind, "metrics": listed["metrics"]}


def want(name, weight, sla_id="sla-a"):
    return {"sla_id": sla_id, "service_id": name, "weight": weight}


def ranking_of(offers, watched=(), wanted=(), more_slas=(), **options):
    return ranked(
        sla("a", services=offers),
        *more_slas,
        monitoring=[{"provider": "a", "services": watched}],
        preferences=[{"service_type": "compute", "priority": wanted}],
        **options,
    )


def as_the_orchestrator_reads(ranking):
    """Its classes refuse a null provider or id, and hold the rank as an int and the score as a float."""
    reply = json.loads(json.dumps(ranking.response(), allow_nan=False))
    for entry in reply:
        fields = ("provider", "service_id", "rank", "ranked", "total_score")
        assert [type(entry[key]) for key in fields] == [str, str, int, bool, float]
        assert (entry["rank"] == -1) == (not entry["ranked"]) == ("error_reason" in entry)
    kept = sorted((entry for entry in reply if entry["ranked"]), key=lambda entry: entry["rank"])
    assert [entry["rank"] for entry in kept] == list(range(1, len(kept) + 1))
    return [(entry["service_id"], entry["total_score"]) for entry in kept]


def reasons(ranking):
    as_the_orchestrator_reads(ranking)
    return {entry["service_id"]: entry["error_reason"] for entry in ranking.response() if not entry["ranked"]}


def test_weight_decides_then_score_then_the_order_of_the_request():
    offers = [
        offer(name, target(total_limit=size)) for name, size in zip("vwxyz", (99, 1, 5, 5, 7), strict=True)
    ]
    ranking = ranking_of(offers, wanted=[want("y", 0.5), want("x", 0.5), want("z", 0.5), want("w", 0.6)])
    assert as_the_orchestrator_reads(ranking) == [("w", 1), ("z", 7), ("y", 5), ("x", 5), ("v", 99)]
    assert ranking.response()[-1]["sla_weight"] is None
    assert ranking.response()[0] == {
        "provider": "a",
        "service_id": "w",
        "sla_weight": 0.6,
        "total_score": 1,
        "rank": 1,
        "ranked": True,
    }
    assert not ranking.warnings


def test_a_missing_limit_is_0_and_a_type_with_no_factor_has_1():
    targets = target("computing_time", total_guaranteed=100), target("cores", user_limit=8), target()
    assert as_the_orchestrator_reads(ranking_of([offer("s", *targets)])) == [("s", 9.66)]
    assert as_the_orchestrator_reads(ranking_of([offer("s", *targets)], sla_factors={"cores": 2})) == [
        ("s", 17.66)
    ]


STEPS = {"create_result": 1, "create_responseTime": 4, "run_result": 1, "run_responseTime": 50}
STEPS |= {"delete_result": 1, "delete_responseTime": 20}
FREE = {"master_cpu_total": 16, "master_cpu_used": 4, "master_mem_total": 4096, "master_mem_used": 1024}


@pytest.mark.parametrize(
    ("kind", "values", "score", "warning"),
    [
        (NOVA, STEPS, 27.5, ""),
        ("eu.indigo-datacloud.marathon", STEPS, 27.5, ""),
        ("eu.indigo-datacloud.chronos", STEPS, 27.5, ""),
        (NOVA, STEPS | {"create_result": 0}, 2.5, ""),
        (NOVA, STEPS | {"create_result": 200}, 2.5, ""),
        (NOVA, {"Create Result": "1", "create_response_time": "4"}, 25, ""),
        (NOVA, STEPS | {"create_responseTime": 0}, 2.5, "partner: create_responseTime of s"),
        (NOVA, STEPS | {"create_responseTime": -1}, 2.5, "partner: create_responseTime of s"),
        (NOVA, {"run_responseTime": 5}, 0, "partner: run_responseTime of s"),
        *(
            (NOVA, STEPS | {"create_responseTime": no}, 2.5, "no metricValue")
            for no in (None, "NaN", math.inf)
        ),
        (NOVA, STEPS | {"create_status": 200}, 27.5, "no built-in score: create_status"),
        (NOVA, STEPS | {"createResponseTime": 10}, 12.5, "last value counts for: s"),
        ("IaaS", STEPS, 0, 'for the type: "IaaS"'),
        (None, STEPS, 0, 'for the type: ""'),
        (MESOS, FREE, 15, ""),
        (MESOS, FREE | {"master_gpus_total": 2, "master_gpus_used": 1}, 16, ""),
        (MESOS, FREE | {"master_gpu_total": 2}, 15, "partner: master.gpu_total of s"),
    ],
)
def test_metrics(kind, values, score, warning):
    ranking = ranking_of([offer("s", TEN)], [probed("s", kind, **values)])
    assert as_the_orchestrator_reads(ranking) == [("s", 10 + score)]
    assert warning in warnings(ranking) if warning else not ranking.warnings


def test_a_service_receives_its_parents_own_score():
    watched = [probed("child", parent="s"), probed("s", parent="mesos"), probed("mesos", MESOS, **FREE)]
    ranking = ranking_of([offer("s", TEN), offer("child")], watched)
    assert as_the_orchestrator_reads(ranking) == [("s", 25), ("child", 10)]
    assert ["  parent mesos", "", "", "15", "", ""] in report.as_table(ranking, 1)[1]


def test_odd_parents():
    watched = [probed(name, parent=parent) for name, parent in ("ss", "tz", "uv", "vu")]
    ranking = ranking_of([offer(name, TEN) for name in "stuv"], watched)
    assert as_the_orchestrator_reads(ranking) == [("u", 20), ("v", 20), ("s", 10), ("t", 10)]
    assert "a parent adds nothing to: s, t" in warnings(ranking)


def test_every_service_that_is_named_is_in_the_reply():
    offers = [offer("zero", target()), {"service_id": "bare"}, offer("huge", TEN), {"targets": [TEN]}]
    offers.append({"service_id": "typeless", "targets": [TEN]})
    watched = [probed("watched", **STEPS), probed("huge", create_result=1, create_responseTime=1e-320)]
    ranking = ranking_of(offers, watched, [want("wanted", 1), want("zero", 1), want("typeless", 1, "lost")])
    assert as_the_orchestrator_reads(ranking) == [("typeless", 10)]
    assert reasons(ranking) == {
        "zero": "its total score is 0",
        "wanted": "no SLA lists it",
        "bare": "its SLA has no list of targets",
        "huge": "its score is too large to hold",
        "watched": "no SLA lists it",
    }
    assert 'sla_id "lost" with service_id "typeless"' in warnings(ranking)
    assert "a service was dropped for: a" in warnings(ranking)


def test_the_heaviest_preference_chooses_the_sla():
    other = sla("b", services=[offer("s", target(total_limit=3))])
    ranking = ranking_of([offer("s", TEN)], wanted=[want("s", 2, "sla-b"), want("s", 1)], more_slas=[other])
    assert (as_the_orchestrator_reads(ranking), ranking.response()[0]["provider"]) == ([("s", 3)], "b")
    assert "heaviest of several preferences counts for: s" in warnings(ranking)
    assert "only one set of targets counts for: s" in warnings(ranking)


@pytest.mark.parametrize(
    ("wanted", "weights"),
    [(want(None, 1), [1, 1]), (want("t", 1, None), [1, None]), (want("t", None), [None, 0])],
)
def test_a_preference_may_leave_things_out(wanted, weights):
    reply = ranking_of([offer("s", TEN), offer("t", target(total_limit=1))], wanted=[wanted]).response()
    assert [entry["sla_weight"] for entry in reply] == weights


def test_orchestrator_4_repeats_an_sla_for_each_project_with_the_services_so_far():
    first, second = offer("s", target("cores", total_limit=8)), offer("t", target("ram", total_limit=64))
    later = sla("b", id="sla-a", services=[first, second])
    reply = ranking_of([first], wanted=[want("s", 1), want("t", 1)], more_slas=[later]).response()
    assert [(entry["service_id"], entry["provider"]) for entry in reply] == [("t", "b"), ("s", "a")]


def test_more_that_is_reported():
    offers = [offer("s", target(total_limt=1))]
    others = [sla("b", services=[offer("t", TEN)]), sla("c", services=[])]
    watched = [probed("s", create_result=1), probed("s", None, create_responseTime=4), probed("t")]
    ranking = ranking_of(offers, watched, [{}], others, rules="metric 1", metric_factors={"x": 1})
    assert as_the_orchestrator_reads(ranking) == [("s", 25), ("t", 10)]
    for words in (
        "unknown restriction has no effect: total_limt",
        "different providers for: t",
        "no service to rank, for: c",
        "last value counts for: s",
        "a preference matches no service",
        "not used for services: x, the metric rule",
    ):
        assert words in warnings(ranking)


def test_rules():
    offers, watched = [offer("s", TEN), offer("t", TEN)], [probed("s", **STEPS), probed("t", "IaaS", up=3)]
    rules = "target user_unlimited * infinity_value\n"
    rules += "service_metric service_type eq q(IaaS) && provider eq q(a) && name eq q(up) ? value : -score"
    assert as_the_orchestrator_reads(ranking_of(offers, watched, rules=rules)) == [("t", 1003), ("s", 972.5)]
    failing = ranking_of(offers, watched, rules="service_metric 1 / (value - 3)")
    assert reasons(failing) == {"t": 'the metric rule fails on "up": division by zero'}
    with pytest.raises(BallastError, match=r"Drools.*service_metric"):
        parse_rules('rule "ours"\nwhen $rs : RankedService()\nthen\nend', "rules.drl")


@pytest.mark.parametrize(
    ("watched", "words"),
    [
        ({}, "monitoring[0].services: expected a list"),
        ([{"type": NOVA}], "monitoring[0].services[0].service_id: is missing"),
        ([probed("s", up="yes")], "monitoring[0].services[0].metrics[0].metricValue: expected a number"),
        ([probed("s", parent=[])], "monitoring[0].services[0].service_parent_id: expected text"),
    ],
)
def test_a_fault_names_its_field(watched, words):
    with pytest.raises(BallastError) as caught:
        ranking_of([], watched)
    assert caught.value.message.startswith(words)
