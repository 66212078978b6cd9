"""ballastd as an administrator runs it."""

import os
import pwd
import re
import signal
import socket
import sqlite3
import stat
import tempfile
import time
from pathlib import Path

import pytest

from ballast.common import wire
from ballast.common.report import encode_report
from tests.e2e.site import KEY, Site, make_report, send_report, session
from tests.support import need_root, run, wait_for


@pytest.fixture
def site(tmp_path):
    with Site(tmp_path, policy_login="cpu", hosts_login="fallback") as running:
        running.report("n1", cpu=5)
        running.report("n2", cpu=1)
        yield running


def frame(report, challenge, key=KEY):
    return wire.seal(encode_report(report), key, challenge, os.urandom(16))


@pytest.mark.parametrize("piece", [1, 7, 10_000])
def test_one_connection_carries_queries_and_reports_in_pieces_of_any_size(site, piece):
    with socket.create_connection(site.address) as connection, connection.makefile("rb") as stream:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        def send(data):
            for start in range(0, len(data), piece):
                connection.sendall(data[start : start + piece])

        send(b"login 1\r\nnonsense\nother 1\n" + wire.HELLO)
        assert [stream.readline() for _ in range(3)] == [b"n2\n", b"\n", b"\n"]
        send(
            frame(make_report("n3", cpu=0), wire.read_challenge(stream.readline()))
            + b"login 1\n" * 20
            + b"login 1"
        )
        connection.shutdown(socket.SHUT_WR)
        assert stream.read() == wire.ACCEPTED + b"n3\n" * 21


def test_a_recorded_report_changes_nothing_even_after_a_restart(site):
    with socket.create_connection(site.address) as connection, connection.makefile("rb") as stream:
        connection.sendall(wire.HELLO)
        recorded = frame(make_report("n1", cpu=0, boot=""), wire.read_challenge(stream.readline()))
        connection.sendall(recorded)
        assert stream.readline() == wire.ACCEPTED
    site.report("n1", cpu=5)
    for _ in range(2):
        with socket.create_connection(site.address) as connection, connection.makefile("rb") as stream:
            connection.sendall(wire.HELLO + recorded)
            assert b"replayed" in stream.readline() + stream.readline()
        assert site.ask("login 1") == "n2"
        site.restart()


def test_forged_and_unsealed_reports_change_nothing(site):
    for key in (b"a guess", None):
        assert send_report(site.address, make_report("evil", cpu=0), key).startswith(b"- ")
    status = site.json("status")
    assert [host["host"] for host in status["hosts"]] == ["n1", "n2"]
    assert status["server"]["refused_reports"] == {"seal": 1, "unsealed": 1}


def test_keys_rotate_with_no_outage(site):
    old = site.key_file.rename(site.folder / "old")
    assert site.ctl("keygen").returncode == 0
    new = site.key_file.read_bytes().strip()
    assert site.reload(old_key_file=old)
    assert [send_report(site.address, make_report("n1"), key) for key in (KEY, new)] == [wire.ACCEPTED] * 2
    assert site.reload(old_key_file=None)
    assert [send_report(site.address, make_report("n1"), key)[:1] for key in (KEY, new)] == [b"-", b"+"]


def test_a_key_that_vanishes_does_not_turn_sealing_off(site):
    site.key_file.unlink()
    assert site.reload()
    assert send_report(site.address, make_report("n1"), None).startswith(b"- ")
    assert send_report(site.address, make_report("n1"), KEY) == wire.ACCEPTED


