import subprocess

import pytest

from ballast.agent.sources import procfs
from ballast.agent.sources.processes import Process, ProcessTable
from ballast.agent.sources.sessions import Scanner

ANA, BO, CY = 1001, 1002, 1003


def scan(tree):
    found = Scanner(str(tree.proc), str(tree.sys), 1000).scan()
    return found.sessions, found.detached


def owners(tree):
    return sorted(row[1] for row in scan(tree)[0])


def test_a_session_sums_its_processes_and_their_ended_children(tree):
    tree.process(10, 1, 0, "sshd", "sshd: ana [priv]", cpu=(900, 0, 0, 0))
    tree.process(11, 10, ANA, "sshd", "sshd: ana@pts/0", cpu=(1, 2, 0, 0), io=(10, 20, 1, 2))
    tree.process(12, 11, ANA, "bash", cpu=(3, 4, 500, 60), start=500, io=(100, 200, 3, 4))
    tree.process(13, 12, 0, "sudo", cpu=(10, 0, 0, 0), start=600)
    report = tree.sample()
    [session] = report["sessions"]
    del session["id"]
    assert session == (
        {"uid": ANA, "cpu": 580, "mem": 3 * 4096, "ram": 6, "time": 600}
        | {
            "io_read_bytes": 110,
            "io_write_bytes": 220,
            "io_bytes": 330,
            "io_reads": 4,
            "io_writes": 6,
            "io_ops": 10,
        }
    )
    assert report["detached"] == []


def test_io_is_read_again_when_its_process_has_run(tree):
    for cpu, read, reported in ((1, 10, 10), (1, 15, 10), (2, 20, 20)):
        tree.process(6, 1, ANA, "sshd", "sshd: ana", cpu=(cpu, 0, 0, 0), io=(read, 0, 1, 0))
        assert tree.agent().sample().sessions[0][6] == reported


def test_only_a_users_own_connection_is_a_session(tree):
    tree.process(2, 1, 0, "sshd", "sshd: /usr/sbin/sshd -D [listener] 0 of 10-100 startups")
    tree.process(10, 2, ANA, "sshd", "sshd: ana@pts/0")
    tree.process(11, 10, ANA, "sshd", "sshd: ana@internal-sftp")
    tree.process(20, 2, 0, "sshd-session", "sshd-session: bo [priv]")
    tree.process(21, 20, BO, "sshd-session", "sshd-session: bo@notty")
    tree.process(30, 2, 105, "sshd-auth", "sshd-auth: cy [net]")
    tree.process(31, 2, 105, "sshd", "sshd: cy [net]")
    tree.process(32, 2, 105, "sshd", state="Z")
    tree.process(40, 2, 0, "sshd", "sshd: root@pts/1")
    tree.process(50, 1, CY, "sshd", "sshd: /usr/sbin/sshd -p 2222 [listener]")
    assert owners(tree) == [ANA, BO]


def test_dropbear_whether_or_not_it_gives_up_root(tree):
    tree.process(2, 1, 0, "dropbear")
    for pid, uid, shell_uid in ((10, 0, ANA), (20, BO, BO), (30, 0, 0)):
        tree.process(pid, 2, uid, "dropbear")
        tree.process(pid + 1, pid, shell_uid, "sh")
    assert owners(tree) == [ANA, BO]


def test_an_id_is_stable_and_survives_pid_reuse(tree):
    ids = []
    for cpu, start in ((1, 400), (99, 400), (1, 401), (1, 10**9)):
        tree.process(4194303, 1, ANA, "sshd", "sshd: ana", cpu=(cpu, 0, 0, 0), start=start)
        ids.append(scan(tree)[0][0][0])
    assert ids[0] == ids[1] and len(set(ids)) == 3 and max(ids) <= 2**53


@pytest.mark.parametrize("name", [b"a) R 1 (b\nc", b"tmux: server", b"simulation-run\xc3", b""])
def test_an_odd_process_name_shifts_nothing(name, tree):
    tree.process(6, 1, ANA, "sshd", "sshd: ana")
    tree.process(7, 6, ANA, name, cpu=(5, 0, 0, 0))
    process = Process(7, (tree.proc / "7/stat").read_bytes())
    assert (process.name, process.parent, process.cpu, process.mem) == (name, 6, 5, 4096)
    assert scan(tree)[0][0][2] == 5


