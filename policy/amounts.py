"""What a person means by an amount written as text, such as "8 gigs", "1h30m" or "6pm"."""

from __future__ import annotations

import re

from ballast.policy import perl

LONGEST = 40  # characters

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_SIZE = re.compile(rf"{_NUMBER} ?([kmgtp])(?:i?b|(?:ilo|eg|ig|era|eta)a?(?:byte)?s?)?")
_SECONDS = {
    "s|secs?|seconds?": 1,
    "m|mins?|minutes?": 60,
    "h|hrs?|hours?": 3600,
    "d|days?": 86_400,
    "w|weeks?": 604_800,
}
_PER_SECOND = {"seconds": 1, "jiffies": 100}


def meant(text: str, unit: str | None) -> str:
    """As the language writes it, or nothing if that is not clear. `unit` is of what it is compared with."""
    if len(text) > LONGEST or not text.isascii():
        return ""
    text, is_capital = " ".join(text.lower().split()), text.rstrip().endswith("M")
    if re.fullmatch(r"0x[0-9a-f]+", text):
        return text
    if re.fullmatch(r"[1-9]\d{0,2}([, _']\d{3})+", text):
        return re.sub(r"\D", "", text)
    if match := re.fullmatch(r"(\d+),(\d\d?)", text):
        return _plain(f"{match[1]}.{match[2]}")
    if match := re.fullmatch(rf"{_NUMBER} ?%", text):
        return perl.text(float(match[1]) / (100 if unit == "share" else 1))
    if match := re.fullmatch(r"(\d\d?)(?::00)? ?([ap])m", text):
        return str(int(match[1]) % 12 + 12 * (match[2] == "p"))
    if match := re.fullmatch(r"(\d\d?)(?::00|h)" if unit == "0 to 23" else r"(\d\d?):00", text):
        return _plain(match[1])
    if (unit in _PER_SECOND or not (unit or is_capital)) and (length := seconds(text)) is not None:
        return perl.text(length * _PER_SECOND.get(unit or "", 1))
    return size(text)


def size(text: str) -> str:
    match = _SIZE.fullmatch(text.strip().lower()) if len(text) <= LONGEST else None
    return _plain(match[1]) + match[2].upper() if match else ""


def seconds(text: str) -> float | None:
    pieces = re.findall(rf"{_NUMBER} ?([a-z]+) ?|.", text) if len(text) <= LONGEST else []
    lengths = [
        float(amount) * each
        for amount, word in pieces
        for words, each in _SECONDS.items()
        if re.fullmatch(words, word)
    ]
    return sum(lengths) if pieces and len(lengths) == len(pieces) else None


def _plain(number: str) -> str:
    """Without leading zeros, which would make it octal."""
    return re.sub(r"^0+(?=\d)", "", number).removesuffix(".")
