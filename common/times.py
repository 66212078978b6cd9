"""Times as people type them, and as commands show them. Both are in this machine's time zone."""

from __future__ import annotations

import re
import time
from datetime import date, datetime, timedelta

from ballast.common import values

FORMS = "09:14, yesterday 09:14, monday, 2026-03-02T09:14 or 2h (ago)"

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_EPOCH = re.compile(r"@?([0-9]{9,10}(?:\.[0-9]+)?)")
_AGO = re.compile(r"(?:[0-9.]+ ?(?:s|m|h|d|w|(?:sec|second|min|minute|hr|hour|day|week)s?) ?)+")
_DAY = r"(?P<day>[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}|[a-z]+)"
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})(?=:| ?[ap]m)(?::(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:[.,][0-9]+)?))?)?"
)
_ZONE = r"(?P<zone>z|utc|[-+][0-9]{2}(?::?[0-9]{2})?)"
_CALENDAR = re.compile(rf"{_DAY}?(?:(?:^|t| | at ){_CLOCK} ?(?P<half>[ap]m)? ?{_ZONE}?)?")


def period(text: str, now: float | None = None) -> tuple[float, float]:
    """The start and end of what `text` names, since the epoch: "09:14" is a minute, and "yesterday" a day."""
    now = time.time() if now is None else now
    words = " ".join(text.lower().split())
    try:
        if words == "now":
            return now, now
        if match := _EPOCH.fullmatch(words):
            return float(match[1]), float(match[1]) + ("." not in words)
        if len(words) < 50 and _AGO.fullmatch(ago := words.removesuffix(" ago")):
            then = now - values.seconds(re.sub(r"(?<=[a-z])[a-z]+| ", "", ago))
            return then, then
        if words and (match := _CALENDAR.fullmatch(words)):
            return _calendar_period(match, now)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f'expected a time such as {FORMS}, not "{text}"')


def moment(text: str) -> float:
    """When the period that `text` names begins."""
    return period(text)[0]


def end_of(text: str) -> float:
    return period(text)[1]


def _calendar_period(match: re.Match[str], now: float) -> tuple[float, float]:
    day = _day(match["day"] or "today", datetime.fromtimestamp(now).date())
    if match["hour"] is None:
        midnight = datetime.combine(day, datetime.min.time())
        return midnight.timestamp(), (midnight + timedelta(1)).timestamp()
    hour, second = int(match["hour"]), match["second"] or "00"
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (match["half"] == "pm")
    zone = {None: "", "z": "Z", "utc": "Z"}.get(match["zone"], match["zone"])
    start = datetime.fromisoformat(f"{day}T{hour:02}:{match['minute'] or '00'}:{second}{zone}")
    if match["day"] is None and start.timestamp() > now:  # only the past is ever asked about
        start -= timedelta(1)
    length = 60 if match["second"] is None else 1 if second.isdigit() else 0
    return start.timestamp(), start.timestamp() + length


def _day(word: str, today: date) -> date:
    if word in ("today", "yesterday"):
        return today - timedelta(word == "yesterday")
    for number, name in enumerate(_WEEKDAYS):
        if word in (name, name[:3]):
            return today - timedelta((today.weekday() - number) % 7)
    return datetime.strptime(word, "%Y-%m-%d").date()


def show(seconds: float) -> str:
    """In a form that `period` reads."""
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))
