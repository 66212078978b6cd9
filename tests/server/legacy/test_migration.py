"""A real server among old agents, old clients and an old database."""

import contextlib
import json
import re
import socket
import subprocess
import time

import pytest

from tests.agent.trees import Tree
from tests.client.mocks import Answers, Service
from tests.e2e.machine import Machine
from tests.e2e.site import KEY, Site
from tests.server.legacy.old import HERE, LISTENER, ballastd, dumped, fields, pairs, perl_line, process, send
from tests.support import BIN, ROOT, program, reference, run, wait_for


@pytest.mark.parametrize("form", ["plain", "xxtea"])
def test_the_captured_story_gives_the_captured_database(tmp_path, form):
    story = [json.loads(line)[form].encode() for line in reference("login/legacy/story.jsonl").open()]
    site = Site(tmp_path, legacy_agents=1, policy_login="cpu + sum(user_i_cpu)")
    site.key_file.write_bytes(reference("login/legacy/example.key").read_bytes())
    if form == "plain":
        site.key_file.unlink()
    with site:
        for number, line in enumerate(story):
            if number == 3:
                site.restart()
            send(site, line)
        assert [host["value"] for host in site.json("explain", "login")["hosts"]] == [820, 843]
        assert site.ask("login 1001:100") == site.ask("login 1003") == "n1.example.org"
        ours = dumped(site)
    for key, value in (
        line.split(" = ") for line in reference("login/legacy/story.dump").read_text().splitlines()
    ):
        if ":pid_" not in key:
            assert pairs(ours[key]) == pairs(value) if ":" in value else ours[key] == value, key


@pytest.mark.parametrize("key", [None, KEY], ids=["plain", "xxtea"])
def test_a_story_of_our_own_gives_the_figures_worked_out_by_hand(tmp_path, key):
    """Perl writes each line by the documented layout, so this needs no capture."""

    def login(pid, uid, cpu, start):
        shell = process(pid + 1, pid, uid, "bash", cpu, start, mem=6_000_000, ram=700)
        return [process(pid, 10, uid, "sshd", 0, start), shell]

    story = [
        fields("n1", 1000, [LISTENER, *login(20, 1001, 100, 900)], d_cpu=50_000, d_net_bytes=5_000_000_000),
        fields("n2", 1000, [LISTENER], d_cpu=7000),
        fields("n1", 1030, [LISTENER, *login(20, 1001, 400, 900)], d_cpu=50_500, d_net_bytes=5_000_001_000),
        fields("n1", 1060, [LISTENER], d_cpu=50_700, d_net_bytes=5_000_004_000, rack="r2"),
        fields("n2", 1120, [LISTENER, *login(30, 1001, 3, 1110)], d_cpu=7100),
    ]
    site = Site(tmp_path, legacy_agents=1, policy_login="cpu + sum(user_i_cpu)")
    if key is None:
        site.key_file.unlink()
    with site:
        for number, report in enumerate(story):
            if number == 3:
                site.restart()
            send(site, perl_line(report, key))
        values = {host["host"]: host["value"] for host in site.json("explain", "login")["hosts"]}
        assert values == {"n1": 200 * 2, "n2": 100 / 2 + 400}
        assert site.ask("login 1002:100") == "n1"
        ours = dumped(site)
    expected = {
        "n1:net_bytes": "6000",
        "n1:rack": "r2",
        "n2:sessions": "1",
        "last_login_1002": "n1",
        "users": "1",
    }
    assert expected.items() <= ours.items()
    assert {"cpu": 400, "mem": 6e6, "ram": 700, "time": 130, "sessions": 1}.items() <= pairs(
        ours["uid_1001"]
    ).items()


def test_old_agents_are_refused_until_the_setting_is_made(tmp_path):
    sealed = perl_line(fields(), KEY)
    with Site(tmp_path, policy_login="cpu") as site:
        send(site, sealed)
        wait_for(lambda: "set legacy_agents 1" in site.log())
        assert site.reload(legacy_agents=1)
        send(site, perl_line(fields()))
        wait_for(lambda: "is plain, but this server has a key" in site.log())
        assert site.ask("login 1001") == ""
        send(site, sealed)
        assert site.ask("login 1001") == "n1"


