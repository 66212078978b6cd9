"""Times as people type them, and names as people count them."""

import time
from datetime import datetime

import pytest

from ballast.common import times
from ballast.common.order import natural_key


def at(text):
    return datetime.fromisoformat(text).timestamp()


@pytest.fixture(autouse=True)
def _in_berlin(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
        time.tzset()
        yield
    time.tzset()


@pytest.mark.parametrize(
    ("text", "start", "length"),
    [
        ("09:14", "2026-03-30 09:14", 60),
        ("9:14:07", "2026-03-30 09:14:07", 1),
        ("23:00", "2026-03-29 23:00", 60),  # not yet today
        ("yesterday 09:14", "2026-03-29 09:14", 60),
        (" Yesterday at  1:30 am", "2026-03-29 01:30", 60),  # before the clocks went forward
        ("yesterday", "2026-03-29 00:00", 23 * 3600),
        ("today 12am", "2026-03-30 00:00", 60),
        ("fri 3pm", "2026-03-27 15:00", 60),
        ("sat", "2026-03-28 00:00", 86400),
        ("monday", "2026-03-30 00:00", 86400),
        ("last monday 9am", "2026-03-23 09:00", 60),
        ("09:14 yesterday", "2026-03-29 09:14", 60),
        ("3 pm on Friday", "2026-03-27 15:00", 60),
        ("Mar  2 09:14:07", "2026-03-02 09:14:07", 1),
        ("24 December", "2025-12-24 00:00", 86400),
        ("Sept 1, 2024 9pm", "2024-09-01 21:00", 60),
        ("fri 3 pm", "2026-03-27 15:00", 60),
        ("2025-10-26 02:30", "2025-10-26 02:30", 3660),  # it came twice
        ("2026-03-29 02:30", "2026-03-29 03:30", 60),  # it never came
        ("23:30-11:00", "2026-03-29 12:30", 60),  # where it is still 23:00 on the day before
        ("2026-03-02", "2026-03-02 00:00", 86400),
        ("2026-3-2 9:14", "2026-03-02 09:14", 60),
        ("2026-03-02T09:14:00Z", "2026-03-02 10:14", 1),
        ("2026-03-02T09:14:00.250-05:00", "2026-03-02 15:14:00.250", 0),
        ("2026-03-02 09:14 UTC", "2026-03-02 10:14", 60),
        ("2h", "2026-03-30 10:00", 0),
        ("1h30m ago", "2026-03-30 10:30", 0),
        ("90 minutes ago", "2026-03-30 10:30", 0),
        ("1772439240", "2026-03-02 09:14", 1),
        ("now", "2026-03-30 12:00", 0),
    ],
)
def test_a_time_names_a_period(text, start, length):
    assert times.period(text, at("2026-03-30 12:00")) == (at(start), at(start) + length)


@pytest.mark.parametrize(
    "text",
    [
        *("", "7", "25:00", "09:61", "13pm", "soon", "2026-02-30", "03/02/2026", "-2h", "999999d"),
        *("0000-01-01", "ma 2", "feb 30", "last week", "1 month", "09:14+25", "09:14 CET"),
    ],
)
def test_anything_else_is_refused_with_examples(text):
    with pytest.raises(ValueError, match="yesterday 09:14"):
        times.period(text)


def test_a_time_that_is_shown_can_be_typed():
    assert times.moment(times.show(1772439247.9)) == 1772439247


def test_names_sort_as_people_count():
    names = [
        "10.0.0.9",
        "10.0.0.10",
        "gpu",
        "Login1",
        "login02",
        "login2",
        "login2.a",
        "login10",
        "r2n9",
        "r10n1",
    ]
    assert sorted(set(names), key=natural_key) == names