def test_a_process_that_ends_during_the_scan_is_dropped(tree, monkeypatch):
    tree.process(6, 1, ANA, "sshd", "sshd: ana")
    (tree.proc / "42").mkdir()
    tree.write("43/stat", "43 (cut) S 6")
    assert list(ProcessTable(str(tree.proc)).by_pid) == [6]
    with subprocess.Popen(["sleep", "60"]) as doomed:
        descriptor = procfs.os.open(f"/proc/{doomed.pid}/stat", procfs.os.O_RDONLY)
        doomed.kill()
    with monkeypatch.context() as patch:
        patch.setattr(procfs.os, "open", lambda *_: descriptor)
        assert procfs.read_start("opened in time, but read too late") == b""


def test_a_loop_of_parents_does_not_hang_the_scan(tree):
    tree.process(6, 7, ANA, "sshd", "sshd: ana")
    tree.process(7, 6, ANA, "bash")
    tree.process(8, 1, ANA, "sshd", "sshd: ana")
    assert owners(tree) == [ANA]


def test_detached_processes_are_what_a_user_would_return_for(tree):
    tree.process(1, 0, 0, "systemd")
    tree.process(10, 1, ANA, "tmux: server")
    tree.process(11, 10, ANA, "bash")
    tree.process(12, 1, ANA, "ssh-agent")
    tree.process(13, 10, ANA, "make", state="Z")
    for pid, uid in ((20, BO), (30, CY)):
        tree.process(pid, 1, uid, "systemd")
        tree.process(pid + 1, pid, uid, "(sd-pam)")
        tree.process(pid + 2, pid, uid, "pipewire")
    tree.process(35, 30, CY, "screen")
    for pid, uid in ((40, 33), (41, 65534)):
        tree.process(pid, 1, uid, "daemon")
    assert scan(tree) == ([], [[ANA, 2], [CY, 1]])


@pytest.mark.parametrize(
    "name",
    ["gpg-agent", "scdaemon", "dbus-broker-lau", "at-spi-bus-laun", "gvfsd-fuse", "krenew", "catatonit"],
)
def test_a_leftover_is_not_work_but_what_it_runs_is(name, tree):
    tree.process(10, 1, ANA, name)
    assert scan(tree) == ([], [])
    tree.process(11, 10, ANA, "simulate")
    assert scan(tree) == ([], [[ANA, 1]])


def test_work_includes_systemd_run_and_stays_its_users_under_sudo(tree):
    tree.process(10, 1, ANA, "systemd")
    for pid, unit in ((11, "run-r41f2.service"), (12, "syncthing.service")):
        tree.process(pid, 10, ANA, "python")
        tree.write(f"{pid}/cgroup", f"0::/user.slice/user-{ANA}.slice/user@{ANA}.service/app.slice/{unit}\n")
    tree.process(20, 1, BO, "tmux: server")
    tree.process(21, 20, 0, "sudo")
    tree.process(22, 21, CY, "make")
    assert scan(tree) == ([], [[ANA, 1], [BO, 3]])


def test_a_uid_that_systemd_lends_to_services_can_be_a_persons(tree):
    groups = ["system.slice/exporter.service", "system.slice/sshd.service", "user.slice/user-62002.slice"]
    for number, group in enumerate(groups):
        tree.process(10 + number, 1, 62000 + number, "python")
        tree.write(f"{10 + number}/cgroup", f"0::/{group}\n")
    assert scan(tree) == ([], [[62001, 1], [62002, 1]])


@pytest.mark.parametrize("mode", ["2", "invisible", "1"])
def test_under_hidepid_sessions_are_unknown_and_not_zero(mode, tree):
    tree.process(77, 1, ANA, "ballast-agent")
    tree.write("self/mountinfo", f"22 28 0:21 / /proc rw - proc proc rw,hidepid={mode}\n")
    agent = tree.agent()
    report = agent.sample()
    assert (report.sessions, report.usage, report.numbers["cpus"]) == (None, None, 2)
    assert "hidepid hides" in report.faults["scan"] and "gid=" in agent.warnings[0].hint
    tree.process(1, 0, 0, "init")
    assert agent.sample().sessions == []


def test_user_load_0_reports_nothing_about_users(tree):
    tree.process(6, 1, ANA, "sshd", "sshd: ana")
    tree.process(7, 1, ANA, "tmux")
    report = tree.agent(user_load=0).sample()
    assert (report.sessions, report.detached, report.usage, report.accounts) == (None, [], None, [])
    assert not report.faults