def test_another_cipher_stops_the_server_and_says_what_to_do(tmp_path):
    done = ballastd(Site(tmp_path, legacy_agents=1, data_cipher="Twofish_PP"), "--foreground")
    assert done.returncode == 1 and "set data_cipher XXTEA_PP" in done.stderr


def test_old_and_new_agents_mix_and_a_host_changes_over(tmp_path):
    tree = Tree(tmp_path / "host")
    tree.process(10, 1, 0, "sshd", "sshd: /usr/sbin/sshd [listener]")
    tree.process(20, 10, 1001, "sshd", "sshd: ana@pts/0", cpu=(9, 0, 0, 0))
    like_the_tree = {"d_cpu": 150, "d_io_time": 1750, "d_net_bytes": 700, "ram": 900}
    processes = [LISTENER, process(20, 10, 1001, "sshd", 9, start=400)]
    settings = {"proc_root": tree.proc, "sys_root": tree.sys, "sshd_port": "off", "nologin_files": "none"}
    with Site(tmp_path, legacy_agents=1, policy_login="sessions + pending", **settings) as site:

        def new_agent(host):
            site.configure(host_name=host)
            assert run("ballast-agent", "-c", site.rc).returncode == 0

        send(site, perl_line(fields("old", processes=processes, **like_the_tree), KEY))
        new_agent("new")
        both = dumped(site)
        for term in ("cpu", "io_time", "net_bytes", "ram", "sessions"):
            assert float(both[f"old:{term}"]) == pytest.approx(float(both[f"new:{term}"]), rel=0.001), term
        for figure in ("uid", "cpu", "time"):
            assert pairs(both["old:sid_20"])[figure] == pairs(both["new:sid_20"])[figure]
        assert sorted(site.ask(f"login {uid}") for uid in range(4)) == ["new", "new", "old", "old"]
        new_agent("old")
        assert dumped(site, "^(old:sessions|users)$") == {"old:sessions": "1"}


@pytest.fixture(params=["perl", "c"])
def old_client(request, tmp_path):
    if request.param == "perl":
        return [program("perl"), HERE / "old_client.pl"]
    subprocess.run([program("cc"), "-o", tmp_path / "client", HERE / "old_client.c"], check=True)
    return [tmp_path / "client"]


def test_old_clients(old_client, tmp_path):
    with Site(tmp_path, policy_login="host eq arg0 ? 0 : load_1") as site:

        def ask(*words):
            done = subprocess.run(
                [*old_client, str(site.port), *words], capture_output=True, text=True, timeout=60
            )
            return done.stderr.strip() if done.returncode else done.stdout

        assert ask("login", "1001:100") == "no answer"
        site.report("n1", load_1=1)
        site.report("n2", load_1=2)
        assert ask("login", "1001:100") == "n1\n"
        assert ask("login", "1001:100", "n2") == ask("login-last", "1001:100") == "n2\n"
        site.ctl("drain", "n2", "--reason", "these words must not pass for hosts")
        assert ask("login-last", "1001:100") == "n1\n"
        assert ask("other", "1001:100") == "ERROR: all hosts for alias other are unavailable"


@pytest.mark.parametrize("reply, status, printed", [(b"n7\n", 0, "n7\n"), (b"\n", 1, "")])
def test_our_client_against_an_old_server(tmp_path, reply, status, printed):
    answers = Answers(reply)
    server = Service(answers)
    (tmp_path / "rc").write_text(
        f"data_host 127.0.0.1\ndata_port {server.port}\ndata_timeout 30\nhosts_login n1\n"
    )
    done = run("ballast", "-c", tmp_path / "rc", "-l", "login-last", "a", "b")
    server.close()
    assert (done.returncode, done.stdout) == (status, printed)
    alias, who, *args = answers.queries[0].split()
    assert (alias, args) == ("login-last", ["a", "b"]) and all(map(str.isdigit, who.split(":")[:2]))


