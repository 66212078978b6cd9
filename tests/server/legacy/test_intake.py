import contextlib
import json
import time

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ballast.common.report import SESSION_FIELDS, ReportError
from ballast.server.legacy import intake
from ballast.server.store import files, schema
from tests.e2e.site import session
from tests.server.legacy.old import BOOTED, LISTENER, OldPool, fields, plain_line, process
from tests.support import reference

HEAD = process(20, 10, 1001, "sshd", cpu=1)


def sessions(report):
    return [dict(zip(SESSION_FIELDS, row, strict=True)) for row in report.sessions]


def test_terms_come_in_our_units():
    pool = OldPool()
    pool.old_report(d_io_time=1000, d_io_read_time=0, d_cpu=0, ram=5)
    report = pool.old_report(uptime=1030, d_io_time=4000, d_io_read_time=500, d_cpu=100, ram=5, load_1="0.50")
    assert report.boot == ""
    found = [pool.term("n1", name) for name in ("io_time", "io_read_time", "cpu", "mem", "load_1")]
    assert found == [6, 1, 200, 5120, 0.5]


def test_hook_terms_keep_their_spelling_and_a_bad_one_costs_only_itself():
    report = OldPool().old_report(
        rack="007", weight="2.5", room=b"caf\xe9", long="x" * 5000, **{"bad-name": 1}
    )
    assert report.texts == {"rack": "007", "room": "café", "long": "x" * 1024}
    assert report.numbers == {"weight": 2.5, "uptime": 1000, "boot_time": BOOTED}


@pytest.mark.parametrize(
    "change", [{"host": "-oProxyCommand=x"}, {"alias": ""}, {"time": "1e99"}, {"host": None}]
)
def test_a_bad_report_changes_nothing(change):
    pool = OldPool()
    entries = {key: value for key, value in (fields() | change).items() if value is not None}
    with pytest.raises(ReportError, match="malformed"):
        pool.take(plain_line(entries))
    assert not pool.balancer.hosts.by_name


def test_ended_processes_keep_their_cpu_and_io_but_not_their_memory():
    pool = OldPool()
    io = " io_read_bytes:100 io_write_bytes:20 io_reads:3 io_writes:4 io_ops:7 io_bytes:120"
    pool.old_report(processes=[LISTENER, HEAD, process(21, 20, 1001, "make", 50, mem=900, ram=9, more=io)])
    same_pid_again = process(21, 20, 1001, "cc", 7, start=1050, mem=100, ram=1)
    (row,) = sessions(pool.old_report(uptime=1060, processes=[LISTENER, HEAD, same_pid_again]))
    assert list(row.values())[1:] == [1001, 58, 100, 1, 160, 120, 7, 3, 100, 4, 20]
    pool.old_report(uptime=1120, processes=[LISTENER])
    assert [pool.balancer.history.figure(1001, name) for name in ("cpu", "mem", "time")] == [58, 900, 160]


def test_what_counts_as_a_session():
    report = OldPool().old_report(
        processes=[
            LISTENER,
            process(11, 10, 0, "sshd"),  # root's own login
            HEAD,
            process(22, 20, 1001, "sshd", cpu=2),  # internal-sftp
            process(30, 29, 1002, "sshd-session", cpu=4),  # 2.5 does not list its root parent
            process(40, 1, 0, "dropbear"),
            process(41, 40, 0, "dropbear", cpu=8),
            process(42, 41, 1003, "sh", cpu=16),
            process(50, 1, 1001, "tmux: server"),
            process(51, 50, 1001, "bash"),
            process(60, 1, 1002, "systemd"),
            process(61, 60, 1002, "pipewire"),
            process(70, 71, 1004, "sshd"),  # a loop of parents
            process(71, 70, 1004, "sshd"),
            ("pid_80", "cmd:cut short"),
        ]
    )
    assert sorted((row["uid"], row["cpu"]) for row in sessions(report)) == [(1001, 3), (1002, 4), (1003, 24)]
    assert report.detached == [[1001, 2]]


def test_pairs_in_any_order_and_an_age_in_place_of_minus_the_start():
    usual = process(
        20, 10, 1001, "sshd", 5, mem=7, ram=3, more=" io_read_bytes:1 io_write_bytes:2 io_reads:3"
    )
    shuffled = " ".join(reversed(usual[1].replace("time:-900", "time:100").split()))
    first, second = (
        OldPool().old_report(processes=[each]).sessions for each in (usual, ("pid_20", shuffled))
    )
    assert first == second == [[900 << 22 | 20, 1001, 5, 7, 3, 100, 3, 3, 3, 1, 0, 2]]


