"""Times as people type them, and as commands show them. Both are in this machine's time zone."""

from __future__ import annotations

import re
import time
from datetime import date, datetime, timedelta

from ballast.common import values

FORMS = "09:14, yesterday 09:14, monday, 2026-03-02T09:14 or 2h (ago)"

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_EPOCH = re.compile(r"@?([0-9]{9,10}(?:\.[0-9]+)?)")
_AGO = re.compile(r"(?:[0-9.]+ ?(?:s|m|h|d|w|(?:sec|second|min|minute|hr|hour|day|week)s?) ?)+")
_DATE = r"[0-9]{4}-[0-9]{1,2}-[0-9]{1,2}"
_NAMED_DATE = r"(?:[a-z]+ [0-9]{1,2}|[0-9]{1,2} [a-z]{3,})(?:,? [0-9]{4})?"  # as in syslog: Mar 2
_DAY = rf"(?P<day>{_DATE}|{_NAMED_DATE}|(?:last )?[a-z]+)"
_CLOCK = (
    r"(?P<hour>[0-9]{1,2})(?=:| ?[ap]m)(?::(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2}(?:[.,][0-9]+)?))?)?"
)
_ZONE = r"(?P<zone>z|utc|[-+][0-9]{2}(?::?[0-9]{2})?)"
_CALENDAR = re.compile(rf"{_DAY}?(?:(?:^|t| | at ){_CLOCK} ?(?P<half>[ap]m)? ?{_ZONE}?)?")
_DAY_LAST = re.compile(r"([0-9]{1,2}(?=:| ?[ap]m)[0-9:]*(?: ?[ap]m)?) (?:on )?((?:last )?[a-z]+day)")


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
        if words and (match := _CALENDAR.fullmatch(_day_first(words))):
            return _calendar_period(match, now)
    except (ValueError, OverflowError):
        pass
    raise ValueError(f'expected a time such as {FORMS}, not "{text}"')


def moment(text: str) -> float:
    """When the period that `text` names begins."""
    return period(text)[0]


def end_of(text: str) -> float:
    return period(text)[1]


def _day_first(words: str) -> str:
    match = _DAY_LAST.fullmatch(words)
    return f"{match[2]} {match[1]}" if match else words


def _calendar_period(match: re.Match[str], now: float) -> tuple[float, float]:
    offset = {None: "", "z": "Z", "utc": "Z"}.get(match["zone"], match["zone"])
    zone = datetime.fromisoformat(f"2000-01-01T00:00{offset}").tzinfo
    day = _day(match["day"] or "today", datetime.fromtimestamp(now, zone).date())
    if match["hour"] is None:
        midnight = datetime.combine(day, datetime.min.time())
        return midnight.timestamp(), (midnight + timedelta(1)).timestamp()
    hour, second = int(match["hour"]), match["second"] or "00"
    if match["half"]:
        if not 1 <= hour <= 12:
            raise ValueError
        hour = hour % 12 + 12 * (match["half"] == "pm")
    start = datetime.fromisoformat(f"{day}T{hour:02}:{match['minute'] or '00'}:{second}{offset}")
    if match["day"] is None and start.timestamp() > now:  # only the past is ever asked about
        start -= timedelta(1)
    length = 60 if match["second"] is None else 1 if second.isdigit() else 0
    # When the clocks go back a time comes twice, and the period takes in both.
    return start.timestamp(), max(start.timestamp(), start.replace(fold=1).timestamp()) + length


def _day(words: str, today: date) -> date:
    """The latest that fits, up to today."""
    if words in ("today", "yesterday"):
        return today - timedelta(words == "yesterday")
    if re.fullmatch(_DATE, words):
        return datetime.strptime(words, "%Y-%m-%d").date()
    if re.fullmatch(_NAMED_DATE, words):
        (month,) = (_position(word, _MONTHS) + 1 for word in re.findall("[a-z]+", words))
        day, *year = map(int, re.findall("[0-9]+", words))
        return date(year[0] if year else today.year - ((month, day) > (today.month, today.day)), month, day)
    back = (today.weekday() - _position(words.removeprefix("last "), _WEEKDAYS)) % 7
    return today - timedelta(back or 7 * words.startswith("last "))


def _position(word: str, names: tuple[str, ...]) -> int:
    """Three letters are enough. Raises ValueError if it is none of them."""
    return [len(word) >= 3 and name.startswith(word) for name in names].index(True)


def show(seconds: float) -> str:
    """In a form that `period` reads."""
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(seconds))
