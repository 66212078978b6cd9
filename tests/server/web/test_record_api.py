import time

import pytest

from tests.e2e.site import session
from tests.server.web.sites import BEARER, WebSite
from tests.support import wait_for

FE1 = "fe1.example.org"


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with WebSite(tmp_path_factory.mktemp("site")) as site:
        site.report_three()
        sessions = [session(1, 61001, cpu=50), session(2, 61002, cpu=200)]
        site.report(FE1, load_1=1, cpus=4, sessions=sessions, accounts=[(61001, "ana", 100)])
        site.api("pick", {"alias": "login", "user": "ana"})
        site.api("drain", {"host": "fe3", "reason": "new disk"}, BEARER)
        yield site


@pytest.mark.parametrize("route", ["who", "why", "events"])
def test_personal_data_needs_the_token_even_on_loopback(shared, route):
    assert [shared.api(route, None, headers).status for headers in ({}, BEARER)] == [401, 200]


def test_no_open_page_names_a_user(shared):
    for path in ("/metrics", "/ui/snapshot", "/api/v1/hosts", f"/api/v1/hosts/{FE1}", "/api/v1/history"):
        reply = shared.call(path)
        assert reply.status == 200 and b'"ana"' not in reply.body and b'"uid"' not in reply.body


def test_who_why_and_events(shared):
    def ask(question, key):
        return shared.api(question, None, BEARER).json[key]

    assert [row["user"] for row in ask("who?host=fe1", "users")] == ["61002", "ana"]
    assert ask("who?user=ana", "users") == ask("who?user=61001", "users") != []
    (pick,) = ask("why?user=ana", "picks")
    assert (pick["host"], pick["uid"], pick["hosts"][0]) == (FE1, 61001, {"host": FE1, "value": 1})
    assert ask("why?user=ana&at=2h", "picks") == []
    assert "new disk" in ask("events?host=fe3", "events")[0]["detail"]


def test_history(shared):
    wait_for(lambda: 0.5 in shared.api("history?host=fe2").json["load"])
    week = shared.api("history?alias=login&since=7d&step=1h").json
    assert len(week["load"]) in (168, 169) and week["since"] == pytest.approx(time.time() - 604800, abs=300)


def test_aliases_that_share_hosts_each_count_their_own_picks(site):
    assert site.reload(policy_other="1", data_alias_other="login", policy_empty="1")
    for alias in ("login", "other", "other", "empty"):
        site.ask(f"{alias} 1000")
    site.api("why", None, BEARER)  # which waits for the record
    for alias, picks in (("login", 1), ("other", 2), ("empty", 1)):
        assert sum(filter(None, site.api(f"history?alias={alias}").json["picks"])) == picks


@pytest.mark.parametrize(
    ("question", "status", "words"),
    [
        ("why?usr=ana", 400, 'did you mean "user"'),
        ("why?at=teatime", 400, '"at": expected a time'),
        ("who?limit=0", 400, "from 1 to 200"),
        ("who?host=fe9", 404, "has reported"),
        ("why?user=nobody-by-this-name", 404, "no user"),
        ("history?since=7d&step=1", 400, "2000 steps"),
        ("history?host=fe9", 404, "has reported"),
        ("history?alias=none", 404, "has no policy"),
    ],
)
def test_bad_questions_say_what_is_wrong(shared, question, status, words):
    reply = shared.api(question, None, BEARER)
    assert reply.status == status and words in reply.message + reply.json["error"]["hint"]


def test_with_the_record_off_only_who_answers(site):
    assert site.reload(record_db="off")
    statuses = [site.api(route, None, BEARER).status for route in ("who", "why", "events", "history")]
    assert statuses == [200, 503, 503, 503]
