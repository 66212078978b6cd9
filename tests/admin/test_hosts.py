"""status, who, drain and forget: what an administrator asks about hosts as they are now."""

import json
import subprocess

import pytest

from ballast.admin import drain, hostlist
from ballast.common.errors import BallastError
from ballast.server.overview.part import FRESH_SECONDS
from tests.admin.desk import ACCOUNTS, ALICE, BOB, Desk, ballastctl
from tests.e2e.site import KEY, make_report, send_report, session
from tests.support import BIN, run, wait_for


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Desk(
        tmp_path_factory.mktemp("site"),
        policy_login="load_1",
        policy_other="random",
        data_alias_other="login",
    ) as site:
        yield site


@pytest.fixture
def site(shared):
    shared.clear()
    return shared


HOSTS = ["n1", "n2.a.org", "n10", "n01", "n02", "gpu1", "gpu-a", "N3", "10.0.0.7"]


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("n[1-4]", ["n1", "n2.a.org", "N3"]),
        ("n[2-10]", ["n2.a.org", "n10", "N3"]),
        ("n[01-10]", ["n10", "n01", "n02"]),
        ("n[1,10]", ["n1", "n10"]),
        ("n[1-2].a.org", ["n2.a.org"]),
        ("gpu*", ["gpu1", "gpu-a"]),
        ("gpu-[a-c]", ["gpu-a"]),
        ("n?", ["n1", "n2.a.org", "N3"]),
        ("*[1-2].a.*", ["n2.a.org"]),
        ("10.0.0.[1-9]", ["10.0.0.7"]),
        ("[10-11]", []),
        ("n.*", []),
    ],
)
def test_patterns(pattern, expected):
    assert hostlist.matching(pattern, HOSTS) == expected


@pytest.mark.parametrize(
    "pattern", ["n[1-4", "n1]", "n[]", "n[4-1]", "n[1-x]", "n[0-999999999]", "[1-999]" * 3]
)
def test_a_bad_pattern_is_refused(pattern):
    with pytest.raises(BallastError):
        hostlist.matching(pattern, HOSTS)


def test_help_and_flags_before_the_command():
    assert "--wait" in ballastctl("help", "drain").stdout
    assert "doctor" in ballastctl("help").stdout
    assert 'did you mean "drain"' in ballastctl("help", "drian").stderr
    assert "/no/such" in ballastctl("--json", "--config=/no/such", "status").stderr


def test_status_counts_as_people_do_and_shows_detached_work_and_typos(site):
    site.report("login10", cpus=4, detached=[(ALICE, 3)])
    site.report("login2", laod_1=1)
    site.report("login3", pools=["lgin"], load_1=1)
    site.report("login4", faults={"load_hook": "no answer in 10 s"})
    status = site.json("status")
    assert [(host["host"], host["detached"]) for host in status["hosts"]] == [
        ("login2", 0), ("login3", 0), ("login4", 0), ("login10", 1),
    ]  # fmt: skip
    text = site.ctl("status").stdout
    assert 'policy_login: no host reports "load_1"' in text
    assert 'No alias uses the pool lgin, which has login3\n  fix: did you mean "login"?' in text
    assert "login4 is degraded: load_hook: no answer in 10 s" in text
    assert ("DETACHED" in text, "Keys: 4 shared." in text) == (True, True)


def test_who_lists_each_user_and_host_busiest_first(site):
    usage = [(ALICE, 0, 500, 2**30), (BOB, 0, 7000, 2**20)]
    rows = [session(1, ALICE), session(2, ALICE)]
    site.report("n3.example.org", sessions=rows, detached=[(BOB, 4)], usage=usage, accounts=ACCOUNTS)
    site.report("n4", sessions=[session(1, ALICE, cpu=20_000, time=100), session(2, 61003)])
    site.report("n5", sessions=None)
    answer = site.json("who")
    fields = "user", "uid", "host", "sessions", "detached", "cpus", "memory"
    assert [tuple(map(row.get, fields)) for row in answer["users"]] == [
        ("made-up-bob", BOB, "n3.example.org", 0, 4, 7, 2**20),
        ("made-up-alice", ALICE, "n4", 1, 0, 2, 0),
        ("made-up-alice", ALICE, "n3.example.org", 2, 0, 0.5, 2**30),
        ("61003", 61003, "n4", 1, 0, 0, 0),
    ]
    assert list(answer["unknown"]) == ["n5"]
    assert site.command("who", limit=2)["users"] == answer["users"][:2]
    assert site.json("who", "made-up-alice") == site.json("who", ALICE)
    assert [row["uid"] for row in site.json("who", "--host", "n3")["users"]] == [BOB, ALICE]
    assert (
        "made-up-bob has no session or detached work on n4"
        in site.ctl("who", "made-up-bob", "--host", "n4").stdout
    )
    assert 'no host "n9"' in site.ctl("who", "--host", "n9").stderr


