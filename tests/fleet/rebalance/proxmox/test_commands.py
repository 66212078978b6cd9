"""The installed command against the mock, over TLS and in real time."""

import contextlib
import json
import signal
import subprocess
from types import SimpleNamespace

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.proxmox.runlog import LogFile, read_log
from tests.common.web.certificates import make_certificate
from tests.fleet.rebalance.command import rebalance
from tests.fleet.rebalance.proxmox.mock_cluster import MockCluster
from tests.fleet.rebalance.proxmox.mock_server import SECRET, TOKEN, MockServer
from tests.support import BIN, wait_for

RECORD = {"version": 1, "time": "2026-01-01T00:00:00.000Z", "run": "r", "event": "start"}


@pytest.fixture
def site(tmp_path):
    pve = MockCluster()
    for name in "AB":
        pve.add_node(name)
    for vmid in range(100, 104):
        pve.add_guest(vmid, "A", 8, seconds=0.1)
    (tmp_path / "token").write_text(TOKEN)
    (tmp_path / "token").chmod(0o600)
    with MockServer(pve, make_certificate(tmp_path)) as server:
        (config := tmp_path / "site.yaml").write_text(
            f"url: {server.url}\ntoken_file: token\nca_file: server.crt\nlock_file: lock\n"
            "migration: {poll_interval: 0.05}\n"
        )
        yield SimpleNamespace(pve=pve, server=server, config=config, log=tmp_path / "log.jsonl")


def on_site(site, command, *args):
    done = rebalance(command, "-c", site.config, *args)
    assert SECRET not in done.stdout + done.stderr
    return done


def logged(site):
    return [record for _, record in read_log(str(site.log), [])] if site.log.exists() else []


@contextlib.contextmanager
def background(site, *args):
    command = [BIN / "ballastctl", "rebalance", "run", "-c", site.config, "--log", site.log, *args]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


def hold_migrations(site):
    for guest in site.pve.guests.values():
        guest.seconds = 10**6


def release_migrations(site):
    with site.server.lock:
        site.pve.agenda = [(site.pve.now(), action) for _, action in site.pve.agenda]
        for guest in site.pve.guests.values():
            guest.seconds = 0.1


def test_a_snapshot_can_be_planned(site, tmp_path):
    snapshot = on_site(site, "snapshot")
    assert (snapshot.returncode, snapshot.stderr) == (0, "Read 2 nodes and 4 guests.\n")
    (path := tmp_path / "cluster.yaml").write_text(snapshot.stdout)
    plan = rebalance("plan", path, "--json")
    assert (json.loads(plan.stdout)["moves"], plan.stderr) == (2, "")


def test_a_failed_snapshot_keeps_the_old_file(site, tmp_path):
    (output := tmp_path / "cluster.yaml").write_text("old")
    site.pve.rights.remove("VM.Audit")
    done = on_site(site, "snapshot", "-o", output)
    assert (done.returncode, output.read_text()) == (1, "old")
    assert "lacks VM.Audit" in done.stderr


def test_a_snapshot_does_not_replace_the_settings(site):
    before = site.config.read_text()
    assert (on_site(site, "snapshot", "-o", site.config).returncode, site.config.read_text()) == (1, before)


def test_a_run_is_a_shadow_by_default_and_logs_to_a_pipe(site):
    done = on_site(site, "run")
    assert [json.loads(line)["event"] for line in done.stdout.splitlines()] == ["start", "plan", "end"]
    assert "run again with --apply" in done.stderr
    assert (done.returncode, site.pve.posts) == (0, [])


def test_an_evacuation_is_applied_and_logged(site):
    site.pve.guests[103].fails_with = "no space\x1b[2J"
    done = on_site(site, "run", "--apply", "--evacuate", "A", "--log", site.log)
    assert (done.returncode, site.pve.placement) == (1, {100: "B", 101: "B", 102: "B", 103: "A"})
    assert done.stdout.endswith(
        "left: g103 on A, which should be empty\nApplied in part (3 arrived, 1 failed)\n"
    )
    assert "\x1b" not in done.stdout
    assert logged(site)[-1]["outcome"] == "partial"
    assert SECRET not in site.log.read_text()


