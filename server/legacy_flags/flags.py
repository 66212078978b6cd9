"""ballastd's --dump, --jsondump, --add and --purge: what they read and print."""

from __future__ import annotations

import json
import shlex
import sys
from collections.abc import Iterator
from itertools import chain
from typing import Any

from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.names import printable
from ballast.common.text import MIB, read_text
from ballast.server.call import ask
from ballast.server.legacy.keys import MAX_KEY, check_entry, check_pattern, parse_key
from ballast.server.legacy_flags.calls import change

MAX_INPUT = 256 * MIB
MAX_LINE = 16_384
MAX_PATTERNS = 10_000  # each is tried on every key
STDIN = "standard input"


def _entries(config: Config, pattern: str) -> list[list[str]]:
    if pattern:
        check_pattern(pattern, Place())
    entries = sorted(chain.from_iterable(ask(config, "dump", pattern=pattern or None)))
    if pattern and not entries:
        _say_no_match("there is nothing to show", "leave the pattern out to see every key")
    return entries


def _say_no_match(outcome: str, hint: str) -> None:
    """On standard error and with status 0, since 2.5's scripts expect neither output nor a failure."""
    Diagnostic("note", f"no key matches, so {outcome}", hint).show()


def dump(config: Config, pattern: str) -> None:
    sys.stdout.writelines(f"{key} = {printable(value)}\n" for key, _, value in _entries(config, pattern))


def jsondump(config: Config, pattern: str) -> None:
    found: dict[str, Any] = {"seen_hosts": {}, "active_hosts": {}, "last": {}, "uid": {}, "users": 0}
    for key, kind, value in _entries(config, pattern):
        if kind in ("active", "stale"):
            host, _, term = key.rpartition(":")
            found["seen_hosts"].setdefault(host, {})[term] = value
            if kind == "active":
                found["active_hosts"][host] = found["seen_hosts"][host]
        elif kind == "count":
            found["users"] = int(value)
        elif kind != "other":
            section, _, name = key.partition("_")
            found[section][name] = value
    print(json.dumps(found, indent=2))


def _input_lines() -> Iterator[tuple[str, Place]]:
    for number, line in enumerate(read_text("-", MAX_INPUT).split("\n"), 1):
        if len(line) > MAX_LINE:
            hint = "check that this is the right input"
            raise BallastError(f"the line is longer than {MAX_LINE} characters", hint, Place(STDIN, number))
        if (line := line.strip()) and not line.startswith("#"):
            yield line, Place(STDIN, number)


def _words(line: str, place: Place) -> list[str]:
    words = line.split(None, 2)
    if words[1:2] == ["="]:  # a line of --dump, which quotes nothing
        return [words[0], words[2] if len(words) > 2 else ""]
    try:
        return shlex.split(line) if any(mark in line for mark in "'\"\\") else line.split()
    except ValueError as error:
        hint = "quote values as in a shell; nothing was changed"
        raise BallastError(str(error).lower(), hint, place) from None


def add(config: Config, arguments: list[str]) -> None:
    given = [(arguments, Place())] if arguments else [(_words(*each), each[1]) for each in _input_lines()]
    items = []
    for (key, *values), place in given:
        if not values:
            raise BallastError(f"{key:.{MAX_KEY}} has no value", "give KEY VALUE; nothing was changed", place)
        items.append((key, " ".join(values)))
        check_entry(*items[-1], place)
    unseen = [key for (key, _), seen in zip(items, change(config, "add", items), strict=True) if not seen]
    ignored = {key for key in unseen if parse_key(key).kind != "other"}
    sys.stdout.writelines(f"{key} added\n" for key, _ in items if key not in ignored)
    hint = "the keys that count are HOST:TERM, uid_UID and last_ALIAS_UID"
    _warn(sorted(ignored), "left out, since the server works out sessions and the count of users", hint)
    _warn([key for key in unseen if key not in ignored], "stored, but nothing reads such a key", hint)


def _warn(keys: list[str], what: str, hint: str) -> None:
    if keys:
        named = keys[0] + (f" and {len(keys) - 1} more" if len(keys) > 1 else "")
        Diagnostic("warning", f"{named}: {what}", hint).show()


def purge(config: Config, pattern: str | None) -> None:
    if pattern == "":  # most likely a shell variable that was not set
        raise BallastError("the pattern is empty", "to delete every key, use: --purge .")
    given = list(_input_lines()) if pattern is None else [(pattern, Place())]
    if len(given) > MAX_PATTERNS:
        raise BallastError(f"more than {MAX_PATTERNS} patterns", "purge in several runs", Place(STDIN))
    for source, place in given:
        check_pattern(source, place)
    gone = change(config, "purge", [source for source, _ in given], batch=MAX_PATTERNS)
    keys = sorted(chain.from_iterable(gone))
    sys.stdout.writelines(f"{key} purged\n" for key in keys)
    if not keys:
        _say_no_match(
            "nothing was purged", "see the keys with --dump; `ballastctl forget HOST` forgets a host"
        )
