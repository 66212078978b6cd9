"""Which form a request is answered in, and that what has no effect is always reported."""

import json

import pytest

from ballast.fleet.rank.request import parse_request
from tests.fleet.rank import older_requests
from tests.fleet.rank.builders import metrics, prefer, ranked, service, sla, target, warnings

FLAT = metrics("a", ("OCCI CreateVM Result", 1))
NESTED = {"provider": "a", "services": [{"service_id": "s", "type": "org.openstack.nova", "metrics": []}]}


def test_older_requests_get_the_answers_of_release_3_0_0():
    assert older_requests.digest() == "5b31f20410c2a96027793acfe92e478d59249655a12a8c2530a78f64548864b0"


@pytest.mark.parametrize(
    ("monitoring", "form", "key", "warning"),
    [
        (None, "auto", "name", ""),
        ([FLAT], "auto", "name", ""),
        ([{"provider": "a", "metrics": []}], "auto", "name", ""),
        ([FLAT | {"services": []}], "auto", "name", ""),
        ([FLAT | {"services": ["nova"]}], "auto", "name", "by service has no effect"),
        ([], "auto", "name", "needs --form services"),
        ([{"provider": "a"}], "auto", "name", "needs --form services"),
        ([NESTED], "auto", "service_id", ""),
        ([{"provider": "a", "services": []}], "auto", "service_id", ""),
        ([NESTED | {"metrics": []}], "auto", "service_id", ""),
        ([FLAT, NESTED], "auto", "service_id", "metrics outside a service"),
        ([], "providers", "name", ""),
        ([NESTED], "providers", "name", "by service has no effect"),
        (None, "services", "service_id", ""),
        ([FLAT], "services", "service_id", "metrics outside a service"),
    ],
)
def test_the_form(monitoring, form, key, warning):
    ranking = ranked(sla("a", target(total_limit=1)), monitoring=monitoring, form=form)
    assert key in ranking.response()[0]
    assert warning in warnings(ranking) if warning else not ranking.warnings


@pytest.mark.parametrize("form", ["providers", "services"])
def test_unknown_fields_are_named_at_every_level(form):
    odd = sla("a", services=[service(target() | {"restriction": {}}) | {"metrics": []}])
    said = warnings(ranked(odd, monitorng=[], preferences=[{"priorities": []}], form=form))
    for path in (
        "monitorng",
        "sla.services.metrics",
        "sla.services.targets.restriction",
        "preferences.priorities",
    ):
        assert f"an unknown field has no effect: {path} " in said
    assert 'did you mean "monitoring"' in said


@pytest.mark.parametrize("colon", [":", ": ", " : "])
def test_a_field_given_twice_is_named(colon):
    text = json.dumps({"sla": [sla("a", target(total_limit=1, user_limit=2))]}, separators=(",", colon))
    assert parse_request(text).notes == []
    [note] = parse_request(text.replace("user_limit", "total_limit")).notes
    assert note.message == "a field is given twice, and the last counts: total_limit"


def test_what_preferences_push_aside_is_noted():
    said = warnings(ranked(sla("a"), sla("b"), preferences=[prefer(("sla-a", 1))], monitoring=[FLAT]))
    assert "no preference names is left out: b" in said
    assert "metrics have no effect for: a" in said