@pytest.mark.parametrize("words", [["who"], ["why"], ["users"], ["sessions", "--user"], ["forget", "--user"]])
@pytest.mark.parametrize("name", ["no-such-person", "", "99999999999", "a\nb"])
def test_an_unknown_user_is_an_error(site, words, name):
    done = site.ctl(*words, name)
    assert (done.returncode, done.stderr.startswith("error: no user")) == (1, True), done


def test_users_takes_and_shows_names(site):
    site.report("n1", sessions=[session(1, ALICE, cpu=500)], accounts=ACCOUNTS)
    site.report("n1")
    assert f"made-up-alice ({ALICE})" in site.ctl("users", "made-up-alice").stdout
    assert [user["user"] for user in site.json("users", ALICE)["users"]] == ["made-up-alice"]


def test_drain_takes_several_hosts_and_a_slip_changes_nothing(site, monkeypatch):
    monkeypatch.setattr(hostlist, "BATCH", 2)
    for number in (1, 2, 3, 10):
        site.report(f"n{number}.example.org")
    for slip in ("m[1-2]", "n7"):
        assert site.ctl("drain", "n1", slip).returncode == 1
    assert set(site.states().values()) == {"up"}
    answer = site.json("drain", "n10,n[1-2]", "--reason", "kernel", "n3")
    assert [host["host"].partition(".")[0] for host in answer["hosts"]] == ["n1", "n2", "n3", "n10"]
    assert (answer["emptied"], set(site.states().values())) == (["login", "other"], {"drained"})
    wait_for(lambda: "n10.example.org drained (kernel)" in site.log())
    assert site.ctl("undrain", "n*").stdout.count("is no longer drained") == 4
    released = {"host": "n1.example.org", "drained": True, "reason": "", "drain_remaining": 60, "emptied": []}
    assert site.json("drain", "n1", "--for", "1m").items() >= released.items()