def test_ipv4_and_ipv6_with_peer_patterns(tmp_path):
    site = Site(
        tmp_path,
        policy_login="client_ip eq arg0 ? 0 : -1",
        tcp_allow=r"127\.0\.0\.\d+ ::1",
        tcp_deny=r".*\.9",
    )
    site.configure(data_port=site.port)

    def ask(address, source):
        with socket.create_connection((address, site.port), 30, (source, 0)) as connection:
            try:
                connection.sendall(f"login 1 {source}\n".encode())
                return connection.recv(99)
            except ConnectionError:
                return b""

    with site:
        site.report("n1")
        assert ask("::1", "::1") == ask("127.0.0.1", "127.0.0.90") == b"n1\n"
        assert ask("127.0.0.1", "127.0.0.9") == ask("127.0.0.1", "127.0.1.1") == b""


def test_everything_survives_a_restart(site):
    site.reload(policy_login="cpu + sum(user_i_cpu)")
    up = int(time.monotonic()) + 1000
    site.report(
        "n1", numbers={"d_cpu": 0}, uptime=up, sessions=[session(1, 7, cpu=30), session(2, 8, mem=900)]
    )
    site.report("n1", numbers={"d_cpu": 5}, uptime=up + 60, sessions=[session(2, 8, mem=100), session(3, 7)])
    site.report("n3", cpu=0)
    assert site.ctl("drain", "n3", "--reason", "new kernel", "--for", "1h").returncode == 0
    assert site.ask("login 7") == "n2"
    site.report("n2", cpu=99)
    before = site.json("explain", "login", "--uid", 9)
    site.restart()
    assert site.json("explain", "login", "--uid", 9) == before
    assert [host["value"] for host in before["hosts"]] == [36, 99, 0]
    assert site.ask("login-last 7") == "n2"
    assert 3500 < site.json("status")["hosts"][2]["drain_remaining"] <= 3600
    site.report("n1", numbers={"d_cpu": 12}, uptime=up + 120)
    assert site.json("explain", "login")["hosts"][0]["terms"]["cpu"] == 7
    assert [(user["uid"], user["sessions"], user["mem"]) for user in site.json("users")["users"]] == [
        (7, 2, 0),
        (8, 1, 900),
    ]


def test_time_spent_stopped_counts_towards_staleness(site):
    site.stop()
    time.sleep(1)
    site.configure(host_timeout=1)
    assert site.start().ask("login 1") == ""


def test_a_bad_reload_keeps_the_old_policies_and_says_why(site):
    assert not site.reload(policy_login="1 / cpu +", policy_new="cpu")
    assert re.search(r"ballastrc:\d+: policy_login, column 23: the policy ends too soon", site.log())
    assert (site.ask("login 1"), site.ask("new 1")) == ("n2", "")
    assert "The last reload failed" in site.ctl("status").stdout
    assert site.reload(policy_login="1 / cpu")
    assert (site.ask("login 1"), site.json("status")["server"]["reload_fault"]) == ("n1", None)


def test_log_lines_keep_their_form_and_a_reload_reopens_the_file(site):
    site.ask("login 1001:100")
    wait_for(lambda: ': login/1001:100 returns "n2" to 127.0.0.1\n' in site.log())
    site.log_file.rename(site.folder / "log.1")
    site.reload(log_level=4, policy_login="1 / (cpu - 1)")
    site.ask("login 7")
    site.ask("other 7")
    wait_for(lambda: "policy_other is not set" in site.log())
    assert "login/7:-1 n1 = 0.25 (up)" in site.log()
    assert "policy_login has no value for n2: division by zero" in site.log()


