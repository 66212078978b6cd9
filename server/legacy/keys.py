"""The keys and values of Ballast 2.5's database, as text. Both ends of the administration socket use these."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import NamedTuple

from ballast.common.errors import BallastError, Place
from ballast.common.names import is_alias, is_host, is_term
from ballast.common.report import MAX_NUMBER, MAX_POOLS, MAX_TEXT, MAX_UID
from ballast.common.values import is_number
from ballast.policy import patterns, perl
from ballast.policy.catalogue import USER_FIGURES, find_term

MAX_KEY = 400  # the longest host name and the longest term
MAX_AVERAGE = 2.0**64
MAX_SESSION_COUNT = 10**9

_USER = re.compile(r"uid_(\d{1,10})", re.ASCII)
_LAST = re.compile(r"last_([\w-]+)_(\d{1,10})", re.ASCII)
_PROCESS = re.compile(r"[ps]id_\d+", re.ASCII)


class Key(NamedTuple):
    """`kind` is "user", "last", "term", "process" (a session too), "count" or "other"."""

    kind: str
    owner: str = ""  # the alias or the host
    term: str = ""
    uid: int = -1


def parse_key(key: str) -> Key:
    if (match := _USER.fullmatch(key)) and int(match[1]) <= MAX_UID:
        return Key("user", uid=int(match[1]))
    if (match := _LAST.fullmatch(key)) and is_alias(match[1]) and int(match[2]) <= MAX_UID:
        return Key("last", match[1], uid=int(match[2]))
    host, _, term = key.rpartition(":")
    if is_host(host) and is_term(term):
        return Key("process" if _PROCESS.fullmatch(term) else "term", host, term)
    return Key("count" if key == "users" else "other")


def term_value(name: str, text: str) -> float | str:
    """A number where that loses nothing. A hook's "007" stays text, so that `eq` sees what it printed."""
    if not is_number(text) or abs(number := float(text)) > MAX_NUMBER:
        return text
    term = find_term(name)
    is_numeric = not term.is_text if term else name.startswith("d_") or perl.text(number) == text
    return number if is_numeric else text


def format_pairs(names: Iterable[str], figures: Iterable[float]) -> str:
    return " ".join([f"{name}:{perl.text(figure)}" for name, figure in zip(names, figures, strict=True)])


def parse_user(value: str) -> list[float]:
    """The averages and the count of sessions, as USER_FIGURES. One that is left out is 0. Raises ValueError."""
    figures = {}
    for pair in value.split():
        name, _, number = pair.partition(":")
        # 2.5 leaves the number out where no agent could read it.
        if ":" not in pair or (number and not is_number(number)):
            raise ValueError(f'expected NAME:NUMBER, not "{pair:.40}"')
        figures[name] = float(number or 0)
        if abs(figures[name]) > MAX_AVERAGE:
            raise ValueError(f"{name} is out of range")
    sessions = figures.get("sessions", 0)
    if not 1 <= sessions <= MAX_SESSION_COUNT or sessions % 1:
        raise ValueError("expected a count of sessions among the figures, such as sessions:1")
    return [max(figures.get(name, 0.0), 0.0) for name in USER_FIGURES]


def check_entry(key: str, value: str, place: Place) -> Key:
    """Raises unless the value suits its key."""
    parsed = parse_key(key)
    try:
        if not key or len(key) > MAX_KEY or not key.isprintable() or " " in key:
            raise ValueError(f"a key is one word of at most {MAX_KEY} characters")
        if len(value) > MAX_TEXT or not value.replace("\t", " ").isprintable():
            raise ValueError(f"a value is printable text of at most {MAX_TEXT} characters")
        if parsed.kind == "user":
            parse_user(value)
        elif parsed.kind == "last" and not is_host(value):
            raise ValueError(f'expected a host name, not "{value:.60}"')
        elif parsed.term == "alias" and not (
            len(pools := value.split()) <= MAX_POOLS and all(map(is_alias, pools))
        ):
            raise ValueError(f'expected names of pools, not "{value:.60}"')
    except ValueError as error:
        hint = "nothing was changed; mend it, or leave it out"
        raise BallastError(f"{key:.80}: {error}", hint, place) from None
    return parsed


def check_pattern(source: str, place: Place) -> None:
    if fault := patterns.pattern_fault(source):
        hint = "put \\ before a special character to match it as it is"
        raise BallastError(f'bad pattern "{source:.80}": {fault}', hint, place)