def test_wait_ends_when_the_last_detached_work_does(site):
    site.report("n1", sessions=[session(1, ALICE)], accounts=ACCOUNTS)
    site.report("n2", detached=[(BOB, 2)])
    site.ctl("drain", "n1", "--reason", "kernel")
    command = [BIN / "ballastctl", "drain", "-c", site.rc, "n[1-2]", "--wait", "--json", "--timeout", "2m"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as waiting:
        assert any("made-up-alice" in line for line in waiting.stderr)
        site.report("n1")
        assert any("Waiting for 1 user" in line for line in waiting.stderr)
        assert waiting.poll() is None
        site.report("n2")
        answer = json.loads(waiting.stdout.read())
    assert (waiting.returncode, answer["empty"], answer["reason"]) == (0, True, "kernel")


@pytest.mark.parametrize(
    ("report", "words"),
    [
        ({"sessions": None}, "reports no sessions"),
        ({"faults": {"scan": "it hung"}}, "cannot list the processes: it hung"),
        ({"sessions": None, "out": "the agent has stopped"}, "the agent has stopped"),
        ({}, "1 login went there"),
    ],
)
def test_wait_does_not_take_the_unknown_for_empty(site, report, words):
    site.report("n1", **report)
    site.ask(f"login {ALICE}:1")
    done = site.ctl("drain", "n1", "--wait", "--timeout", "0.01")
    assert (done.returncode, words in done.stdout, "Nobody" in done.stdout) == (1, True, False), done


def test_a_fault_that_hides_nobody_does_not_hold_up_the_wait(site):
    site.report("n1", faults={"path /home": "it hangs", "load_hook": "it failed"})
    assert site.ctl("drain", "n1", "--timeout", "0.01").returncode == 0


def test_an_empty_report_from_long_before_the_wait_proves_nothing(site):
    def unknown(waited):
        return site.command("occupants", hosts=["n1"], waited=waited)["hosts"][0]["unknown"]

    site.report("n1")
    assert (unknown(600), "too old" in unknown(-FRESH_SECONDS)) == (None, True)


def test_a_drain_says_that_servers_outside_a_cluster_do_not_know_of_it(site):
    site.report("n1")
    two = site.folder / "two"
    two.write_text(site.rc.read_text().replace("data_host 127.0.0.1", "data_host 127.0.0.1 127.0.0.2"))
    assert "only this server knows" in ballastctl("-c", two, "drain", "n1").stderr
    assert site.ctl("undrain", "n1").stderr == ""


@pytest.mark.parametrize(
    "words", [["who", "--host"], ["why", ALICE, "--host"], ["sessions", "--host"], ["drain"], ["forget"]]
)
def test_an_ambiguous_name_is_refused_with_the_candidates(site, words):
    site.report("twin.a.example")
    site.report("twin.b.example")
    done = site.ctl(*words, "twin")
    assert (done.returncode, "twin.a.example, twin.b.example" in done.stderr) == (1, True)


def test_who_and_sessions_take_patterns(site):
    assert "no report to tell who is on any host" in site.ctl("who").stdout
    for name in ("p1", "p2", "p10"):
        site.report(name, sessions=[session(1, ALICE)])
    for words, key in ((["who"], "users"), (["sessions", "--open"], "sessions")):
        assert sorted(row["host"] for row in site.json(*words, "--host", "p[2-10]")[key]) == ["p10", "p2"]


def test_wait_fails_if_the_drain_ends(site, monkeypatch):
    monkeypatch.setattr(drain, "POLL_SECONDS", 0.01)
    site.report("n1", sessions=[session(1, ALICE)])
    done = site.ctl("drain", "n1", "--wait", "--for", "0.05")
    assert (done.returncode, "no longer drained" in done.stderr) == (1, True)


def test_forget_takes_exactly_those_hosts_and_keeps_the_drain_of_one_that_reports(site):
    for name in ("n1", "n10", "xn1"):
        site.report(name)
    site.ctl("drain", "n1")
    assert "comes back, still drained," in site.ctl("forget", "n1").stderr
    assert list(site.states()) == ["n10", "xn1"]
    site.report("n1")
    assert site.states()["n1"] == "drained"
    assert site.ctl("forget").returncode == site.ctl("forget", "n1", "--user", ALICE).returncode == 2
    done = run("ballastd", "-c", site.rc, "--purge", "^n7:")
    assert (done.returncode, done.stdout, "no key matches" in done.stderr) == (0, "", True)


def test_a_stale_host_is_not_known_empty_and_can_be_forgotten_with_the_server_stopped(tmp_path):
    with Desk(tmp_path, policy_login="1", policy_gpu="1", data_alias_gpu="login") as site:
        site.report("n1", accounts=ACCOUNTS)
        for query in (f"login {ALICE}:1", f"gpu {ALICE}:1", f"login {BOB}:1"):
            site.ask(query)
        site.report("n2")
        assert site.reload(host_timeout=0.01)
        wait_for(lambda: site.states()["n2"] == "stale")
        assert "it is stale" in site.ctl("drain", "n2", "--timeout", "0.01").stdout
        site.stop()
        assert "not running" in site.ctl("drain", "n2", "--timeout", "0.01").stdout
        assert site.json("forget", "n[2-3]")["hosts"] == [
            {"host": "n2", "was_reporting": False, "drained": False}
        ]
        assert site.json("forget", "--user", "made-up-alice")["last_hosts"] == {"login": "n1", "gpu": "n1"}
        assert site.ctl("forget", "--user", ALICE).stdout == f"{ALICE} has no last host.\n"
        assert site.json("forget", "--user", BOB)["last_hosts"] == {"login": "n1"}


def test_status_names_the_hosts_that_are_still_on_the_old_key(tmp_path):
    (tmp_path / "old").write_bytes(KEY[::-1])
    with Desk(tmp_path, policy_login="random", old_key_file=tmp_path / "old") as site:
        site.report("n1")
        send_report(site.address, make_report("n2"), key=KEY[::-1])
        text = site.ctl("status").stdout
    assert ("Still on old_key_file: n2\n" in text, text.count("shared (old)")) == (True, 2)
