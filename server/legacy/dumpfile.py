"""Reads the users, last hosts and hosts in the output of `ballastd --dump`."""

from __future__ import annotations

import os
from dataclasses import dataclass, field

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.text import MIB, decode_text, read_bytes
from ballast.policy.catalogue import USER_FIGURES
from ballast.server.legacy.keys import check_entry, parse_key, parse_user
from ballast.server.store.files import is_berkeley

MAX_DUMP = 1024 * MIB  # a user takes 150 bytes, and a process 200
_HINT = "give it the output of: ballastd --dump"
_TIME = USER_FIGURES.index("time")
_NOT_TEXT = {
    b"\x1f\x8b": ("this is compressed", "run: zcat FILE | ballastctl import -"),
    b"SQLite format": ("this is a database, not a dump", "to restore a backup, copy it to data_db"),
}


@dataclass
class Dump:
    users: dict[int, list[float]] = field(default_factory=dict)  # as USER_FIGURES
    last: dict[tuple[str, int], str] = field(default_factory=dict)  # alias and uid -> host
    hosts: dict[str, dict[str, str]] = field(default_factory=dict)  # host -> term -> text
    other_keys: int = 0
    warnings: list[Diagnostic] = field(default_factory=list)

    def assume_session_time(self, seconds: float) -> int:
        """Replaces each average time that means nothing, and says how many there were."""
        lacking = [figures for figures in self.users.values() if figures[_TIME] <= 0]
        for figures in lacking:
            figures[_TIME] = seconds
        return len(lacking)


def read_dump(path: str) -> Dump:
    name = "standard input" if path == "-" else path
    data = read_bytes(path, MAX_DUMP)
    for mark, (message, hint) in _NOT_TEXT.items():
        if data.startswith(mark):
            raise BallastError(message, hint, Place(name))
    if path != "-" and os.path.isfile(path) and is_berkeley(path):
        hint = "with Ballast 2.5, run: ballastd --dump > ballast.dump"
        raise BallastError("this is a Berkeley DB file, not a dump of one", hint, Place(name))
    return parse_dump(decode_text(data, name), name)


def parse_dump(text: str, name: str) -> Dump:
    if text.lstrip().startswith("{"):
        raise BallastError("this is JSON, as from --jsondump", _HINT, Place(name))
    dump = Dump()
    for number, line in enumerate(text.split("\n"), 1):
        if not (line := line.strip()) or line.startswith("#"):
            continue
        key, equals, value = (part.strip() for part in line.partition("="))
        if not (key and equals):
            raise BallastError(f'expected KEY = VALUE, not "{line:.60}"', _HINT, Place(name, number))
        _take(dump, key, value, Place(name, number))
    if not (dump.users or dump.last or dump.hosts or dump.other_keys or dump.warnings):
        raise BallastError("there are no keys here", _HINT, Place(name))
    return dump


def _take(dump: Dump, text: str, value: str, place: Place) -> None:
    key = parse_key(text)
    if key.kind == "user" and value:
        check_entry(text, value, place)
        dump.users[key.uid] = parse_user(value)
    elif key.kind == "last" and value:
        check_entry(text, value, place)
        dump.last[key.owner, key.uid] = value
    elif key.kind == "term":
        terms = dump.hosts.setdefault(key.owner, {"host": key.owner})
        if key.term != "host":  # `use_fqdn 0` has cut that, and the server is given full names
            terms["host" if key.term == "fqdn" else key.term] = value
    elif key.kind == "user" or (
        key.kind == "other" and text.startswith(("uid_", "last_")) and ":" not in text
    ):
        fault = "has no value" if key.kind == "user" else "does not end in a uid"
        dump.warnings.append(Diagnostic("warning", f"{text:.80} {fault}, and is left out", place=place))
    else:  # a process, a session, or a user whose last answer was no host
        dump.other_keys += 1
