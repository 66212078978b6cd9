import json

import pytest

from ballast.common.errors import BallastError
from ballast.server import commands
from ballast.server.pacing import encode_json_now
from tests.balancer.pool import Pool
from tests.e2e.site import session


def run(pool, command, **arguments):
    return json.loads(encode_json_now(commands.COMMANDS[command].run(pool.balancer, pool.now, **arguments)))


def test_explain_gives_values_terms_branches_and_the_winner():
    pool = Pool("rack eq q(r7) ? 10 / cpu + sum(session_i_cpu) : load_1 - arg0")
    pool.report("n1", rack="r7", cpu=2, sessions=[session(1, 7, cpu=3)])
    pool.report("n2", rack="r7", cpu=0)
    pool.report("n3", load_1=0.5)
    pool.report("n4", load_1=2, out="nologin")
    explanation = run(pool, "explain", alias="login")
    assert explanation["winner"] == pool.pick() == "n1"
    assert [(host["host"], host["value"], host["error"], host["state"]) for host in explanation["hosts"]] == [
        ("n1", 8, None, "up"),
        ("n2", None, "division by zero", "up"),
        ("n3", -0.5, None, "up"),
        ("n4", 1, None, "out"),
    ]
    first, _, third, _ = explanation["hosts"]
    assert first["terms"] == {"rack": "r7", "cpu": 2, "sum(session_i_cpu)": 3}
    assert first["branches"] == [{"test": "rack eq q(r7)", "taken": True}]
    assert (third["terms"], third["missing"]) == ({"rack": 1, "load_1": 0.5, "arg0": 1}, ["rack", "arg0"])


def test_explain_changes_nothing_and_foretells_round_robin():
    pool = Pool("round_robin + pending * 0")
    for host in ("n1", "n2", "n3"):
        pool.report(host)
    for _ in range(3):
        pool.pick(1)
    for _ in range(4):
        [foretold] = {run(pool, "explain", alias="login", uid=7)["winner"] for _ in range(3)}
        assert pool.pick(1) == foretold
    assert pool.balancer.last_hosts.get("login", 7) is None
    assert sum(pool.term(host, "pending") for host in ("n1", "n2", "n3")) == 7


def test_a_trial_policy_reads_terms_that_no_live_policy_uses():
    pool = Pool("cpu")
    pool.report("n1", cpu=1, gpus=0)
    pool.report("n2", cpu=2, gpus=4)
    for _ in range(2):
        assert run(pool, "explain", alias="login", policy="gpus ? cpu : -1")["winner"] == "n2"
    pool.report("n2", cpu=0)
    assert pool.pick() == "n2"


def test_drain_takes_a_short_name_and_refuses_an_unknown_or_doubtful_one():
    pool = Pool()
    for host in ("n1.a.org", "n2.a.org", "n2.b.org"):
        pool.report(host)
    assert run(pool, "drain", host="N1", reason="a\nb")["reason"] == "a b"
    with pytest.raises(BallastError, match="several hosts"):
        run(pool, "drain", host="n2")
    with pytest.raises(BallastError, match=r'did you mean "n1\.a\.org"'):
        run(pool, "drain", host="n1.a.orh")
    assert run(pool, "drain", host="n2.a.org")["emptied"] == []
    assert run(pool, "drain", host="n2.b.org")["emptied"] == ["login"]
