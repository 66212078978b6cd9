import json
from fractions import Fraction

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ballast.fleet.rank.factors import INFINITY, METRIC_DEFAULTS, SLA_DEFAULTS
from ballast.fleet.rank.request import GUARANTEES, LIMITS
from tests.fleet.rank.builders import metrics, order, prefer, ranked, service, sla, target, warnings
from tests.support import reference

UP, SLOW = "OCCI Create VM availability", "OCCI_CreateVM_Response_Time"


def test_reference_vectors():
    vectors = json.loads(reference("rank/vectors.json").read_text())
    assert vectors
    for vector in vectors:
        factors = vector.get("sla_priority", {}), vector.get("metric_normalization", {})
        request = vector["request"]
        ranking = ranked(*request.pop("sla"), sla_factors=factors[0], metric_factors=factors[1], **request)
        assert order(ranking) == [(entry["name"], entry["rank"]) for entry in vector["expect"]], vector[
            "name"
        ]


def test_the_specifications_example():
    slas = (
        sla("bari", target("computing_time", total_guaranteed=200)),
        sla("upv", target(total_guaranteed=10)),
    )
    assert ranked(*slas, monitoring=[metrics("bari", (UP, 1.0))]).response() == [
        {"name": "upv", "rank": 3010.0, "ranked": True, "errorReason": ""},
        {"name": "bari", "rank": 54.12, "ranked": True, "errorReason": ""},
    ]


figures = st.integers(0, 10**6)
targets = st.builds(
    lambda kind, stated: target(kind, **stated),
    st.sampled_from([name for name in SLA_DEFAULTS.values if name != INFINITY]),
    st.dictionaries(st.sampled_from(LIMITS + GUARANTEES), figures),
)
readings = st.tuples(st.sampled_from(list(METRIC_DEFAULTS.values)), figures)


@given(st.lists(st.tuples(st.lists(targets, max_size=3), st.lists(readings, max_size=3)), max_size=4))
def test_the_default_rules_agree_with_exact_arithmetic(providers):
    expected = {}
    for index, (promised, measured) in enumerate(providers):
        total = Fraction(0)
        for entry in promised:
            stated = dict.fromkeys(LIMITS, 1000) | entry["restrictions"]
            total += sum(stated.values()) * Fraction(str(SLA_DEFAULTS.values[entry["type"]]))
        for name, value in measured:
            total += Fraction(-value, 1000) if name.endswith("Time") else value
        expected[str(index)] = float(total)
    ranking = ranked(
        *(sla(str(index), *own[0]) for index, own in enumerate(providers)),
        monitoring=[metrics(str(index), *own[1]) for index, own in enumerate(providers)],
    )
    assert dict(order(ranking)) == pytest.approx(expected, abs=1e-6)
    assert [rank for _, rank in order(ranking)] == sorted(dict(order(ranking)).values(), reverse=True)


@pytest.mark.parametrize(
    ("restrictions", "rank"),
    [
        (None, 3000),
        ({"total_limit": 0}, 2000),
        ({"total_limit": 5000}, 7000),
        ({"total_limit": None, "user_limit": "Infinity", "instance_limit": float("inf")}, 3000),
        ({"user_guaranteed": "0.5"}, 3000.5),
    ],
)
def test_restrictions(restrictions, rank):
    assert order(ranked(sla("a", {"type": "num_cpus", "restrictions": restrictions}))) == [("a", rank)]


def test_ties_keep_request_order_despite_binary_noise():
    blocks = [metrics("a", (UP, 0.3)), metrics("b", (UP, 0.1)), metrics("b", (UP, 0.2))]
    assert order(ranked(sla("a"), sla("b"), monitoring=blocks)) == [("a", 0.3), ("b", 0.3)]


def test_metric_names_ignore_case_and_separators_and_new_ones_are_honoured():
    readings = ("occi createvm response time", 500), ("Ping_Response_time", 2), ("GPUs", 3), (UP, 1)
    factors = {"ping response time": 10, "gpus": "2", "occiCreatevmAvailability": 0.5}
    ranking = ranked(sla("a"), monitoring=[metrics("a", *readings)], metric_factors=factors)
    assert (order(ranking), ranking.warnings) == ([("a", -0.5 - 20 + 6 + 0.5)], [])


def test_unknown_names_score_nothing_and_draw_warnings():
    promised = target("num_cpu"), target(INFINITY), target("gpu", total_guarantee="x")
    ranking = ranked(sla("a", *promised), monitoring=[metrics("a", ("Uptime", 9), (UP, None))])
    assert order(ranking) == [("a", 0)]
    for words in ('did you mean "num_cpus"', '"Uptime" has no factor', "total_guarantee", "no metricValue"):
        assert words in warnings(ranking)
    assert order(ranked(sla("a", *promised), sla_factors={"gpu": 2})) == [("a", 6000)]
    assert len(ranked(sla("a", *(target(f"t{number}") for number in range(99)))).warnings) == 6


def test_providers_that_lack_something():
    blocks = [metrics("ghost", (UP, 1)), metrics("slow", (SLOW, 1000))]
    ranking = ranked(sla("slow"), {"provider": "bare"}, monitoring=blocks)
    assert order(ranking) == [("bare", 0), ("slow", -1), ("ghost", "it has metrics but no SLA")]
    assert ranking.response()[2]["ranked"] is False
    assert ranked().response() == []


def test_services():
    both = sla("a", services=[{"targets": [target()]}, service(target(user_limit=1)), service(target())])
    assert order(ranked(both)) == [("a", 2001)]
    assert "were skipped for: a" in warnings(ranked(both)) and "dropped for: a" in warnings(ranked(both))
    assert order(ranked(both, rules="services all")) == [("a", 5001)]


def test_the_last_sla_of_a_provider_counts():
    ranking = ranked(sla("a", target()), sla("a"))
    assert (order(ranking), "only the last" in warnings(ranking)) == ([("a", 0)], True)


def test_a_score_that_overflows_is_unranked():
    huge = target(total_limit=1.7e308, user_limit=1.7e308)
    assert order(ranked(sla("a", huge), sla("b"))) == [("b", 0), ("a", "its score is too large to hold")]


def test_preferences_outrank_scores_and_keep_their_order_on_ties():
    slas = sla("a", target()), sla("b"), sla("c"), sla("unmentioned", target())
    lists = [prefer(("sla-b", 0.5), ("sla-a", None)), prefer(("sla-c", 0.5))]
    assert order(ranked(*slas, preferences=lists)) == [("b", 3), ("c", 2), ("a", 1)]


@pytest.mark.parametrize("preferences", [None, [], [prefer()], [{}]])
def test_empty_preferences_are_none(preferences):
    assert order(ranked(sla("a", target()), preferences=preferences)) == [("a", 3000)]


def test_repeated_and_unknown_preferences():
    lists = [prefer(("lost", 1), ("sla-a", 0.9), ("sla-a", 0.8), ("sla-b", 0.1))]
    ranking = ranked(sla("a"), sla("b"), preferences=lists)
    assert order(ranking) == [("a", 3), ("b", 1), ("lost", 'no SLA has the id "lost"')]
    assert "names no known SLA: lost" in warnings(ranking)