def test_a_second_run_is_refused_and_a_signal_stops_the_first_after_its_step(site):
    hold_migrations(site)
    with background(site, "--apply") as first:
        wait_for(lambda: site.pve.posts, 120)
        second = on_site(site, "run", "--apply")
        assert (second.returncode, second.stdout) == (1, "")
        assert "another rebalance run holds this lock" in second.stderr
        first.send_signal(signal.SIGTERM)
        assert first.stderr.readline().startswith("Stopping after this step.")
        release_migrations(site)
        assert first.wait(60) == 130
    assert [record["event"] for record in logged(site)][-3:] == ["migrating", "arrived", "end"]
    assert len(site.pve.posts) == 1


def test_after_a_kill_the_next_run_waits_and_then_finishes_the_job(site):
    hold_migrations(site)
    with background(site, "--apply"):
        wait_for(lambda: site.pve.posts, 120)
    with background(site, "--apply") as second:
        wait_for(lambda: logged(site)[-1]["event"] == "waiting", 120)
        release_migrations(site)
        assert second.wait(120) == 0
    assert (sorted(site.pve.placement.values()), site.pve.most_at_once) == (["A", "A", "B", "B"], 1)


def test_an_interval_run_reloads_on_sighup_follows_a_rotated_log_and_stops_cleanly(site):
    def outcomes():
        return [record["outcome"] for record in logged(site) if record["event"] == "end"]

    with background(site, "--interval", "1h") as process:
        wait_for(lambda: outcomes() == ["planned"], 120)
        site.log.rename(site.log.with_suffix(".1"))
        site.config.write_text(site.config.read_text() + "nodes: {B: {ignore: true}}\n")
        process.send_signal(signal.SIGHUP)
        wait_for(lambda: outcomes() == ["nothing_to_do"], 120)
        process.terminate()
        assert (process.wait(60), process.stderr.read()) == (0, "note: the settings were reloaded\n")


@pytest.mark.parametrize("flags", [[], ["--interval", "0.1"]])
def test_a_guest_that_is_down_is_told_first_and_ends_even_an_interval_run(site, tmp_path, flags):
    for guest in site.pve.guests.values():
        guest.restarts = False
    site.config.write_text(
        site.config.read_text().replace("0.05", "0.05, patience: 0.1")
        + f"notify: {{command: [tee, -a, {tmp_path / 'told'}]}}\n"
    )
    done = on_site(site, "run", "--apply", "--log", site.log, *flags)
    name = f"g{site.pve.posts[0][0]}"
    assert (done.returncode, len(site.pve.posts)) == (1, 1)
    assert done.stdout.endswith(f"\n{name} is down: it is stopped on B. The run was stopped (1 failed)\n")
    told = [json.loads(line) for line in (tmp_path / "told").read_text().splitlines()]
    assert [(message["event"], message["text"].startswith(f"lab: {name} is down")) for message in told] == [
        ("down", True),
        ("end", True),
    ]


def test_the_best_node_of_a_live_cluster(site):
    site.pve.start_backup("B")
    assert on_site(site, "best-node", "--memory-gb", "8").stdout == "B\n"
    done = on_site(site, "best-node", "--disk", "local-lvm:2000")
    assert (done.returncode, done.stdout) == (1, "")
    assert "B has no room for 2,000 GiB in pool local-lvm" in done.stderr


def test_bad_usage():
    for args in (["snapshot"], ["snapshot", "--url", "ftp://x"], ["run", "--interval", "0"], ["serve"]):
        assert rebalance(*args).returncode == 2


@pytest.mark.parametrize("text", ["nodes: {}\n", '{"version":2}\n', json.dumps(RECORD) + '\n{"version":2}\n'])
def test_the_log_is_not_added_to_a_newer_one_or_to_another_file(tmp_path, text):
    (path := tmp_path / "log").write_text(text)
    with pytest.raises(BallastError, match=r"version 2 of the log|not a rebalance log"):
        LogFile(str(path))
    assert path.read_text() == text


def test_a_torn_line_does_not_spoil_the_next(tmp_path):
    (path := tmp_path / "log").write_text('{"version":1,"ti')
    LogFile(str(path)).write(RECORD)
    warnings = []
    assert [record for _, record in read_log(str(path), warnings)] == [RECORD]
    assert [warning.place.line for warning in warnings] == [1]
