import json
import socket
import subprocess
import time

import pytest

from ballast.common.errors import BallastError
from ballast.server.legacy import commands
from tests.e2e.site import Site, session
from tests.server.legacy.old import OldPool, ballastd, dumped, pairs
from tests.support import BIN, SAVED_FORMS


@pytest.fixture(params=["running", "stopped"])
def site(request, tmp_path):
    with Site(tmp_path, policy_login="load_1") as site:
        site.report(
            "n1", load_1=1, rack="r 7", sessions=[session(7, 1001, cpu=30), session(8, 1002, cpu=5, mem=9)]
        )
        site.report("n1", load_1=1, rack="r 7", sessions=[session(8, 1002, cpu=6)])
        site.report("n10", load_1=2.5)
        site.ask("login 1001")
        if request.param == "stopped":
            site.stop()
        yield site


def crash_and_start(site):
    """What a flag has reported as done must already be on disk."""
    site.stop(9)
    site.start()


def test_whatever_add_and_purge_make_of_a_host_is_there_after_a_restart(site):
    assert not ballastd(site, "--add", input="n9:rack r1\nn8:alias ''\nn1:sessions many\n").returncode
    assert not ballastd(site, "--purge", "^n10:(alias|time)").returncode
    before = dumped(site)
    crash_and_start(site)
    assert before["n9:rack"] == "r1" and dumped(site) == before


def test_dump_and_jsondump(site):
    everything = dumped(site)
    assert list(everything) == sorted(everything)
    expected = {
        "n1:rack": "r 7",
        "n10:load_1": "2.5",
        "n1:alias": "login",
        "last_login_1001": "n1",
        "users": "1",
    }
    assert expected.items() <= everything.items()
    assert {"cpu": 30, "sessions": 1}.items() <= pairs(everything["uid_1001"]).items()
    assert {"cpu": 6, "uid": 1002}.items() <= pairs(everything["n1:sid_8"]).items()
    assert ballastd(site, "--dump", r"^n\d+:LOAD|(?i):LOAD").stdout == "n10:load_1 = 2.5\nn1:load_1 = 1\n"

    ballastd(site, "--add", "n10:time", "1000")
    found = json.loads(ballastd(site, "--jsondump").stdout)
    assert (set(found["seen_hosts"]), list(found["active_hosts"])) == ({"n1", "n10"}, ["n1"])
    assert found["active_hosts"]["n1"]["load_1"] == "1"
    assert (found["last"], found["uid"]) == ({"login_1001": "n1"}, {"1001": everything["uid_1001"]})
    assert found["users"] == 1
    only = json.loads(ballastd(site, "--jsondump", "^last").stdout)
    assert (only["seen_hosts"], only["uid"], only["last"]) == ({}, {}, found["last"])


def test_what_is_added_steers_picks(site):
    assert ballastd(site, "--add", "n1:load_1", "9").stdout == "n1:load_1 added\n"
    lines = (
        "last_login_5 n1\nuid_5 'cpu:10 time:60' sessions:4\nn1:note \"it's  so\"\nn1:dumped = isn't quoted\n"
    )
    done = ballastd(site, "--add", input=lines)
    assert (done.stdout.split("\n")[:2], done.stderr) == (["last_login_5 added", "uid_5 added"], "")
    crash_and_start(site)
    assert (site.ask("login 6"), site.ask("login-last 5")) == ("n10", "n1")
    assert [(user["cpu"], user["sessions"]) for user in site.json("users", "5")["users"]] == [(10, 4)]
    assert dumped(site, ":note|:dumped") == {"n1:dumped": "isn't quoted", "n1:note": "it's  so"}
    site.report("n1", load_1=1)
    assert site.ask("login 6") == "n1"
    assert pairs(dumped(site, "uid_1002")["uid_1002"])["mem"] == 9  # the edit kept the session and its peak


def test_a_dump_can_be_added_to_an_empty_database(site, tmp_path):
    other = Site(tmp_path / "other", policy_login="load_1")
    done = ballastd(other, "--add", input=ballastd(site, "--dump").stdout)
    assert "n1:sid_8 and 1 more: left out" in done.stderr
    assert dumped(other) == dumped(site, "^(?!.*:sid_)")
    with other:
        assert other.ask("login 1") == "n1"


def test_any_other_key_is_stored_with_a_warning(site):
    done = ballastd(site, "--add", "motd", "two", "words")
    assert done.stdout == "motd added\n" and "nothing reads" in done.stderr
    crash_and_start(site)
    assert dumped(site, "motd") == {"motd": "two words"}
    assert ballastd(site, "--purge", "motd").stdout == "motd purged\n"
    assert dumped(site, "motd") == {}