NUMBERS = st.sampled_from(
    ["", "0", "-1", "20", "21", "1.5", "1e400", "nan", "9" * 18, "9" * 30, "-" + "9" * 30]
)
PAIRS = st.fixed_dictionaries(dict.fromkeys(["cpu", "mem", "ppid", "time", "uid", "io_reads"], NUMBERS))


@given(st.lists(st.tuples(NUMBERS, PAIRS, PAIRS), min_size=1, max_size=3))
def test_absurd_figures_never_fail(steps):
    pool = OldPool()
    for uptime, *processes in steps:
        listed = {
            f"pid_{pid}": "cmd:sshd " + " ".join(map(":".join, each.items()))
            for pid, each in enumerate(processes, 20)
        }
        report = pool.take(plain_line(fields(boot_time=0) | listed | {"uptime": uptime}))
        assert len(report.sessions or []) <= 2


def test_with_user_load_0_sessions_are_unknown():
    assert OldPool().old_report().sessions is None


def test_the_last_session_ends_even_if_no_process_is_left():
    pool = OldPool()
    pool.old_report(processes=[HEAD])
    pool.old_report(uptime=1060)
    assert pool.balancer.history.users == 1


def test_a_late_report_is_no_reboot():
    pool = OldPool()
    pool.now = time.monotonic()
    pool.old_report(uptime=1060, processes=[HEAD])
    with pytest.raises(ReportError, match="a later report"):
        pool.old_report(uptime=1000, processes=[HEAD])
    assert pool.balancer.history.users == 0
    pool.old_report(uptime=950, boot_time=BOOTED + 5000, processes=[HEAD])
    assert pool.balancer.history.users == 1


def busy_then_idle(tmp_path, meddle=lambda pool: None):
    """The session's CPU, once a busy process has ended and the server has restarted in between."""
    path, pool = str(tmp_path / "db"), OldPool()
    pool.old_report(processes=[HEAD, process(21, 20, 1001, "make", 500)])
    meddle(pool)
    with contextlib.closing(files.open_to_write(path)) as database:
        schema.write(database, pool.unsaved.take())
    return sessions(OldPool(database=path).old_report(uptime=1060, processes=[HEAD]))[0]["cpu"]


def test_totals_outlast_a_restart(tmp_path):
    assert busy_then_idle(tmp_path) == 501


def test_version_1_of_the_stored_totals_still_reads(tmp_path):
    state = msgpack.packb([1, [[20, [900, 1001, [70, 0, 0, 0, 0], [[20, 900, 1, 0, 0, 0, 0]]]]]])
    assert busy_then_idle(tmp_path, lambda pool: pool.unsaved.put_extra("legacy", "n1", state)) == 71


@pytest.mark.parametrize(
    "state", [b"\xc1", msgpack.packb([2, {"new": "shape"}]), msgpack.packb([1, [[20, [1]]]])]
)
def test_stored_totals_that_cannot_be_read_start_afresh(tmp_path, state):
    assert busy_then_idle(tmp_path, lambda pool: pool.unsaved.put_extra("legacy", "n1", state)) == 1


def test_stored_totals_are_bounded(tmp_path, monkeypatch):
    monkeypatch.setattr(intake, "MAX_STATE_BYTES", 10)
    assert busy_then_idle(tmp_path) == 1


def test_a_host_that_is_refused_forgotten_or_upgraded_leaves_nothing_stored():
    pool = OldPool("cpu", "max_hosts 2")
    pool.old_report("n1", processes=[HEAD])
    pool.old_report("n2", processes=[HEAD])
    with pytest.raises(ReportError, match="already holds"):
        pool.old_report("n3", processes=[HEAD])
    pool.balancer.forget_host("n1")
    pool.now += 60
    pool.report("n2", sessions=[session(5, 1001)])
    assert pool.unsaved.take()["extras"] == {("legacy", "n1"): None, ("legacy", "n2"): None}
    assert pool.balancer.history.users == 0  # the upgrade ended no session


def test_a_run_of_the_real_agent():
    capture = json.loads(reference("login/legacy/agent-run.json").read_text())
    key = reference("login/legacy/example.key").read_bytes().rstrip(b"\n")
    report = OldPool().take(capture["plain"].encode())
    (row,) = sessions(report)
    assert (row["uid"], row["time"], row["ram"], row["io_bytes"]) == (1001, 3, 789, 26977)
    assert report.numbers["d_io_time"] == 6.933
    assert OldPool().take(capture["xxtea"].encode(), [key]).host == "n1.example.org"