def test_in_the_background_it_is_ready_when_the_command_returns(tmp_path):
    site = Site(tmp_path, policy_login="cpu")
    assert run("ballastd", "-c", site.rc).returncode == 0
    pid = int((tmp_path / "pid").read_text())
    try:
        assert site.ask("login 1") == ""
        second = run("ballastd", "-c", site.rc)
        assert (second.returncode, "cannot listen on 127.0.0.1" in second.stderr) == (1, True)
        site.configure(data_port="127.0.0.2:" + str(site.port))
        third = run("ballastd", "-c", site.rc)
        assert (third.returncode, "another process is using this database" in third.stderr) == (1, True)
        assert int((tmp_path / "pid").read_text()) == pid
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_for(lambda: not (tmp_path / "pid").exists())


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        ("data_db", "/proc/nowhere/db", "/proc/nowhere/db: cannot write the database"),
        ("data_db", None, "data_db is not set"),
        ("key_file", "/proc/no.key", "the key file /proc/no.key does not exist"),
        ("log_file", "/proc/no/log", "cannot open /proc/no/log"),
        ("pid_file", "/proc/no/pid", "cannot write /proc/no/pid"),
        ("policy_login", "cpu +", "the policy ends too soon"),
        ("data_cipher", "Twofish_PP", "data_cipher Twofish_PP is not supported"),
    ],
)
def test_a_failure_to_start_reaches_the_terminal(tmp_path, setting, value, message):
    done = run("ballastd", "-c", Site(tmp_path, **{setting: value}).rc)
    assert done.returncode == 1
    assert message in done.stderr
    assert "\nhint: " in done.stderr


def test_it_gives_up_root_and_guards_its_files():
    need_root()
    nobody = pwd.getpwnam("nobody")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        folder.chmod(0o755)
        with Site(folder, policy_login="cpu", run_user="nobody", data_db=folder / "state/db") as site:
            assert (
                f"Uid:{f'{chr(9)}{nobody.pw_uid}' * 4}"
                in Path(f"/proc/{site.process.pid}/status").read_text()
            )
            assert site.reload()  # though it can no longer read the key
            site.report("n1")
            assert site.ctl("drain", "n1").returncode == 0
            assert site.json("explain", "login", "--policy", "host =~ qr(n) . rma")["winner"] is None
            assert "n1:host = n1" in run("ballastd", "-c", site.rc, "--dump").stdout
            assert "unknown setting" not in site.log()
            for file in (folder / "state").iterdir():
                assert (file.stat().st_uid, stat.S_IMODE(file.stat().st_mode) & 0o077) == (nobody.pw_uid, 0)


def test_a_database_of_schema_1_still_opens(tmp_path):
    site = Site(tmp_path, policy_login="cpu + sum(user_i_cpu + session_i_cpu)", host_timeout="5000w")
    with sqlite3.connect(site.database) as database:
        database.executescript((Path(__file__).parent / "schema-1.sql").read_text())
    database.close()
    with site:
        hosts = site.json("explain", "login")["hosts"]
        assert [(host["host"], host["value"], host["reason"]) for host in hosts] == [
            ("n1", 39, ""),
            ("n2", 1, "why"),
        ]
        assert site.ask("login-last 7:7:2") == "+ n1 your last host, n2, is drained (why); using n1"


def test_a_long_path_to_the_database_still_has_a_socket(tmp_path):
    with Site(tmp_path / ("long" * 30), policy_login="cpu") as site:
        assert site.json("status")["hosts"] == []


def test_under_the_journal_each_line_has_its_priority_even_on_a_python_built_for_old_kernels(tmp_path):
    site = Site(tmp_path, policy_login="cpu", log_file=None, zzz=1)
    (tmp_path / "sitecustomize.py").write_text("import socket\nvars(socket).pop('TCP_NOTSENT_LOWAT', None)\n")
    (stderr := tmp_path / "stderr").touch()
    stream = f"{stderr.stat().st_dev}:{stderr.stat().st_ino}"
    environment = {**os.environ, "JOURNAL_STREAM": stream, "PYTHONPATH": str(tmp_path)}
    site.start(env=environment).stop()
    assert re.fullmatch(
        r'<4>warning: .*"zzz".*\n<5>ballastd .* is listening.*\n<5>stopped\n', stderr.read_text()
    )
    site.configure(policy_login="cpu +")
    with pytest.raises(AssertionError):
        site.start(env=environment)
    assert {line[:3] for line in stderr.read_text().splitlines()} == {"<3>"}
    assert run("ballastd", "-c", site.rc, env=environment).stderr.startswith("error: ")  # another stream
