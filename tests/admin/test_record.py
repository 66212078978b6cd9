"""why and sessions: what an administrator asks of the record, on one server and on several."""

import contextlib
import csv
import signal
import sqlite3
import time

import pytest

from ballast.admin import record
from ballast.admin.sessions import write_csv
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.server.audit import queries
from ballast.simulator.sessionfile import parse_sessions
from tests.admin.desk import ACCOUNTS, ALICE, BOB, Desk, ballastctl
from tests.e2e.site import session
from tests.server.cluster.real import Rig
from tests.support import free_port, wait_for

SIZE = {"cpus": 16, "ram_total": 2**22, "mem": 2**30}


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with Desk(tmp_path_factory.mktemp("site"), policy_login="load_1 > 50 ? -1 : load_1") as site:
        yield site


@pytest.fixture
def site(shared):
    shared.clear()
    return shared


def test_why_gives_the_values_as_they_were(site):
    for name, load in (("n1", 3), ("n2", 0.5), ("n3", 99)):
        site.report(name, load_1=load, accounts=ACCOUNTS)
    site.report("n4")
    site.report("gpu1", pools=["gpu"], out="it is of another pool")
    site.ctl("drain", "n4", "--reason", "kernel")
    assert site.ask(f"login {ALICE}:1 \x1b[2J") == "n2"
    between = time.time()
    site.report("n2", load_1=8)
    site.ask(f"login {BOB}:1")
    site.ask("login 501:20:2,n1,user=made-up-alice")
    site.ask(f"login-last {ALICE}:1")
    last, failover, first = site.json("why", "made-up-alice")["picks"]
    assert first["hosts"][:2] == [{"host": "n2", "value": 0.5}, {"host": "n1", "value": 3}]
    assert (first["alias"], first["host"], first["outcome"], first["uid"]) == ("login", "n2", "best", ALICE)
    assert (failover["failed"], failover["hosts"][0]) == (["n1"], {"host": "n2", "value": 8})
    assert (last["outcome"], last["last"]) == ("last", True)
    assert site.json("why", ALICE, "--at", f"{between:.6f}")["picks"] == [first]
    site.ctl("undrain", "n4")
    text = site.ctl("why", ALICE).stdout
    assert (text.count("n4 was drained: kernel"), "gpu1" in text) == (3, False)
    assert ("The client had failed to reach n1" in text, "\x1b" in text) == (True, False)
    assert "No pick is recorded" in site.ctl("why", ALICE, "--at", "yesterday 09:14").stdout
    assert [pick["user"] for pick in site.command("why", limit=3)["picks"]][1:] == [
        "made-up-alice",
        "made-up-bob",
    ]


def test_why_finds_a_name_that_no_directory_knows(site):
    site.ask("login 501:20:2,user=made-up-visitor")
    (pick,) = site.json("why", "made-up-visitor")["picks"]
    assert (pick["uid"], pick["host"], pick["outcome"]) == (None, None, "cannot_answer")


def test_sessions_are_filtered_paged_and_read_by_the_simulator(site, monkeypatch):
    monkeypatch.setitem(queries.PAGE_ROWS, "sessions", 2)
    began = time.time()
    rows = [session(n, (ALICE, BOB)[n % 2], cpu=30_000 * n, ram=2**18, time=600 * n) for n in range(1, 6)]
    site.report("s1.example.org", sessions=rows, accounts=ACCOUNTS, **SIZE)
    site.report("s1.example.org", sessions=rows[-1:], **SIZE)
    site.report("s10", sessions=[session(1, ALICE, *[2**64 - 1] * 3, time=5)])
    site.report("s10")
    assert len(site.json("sessions", "--since", "1h")["sessions"]) == 5
    assert len(site.json("sessions", "--until", "25m", "--open")["sessions"]) == 3
    found = site.json("sessions", "--user", "made-up-alice", "--host", "s1")["sessions"]
    assert [(each["duration"], each["cpu"], each["memory"]) for each in found] == [
        (2400, 0.5, 2**30),
        (1200, 0.5, 2**30),
    ]
    assert began <= found[0]["start"] + 2400.01 <= time.time() + 1
    read, warnings = parse_sessions(site.ctl("sessions", "--host", "s1", "--csv").stdout, "csv")
    assert ([each.duration for each in read], warnings) == ([2400, 1800, 1200, 600], [])
    assert "No recorded session matches" in site.ctl("sessions", "--host", "s9").stdout
    site.ctl("forget", "s10")
    played = record.replay(Config.load(str(site.rc)), began)
    assert [each["open"] for each in played["sessions"]] == [True] + [False] * 5
    assert {"host": "s1.example.org", "pools": ["login"], "cpus": 16, "memory": 2**32} in played["hosts"]
    assert [each["state"] for each in played["states"] if each["host"] == "s10"] == ["up", "forgotten"]


@pytest.mark.parametrize("name", ["=1+1", "+x", "-x", "@x", "\t=1", "007", "1e5", "mar2", "True", '"=1'])
def test_text_in_the_csv_stays_text(capsys, name):
    write_csv([{"start": 0, "user": name, "uid": 5, "duration": 1, "cpu": 0, "memory": 0, "host": "n1"}])
    (row,) = csv.DictReader(capsys.readouterr().out.splitlines())
    assert row["user"].startswith("'")


