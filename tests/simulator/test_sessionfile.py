import gzip
import re

import pytest

from ballast.common.errors import BallastError
from ballast.common.text import decode_text
from ballast.simulator import recorded
from ballast.simulator.sessionfile import parse_sessions, read_log
from tests.support import SAVED_FORMS

HEADER = "start,user,duration,cpu,memory\n"
CLEAN = HEADER + "100,ana,5400,0.5,1610612736\n160,1002,60,2,1048576\n"
EXPECTED = [(0, 1_000_000, 5400, 0.5, 1536 << 20), (60, 1002, 60, 2, 1 << 20)]


def read(text):
    records, warnings = parse_sessions(text, "s.csv")
    workload = recorded.workload_of(records, "s.csv")
    assert not warnings
    return [(s.start, s.uid, s.duration, s.spells[0][1], s.memory) for s in workload.sessions]


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms(form):
    assert read(decode_text(SAVED_FORMS[form](CLEAN), "s.csv")) == EXPECTED


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.removeprefix(HEADER),
        CLEAN.replace(",", "\t"),
        "sep=;\nLogins in March\n\n" + CLEAN.replace(",", ";").replace("0.5", "0,5") + ";;;;\n",
        HEADER + "160, 1002, 1m, 200%, 1 MiB\n" + HEADER + '100, "ana", 1h30m, .5, "1,610,612,736"\n',
        HEADER + "2026-03-02 9:00:00,ana,01:30:00,50%,1.5G\n2026/03/02 09:01,1002,0-00:01:00,2,1024k\n",
        HEADER + "2026-03-02T09:00:00+01:00,ana,90m,0.5,1536MB\n2026-03-02 08:01:00 UTC,1002,60s,2e0,1M\n",
        "User,Host,Start time,Duration (min),CPU %,Memory (MB)\nana,n1,0,90,50,1536\n1002,n2,60,1,200,1\n",
        "start,uid,elapsed,cpu_seconds,rss_kb\n0,ana,5400,2700,1572864\n60,1002,60,00:02:00,1024\n",
    ],
)
def test_other_spellings(text):
    assert read(text) == EXPECTED


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (
            "03/02/2026 09:00,ana,1,1,1G",
            'start: expected seconds, or a time such as 2026-03-02 09:15:00, not "03/',
        ),
        ("2026-02-30 09:00,ana,1,1,1G", "start: expected seconds"),
        ("2026-03-02 09:00,ana,1,1,1G", "are not all dates, or all seconds"),
        ("1,,1,1,1G", "user: it is empty"),
        ("1,ana,-5,1,1G", "duration: expected seconds"),
        ("1,ana,10:30,1,1G", "duration: expected seconds"),
        ("1,ana,1,nan,1G", "cpu: expected the CPUs"),
        ("1,ana,1,86400,1G", "name it cpu_seconds"),
        ("1,ana,1,1,lots", "memory: expected bytes"),
        ("1,ana,1,1,1e99", "memory: expected bytes"),
        ("1,ana,1,1", "memory: it is empty"),
        ("1,ana,1,0,5,1G", "this row has 6 cells, not 5"),
        ("1,ana,1,1," + "1" * 500, "it is too long"),
        ("1,ana,1,1," + "1" * 200_000, "not valid CSV"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_row_is_named(row, words):
    with pytest.raises(BallastError, match=re.escape(words)) as caught:
        read(CLEAN + "\n" + row)
    assert (caught.value.place.file, caught.value.place.line) == ("s.csv", 5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "found no header"),
        (HEADER, "holds no sessions"),
        ("start,user,duration,cpu\n", "has no memory column"),
        ("start,user,duration,cpu,cpu_seconds,memory\n", "more than one cpu column"),
        (CLEAN + "1772442000,ana,1,1,1G", "the limit is 400"),
        ("0;ana;1,200;1;1G", "could mark thousands or decimals"),
        ("2026-03-02 09:00,ana,1,1,1G\n2026-03-02 09:00Z,ana,1,1,1G", "must all have a time zone"),
    ],
)
def test_a_bad_file_is_explained(text, words):
    with pytest.raises(BallastError, match=words):
        read(text)


def test_a_file_past_a_limit_is_refused_before_its_rows_are_read(monkeypatch):
    middle = "0,ana,1,1,1G\n" * 30 + "1,ana,unread,1,1G\n" + "0,ana,1,1,1G\n" * 30
    with pytest.raises(BallastError, match="span 401 days"):
        read(HEADER + middle + f"{401 * 86400},ana,1,1,1G\n")
    monkeypatch.setattr(recorded, "MAX_ROWS", 60)
    with pytest.raises(BallastError, match="more than 60 sessions"):
        read(HEADER + middle)
    monkeypatch.setattr(recorded, "MAX_ROWS", 2)
    assert read("# 2 rows\n" + CLEAN + "\n\n# 2 rows\n" + HEADER) == EXPECTED


def test_gzip(tmp_path, monkeypatch):
    path, packed = tmp_path / "s.csv.gz", gzip.compress(CLEAN.encode() + b"\n" * 5000)
    path.write_bytes(packed)
    assert read(read_log(str(path), "s")) == EXPECTED
    monkeypatch.setattr("ballast.simulator.sessionfile.MAX_BYTES", 1000)
    with pytest.raises(BallastError, match="unpacked, it is larger"):
        read_log(str(path), "s")
    path.write_bytes(packed[:30])
    with pytest.raises(BallastError, match="cannot unpack it"):
        read_log(str(path), "s")


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("0,ana,60,1,512", "as much as 1 MiB"),
        ("46083.375,ana,60,1,1G\n46083.38,bo,60,1,1G", "spreadsheet's day numbers"),
        ("0,ana,60,1,1G\n1,Ana,60,1,1G", "count as two users"),
    ],
)
def test_likely_slips_draw_a_warning(rows, words):
    (warning,) = parse_sessions(rows, "s.csv")[1]
    assert words in warning.message
