"""What the agent makes of real OpenSSH connections in a real /proc."""

import json
import subprocess

import pytest

from ballast.agent.printed import parse_reports
from tests.balancer.pool import Pool
from tests.e2e.sshd import Network
from tests.support import program, wait_for

ANA, BO, CY = 1001, 1002, 1003

# The agent as a user who is not root. It loads first, because that user may be unable to read this Python.
UNPRIVILEGED = """
import os
from ballast.agent import main
from ballast.common import privileges
main.build_parser(), privileges._import_ahead()
os.setgroups([]), os.setgid(100), os.setuid(100)
main.main(["--stdout"])
"""


@pytest.fixture
def site(tmp_path):
    with Network(tmp_path) as network:
        host = network.ssh_host("n1")
        host.write("/etc/ballastrc", "data_alias login\nrun_user sshd\n")
        network.desk.write("/run/home/root/.ssh/known_hosts", f"n1 {host.host_key}\n")
        yield network.desk, host


def sample(host):
    return json.loads(host.run("ballast-agent --stdout").stdout)


def hold(desk, command):
    """Starts a connection that stays open, and waits for its first line."""
    connection = desk.spawn(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
    if command.startswith("sftp"):
        connection.stdin.write(b"pwd\n")
    assert connection.stdout.readline()
    return connection


def test_each_kind_of_connection_counts_once(site):
    desk, host = site
    hold(desk, "nc n1 22")  # not logged in
    hold(desk, "ssh root@n1 'echo; cat'")
    hold(desk, "ssh -tt ana@n1 'echo; cat'")
    hold(desk, "sftp -b - ana@n1")
    hold(desk, "ssh -N -o PermitLocalCommand=yes -o LocalCommand=echo bo@n1")
    wait_for(lambda: sorted(row["uid"] for row in sample(host)["sessions"]) == [ANA, ANA, BO])
    first, second = sample(host), sample(host)
    assert [row["id"] for row in first["sessions"]] == [row["id"] for row in second["sessions"]]
    assert (first["host"], first["detached"], first["out"]) == ("n1.example.org", [], "")


def test_io_includes_ended_children_and_nohup_outlives_the_session(site):
    desk, host = site
    script = "nohup sleep 300 >/dev/null 2>&1 & head -c 50000000 /dev/zero >/dev/null; echo; cat"
    session = hold(desk, f"ssh ana@n1 '{script}'")
    [row] = sample(host)["sessions"]
    assert 50_000_000 <= row["io_write_bytes"] < 51_000_000
    session.communicate()
    wait_for(lambda: sample(host)["sessions"] == [])
    assert sample(host)["detached"] == [{"uid": ANA, "processes": 1}]


def test_hidepid_blinds_only_an_unprivileged_agent(site):
    desk, host = site
    hold(desk, "ssh ana@n1 'echo; cat'")
    host.write("/run/agent.py", UNPRIVILEGED)
    assert len(json.loads(host.run("python /run/agent.py").stdout)["sessions"]) == 1
    host.run("mount -t proc -o hidepid=2 proc /proc")
    done = host.run("python /run/agent.py")
    assert json.loads(done.stdout)["sessions"] is None and "hidepid hides" in done.stderr
    assert len(sample(host)["sessions"]) == 1


WORK = "$x = 'x'; $x x= 60e6; fork; 1 while (times)[0] + (times)[1] < 0.5; $| = 1; print 1; sleep 1 until -e '/run/end'"


def test_work_in_a_shell_in_tmux_and_under_nohup_makes_like_history_through_restarts(site):
    """Each sample is a new run of the agent, as from cron. The work takes 1 s of CPU and shares 60 MB."""
    desk, host = site
    program("tmux")
    host.write("/etc/passwd", host.path("/etc/passwd").read_text() + f"cy:*:{CY}:100::/run:/bin/sh\n")
    host.write("/run/work.pl", WORK)
    host.run("install -d -m 1777 /run/tmp")
    pool = Pool()

    def report():
        [sampled] = parse_reports(host.run("ballast-agent --stdout").stdout, "stdout")
        return pool.balancer.usage.on_host(pool.balancer.take_report(sampled, pool.now))

    report()
    job = "perl /run/work.pl >/run/tmp/$USER 2>&1"
    commands = {
        "ana": f"echo; {job}",
        "bo": f'ssh-agent >/dev/null; TMUX_TMPDIR=/run/tmp tmux new -d "{job}"; echo; cat',
        "cy": f"nohup {job} </dev/null & echo; cat",
    }
    logins = [hold(desk, f"ssh {user}@n1 '{command}'") for user, command in commands.items()]
    outputs = [host.path(f"/run/tmp/{user}") for user in commands]
    wait_for(lambda: all(path.exists() and path.read_text() == "11" for path in outputs), 120)
    assert all(60e6 < use.memory < 100e6 for use in report().values())
    assert pool.balancer.accounts.name_of(CY) == "cy"
    for login in logins[1:]:
        login.communicate()
    wait_for(lambda: {uid: use.sessions for uid, use in report().items()} == {ANA: 1, BO: 0, CY: 0})
    host.write("/run/end", "")
    wait_for(lambda: not report(), what="all but ssh-agent to end")
    for uid in (ANA, BO, CY):
        cpu, ram, sessions = (pool.balancer.history.figure(uid, name) for name in ("cpu", "ram", "sessions"))
        assert sessions == 1 and 95 <= cpu < 150 and 60e6 < ram * 4096 < 100e6, (uid, cpu, ram)
