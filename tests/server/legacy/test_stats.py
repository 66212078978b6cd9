import gzip
import os
import subprocess
import time
from datetime import date

import pytest

from ballast.server.legacy_flags.stats import Stats
from tests.e2e.site import Site
from tests.support import BIN, SAVED_FORMS, run

PICK = 'login/54321:54322 returns "n1" to 10.0.0.5'
TODAY = date(2026, 1, 2)


@pytest.fixture(autouse=True)
def five_hours_west(monkeypatch):
    monkeypatch.setenv("TZ", "EST5")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


def counted(*lines):
    stats = Stats(TODAY)
    stats.read(lines)
    return stats


@pytest.mark.parametrize(
    "start, column",
    [
        ("Jan  2 10:00:00 srv ballast[7]:", 6),
        ("Jan 01 10:00:00 srv ballast:", 5),
        ("Dec 27 23:59:59 srv ballast[7]:", 0),
        ("2026-01-02T10:00:00.123456-05:00 srv ballast[7]:", 6),
        ("2026-01-02T01:00:00+0000 srv ballast[7]:", 5),
        ("2026-01-02 01:00:00 srv ballast[7]:", 6),
        ("<45>1 2025-12-31T12:00:00Z srv ballast 7 - -", 4),
        ("/var/log/syslog.1:Dec 28 01:00:00 srv ballast[7]:", 1),
        ("syslog:2026-01-02T10:00:00-05:00 srv ballast[7]:", 6),
    ],
)
def test_each_form_of_date(start, column):
    assert counted(f"{start} {PICK}\n").counts["system"]["n1"] == [int(day == column) for day in range(7)]


def test_what_is_left_out():
    stats = counted(
        f"Dec 26 10:00:00 srv ballast: {PICK}",
        f"2025-01-02T10:00:00 srv ballast: {PICK}",
        f"2026-13-45T10:00:00 srv ballast: {PICK}",
        PICK,
        f"Jan  2 10:00:00 srv ballast: warning: malformed query from ::1: b' {PICK}'; expected ALIAS",
        "Jan  2 10:00:00 srv sshd[1]: Accepted publickey",
        "Jan  2 10:00:00 srv last message repeated 9 times",
    )
    assert (stats.counted, stats.outside, stats.undated) == (0, 2, 2)


def test_the_four_tables():
    stats = counted(
        f"Jan  1 10:00:00 srv ballast[7]: {PICK}",
        "Jan  1 10:00:09 srv last message repeated 2 times",
        f"Jan  2 10:00:00 srv ballast[7]: message repeated 4 times: [ {PICK}]",
        'Jan  2 10:00:00 srv ballast[7]: login-last/0:-1 returns "" to 2001:db8::1',
    )
    assert (
        stats.tables()
        == """\
system  12-27 12-28 12-29 12-30 12-31 01-01 01-02 total
n1          0     0     0     0     0     3     4     7
(none)      0     0     0     0     0     0     1     1
total       0     0     0     0     0     3     5     8

user   12-27 12-28 12-29 12-30 12-31 01-01 01-02 total
54321      0     0     0     0     0     3     4     7
root       0     0     0     0     0     0     1     1
total      0     0     0     0     0     3     5     8

group   12-27 12-28 12-29 12-30 12-31 01-01 01-02 total
54322       0     0     0     0     0     3     4     7
(none)      0     0     0     0     0     0     1     1
total       0     0     0     0     0     3     5     8

source       12-27 12-28 12-29 12-30 12-31 01-01 01-02 total
10.0.0.5         0     0     0     0     0     3     4     7
2001:db8::1      0     0     0     0     0     0     1     1
total            0     0     0     0     0     3     5     8
"""
    )


def stats_of(data):
    return subprocess.run([BIN / "ballastd", "--stats"], input=data, capture_output=True, env=os.environ)


FORMS = {
    **SAVED_FORMS,
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "pasted from a page": lambda text: text.replace(" ", "\xa0").encode(),
    "coloured by grep": lambda text: text.replace("returns", "\x1b[01;31m\x1b[Kreturns\x1b[m\x1b[K").encode(),
    "holes after a crash": lambda text: bytes(100_000) + text.encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_log_as_people_save_it(form):
    done = stats_of(FORMS[form](f"{date.today():%b %e} 00:00:01 srv ballast[7]: {PICK}\n" * 2))
    assert done.stderr == b"" and done.stdout.split(b"\n")[1].split()[::8] == [b"n1", b"2"]


def test_input_that_gives_no_count_says_why():
    assert b"zcat" in stats_of(gzip.compress(b"x")).stderr
    assert b"no date" in stats_of(PICK.encode()).stderr
    assert b"no picks" in stats_of(b"").stderr


def test_it_reads_the_servers_own_log(tmp_path):
    with Site(tmp_path, policy_login="cpu", log_level=4) as site:
        site.report("n1")
        site.ask("login 0:0")
    rows = [line.split() for line in run("ballastd", "--stats", input=site.log()).stdout.splitlines()]
    assert [(row[0], row[-1]) for row in rows[1::4]] == [
        ("n1", "1"),
        ("root", "1"),
        ("root", "1"),
        ("127.0.0.1", "1"),
    ]
