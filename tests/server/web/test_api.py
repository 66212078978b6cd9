import contextlib
import sqlite3

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.e2e.site import session
from tests.server.web.sites import BEARER, WebSite
from tests.support import wait_for

FE1, FE2, FE3 = (f"fe{number}.example.org" for number in (1, 2, 3))


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with WebSite(tmp_path_factory.mktemp("site")) as site:
        yield site.report_three()


def test_a_pick_is_the_same_as_one_on_the_query_port(site):
    reply = site.api("pick", {"alias": "login", "uid": 1000})
    assert reply.json == {"alias": "login", "host": FE1, "outcome": "best", "notice": ""}
    site.report(FE1, load_1=9)
    assert (site.ask("login 1001"), site.ask("login-last 1000")) == (FE2, FE1)
    for query in ({"alias": "login-last"}, {"alias": "login", "last": True}):
        assert site.api("pick", query | {"uid": 1000}).json["outcome"] == "last"
    assert site.api("pick", {"alias": "login", "failed": [FE2]}).json["host"] == FE3
    wait_for(lambda: f'login/1000:-1 returns "{FE1}" to 127.0.0.1' in site.log())


def test_a_pick_sees_arguments_and_only_the_token_may_name_a_client(site):
    assert site.reload(policy_login="client_ip eq q(192.0.2.1) ? 9 - load_1 : abs(load_1 - arg0 - user_gid)")
    assert site.api("pick", {"alias": "login", "args": ["1"], "gid": 1}).json["host"] == FE2
    query = {"alias": "login", "client_ip": "192.0.2.1"}
    assert site.api("pick", query).status == 401
    assert site.api("pick", query, BEARER).json["host"] == FE3


def test_a_name_wins_over_a_uid_and_reaches_the_policy(site):
    assert site.reload(policy_login="user_name eq q(ana) ? 9 - load_1 : load_1")
    site.report(FE2, load_1=2, accounts=[(61001, "ana", 100)])
    for who in (
        {"user": "ana", "uid": 501},
        {"user": "61001"},
        {"user": 61001},
        {"uid": 61001},
        {"uid": "ana"},
    ):
        query = {"alias": "login", **who}
        assert site.api("pick", query).json["host"] == site.api("explain", query).json["winner"] == FE3
    assert site.api("pick", {"alias": "login", "user": "somebody-else"}).json["host"] == FE1
    assert (site.ask("login-last 61001"), site.ask("login-last 501")) == (FE3, FE1)
    assert (
        site.call("/ui/preview", {"alias": "login", "policy": "1", "user": "ana"}).json["hosts"][2]["before"][
            "rank"
        ]
        == 1
    )


def test_a_pick_expects_no_login_unless_the_caller_says_so(site):
    assert site.reload(policy_login="load_1 + 10 * user_host_misses", pending_grace=0)
    for said, next_host in (({}, FE1), ({"login": True}, FE2)):
        assert site.api("pick", {"alias": "login", "uid": 7, **said}).json["host"] == FE1
        site.report(FE1, load_1=1)
        assert site.api("explain", {"alias": "login", "uid": 7}).json["winner"] == next_host


def test_silence_is_told_from_a_refusal(site):
    site.api("drain", {"host": "fe1"}, BEARER)
    assert site.reload(host_timeout=0.001)
    reply = site.api("pick", {"alias": "login"})
    assert (reply.status, reply.json["outcome"]) == (503, "cannot_answer")
    assert FE1 in reply.json["avoid"] and FE2 not in reply.json["avoid"]
    assert site.metrics()["ballast_picks_total", "login", "", "cannot_answer"] == 1
    assert site.reload(host_timeout="1h", policy_login="-1")
    reply = site.api("pick", {"alias": "login"})
    assert (reply.status, reply.json["outcome"]) == (503, "no_host")


