"""The record's file: its limits, its versions, and disks that fail."""

import contextlib
import os
import sqlite3
import threading
import time
from pathlib import Path

import pytest

from ballast.server.audit import limits, queries, schema, writer
from ballast.server.audit.limits import Limits
from ballast.server.audit.queries import Search
from ballast.server.audit.schema import Event, Pick, Session
from tests.support import wait_for

MIB, DAY = 1 << 20, 86400


@pytest.fixture
def path(tmp_path):
    return str(tmp_path / "db.record")


@pytest.fixture
def start(path, monkeypatch):
    monkeypatch.setattr(writer, "RETRY_SECONDS", 0.01)
    monkeypatch.setattr(writer, "WRITE_SECONDS", 0.01)
    started = []

    def start(size=100 * MIB, path=path):
        started.append(writer.Writer(path, Limits(30 * DAY, size)))
        started[-1].start()
        return started[-1]

    yield start
    for each in started:
        each.stop().result(60)


def add_picks(to, count, when=None):
    for n in range(count):
        to.add(
            Pick,
            when or time.time(),
            "login",
            0,
            1,
            n,
            f"u{n}",
            "::1",
            "",
            "",
            "n1",
            "best",
            "",
            '[["n1",1]]',
        )


def rows(path, table, **filters):
    found, after = [], None
    while True:
        page = queries.page(path, Search(table, 1000, after=after, **filters))
        found += page["rows"]
        if (after := page["next"]) is None:
            return found


def test_pages_give_each_row_once_even_at_one_instant(start, path):
    add_picks(record := start(), 450, when=time.time())
    record.flush().result(60)
    assert [pick["uid"] for pick in rows(path, "picks")] == list(reversed(range(450)))
    assert {os.stat(path + end).st_mode & 0o777 for end in ("", "-wal", "-shm")} == {0o600}


def test_a_flood_of_picks_keeps_within_the_size_and_displaces_only_picks(start, path):
    record = start(MIB)
    record.add(Session, time.time() - DAY, "n1", "b", 1, 1001, "alice", 60, 1, 1)
    add_picks(record, 15_000)
    record.flush().result(120)
    assert sum(file.stat().st_size for file in Path(path).parent.iterdir()) <= MIB
    picks = rows(path, "picks")
    assert (picks[0]["uid"], 1000 < len(picks) < 10_000, len(rows(path, "sessions"))) == (14_999, True, 1)
    assert "begins at" in queries.page(path, Search("picks", 1, since=0, uid=5))["gaps"][0]


def test_lower_limits_take_effect_and_what_is_dropped_leaves_the_file(start, path):
    record = start()
    record.add(Session, time.time() - 2 * DAY, "n1", "b", 1, 1001, "private-name", 60, 1, 1)
    add_picks(record, 15_000)
    record.flush().result(120)
    record.limits = Limits(DAY, MIB)
    wait_for(lambda: not rows(path, "sessions") and os.path.getsize(path) <= MIB)
    record.stop().result(60)
    assert b"private-name" not in Path(path).read_bytes()


def test_a_stuck_disk_bounds_the_queue_and_the_loss_is_recorded(start, path, monkeypatch):
    monkeypatch.setattr(writer, "MAX_WAITING", 10)
    monkeypatch.setattr(writer, "STUCK_SECONDS", 0.05)
    record, entered, free = start(), threading.Event(), threading.Event()
    record.add(lambda: (entered.set(), free.wait(60), Event(time.time(), None, "started", ""))[-1])
    assert entered.wait(60)
    add_picks(record, 25)
    wait_for(lambda: record.fault == "a write has not finished")
    assert record.flush().done()
    free.set()
    wait_for(lambda: len(rows(path, "picks")) == 10)
    gaps = wait_for(lambda: queries.page(path, Search("picks", 100))["gaps"])
    assert "15 items could not be recorded" in gaps[0]


def test_a_nearly_full_disk_is_left_to_the_database_and_nothing_is_lost(start, path, monkeypatch):
    record = start()
    with monkeypatch.context() as patch:
        patch.setattr(limits, "is_nearly_full", lambda disk: True)
        add_picks(record, 3)
        wait_for(lambda: "full" in (record.fault or ""))
    wait_for(lambda: record.fault is None)
    assert len(rows(path, "picks")) == 3


def test_an_entry_that_cannot_be_stored_does_not_block_later_ones(start, path):
    record = start()
    record.add(Event, time.time(), None, "drained", "\udc80")
    wait_for(lambda: record.lost)
    add_picks(record, 1)
    assert wait_for(lambda: rows(path, "picks"))


@pytest.mark.parametrize(("end", "kept"), [("", 0), ("-wal", 3), ("-shm", 3)])
def test_a_removed_file_is_made_again(start, path, end, kept):
    add_picks(record := start(), 3)
    record.flush().result(60)
    os.unlink(path + end)
    wait_for(lambda: os.path.exists(path + end))
    add_picks(record, 1)
    wait_for(lambda: record.fault is None)
    record.flush().result(60)
    assert len(rows(path, "picks")) == kept + 1


@pytest.mark.parametrize(
    "spoil", [lambda data: b"x" * len(data), lambda data: data[:4096] + b"\xff" * 200_000]
)
def test_a_damaged_file_is_set_aside(start, path, spoil):
    schema.open_to_write(path).close()
    Path(path).write_bytes(spoil(Path(path).read_bytes()))
    add_picks(record := start(), 1)
    assert "damaged" in wait_for(lambda: list(record.notices))[0]
    wait_for(lambda: record.fault is None and not record.waiting)
    record.flush().result(60)
    assert (len(rows(path, "picks")), os.path.exists(path + ".damaged")) == (1, True)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (f"PRAGMA application_id = {schema.APPLICATION_ID}; PRAGMA user_version = 2", "newer Ballast"),
        ("CREATE TABLE accounts (name)", "not a Ballast record"),
        (None, "not a database"),
    ],
)
def test_a_file_that_is_not_ours_to_write_is_left_untouched(start, tmp_path, script, words):
    other = tmp_path / "other"
    if script:
        with contextlib.closing(sqlite3.connect(other)) as database:
            database.executescript(script)
    else:
        other.write_text("a file of the administrator's own\n" * 10)
    before = other.read_bytes()
    record = start(path=str(other))
    assert words in wait_for(lambda: record.fault)
    record.stop().result(60)
    assert other.read_bytes() == before


def test_a_record_of_schema_1_opens_whole(start, path):
    with contextlib.closing(sqlite3.connect(path)) as database:
        database.executescript(Path(__file__).with_name("record-1.sql").read_text())
    (pick,), (session,) = rows(path, "picks", uid=1001), rows(path, "sessions", host="N2")
    assert pick["hosts"] == [{"host": "n2.example.org", "value": 0.5}, {"host": "n1.example.org", "value": 3}]
    assert (session["user"], session["alias"], session["cpu"], session["memory"]) == (
        "alice",
        "login",
        0.5,
        2**30,
    )
    assert [event["state"] for event in rows(path, "events")] == ["drained"]
    assert queries.history(path, ["n2.example.org"], None, 1772442000, 600, 2)["load"] == [0.25, None]