def test_drains_states_and_load_are_recorded(site):
    site.report("e1", load_1=4, **SIZE)
    history = wait_for(
        lambda: (
            (found := site.command("history", host="e1", since=time.time() - 900, step=600, steps=2))["load"][
                1
            ]
            and found
        )
    )
    assert (history["load"], history["memory"], history["state"]) == (
        [None, 0.25],
        [None, 0.25],
        [None, "up"],
    )
    site.ctl("drain", "e1", "--reason", "kernel")
    site.ctl("undrain", "e1")
    site.report("e1", faults={"scan": "it hung"})
    site.report("e1", out="nologin")
    events = [(each["event"], each["detail"]) for each in site.command("events", host="e1")["events"]]
    assert events[::-1] == [
        ("up", ""), ("drained", "kernel"), ("undrained", ""), ("degraded", "scan: it hung"), ("out", "nologin"),
    ]  # fmt: skip


def test_picks_go_on_while_the_record_cannot_be_written(site):
    site.report("n1", load_1=1)
    site.command("why")
    with contextlib.closing(sqlite3.connect(f"{site.database}.record", timeout=60)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert site.ask("login 61009:1") == "n1"
        assert (
            "not written yet: database is locked"
            in wait_for(lambda: site.json("why", 61009)["lacking"][1:])[0]
        )
        assert "record: cannot write" in site.ctl("status").stdout
        assert site.ask("login 61009:1") == "n1"
    wait_for(lambda: len(site.json("why", 61009)["picks"]) == 2)


def test_the_record_outlives_a_crash_and_a_reload_turns_it_off_and_on(tmp_path):
    with Desk(tmp_path, policy_login="1", data_host=f"127.0.0.1 127.0.0.1:{(other := free_port())}") as site:
        site.report("n1", accounts=ACCOUNTS)
        site.ask(f"login {ALICE}:1")
        (lacking,) = site.json("why", BOB + 1)["lacking"][:1]
        assert f"lacks the record of 127.0.0.1:{other}" in lacking
        assert site.reload(record_db="off")
        site.ask(f"login {ALICE}:1")
        with pytest.raises(BallastError, match="the record is off"):
            site.command("why")
        assert site.reload(record_db=None, host_timeout=0.01)
        wait_for(lambda: "stale" in [event["event"] for event in site.command("events")["events"]])
        site.ask(f"login {ALICE}:1")
        path = f"{site.database}.record"
        wait_for(lambda: len(queries.page(path, queries.Search("picks", 9))["rows"]) == 2)  # with no flush
        site.stop(signal.SIGKILL)
        answer = site.json("why", ALICE)
        assert [pick["host"] for pick in answer["picks"]] == [None, "n1"]
        assert "not running" in answer["lacking"][0]


def test_drains_that_change_while_the_server_is_stopped_reach_a_replay(tmp_path):
    with Desk(tmp_path, policy_login="1") as site:
        site.report("n1")
        site.report("n2")
        site.ctl("drain", "n1")
        site.stop()
        site.ctl("undrain", "n1")
        site.ctl("drain", "n2")
        site.start()
        wait_for(lambda: len(site.command("events", host="n2")["events"]) == 2)
        states = record.replay(Config.load(str(site.rc)), time.time())["states"]
        assert [(each["host"], each["state"]) for each in states] == [("n2", "drained")]


def test_an_answer_covers_every_server_or_names_the_one_that_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setitem(queries.PAGE_ROWS, "picks", 2)
    with Rig(tmp_path) as rig:
        rig.add_nats().start()
        first, second = rig.add_member(), rig.add_member()
        rig.wait_in_step()
        first.report("n1", sessions=[session(1, ALICE, time=60)], load_1=1)
        wait_for(second.hosts)
        for member in (first, second, second, first, second):
            member.ask(f"login {ALICE}:1")
        second.report("n1", load_1=1)
        wait_for(lambda: first.hosts()["n1"]["sessions"] == 0)
        config = Config.load(str(first.rc))
        answer = record.search(config, "picks", user=str(ALICE))
        ports = [int(pick["server"].rpartition(":")[2]) for pick in reversed(answer["picks"])]
        assert (ports, answer["lacking"]) == (
            [first.port, second.port, second.port, first.port, second.port],
            [],
        )
        assert len(record.search(config, "sessions")["sessions"]) == 1
        assert [each["event"] for each in first.command("events", host="n1")["events"]] == ["up"]
        assert ballastctl("-c", first.rc, "undrain", "n1").stderr == ""
        path = f"{first.database}.record"
        wait_for(lambda: queries.page(path, queries.Search("picks", 9))["servers"])
        second.stop()
        first.restart()  # so that it no longer waits for the other to answer
        done = ballastctl("-c", first.rc, "why", ALICE)
        assert (done.stdout.count("-> n1"), f":{second.port}: it is stopped" in done.stderr) == (2, True)
        rig.nats[0].kill()
        wait_for(lambda: "may not know of this yet" in ballastctl("-c", first.rc, "drain", "n1").stderr)
        assert "out of step" in ballastctl("-c", first.rc, "who").stderr
