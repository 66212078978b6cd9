"""Spans of time that come round every week."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import datetime, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from ballast.common import values
from ballast.common.errors import Diagnostic
from ballast.fleet.yamlfile import Value

DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
DAY, WEEK = 24 * 60, 7 * 24 * 60  # in minutes
_KEYS = ("name", "enabled", "days", "start_time", "end_time", "duration", "timezone")


@dataclass(frozen=True)
class Window:
    name: str
    starts: tuple[int, ...]  # in minutes after Monday's midnight
    minutes: float
    zone: tzinfo | None = None  # None is this machine's

    def holds(self, time: float) -> bool:
        """By the clock on the wall, so it keeps its hours when summer time begins or ends."""
        local = datetime.fromtimestamp(time, self.zone)
        minute = local.weekday() * DAY + local.hour * 60 + local.minute
        return any((minute - start) % WEEK < self.minutes for start in self.starts)


def minute_of_day(text: str) -> int | None:
    match = re.fullmatch(r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)", text.strip(), re.ASCII)
    return 60 * int(match[1]) + int(match[2]) if match else None


def read_windows(value: Value, warnings: list[Diagnostic]) -> tuple[Window, ...]:
    items = [value] if value.is_mapping else value.items()
    entries = [(item, item.fields(_KEYS, warnings)) for item in items]
    return tuple(
        _window(item, keys) for item, keys in entries if "enabled" not in keys or keys["enabled"].flag()
    )


def _window(item: Value, keys: dict[str, Value]) -> Window:
    start = _time(keys["start_time"]) if "start_time" in keys else 0
    if "duration" in keys and "end_time" in keys:
        raise item.error("it has both an end_time and a duration", "keep one")
    if "duration" in keys:
        try:
            minutes = values.positive_seconds(keys["duration"].text()) / 60
        except ValueError as error:
            raise keys["duration"].error(str(error)) from None
    else:
        end = _time(item.require("end_time")) if keys.keys() & {"start_time", "end_time"} else DAY
        minutes = (end - start) % DAY or DAY
    days = range(7) if "days" not in keys else map(_day, keys["days"].one_or_many())
    name = keys["name"].text() if "name" in keys else f"on line {item.line}"
    zone = _zone(keys["timezone"]) if "timezone" in keys else None
    return Window(name, tuple(day * DAY + start for day in days), minutes, zone)


def _time(value: Value) -> int:
    if (minute := minute_of_day(value.text())) is None:
        raise value.expected("a time such as 22:00")
    return minute


def _day(value: Value) -> int:
    names = [*DAYS, *(day[:3] for day in DAYS)]
    return names.index(value.choice(names)) % 7


def _zone(value: Value) -> tzinfo:
    try:
        return ZoneInfo(value.text())
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise value.expected("a time zone such as Europe/Berlin", "tzdata must be installed") from None
