"""Whatever fails is named in the report, and no failure makes the host look better."""

import os
import pwd
import signal
import subprocess
import threading
from dataclasses import replace
from types import SimpleNamespace

import psutil
import pytest

from ballast.agent import accounts, paths
from ballast.agent.printed import parse_reports
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.settings.agent import CHECK_PATHS
from tests.agent.trees import Agent
from tests.support import BIN, need_root, program, wait_for

GOOD = "host n9\nhome_ok 0\nload_1 99\nd_jobs 5\ntime 77\n"


@pytest.mark.parametrize("hook", ["root_hook", "load_hook"])
@pytest.mark.parametrize("failure", ["exit 1", "echo Segmentation-fault", "echo host n9; echo home_ok"])
def test_a_failed_hook_keeps_its_last_terms_through_a_restart(hook, failure, tree):
    settings = {hook: tree.script(f"printf '{GOOD}'")}
    assert tree.agent(**settings).sample().faults == {}
    tree.script(failure)
    for _ in range(2):
        report = tree.agent(**settings).sample()
        assert list(report.faults) == [hook]
        assert (report.host, report.numbers["home_ok"], report.numbers["load_1"]) == ("n9", 0, 99)
        assert "d_jobs" not in report.numbers and report.time != 77


def test_a_line_that_was_always_bad_is_no_fault_and_a_term_may_come_and_go(tree):
    agent = tree.agent(load_hook=tree.script("echo done; echo a 1; echo b 1"))
    assert agent.sample().faults == {}
    tree.script("echo done; echo a 1")
    report = agent.sample()
    assert report.faults == {} and "b" not in report.numbers


@pytest.mark.parametrize(("file", "gauge"), [("loadavg", "load_1"), ("meminfo", "ram"), ("stat", "cpus")])
def test_an_unreadable_file_is_a_fault_and_its_gauges_stay(file, gauge, tree):
    agent = tree.agent()
    before = agent.sample()
    tree.write(file, "")
    report = agent.sample()
    assert report.faults == {"system": f"cannot read {tree.proc}/{file}"}
    assert report.numbers[gauge] == before.numbers[gauge] and ("d_cpu" in report.numbers) == (file != "stat")


def test_an_optional_file_is_missed_only_by_a_host_that_had_it(tree):
    agent = tree.agent()
    agent.sample()
    tree.write("vmstat", "")
    assert list(agent.sample().faults) == ["system"]
    tree.write("sys/kernel/random/boot_id", "second-boot")
    assert tree.agent().sample().faults == {}


def test_reports_stay_in_order_without_uptime_and_boot_id(tree):
    tree.write("uptime", "0.01")
    agent = tree.agent()
    before = agent.sample()
    for name in ("uptime", "sys/kernel/random/boot_id"):
        (tree.proc / name).unlink()
    report = agent.sample()
    assert report.boot == before.boot and report.uptime > before.uptime and "system" in report.faults


def test_a_process_that_cannot_be_read_does_not_end_its_session(tree):
    tree.process(6, 1, 1001, "sshd", "sshd: ana")
    before = tree.agent().sample()
    (tree.proc / "6/status").unlink()
    (tree.proc / "6/status").mkdir()
    report = tree.agent().sample()
    assert "6/status" in report.faults["scan"]
    assert (report.sessions, report.usage) == (before.sessions, None)


def test_a_stuck_scan_is_waited_for_once_and_is_not_started_again(tree):
    tree.process(6, 1, 1001, "sshd", "sshd: ana")
    tree.process(7, 1, 1001, "tmux")
    before = tree.agent().sample()
    agent = Agent(replace(tree.agent().options, scan_timeout=0.1))
    hang = tree.proc / "6/cmdline"
    hang.unlink()
    os.mkfifo(hang)
    reports = [agent.sample()]
    threads = set(threading.enumerate())
    reports += [agent.sample(), agent.sample()]
    assert set(threading.enumerate()) <= threads
    for report in reports:
        assert "stuck" in report.faults["scan"]
        assert (report.sessions, report.detached) == (before.sessions, before.detached)
    with hang.open("w"):
        tree.write("6/cmdline", "sshd: ana")
    wait_for(lambda: not agent.sample().faults)


def test_a_single_run_outlives_a_stuck_scan_and_leaves_nothing_behind(tree):
    tree.process(6, 1, 1001, "sshd")
    (tree.proc / "6/cmdline").unlink()
    os.mkfifo(tree.proc / "6/cmdline")
    command = [BIN / "ballast-agent", "-c", tree.config(hook_timeout=1), "--stdout"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=True)
    [report] = parse_reports(done.stdout, "stdout")
    assert (report.sessions, list(report.faults)) == (None, ["scan"]) and "state D" in done.stderr
    with pytest.raises(OSError, match="No such device"):  # nobody has it open
        os.open(tree.proc / "6/cmdline", os.O_WRONLY | os.O_NONBLOCK)


def test_paths_that_hang_or_are_missing(tree):
    os.mkfifo(hang := tree.root / "hang")
    report = tree.agent(check_paths=f"{tree.root} {hang}:ro {tree.root}/gone", hook_timeout=1).sample()
    assert report.faults == {
        f"path {hang}": "it hangs: no answer within 1 s",
        f"path {tree.root}/gone": "it cannot be read: No such file or directory",
    }
    assert report.out == ""


