"""Requests and factor files that are wrong."""

import json

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rank.factors import METRIC_DEFAULTS, SLA_DEFAULTS, read_factors
from ballast.fleet.rank.ranking import rank
from ballast.fleet.rank.request import parse_request
from ballast.fleet.rank.rules import Rules
from tests.fleet.rank.builders import metrics, prefer, sla, target
from tests.support import ROOT, SAVED_FORMS

TARGET = "sla[0].services[0].targets[1]"


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("", "it is empty"),
        ('{"sla": [\n,]}', "request:2: column 1: not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ([], "expected an object, not a list"),
        ({}, "sla: is missing"),
        ({"sla": {}}, "sla: expected a list, not an object"),
        ({"sla": [sla("a"), 3]}, "sla[1]: expected an object, not 3"),
        ({"sla": [{"id": "x"}]}, "sla[0].provider: is missing"),
        ({"sla": [sla("a", target(), target(None))]}, f"{TARGET}.type: is missing"),
        (
            {"sla": [sla("a", target(), target(user_limit="x"))]},
            f"{TARGET}.restrictions.user_limit: expected",
        ),
        ({"sla": [sla("a", target(user_limit=True))]}, "expected a number, not true"),
        ({"sla": [sla("a", target(user_guaranteed=10**400))]}, "expected a finite number"),
        (
            {"sla": [], "monitoring": [metrics("a", ("m", float("nan")))]},
            "monitoring[0].metrics[0].metricValue",
        ),
        ({"sla": [], "preferences": [prefer(("a", "high"))]}, "preferences[0].priority[0].weight"),
        ({"sla": [], "preferences": [prefer((None, 1))]}, "priority[0].sla_id: is missing"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_request_names_the_field(body, words):
    with pytest.raises(BallastError) as caught:
        parse_request(body if isinstance(body, str) else json.dumps(body), "request")
    assert words in str(caught.value)


def corruptions(value, wrong):
    """Copies of `value`, each with one part replaced."""
    yield wrong
    if isinstance(value, dict):
        yield from (value | {key: part} for key in value for part in corruptions(value[key], wrong))
    elif isinstance(value, list):
        yield from ([part] for member in value for part in corruptions(member, wrong))


@pytest.mark.parametrize("wrong", [None, 7, "", "\ud800", [], [7], {"x": []}, True, float("nan"), 1e308])
@pytest.mark.parametrize("preferences", [[], [prefer(("sla-a", 1))]])
def test_any_request_is_answered_or_refused(wrong, preferences):
    sound = {"sla": [sla("a", target(user_limit=1))], "monitoring": [metrics("a", ("m", 1))]}
    rules, refused = Rules(), 0
    for request in corruptions(sound | {"preferences": preferences}, wrong):
        try:
            ranking = rank(parse_request(json.dumps(request)), SLA_DEFAULTS, METRIC_DEFAULTS, rules)
        except BallastError as error:
            refused += bool(str(error).encode())
        else:
            json.dumps(ranking.response(), allow_nan=False)
    assert refused


def factors_from(tmp_path, data):
    (tmp_path / "factors").write_bytes(data)
    return read_factors(str(tmp_path / "factors"), SLA_DEFAULTS)


@pytest.mark.parametrize("form", [form for form in SAVED_FORMS if "comment" not in form])
def test_a_factor_file_overrides_only_what_it_names(tmp_path, form):
    factors, warnings = factors_from(tmp_path, SAVED_FORMS[form]('{\n"Public IP": "0.5",\n"gpus": 3}\n'))
    assert (factors.values, warnings) == (SLA_DEFAULTS.values | {"public_ip": 0.5, "gpus": 3}, [])


def test_a_misspelt_factor_draws_a_warning(tmp_path):
    assert 'did you mean "num_cpus"' in str(*factors_from(tmp_path, b'{"num_cpu": 2}')[1])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b'{"public_ip": "0,5"}', 'public_ip: expected a number, not "0,5"'),
        (b'{"public_ip": NaN}', "finite"),
        (b'{"public_ip": 1, "publicIp": 2}', "the same factor"),
        (b'{"": 1}', "cannot name a factor"),
        (b'{"ballast_format": 2}', "a later release"),
        (b'{"OCCI_CreateVM_Result": 1}', "swap the two"),
        (json.dumps(dict.fromkeys(range(1001), 1)).encode(), "more than 1000"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_factor_files(tmp_path, data, words):
    with pytest.raises(BallastError, match=words):
        factors_from(tmp_path, data)


def test_the_example_files_hold_the_defaults():
    for name, defaults in (("sla_priorities", SLA_DEFAULTS), ("paasmetric_normalization", METRIC_DEFAULTS)):
        assert json.loads((ROOT / f"conf/rank/{name}.json").read_text()) == defaults.values
