"""`ssh login` from end to end: real sshd, agents reading the real /proc, and a real server."""

import hashlib
import os
import signal

import pytest

from tests.e2e.ssh_pool import Pool, recipe
from tests.support import wait_for

ANA, BO = 1001, 1002
WAYS = ["Workstation", "Descriptor passing"]
# A child spins until the kernel has charged it one second of CPU, however busy this machine is.
BURN = "(ulimit -t 1; while :; do :; done) 2>/dev/null"


@pytest.fixture
def pool(tmp_path):
    with Pool(tmp_path) as pool:
        yield pool


def test_a_login_lands_on_the_least_loaded_host(pool):
    pool.open("sum(session_i_cpu) / 50 + rank / 10")
    assert pool.ssh() == "n1"

    pool.session("login", BURN)
    pool.wait_until("n1", "burnt 80")
    assert pool.ssh("login-last") == "n1"
    assert pool.ssh() == "n2"

    pool.hosts["n2"].write("/etc/nologin", "")
    pool.wait_until_out("n2")
    done = pool.desk.run("ssh login-last hostname")
    assert done.stdout == "n3\n" and "n2" in done.stderr

    pool.hosts["n2"].path("/etc/nologin").unlink()
    pool.wait_until("n2", "up")
    assert [pool.ssh("login-last"), pool.ssh()] == ["n3", "n2"]


def test_a_large_file_arrives_intact_both_ways(pool):
    pool.open("rank")
    data = os.urandom(10_000_000)
    pool.desk.path("/run/big").write_bytes(data)
    for way in WAYS:
        pool.use(recipe(way))
        pool.desk.run("scp /run/big login:big")
        pool.desk.run("scp login-last:big /run/back")
        for copy in (pool.hosts["n1"].path("/run/home/ana/big"), pool.desk.path("/run/back")):
            assert hashlib.sha256(copy.read_bytes()).digest() == hashlib.sha256(data).digest()
            copy.unlink()


def test_an_ended_session_becomes_history_that_steers_picks(pool):
    pool.open("sum(user_i_cpu) / 10 + rank")
    pool.trust(*(f"login,{name} {host.host_key}" for name, host in pool.hosts.items()))
    for target in ("ana@n1", "bo@n2"):
        pool.session(target)
        pool.wait_until(target[-2:], "sessions 1")
    assert pool.ssh("root@login") == "n1"

    heavy, light = pool.session("ana@n3", f"{BURN}; sleep 1; echo done"), pool.session("bo@n3")
    assert heavy.stdout.readline() == "done\n"
    pool.wait_until("n3", "burnt 80")
    pool.wait_until("n3", "sessions 2")
    heavy.communicate()
    pool.wait_until("n3", "users 1 80 1", uid=ANA)
    light.communicate()
    pool.wait_until("n3", "users 2 0 0", uid=BO)
    assert not pool.holds("n3", "users 2 80 0", uid=BO)
    assert pool.ssh("root@login") == "n2"


def test_a_host_takes_itself_out(pool):
    pool.open("rank")
    n1, n2 = pool.hosts["n1"], pool.hosts["n2"]
    n1.write("/etc/nologin", "new disks\n")
    n2.sshd.stop()
    pool.wait_until_out("n1")
    pool.wait_until_out("n2")
    done = pool.desk.run("ssh login hostname")
    assert (done.stdout, done.stderr) == ("n3\n", "")

    n1.path("/etc/nologin").unlink()
    n2.start_sshd()
    pool.wait_until("n1", "up")
    pool.wait_until("n2", "up")


@pytest.mark.parametrize("way", WAYS)
def test_failover_passes_a_refusing_and_a_silent_host(way, pool):
    pool.open("rank", settings="connect_timeout 0.5")
    pool.use(recipe(way))
    n1, n2 = pool.hosts["n1"], pool.hosts["n2"]
    n1.agent.stop(signal.SIGKILL)  # so that nothing tells the server
    n1.sshd.stop()
    n2.sshd.process.suspend()
    done = pool.desk.run("ssh login hostname")
    assert done.stdout == "n3\n"
    assert "n1 port 22: connection refused" in done.stderr and "n2 port 22: it accepted" in done.stderr

    n2.sshd.process.resume()
    assert pool.ssh("login-last") == "n3"
    assert pool.query(f"login {BO}") == "n1"


def test_logins_outlive_each_server_and_then_both(pool):
    pool.open("rank", servers=2, settings="hosts_login n3")
    first, second = pool.servers
    pool.session()
    for server in (0, 1):
        pool.wait_until("n1", "sessions 1", server=server)

    first.ballastd.process.suspend()
    pool.hosts["n1"].write("/etc/nologin", "")
    wait_for(lambda: not pool.holds("n1", "up", server=1))
    assert pool.ssh() == "n2"

    first.ballastd.stop(signal.SIGKILL)
    second.ballastd.stop(signal.SIGKILL)
    done = pool.desk.run("ssh login hostname")
    assert done.stdout == "n3\n" and "no server answered" in done.stderr

    pool.hosts["n1"].path("/etc/nologin").unlink()
    pool.start_server(first)
    wait_for(lambda: pool.query("login 0") == "n1")
    assert pool.ssh() == "n1"
