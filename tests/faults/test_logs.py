"""No peer can flood or forge the log, and no destination of it can hold up a pick."""

import contextlib
import fcntl
import os
import re
import signal
import socket
import subprocess
import time

from tests.e2e.site import make_report, send_report
from tests.faults import floods
from tests.faults.rig import Patient, namespace
from tests.support import program, run, wait_for

FORGED = 'login/0:0 returns "forged" to 10.0.0.1'
SEPARATORS = ("\r", "\v", "\x1b[2K", "\x00", "\x85", "\u2028", "\u202e", " ")


def test_what_peers_send_stays_inside_one_line_and_counts_as_no_pick(tmp_path):
    with Patient(tmp_path, log_level=4, legacy_agents=1) as site:
        site.report("n1")
        site.report("n2", out=f"x\n{FORGED}")
        site.command("drain", host="n2", reason=f"\x1b[2K\n{FORGED}.")
        for mark in SEPARATORS:
            assert site.ask(f"?{mark}{FORGED}") == ""
            assert site.ask(f"login 5:5:2,{mark} {mark}{FORGED}") == "+ n1"
            assert send_report(site.address, make_report(f"x{mark}\n{FORGED}")).startswith(b"- ")
    text = site.log_file.read_bytes().decode()
    assert text.count("forged") > len(SEPARATORS)
    for line in text.removesuffix("\n").split("\n"):
        assert line.isprintable()
        assert re.match(r"[-\dT:+]+ \S+ ballast\[\d+\]: (?!login/0:0)", line), line
    stats = run("ballastd", "--stats", input=text).stdout
    assert "n1" in stats and "forged" not in stats


def test_floods_are_counted_and_hide_no_other_kind_of_line(tmp_path):
    with Patient(tmp_path, log_rate=1) as site:
        site.report("n1")
        with floods.connect(site.address) as connection, connection.makefile("rb") as stream:
            for number in range(1000):
                connection.sendall(b"?\nalias%d 5\nlogin 5\n" % number)
                assert [stream.readline() for _ in range(3)] == [b"\n", b"\n", b"n1\n"]
        assert send_report(site.address, make_report("n1"), b"a guess").startswith(b"- ")
        assert site.reload()
    log = site.log()
    assert log.count("\n") < 200
    assert "refused a report from 127.0.0.1" in log
    for kind, written in (
        ("malformed queries", "malformed query"),
        ("no policy", "asked for"),
        ("past log_rate", "returns"),
    ):
        assert sum(map(int, re.findall(rf"(\d+) \({kind}\)", log))) + log.count(written) == 1000


def goes_on_and_stops(site):
    """Far more picks than the destination can take, a reload, and a stop."""
    site.report("n1", cpu=1)
    site.report("n2", cpu=2)
    with floods.flooding(floods.made_up_uids, site.address) as progress:
        wait_for(lambda: progress() > 3000, 120)
    site.configure(policy_login="1 / cpu")
    site.process.send_signal(signal.SIGHUP)
    wait_for(lambda: site.ask("login 1") == "n2")
    started = time.monotonic()
    assert site.stop() == 0
    assert time.monotonic() - started < 20


def test_a_log_file_that_nobody_reads(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        fcntl.fcntl(reader, fcntl.F_SETPIPE_SZ, 4096)
        site = Patient(tmp_path, log_file=pipe)
        with site:
            goes_on_and_stops(site)
        assert b"is listening" in reader.read()
    assert (
        "cannot open" in run("ballastd", "--foreground", "-c", site.rc).stderr
    )  # rather than wait for a reader


def test_a_syslog_that_has_stopped_reading(tmp_path):
    with (
        namespace("mount") as (pid, prefix),
        contextlib.closing(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)) as syslog,
    ):
        subprocess.run([*prefix, program("mount"), "-t", "tmpfs", "tmpfs", "/dev"], check=True)
        subprocess.run([*prefix, program("mknod"), "/dev/null", "c", "1", "3"], check=True)
        syslog.bind(f"/proc/{pid}/root/dev/log")
        with Patient(tmp_path, prefix, log_file="Sys::Syslog", syslog_facility="local3") as site:
            goes_on_and_stops(site)
        syslog.setblocking(False)
        assert re.match(rb"<157>.* ballast\[\d+\]: ballastd .* is listening", syslog.recv(4096))