@pytest.mark.parametrize("kind", ["$DB_HASH", "$DB_BTREE"])
def test_a_berkeley_database_is_left_untouched_with_the_steps(tmp_path, kind):
    site = Site(tmp_path, policy_login="cpu")
    code = f'tie my %db, "DB_File", shift, O_CREAT | O_RDWR, 0600, {kind} or die; $db{{users}} = 2'
    subprocess.run([program("perl"), "-MDB_File", "-MFcntl", "-e", code, site.database], check=True)
    (tmp_path / "dump").write_text("last_login_1 = n1\n")
    before = site.database.read_bytes()
    for done in (
        *(ballastd(site, *flags) for flags in (["--foreground"], ["--dump"], ["--purge", "."])),
        site.ctl("import", tmp_path / "dump"),
    ):
        assert done.returncode == 1
        assert "Berkeley DB" in done.stderr and "ballastctl import ballast.dump" in done.stderr
    assert "Berkeley DB file, not a dump" in site.ctl("import", site.database).stderr
    assert site.database.read_bytes() == before


OLD_SETTINGS = """\
data_host 127.0.0.1
data_timeout 30
data_db /var/lib/ballast/ballast.db
hosts_login fallback
policy_login cpu + sum(user_i_cpu)
log_file Sys::Syslog
syslog_facility local3
"""


def documented_steps(containing):
    """A block of the migration page, less the lines that need a network or a running systemd."""
    blocks = re.findall(r"(?s)```sh\n(.*?)```", (ROOT / "docs/migrating.md").read_text())
    (block,) = [block for block in blocks if containing in block]
    block = re.sub(r"(?m)^.*(-m venv|pip install).*$", "", block).replace("/opt/ballast/bin", str(BIN))
    return "cd /var/tmp\n" + block.replace("systemctl enable --now ballastd", "/usr/local/bin/ballastd")


def test_the_documented_swap_and_the_way_back():
    dump = f"n1:alias = login\nn1:time = {int(time.time())}\nlast_login_7 = n1\nuid_7 = cpu:5 time:9 sessions:2\n"
    old_server = f"#!/bin/sh\nprintf '{dump}'\n"
    with contextlib.closing(Machine()) as machine, socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as syslog:
        syslog.bind(str(machine.path("/dev/log")))
        syslog.settimeout(60)
        machine.path("/etc/ballastrc").write_text(OLD_SETTINGS)
        machine.path("/usr/local/bin/ballastd").unlink(missing_ok=True)
        machine.path("/usr/local/bin/ballastd").write_text(old_server)
        machine.path("/usr/local/bin/ballastd").chmod(0o755)
        machine.run("sh", "-ec", documented_steps("legacy_agents 1"))
        try:
            machine.run("sh", "-ec", documented_steps("ballastctl import"))
            assert machine.run("perl", HERE / "old_client.pl", "4411", "login-last", "7:100").stdout == "n1\n"
            line = next(line for line in iter(lambda: syslog.recv(4096).decode(), "") if "returns" in line)
            assert re.fullmatch(
                r'<157>.{15} ballast\[\d+\]: login-last/7:100 returns "n1" to 127.0.0.1', line
            )
            assert "127.0.0.1" in run("ballastd", "--stats", input=line).stdout
            machine.run("sh", "-ec", documented_steps("since.txt"))
        finally:
            machine.run("sh", "-c", "kill $(cat /run/ballastd.pid)", check=False)
        last, user, count = machine.path("/var/tmp/since.txt").read_text().splitlines()
        assert (last, count) == ("last_login_7 n1", "users 1") and user.startswith("uid_7 cpu:5 ")
        assert machine.path("/etc/ballastrc").read_text() == OLD_SETTINGS
        assert machine.run("sh", "-c", "cat /usr/local/bin/ballastd.old*").stdout.endswith(old_server)
