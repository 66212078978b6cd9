import json
import os
import pwd

import pytest

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.simulator import lineup
from ballast.simulator.model import GIB, Outage
from ballast.simulator.pools import parse_pool
from ballast.simulator.replay import replay_cases
from ballast.simulator.study import Study, conduct
from tests.e2e.site import Site, session

BEGAN = 1_772_442_000


def host(name, pool, cpus=4):
    return {"host": name, "pools": [pool], "cpus": cpus, "memory": 8 * GIB}


def ran(on, start=0, uid=1001):
    figures = {"duration": 1000, "cpu": 3, "memory": GIB}
    return {"host": on, "start": BEGAN + start, "uid": uid, "user": f"u{uid}", **figures}


RECORD = {
    "hosts": [host("n10", "login"), host("n2", "login"), host("g1", "gpu", 8)],
    "sessions": [ran("n2"), ran("n2", 1, 1002), ran("g1", 2)],
    "states": [],
    "lacking": [],
}


def replay(settings, shapes=(), **changes):
    contenders = [*lineup.from_config(Config("rc", settings)), lineup.as_recorded()]
    cases, notes = replay_cases(RECORD | changes, contenders, shapes)
    return conduct(Study(cases, contenders, [1])), [note.message for note in notes]


def test_each_alias_plays_on_its_own_hosts_beside_what_really_happened():
    (login, gpu), notes = replay("policy_login sessions + pending\npolicy_gpu cpu")
    assert [machine.name for machine in login.case.pool.machines] == ["n2", "n10"]
    assert (login.case.pool.label, gpu.case.name, notes) == ("2x4:8G", "replay of gpu", [])
    assert login.ranked() == ["login", "as recorded"] and set(gpu.runs) == {"gpu", "as recorded"}
    assert [login.mean(name).mean for name in login.ranked()] == [0, pytest.approx(0.5, abs=0.01)]


def test_no_policy_uses_a_host_while_it_was_away():
    changes = [(-50, "drained"), (20, "stale"), (500, "up"), (600, "degraded"), (900, "out")]
    states = [{"time": BEGAN + when, "host": "n10", "state": state} for when, state in changes]
    (login,), _ = replay("policy_login sessions + pending", states=states)
    assert login.case.workload(1).drains == [Outage(1, 0, 500), Outage(1, 900, 1001)]
    assert login.mean("login") == login.mean("as recorded")


def test_what_is_missing_is_said():
    hosts = [*RECORD["hosts"][:2], host("g1", "gpu", None)]
    (case,), notes = replay("policy_trial cpu", hosts=hosts, lacking=["head2 did not answer"])
    assert case.mean("trial", "logins").mean == 2
    assert (
        notes[:2] == ["head2 did not answer", "left out g1, of unknown size"]
        and "among all hosts" in notes[2]
    )
    with pytest.raises(BallastError, match="holds no session"):
        replay("policy_login cpu", sessions=[])


def test_other_shapes_and_todays_groups():
    me = pwd.getpwuid(os.getuid())
    (contender,) = lineup.from_config(
        Config("rc", f"policy_login user_gid == {me.pw_gid} && !member(q(no-such)) ? 0 : -1")
    )
    record = RECORD | {"sessions": [ran("n2", uid=me.pw_uid)]}
    (case,), _ = replay_cases(record, [contender], [parse_pool("1x2")])
    workload = case.workload(1)
    assert case.pool.label == "1x2" and workload.gids == {me.pw_uid: me.pw_gid} and workload.groups[me.pw_uid]


def test_a_real_servers_record_is_replayed_under_a_trial_file(tmp_path):
    with Site(tmp_path, policy_login="cpu") as site:
        size = {"cpus": 4, "ram_total": 8 << 20, "load_1": 0}
        busy = [session(number, 1000 + number, cpu=300 * 600, time=600) for number in (1, 2, 3)]
        site.report("n2", **size)
        site.report("n1", sessions=busy[:2], **size)
        site.report("n1", sessions=busy[1:2], **size)  # one has ended, and one is still open
        trial = tmp_path / "trial"
        trial.write_text(site.rc.read_text() + "term_taken sessions + pending\npolicy_login taken\n")
        done = site.ctl("simulate", "--replay", "7d", "-c", trial, "--seeds", 1, "--jobs", 1, "--json")
    assert done.returncode == 0, done.stderr
    (case,) = json.loads(done.stdout)["cases"]
    rows = {row["policy"]: row for row in case["results"]}
    assert (case["pool"], rows["login"]["logins"]["mean"]) == ("2x4:8G", 2)
    assert rows["login"]["contention"]["mean"] == 0 < rows["as recorded"]["contention"]["mean"]
