"""What docs/ssh.md and conf/ssh_config tell users to do, done with real OpenSSH."""

import re

import pytest

from tests.e2e.ssh_pool import Pool, recipe
from tests.support import ROOT, program

HOSTS = ["n1", "n2", "n3"]


@pytest.fixture(scope="module")
def shared_pool(tmp_path_factory):
    with Pool(tmp_path_factory.mktemp("logs")) as pool:
        yield pool.open("round_robin")


@pytest.fixture
def pool(shared_pool):
    shared_pool.trust(*(f"login {host.host_key}" for host in shared_pool.hosts.values()))
    shared_pool.use(recipe("Workstation"))
    return shared_pool


@pytest.fixture
def own_pool(tmp_path):
    with Pool(tmp_path) as pool:
        yield pool


def one_round(pool):
    return sorted(pool.ssh() for _ in HOSTS)


def test_the_shipped_file_and_a_known_hosts_line_for_each_host(pool):
    pool.use((ROOT / "conf/ssh_config").read_text())
    assert one_round(pool) == HOSTS
    assert pool.ssh() == pool.ssh("login-last")


def test_why_the_recipes_turn_off_update_host_keys(pool):
    pool.use(recipe("Workstation").replace("UpdateHostKeys no", ""))
    pool.desk.run("ssh login sleep 1")
    done = pool.desk.run("ssh login hostname", check=False)
    assert "Host key verification failed" in done.stderr


def test_a_host_with_an_unknown_key_is_still_refused(pool):
    pool.trust(f"login {pool.hosts['n1'].host_key}")
    assert sorted(pool.desk.run("ssh login hostname", check=False).stdout for _ in HOSTS) == ["", "", "n1\n"]


def test_relay_path(pool):
    pool.desk.write("/etc/netcat.rc", f"{pool.settings}\nrelay_path {program('nc')}\n")
    pool.use(recipe("Workstation").replace("ballast", "ballast -c /etc/netcat.rc"))
    assert one_round(pool) == HOSTS


def test_fdpass_without_its_ssh_option_says_what_to_add(pool):
    pool.use(recipe("Descriptor passing").replace("ProxyUseFdpass yes", ""))
    assert 'add "ProxyUseFdpass yes"' in pool.desk.run("ssh login true", check=False).stderr


def test_two_people_with_one_uid_on_their_laptops_each_have_a_last_host(pool):
    pool.desk.write("/run/laptop.passwd", "me:*:501:20::/:/bin/sh\n")
    laptop = (
        "unshare -m sh -c 'mount --bind /run/laptop.passwd /etc/passwd; exec \"$@\"' - unshare --map-user=501"
    )
    pool.use(recipe("Workstation").replace("ballast", f"{laptop} ballast"))
    ana, bo = pool.ssh("ana@login"), pool.ssh("bo@login")
    assert ana != bo and [pool.ssh("ana@login-last"), pool.ssh("bo@login-last")] == [ana, bo]


def test_mosh(pool):
    assert pool.mosh() == pool.ssh("login-last")


def test_sshd_sees_no_unused_connection(pool):
    def count(pattern):
        return sum(len(re.findall(pattern, host.log())) for host in pool.hosts.values())

    unused = "kex_exchange_identification|banner exchange"
    accepted, unused_before = count("Accepted publickey"), count(unused)
    for way in ("Workstation", "Descriptor passing"):
        pool.use(recipe(way))
        assert one_round(pool) == HOSTS
    assert (count("Accepted publickey"), count(unused)) == (accepted + 6, unused_before)


def test_a_bastion_needs_the_client_and_nothing_else_does(own_pool):
    pool = own_pool.open("round_robin")
    gate = pool.ssh_host("gate")
    gate.write("/etc/ballastrc", pool.settings)
    pool.desk.path("/etc/ballastrc").unlink()
    pool.trust(
        f"{gate.full_name} {gate.host_key}", *(f"login {host.host_key}" for host in pool.hosts.values())
    )
    # Only root is sure to be able to read the Python that these tests run on.
    as_root = f"Host {gate.full_name}\nUser root\n"
    pool.use(recipe("Bastion") + as_root)
    assert one_round(pool) == HOSTS
    assert pool.ssh() == pool.ssh("login-last")


def test_host_certificates_and_a_shared_key(own_pool):
    pool = own_pool.open("round_robin")
    authority = pool.desk.keygen("/run/ca_key")
    for name, host in pool.hosts.items():
        pool.desk.write("/run/key.pub", host.host_key)
        pool.desk.run(f"ssh-keygen -s /run/ca_key -h -I {name} -n login,{host.full_name} /run/key.pub")
        host.write("/etc/ssh/cert.pub", pool.desk.path("/run/key-cert.pub").read_text())
    restart_sshd(pool, "HostCertificate /etc/ssh/cert.pub\n")
    pool.trust(f"@cert-authority login {authority}")
    assert one_round(pool) == HOSTS

    n1 = pool.hosts["n1"]
    for host in pool.hosts.values():
        host.write("/etc/ssh/host_key", n1.path("/etc/ssh/host_key").read_text(), 0o600)
        host.write("/etc/ssh/host_key.pub", n1.host_key)
    restart_sshd(pool)
    pool.trust(f"login {n1.host_key}")
    assert one_round(pool) == HOSTS


def restart_sshd(pool, extra=""):
    for host in pool.hosts.values():
        host.agent.process.suspend()  # so that the host never drops out
        host.sshd.stop()
        host.start_sshd(extra)


def test_a_control_master_asks_once_and_keeps_its_host(own_pool):
    pool = own_pool.open("rank")
    [server] = pool.servers
    pool.use(recipe("Descriptor passing") + recipe("Shared connections"))
    assert pool.ssh() == "n1"
    server.run("ballastctl drain n1 --reason 'new disks'")
    assert [pool.ssh(), pool.ssh()] == ["n1", "n1"]
    pool.wait_until("n2", "up")
    assert pool.ssh("-S none login") == "n2"

    for name in ("n2", "n3"):
        server.run(f"ballastctl drain {name} --reason 'new disks'")
    refused = pool.desk.run("ssh -o ControlPersist=no -S none login true", check=False).stderr
    assert "ERROR: all hosts for alias login are unavailable" in refused and "new disks" in refused
    server.ballastd.stop()
    picks = re.findall(r'login/1001:1001 returns "(n\d)"', server.path("/run/state/log").read_text())
    assert picks == ["n1", "n2"]


def test_an_editors_simultaneous_connections_share_a_host(own_pool):
    pool = own_pool.open("round_robin", settings=recipe("VS Code"))
    hosts = pool.desk.run("sh -c 'for i in 1 2 3 4; do ssh login hostname & done; wait'").stdout.split()
    assert len(hosts) == 4 and len(set(hosts)) == 1
