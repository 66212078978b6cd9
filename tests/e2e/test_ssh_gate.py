"""`ssh -J gate login` as docs/gate.md sets it up, with real sshd, ssh and plink, and two accounts."""

import os
import re

import pytest

from tests.e2e.ssh_pool import Pool, recipe
from tests.support import program, wait_for


@pytest.fixture(scope="module")
def pool(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("logs")) as pool:
        yield pool.open("user_uid == 1001 ? rank : user_uid == 1002 ? 4 - rank : -1").add_gate()


@pytest.fixture
def drained(pool):
    [server] = pool.servers
    for name in pool.hosts:
        server.run(f"ballastctl drain {name} --reason 'new disks'")
    yield
    for name in pool.hosts:
        server.run(f"ballastctl undrain {name}")


@pytest.fixture(scope="module")
def putty(pool):
    """Gives plink the desk's key, and returns the flags that accept every host of the pool."""
    program("plink")
    desk = pool.desk
    desk.run("puttygen /run/home/root/.ssh/id_ed25519 -o /run/id.ppk")

    def fingerprint(host):
        return host.run("ssh-keygen -lf /etc/ssh/host_key.pub").stdout.split()[1]

    saved = "/run/home/root/.putty/sessions/"
    common = "PublicKeyFile=/run/id.ppk\nProtocol=ssh\nPortNumber=22\n"
    desk.write(saved + "Default%20Settings", f"{common}SSHManualHostKeys={fingerprint(pool.gate)}=\n")
    keys = ",".join(f"{fingerprint(host)}=" for host in pool.hosts.values())
    proxy = f"ProxyMethod=6\nProxyHost={pool.gate.full_name}\nProxyPort=22\nProxyUsername=bo\n"
    desk.write(saved + "pool", f"{common}HostName=login\nUserName=bo\nSSHManualHostKeys={keys}\n{proxy}")
    flags = " ".join(f"-hostkey {fingerprint(host)}" for host in pool.hosts.values())
    return recipe("PuTTY", "gate").strip().replace("plink", f"plink -batch {flags}", 1)


def test_each_user_gets_the_pick_for_the_account_that_the_bastion_authenticated(pool):
    gate = pool.gate.full_name
    assert [pool.ssh(), pool.ssh(f"-J bo@{gate} bo@login"), pool.ssh(f"-J bo@{gate} ana@login")] == [
        "n1",
        "n3",
        "n3",
    ]
    assert re.search(r"login for bo \(uid 1002\): n3", pool.gate.log())


def test_the_bastion_allows_nothing_but_the_jumps(pool):
    assert pool.desk.run(f"ssh {pool.gate.full_name} true", check=False).returncode == 255
    assert "prohibited" in pool.desk.run(f"ssh -W n1:22 {pool.gate.full_name}", check=False).stderr


def test_files_and_exit_status_cross(pool):
    pool.desk.path("/run/big").write_bytes(data := os.urandom(5_000_000))
    pool.desk.run("scp /run/big login:big")
    assert pool.hosts["n1"].path("/run/home/ana/big").read_bytes() == data
    done = pool.desk.run("ssh login-last 'wc -c <big; exit 7'", check=False)
    assert (done.stdout, done.returncode) == ("5000000\n", 7)


def test_a_refusal_reaches_the_terminal(pool, putty, drained):
    for command in ("ssh login", putty):
        done = pool.desk.run(f"{command} true", check=False)
        assert done.returncode and re.search(
            "all hosts for alias login are unavailable.*new disks", done.stderr
        )


def test_putty_by_command_line_and_by_saved_session(pool, putty):
    assert pool.desk.run(f"{putty} hostname").stdout == "n1\n"
    assert pool.desk.run("plink -batch -load pool hostname").stdout == "n3\n"


def test_mosh(pool):
    assert pool.mosh() == "n1"


def test_a_login_outlives_the_gate_and_the_server_and_new_ones_fall_back(pool, putty):
    [server] = pool.servers
    session = pool.session()
    pool.gate.daemon.stop()
    server.ballastd.stop()
    pool.start_gate()
    done = pool.desk.run("ssh -v login hostname")
    assert done.stdout.strip() in pool.hosts and "ballast: no server answered" in done.stderr
    assert pool.desk.run(f"{putty} hostname").stdout.strip() in pool.hosts
    pool.start_server(server)
    assert session.communicate("still here\n", timeout=60)[0] == "still here\n"
    wait_for(lambda: pool.ssh() == "n1")