def test_a_degraded_host_shows_its_cause_and_comes_last(site):
    site.report(FE1, load_1=0, faults={'path /a"b': "it hangs"})
    host = site.api(f"hosts/{FE1}").json
    assert (host["state"], host["faults"]) == ("degraded", {'path /a"b': "it hangs"}) and "hangs" in host[
        "reason"
    ]
    metrics = site.metrics()
    assert (
        metrics["ballast_host_fault", 'path /a"b', FE1] == metrics["ballast_hosts", "login", "degraded"] == 1
    )
    assert site.api("pick", {"alias": "login"}).json["host"] == FE2
    assert site.api("pick", {"alias": "login", "failed": [FE2, FE3]}).json["outcome"] == "degraded"


def test_explain_changes_nothing(site):
    answer = site.api("explain", {"alias": "login", "uid": 7, "policy": "9 - load_1", "detail": 1}).json
    assert [(host["host"], host["value"]) for host in answer["hosts"]] == [(FE3, 6), (FE2, 7), (FE1, 8)]
    assert [host.get("terms") for host in answer["hosts"]] == [{"load_1": 3}, None, None]
    assert site.api("explain", {"alias": "login-last", "uid": 7}).json["winner"] == FE1
    assert [host["pending"] for host in site.api("hosts").json["hosts"]] == [0, 0, 0]
    fault = site.api("explain", {"alias": "login", "policy": "cpu + * 2"})
    assert (fault.status, fault.json["error"]["column"]) == (400, 7)


def test_a_drain_holds_through_a_restart_until_it_is_undone(site):
    assert site.api("drain", {"host": "fe1"}).status == 401
    assert site.ask("login 1") == FE1
    drained = site.api("drain", {"host": "fe1", "reason": "new\nkernel", "seconds": 3600}, BEARER).json
    assert (drained["host"], drained["reason"], drained["emptied"]) == (FE1, "new kernel", [])
    site.restart()
    site.report_three()
    host = site.api("hosts/fe1.example.org").json
    assert (host["state"], host["reason"], site.ask("login 1")) == ("drained", "new kernel", FE2)
    assert 3000 < host["drain_remaining"] <= 3600
    assert site.api("undrain", {"host": FE1}).status == 401
    assert site.api("undrain", {"host": FE1}, BEARER).json["was_drained"]
    assert site.ask("login 1") == FE1


def test_hosts_and_aliases(site):
    assert site.reload(policy_gpu="sessions", sticky_gpu="1m")
    site.report("gpu1", pools=["gpu"], sessions=[session(1, 1000)], load_1=0.5, rack="r7", out="no /home")
    assert [host["host"] for host in site.api("hosts").json["hosts"]] == [FE1, FE2, FE3, "gpu1"]
    (listed,) = site.api("hosts?alias=gpu").json["hosts"]
    assert (listed["state"], listed["reason"], listed["sessions"]) == ("out", "no /home", 1)
    alone = site.api("hosts/gpu1").json
    assert (alone["terms"]["rack"], len(alone["load_history"])) == ("r7", 60)
    assert 0.5 in alone["load_history"][-3:]
    assert site.api("aliases").json["aliases"]["gpu"] == {
        "policy": "sessions",
        "pools": ["gpu"],
        "sticky": 60,
    }


def test_readiness_follows_the_hosts_and_health_does_not(tmp_path):
    with WebSite(tmp_path, policy_gpu="cpu") as site:

        def statuses():
            return [site.call(path).status for path in ("/healthz", "/readyz", "/readyz?alias=gpu")]

        assert statuses() == [200, 503, 503]
        site.report(FE1)
        assert statuses() == [200, 200, 503]
        assert site.api("drain", {"host": FE1, "reason": "disk"}, BEARER).json["emptied"] == ["login"]
        assert statuses() == [200, 503, 503]
        refused = site.api("pick", {"alias": "login"})
        assert (refused.status, refused.message) == (503, f"no host for login: {FE1} is drained (disk)")


