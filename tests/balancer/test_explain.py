import json

from ballast.admin.explain import render
from ballast.balancer.explain import explain_steps
from ballast.balancer.model import Request
from ballast.policy.recommended import PARTS
from ballast.server.pacing import encode_json_now
from tests.balancer.pool import Pool, finish
from tests.e2e.site import session


def explain(pool, policy=None, **fields):
    request = Request("login", **fields)
    return json.loads(encode_json_now(finish(explain_steps(pool.balancer, request, pool.now, policy))))


def test_values_terms_branches_and_the_winner():
    pool = Pool("rack eq q(r7) ? 10 / cpu + sum(session_i_cpu) : load_1 - arg0")
    pool.report("n1", rack="r7", cpu=2, sessions=[session(1, 7, cpu=3)])
    pool.report("n2", rack="r7", cpu=0)
    pool.report("n3", load_1=0.5)
    pool.report("n4", load_1=2, out="nologin")
    explanation = explain(pool)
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


def test_it_changes_nothing_and_foretells_round_robin():
    pool = Pool("round_robin + pending * 0")
    for host in ("n1", "n2", "n3"):
        pool.report(host)
    for _ in range(3):
        pool.pick(1)
    for _ in range(4):
        [foretold] = {explain(pool, uid=7)["winner"] for _ in range(3)}
        assert pool.pick(1) == foretold
    assert pool.balancer.last_hosts.get("login", 7) is None
    assert sum(pool.term(host, "pending") for host in ("n1", "n2", "n3")) == 7


def test_a_trial_policy_reads_terms_that_no_live_policy_uses():
    pool = Pool("cpu", "term_able gpus > 0")
    pool.report("n1", cpu=1, gpus=0)
    pool.report("n2", cpu=2, gpus=4)
    for _ in range(2):
        explanation = explain(pool, "able ? cpu : -1")
        assert (explanation["winner"], explanation["warnings"]) == ("n2", [])
    pool.report("n2", cpu=0)
    assert pool.pick() == "n2"


def test_the_printed_form_has_named_terms_and_degraded_hosts():
    settings = "term_busy (load_1 + pending) / cpus\nterm_team q(chem)"
    pool = Pool("member(team) ? busy + (swap_used_bytes // 0) : -1", settings)
    pool.report("n1", load_1=4, cpus=16, swap=0)
    pool.report("n2", load_1=0, cpus=16, faults={"path /home": "it hangs"})
    pool.report("n3", load_1=8, cpus=16, swap=0)
    assert list(render(explain(pool, uid=7, name="ana", groups=frozenset(["chem"])), None, 100)) == [
        "Policy: member(team) ? busy + (swap_used_bytes // 0) : -1",
        "Winner for ana: n1; it has the lowest value.",
        "For all: member(team) is true, member(team) = 1, pending = 0, cpus = 16",
        "",
        "* n1         0.25",
        '      team = "chem", busy = 0.25',
        "      load_1 = 4, swap_used_bytes = 0",
        "  n3          0.5",
        '      team = "chem", busy = 0.5',
        "      load_1 = 8, swap_used_bytes = 0",
        "  n2            0  degraded: path /home: it hangs",
        '      team = "chem", busy = 0',
        "      load_1 = 0, swap_used_bytes = 1 (unset)",
    ]


def test_the_parts_of_the_recommended_policy_add_up():
    pool = Pool("recommended")
    pool.report("n1", load_1=4, cpus=16, ram_total=2**26, ram_available=2**24, sessions=[session(1, 7)])
    pool.pick(8)
    [host] = explain(pool, uid=8)["hosts"]
    assert host["named"].keys() == PARTS.keys()
    parts = [host["named"][name] for name in PARTS["recommended"][2].split(" + ")]
    assert all(parts) and sum(parts) == host["value"] == host["named"]["recommended"]


def test_it_tells_of_one_moment_however_the_hosts_change_meanwhile():
    pool = Pool("cpu")
    for number in range(600):
        pool.report(f"n{number}", gpus=number, sessions=[session(1, 7, cpu=5)])
    steps = explain_steps(pool.balancer, Request("login", 7), pool.now, "gpus + sum(session_i_cpu) + pending")
    turns = 0
    while True:
        try:
            next(steps)
        except StopIteration as end:
            explanation = end.value
            break
        turns += 1
        pool.report(f"n{turns}", gpus=1 / turns, sessions=[])
        pool.report(f"new{turns}", gpus=50)
        pool.balancer.configure(pool.rules("cpu"))
    hosts = []
    for number, host in enumerate(explanation["hosts"]):
        hosts.append(host)
        pool.report(f"n{599 - number % 600}", gpus=-1, sessions=[session(2, 7, cpu=9)])
        pool.pick()
    assert turns > 10 and len(hosts) > 600 and hosts[0]["host"] == explanation["winner"]
    assert [host["value"] for host in hosts] == sorted(sum(host["terms"].values()) for host in hosts)
