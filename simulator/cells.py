"""The cells of a session file. Each parser raises ValueError, saying what it expected, and guesses nothing."""

from __future__ import annotations

import re
from datetime import UTC, datetime

from ballast.common import values

_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:e[-+]?[0-9]{1,2})?"
_PLAIN = re.compile(r"[0-9]{1,17}(?:\.[0-9]+)?")
_GROUPED = r"[1-9][0-9]{0,2}(?:%s[0-9]{3})+"
_CLOCK = re.compile(r"(?:([0-9]{1,4})[-+])?([0-9]{1,5}):([0-5][0-9]):([0-5][0-9](?:[.,][0-9]+)?)")
_SIZE = re.compile(r"(.*?)\s*(?:([kmgt])(?:i?b)?|(b))?")
_YEAR_FIRST = re.compile(r"([0-9]{4})[-/.]([0-9]{1,2})[-/.]([0-9]{1,2})[ T]+([0-9]{1,2}):(.*)")
UNITS = {"b": 1, "k": 1 << 10, "m": 1 << 20, "g": 1 << 30, "t": 1 << 40}
LARGEST = 1e18


class Cells:
    """`commas` is whether a comma may be a decimal mark, as where the columns are split by semicolons."""

    def __init__(self, commas: bool) -> None:
        self._commas = commas
        self.dated: bool | None = None  # whether starts are dates; the first one settles it
        self._zoned: bool | None = None

    def number(self, text: str, expected: str) -> float:
        if _PLAIN.fullmatch(text):  # as nearly every cell is
            return float(text)
        plain = text.lower().removeprefix("+")
        if re.fullmatch(_GROUPED % "[ '\u00a0\u202f]" + "(?:[.,][0-9]+)?", plain):
            plain = re.sub(r"[\s']", "", plain)
        if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", plain) and self._commas:
            raise ValueError(
                f'the comma in "{text}" could mark thousands or decimals; write a point, or none'
            )
        if re.fullmatch(_GROUPED % "," + r"(?:\.[0-9]+)?", plain):
            plain = plain.replace(",", "")
        elif plain.count(",") == 1:
            plain = plain.replace(",", ".")
        if not re.fullmatch(_NUMBER, plain) or float(plain) > LARGEST:
            raise ValueError(f'expected {expected}, not "{text}"')
        return float(plain)

    def start(self, text: str) -> float:
        expected = "seconds, or a time such as 2026-03-02 09:15:00"
        dated = _YEAR_FIRST.fullmatch(text)
        seconds = self._moment(dated, expected) if dated else self.number(text, expected)
        if self.dated not in (None, bool(dated)):
            raise ValueError(f'"{text}" and the starts above it are not all dates, or all seconds')
        self.dated = bool(dated)
        return seconds

    def _moment(self, match: re.Match[str], expected: str) -> float:
        year, month, day, hour, rest = match.groups()
        try:
            rest = re.sub(r"\s*UTC$", "Z", rest).replace(" ", "")
            moment = datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{hour:0>2}:{rest}")
            seconds = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
        except (ValueError, OverflowError):
            raise ValueError(f'expected {expected}, not "{match[0]}"') from None
        if self._zoned not in (None, bool(moment.tzinfo)):
            raise ValueError(
                f'"{match[0]}" and the starts above it must all have a time zone, or all have none'
            )
        self._zoned = bool(moment.tzinfo)
        return seconds

    def seconds(self, text: str, unit: float) -> float:
        if clock := _CLOCK.fullmatch(text):
            days, hours, minutes = (int(part or 0) for part in clock.groups()[:3])
            return ((days * 24 + hours) * 60 + minutes) * 60 + float(clock[4].replace(",", "."))
        if text[-1:].isalpha():
            return values.seconds(text.lower().replace(" ", ""))
        return unit * self.number(text, "seconds, HH:MM:SS, or a duration such as 1h30m")

    def cpus(self, text: str, unit: float) -> float:
        expected = "the CPUs kept busy, such as 0.5 or 50%"
        if text.endswith("%"):
            return self.number(text[:-1].rstrip(), expected) / 100
        return unit * self.number(text, expected)

    def size(self, text: str, unit: float) -> float:
        match = _SIZE.fullmatch(text.lower())
        amount, suffix = (match[1], match[2] or match[3]) if match else (text, None)
        try:
            return self.number(amount, "") * (UNITS[suffix] if suffix else unit)
        except ValueError as error:
            if "comma" in str(error):
                raise
            raise ValueError(f'expected bytes, or a size such as 512M or 2G, not "{text}"') from None
