"""Durations as Go writes them, and times as Kubernetes does."""

from __future__ import annotations

import re
from datetime import UTC, datetime
from fractions import Fraction

_MICRO = Fraction(1, 10**6)
_UNITS: dict[str, int | Fraction] = {
    "ns": _MICRO / 1000,
    **dict.fromkeys(["us", "\N{MICRO SIGN}s", "\N{GREEK SMALL LETTER MU}s"], _MICRO),
    "ms": _MICRO * 1000,
    "s": 1,
    "m": 60,
    "h": 3600,
}
_PART = re.compile(rf"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)({'|'.join(_UNITS)})")


def parse_duration(text: str) -> float:
    """Seconds. Raises ValueError."""
    body = text.strip().removeprefix("+")
    if body != "0" and (not 0 < len(body) < 60 or _PART.sub("", body)):
        raise ValueError(f'expected a duration such as 90s, 2m or 1h30m, not "{text[:60]}"')
    return float(sum(Fraction(number) * _UNITS[unit] for number, unit in _PART.findall(body)))


def show_duration(seconds: float) -> str:
    hours, rest = divmod(round(seconds), 3600)
    parts = zip((hours, *divmod(rest, 60)), "hms", strict=True)
    return "".join(f"{count}{unit}" for count, unit in parts if count) or "0s"


def parse_time(text: str | None) -> float:
    """Unix time from RFC 3339. An object with no time counts as very old."""
    if not text:
        return 0.0
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError(f'expected a time such as 2025-01-31T12:00:00Z, not "{text[:60]}"') from None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