def test_purge(site):
    keys = list(dumped(site, "^n10:"))
    assert ballastd(site, "--purge", "^n10:").stdout == "".join(f"{key} purged\n" for key in keys)
    done = ballastd(site, "--purge", input=":rack$\n\n:sid_\n_1001$\nnothing\n")
    assert done.stdout.split()[::2] == ["last_login_1001", "n1:rack", "n1:sid_8", "uid_1001"]
    crash_and_start(site)
    assert [host["host"] for host in site.json("status")["hosts"]] == ["n1"]
    assert dumped(site, "rack|id_|last|users") == {}
    ballastd(site, "--purge", ".")
    assert dumped(site) == {} and site.ask("login 1") == ""


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_input_as_people_save_it(tmp_path, form):
    site = Site(tmp_path)
    for flag, text, expected in [
        ("--add", "last_a_1\tn1 \n\n  last_a_2 'n2'\n", b"last_a_1 added\nlast_a_2 added\n"),
        ("--purge", "\t^last_a_1$ \n", b"last_a_1 purged\n"),
    ]:
        command = [BIN / "ballastd", "-c", site.rc, flag]
        assert subprocess.check_output(command, input=SAVED_FORMS[form](text)) == expected
    assert dumped(site) == {"last_a_2": "n2"}


@pytest.mark.parametrize(
    "flags, text, words",
    [
        (["--add"], "last_a_1 n1\nlast_a_2\n", "standard input:2: last_a_2 has no value"),
        (["--add"], "last_a_1 n1\nlast_a_2 'n2\n", "standard input:2: no closing quotation"),
        (["--add"], "last_a_1 n1\nuid_1 cpu:many sessions:1\n", 'expected NAME:NUMBER, not "cpu:many"'),
        (["--add"], "uid_1 cpu:1\n", "such as sessions:1"),
        (["--add"], "uid_1 cpu:1e999 sessions:1\n", "cpu is out of range"),
        (["--add"], "x" * 20_000, "longer than"),
        (["--add", "last_a_1", "n1;reboot"], "", "expected a host name"),
        (["--add", "n1:alias", "a/b"], "", "names of pools"),
        (["--add", "n1:x", "a\nusers = 9"], "", "printable text"),
        (["--add", "n1:x", "\udcff"], "", "printable text"),
        (["--purge", ""], "", "the pattern is empty"),
        (["--purge"], ".\n(\n", 'standard input:2: bad pattern "("'),
        (["--dump", "(?{ 1 })"], "", "bad pattern"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(tmp_path, flags, text, words):
    site = Site(tmp_path)
    done = ballastd(site, *flags, input=text)
    assert (done.returncode, done.stdout) == (1, "") and words in done.stderr
    assert not site.database.exists()


async def test_a_pattern_past_its_limit_purges_nothing():
    pool = OldPool()
    pool.report("b")
    pool.report("a" * 60)
    with pytest.raises(BallastError, match="nothing was changed"):
        await commands.purge(pool.balancer, pool.now, ["^b:", r"^(a|aa)+\d"])
    assert len(pool.balancer.hosts.by_name) == 2


def test_the_core_may_change_while_it_is_listed(monkeypatch):
    monkeypatch.setattr(commands, "SLICE_SECONDS", -1)
    pool = OldPool()
    for host in ("a", "b"):
        pool.report(host, sessions=[session(1, 1001)])
    listing = commands.dump(pool.balancer, pool.now)
    seen = next(listing)
    pool.balancer.forget_host("b")
    pool.report("c", secret=1)  # it takes b's row
    pool.pick(7)
    seen += [entry for chunk in listing for entry in chunk]
    assert {key.partition(":")[0] for key, _, _ in seen} == {"a", "last_login_7"}


def test_picks_go_on_during_a_long_purge_that_matches_nothing(tmp_path):
    site = Site(tmp_path, policy_login="cpu", log_level=1)
    ballastd(site, "--add", input="".join(f"last_login_{uid} n1\n" for uid in range(3000)))
    with site, socket.create_connection(site.address, 60) as connection:
        site.report("n1", cpu=1)
        purge = subprocess.Popen([BIN / "ballastd", "-c", site.rc, "--purge"], stdin=subprocess.PIPE)
        purge.stdin.write(b"".join(b"^x%d\n" % number for number in range(150)))
        purge.stdin.close()
        started, longest = time.monotonic(), 0
        while purge.poll() is None:
            asked = time.monotonic()
            connection.sendall(b"login 1\n")
            assert connection.recv(16) == b"n1\n"
            longest = max(longest, time.monotonic() - asked)
            time.sleep(0.01)
        assert purge.returncode == 0 and longest < (time.monotonic() - started) / 3