def test_a_failing_store_shows_and_stops_no_pick(site):
    with contextlib.closing(sqlite3.connect(site.database, timeout=30, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        refused = site.api("drain", {"host": FE1}, BEARER)
        assert refused.status == 503
        assert "in force, but is not saved" in refused.message
        assert site.api("pick", {"alias": "login"}).json["host"] == FE2
        assert site.call("/readyz").status == 200
        assert "locked" in site.api("status").json["store"]["fault"]
        assert site.metrics()["ballast_store_healthy",] == 0
        assert site.call("/ui/snapshot").json["server"]["faults"] == ["store"]


@pytest.mark.parametrize(
    ("name", "body", "status", "words"),
    [
        ("pick", {}, 400, '"alias" is missing'),
        ("pick", {"alias": "a\nb"}, 400, "letters, digits"),
        ("pick", {"alias": "logni"}, 404, 'did you mean "login"'),
        ("pick", {"alias": "login", "iud": 1}, 400, 'did you mean "uid"'),
        ("pick", {"alias": "login", "uid": "7"}, 400, 'from -1 to 4294967295, not "7"'),
        ("pick", {"alias": "login", "uid": True}, 400, "not true"),
        ("pick", {"alias": "login", "uid": 2**32}, 400, "whole number"),
        ("pick", {"alias": "login", "user": "a\nb"}, 400, "a user's name or uid"),
        ("pick", {"alias": "login", "args": "a b"}, 400, "a list"),
        ("pick", {"alias": "login", "args": ["x" * 20000]}, 400, "16,384 characters"),
        ("pick", {"alias": "login", "client_ip": "nowhere"}, 400, "an IP address"),
        ("pick", {"alias": "x" * 300_000}, 413, "limit"),
        ("explain", {"alias": "none"}, 404, "has no policy"),
        ("explain", {"alias": "login", "detail": 101}, 400, "0 to 100"),
        ("drain", {"host": "fe4.example.org"}, 404, "has reported"),
        ("drain", {"host": FE1, "seconds": 0}, 400, "above zero"),
        ("drain", {"host": FE1, "seconds": 10**400}, 400, "100 years"),
        ("drain", {"host": FE1, "reason": "x" * 301}, 400, "300 characters"),
        ("hosts?alias=none", None, 404, "has no policy"),
        ("hosts/none", None, 404, "has reported"),
        ("pick", None, 405, "method"),
    ],
)
def test_bad_requests_say_what_is_wrong(shared, name, body, status, words):
    reply = shared.api(name, body, BEARER)
    assert reply.status == status
    assert words in reply.message + reply.json["error"]["hint"]


TEXT = st.text(st.characters(), max_size=8) | st.sampled_from(
    ["login", FE3, "\ud800", "arg0 =~ qr(a)", "1e999"]
)
VALUES = (
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | TEXT
    | st.lists(TEXT | st.integers(), max_size=3)
)
FIELDS = {
    "/api/v1/pick": ["alias", "user", "uid", "gid", "args", "client_ip", "last", "failed", "login"],
    "/api/v1/explain": ["alias", "user", "uid", "args", "policy", "detail"],
    "/api/v1/drain": ["host", "reason", "seconds"],
    "/ui/preview": ["alias", "user", "uid", "args", "policy"],
    "/ui/history": ["hosts"],
}


@pytest.mark.parametrize("path", FIELDS)
@settings(max_examples=60)
@given(data=st.data())
def test_no_field_causes_an_internal_fault(shared, path, data):
    sound = {"alias": "login", "host": FE3, "policy": "arg0 eq host"}
    body = {name: value for name, value in sound.items() if name in FIELDS[path]}
    body |= data.draw(st.dictionaries(st.sampled_from(FIELDS[path]), VALUES, max_size=2))
    assert shared.call(path, body, BEARER).status in (200, 400, 404)
