import json
import subprocess
import sys

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.scale.pool import plan_pool
from ballast.fleet.scale.report import as_json, as_text
from ballast.fleet.scale.thresholds import Thresholds
from tests.e2e.site import Site
from tests.fleet.scale.objects import groups_text
from tests.support import run


def host(name, cpu=50, memory=10, state="up", sessions=1, alias="login"):
    figures = {"cpus": 8, "cpu_percent": cpu, "ram_total": 100_000, "mem": memory * 1024 * 1000}
    return {"host": name, "aliases": [alias], "state": state, "sessions": sessions, **figures}


def plan(*hosts, low=1, high=99, alias="login"):
    return plan_pool({"hosts": hosts, "aliases": {"login": {}}}, alias, Thresholds(), low, high)


def test_the_busier_resource_decides():
    assert plan(host("a", 70), host("b", 70)).delta == 0
    assert plan(host("a", 70), host("b", 70.1)).delta == 1
    assert plan(*(host(name, 5, 95) for name in "abcd")).delta == 2
    assert plan(*(host(name, 5, 95) for name in "abcd"), high=5).delta == 1


def test_only_hosts_that_are_up_give_capacity():
    others = [host("s", state="stale"), host("o", state="out"), host("x", alias="other")]
    planned = plan(host("a", 60), host("d", 20, state="drained"), host("m", 99, 9, "drained", 0), *others)
    assert (planned.shares[0], planned.delta) == (80, 1)
    assert "1 host, or undrain from: d, m" in as_text(planned)


def test_the_hosts_with_fewest_sessions_are_drained():
    planned = plan(
        *(host(name, 20, sessions=count) for name, count in zip("abcd", (5, 0, 9, 2), strict=True))
    )
    assert (as_json(planned)["drain"], planned.delta, planned.shares_after[0]) == (["b", "d"], -2, 40)


def test_draining_never_overloads_or_empties_the_pool():
    assert plan(*(host(name, 39) for name in "abc")).delta == -1
    assert plan(*(host(name, 0, 0) for name in "abc"), low=0).delta == -2
    assert plan(*(host(name, 60) for name in "abc"), high=2).delta == -1


def test_a_host_that_cannot_go_does_not_end_the_search():
    big = host("big", 20, sessions=0) | {"cpus": 64}
    planned = plan(big, host("a", 30), host("b", 30))
    assert as_json(planned)["drain"] == ["a", "b"]
    assert planned.steps[-1] == "draining big would take the rest above 70%"
    assert as_json(plan(big | {"cpu_percent": 70}, host("a", 70), host("b", 70), high=2))["drain"] == ["a"]


def test_missing_figures():
    blank = host("b") | {"cpu_percent": None}
    assert "b reported no cpu" in str(*plan(host("a"), blank).diagnostics)
    assert plan(blank).failed
    assert (plan(host("a", state="stale"), low=2).delta, plan().shares) == (2, None)


def test_an_unknown_alias():
    with pytest.raises(BallastError, match='did you mean "login"'):
        plan(host("a"), alias="logni")


def test_from_a_real_server(tmp_path):
    def planned(*flags):
        done = run("ballastctl", "scale", "plan", "--alias", "login", "-c", site.rc, "--json", *flags)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)["login"]

    (tmp_path / "groups").write_text(groups_text({}, {"name": "login", "max_nodes": 4}))
    with Site(tmp_path, policy_login="cpu_percent") as site:
        for name, busy in (("a", 99), ("b", 90), ("c", 96)):
            site.report(name, cpus=8, cpu_percent=busy, ram_total=4000, ram_available=3000)
        assert planned().items() >= {"delta": 2, "cpu_percent": 95, "memory_percent": 25}.items()
        assert planned("--nodegroups", tmp_path / "groups")["delta"] == 1
        assert planned("--up", "200", "--upper", "100")["drain"] == ["b"]


def test_a_login_pool_needs_no_extra():
    code = "import sys; sys.modules.update(yaml=None, kubernetes=None, boto3=None, prometheus_client=None)\n"
    code += "import ballast.fleet.scale.cli, ballast.fleet.scale.pool, ballast.fleet.scale.report"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