def test_file_systems_that_are_full_or_read_only(tree):
    need_root()
    names = ("well", "blocks", "inodes", "turned", "apps")
    script = f"""cd {tree.root}; mkdir {" ".join(names)}
        for name in {" ".join(names)}; do mount -t tmpfs -o size=1m,nr_inodes=20 test $name; done
        cat /dev/zero > blocks/file; (cd inodes; touch $(seq 30)); mount -o remount,ro turned; mount -o remount,ro apps
        exec "$@" """
    config = tree.config(
        check_paths=" ".join(f"{tree.root}/{name}" for name in names) + ":ro", hook_timeout=60
    )
    command = [
        program("unshare"),
        "--mount",
        "sh",
        "-c",
        script,
        "sh",
        BIN / "ballast-agent",
        "-c",
        config,
        "--stdout",
    ]
    [report] = parse_reports(
        subprocess.run(command, capture_output=True, text=True, check=True).stdout, "stdout"
    )
    assert {what.rpartition("/")[2]: cause for what, cause in report.faults.items()} == {
        "blocks": "it is full",
        "inodes": "it is full: no inodes are left",
        "turned": "it is read-only",
    }


@pytest.mark.parametrize(
    ("blocks", "free", "fault"), [(0, 0, ""), (10**12, 10**6, ""), (10**12, 100, "it is full")]
)
def test_a_huge_file_system_is_not_full_at_99_percent(blocks, free, fault):
    space = SimpleNamespace(f_flag=0, f_frsize=4096, f_blocks=blocks, f_bavail=free, f_files=0, f_favail=0)
    assert paths.fault_of(space) == fault


@pytest.mark.parametrize("text", ["home", "/home, /tmp", " ".join(f"/{n}" for n in range(33))])
def test_bad_check_paths_are_refused(text):
    with pytest.raises(BallastError, match="expected"):
        Config("rc", f"check_paths {text}").get(CHECK_PATHS)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("head -c 200000 /dev/zero", ""),
        ("echo denied >&2; exit 255", "status 255 (denied)"),
        ("sleep 60", "0.3 s"),
    ],
)
def test_check_command_is_judged_by_its_exit_alone(command, cause, tree):
    faults = tree.agent(check_command=command, hook_timeout=0.3 if "sleep" in command else 60).sample().faults
    assert cause in faults["check_command"] if cause else faults == {}


@pytest.mark.parametrize("setting", ["load_hook", "root_hook", "check_command", "check_paths"])
def test_processes_that_cannot_be_killed_do_not_pile_up(setting, tree, monkeypatch):
    """Without the signals, a process that waits on a FIFO stands in for one in state D."""
    os.mkfifo(hang := tree.root / "hang")
    settings = {setting: hang if setting == "check_paths" else f"cat {hang}", "hook_timeout": 0.2}
    signalled = []
    with monkeypatch.context() as patch:
        for name in ("kill", "killpg"):
            patch.setattr(os, name, lambda pid, _: signalled.append(pid))
        patch.setattr(subprocess.Popen, "wait", lambda *_: None)
        patch.setattr(paths, "KILL_WAIT", 0)
        causes = [cause for _ in range(3) for cause in tree.agent(**settings).sample().faults.values()]
    [pid] = signalled
    for process in (*psutil.Process(pid).children(), psutil.Process(pid)):
        process.send_signal(signal.SIGKILL)
    assert ["cannot be killed" in cause for cause in causes] == [False, True, True]
    hang.unlink()
    hang.touch()
    wait_for(lambda: not tree.agent(**settings).sample().faults)


def test_a_check_that_hangs_holds_up_only_the_first_report(tree):
    agent = tree.agent(check_command=tree.script("true"), hook_timeout=3600)
    assert agent.sample().faults == {}
    tree.script("sleep 3600")
    assert [agent.sample().faults for _ in range(3)] == [{}] * 3
    agent.sampler.checks.stop()


def test_a_dead_directory_costs_only_the_names(tree, monkeypatch):
    tree.process(6, 1, 1001, "sshd", "sshd: ana")
    answers, asked = threading.Event(), []
    entry = SimpleNamespace(pw_name="ana", pw_gid=100)
    monkeypatch.setattr(pwd, "getpwuid", lambda uid: asked.append(uid) or (answers.wait() and entry))
    monkeypatch.setattr(accounts, "LOOKUP_WAIT", 0.01)
    agent = tree.agent()
    for report in (agent.sample(), agent.sample()):
        assert (report.accounts, report.faults, len(report.sessions)) == ([], {}, 1)
    answers.set()
    wait_for(lambda: agent.sample().accounts == [(1001, "ana", 100)])
    assert asked == [1001]


@pytest.mark.parametrize("damage", [b"", b"\x00\xff", b"\x81\xa1v\x02", b"\x82\xa1v\x01\xa5stuck\x07"])
def test_a_damaged_or_later_state_is_a_fresh_start(damage, tree):
    before = tree.agent().sample()
    [file] = (tree.root / "state").iterdir()
    assert file.stat().st_mode & 0o777 == 0o600
    file.write_bytes(damage)
    assert tree.agent().sample().numbers == before.numbers


def test_a_state_that_cannot_be_kept_draws_a_warning(tree):
    report = tree.sample(state_dir=tree.proc / "stat/below")
    assert "cannot keep the agent's state" in report["stderr"] and report["faults"] == {}
