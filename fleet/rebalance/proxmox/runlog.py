"""The log of `rebalance run`: one JSON object a line. docs/planners/rebalance-proxmox.md lists the events."""

from __future__ import annotations

import contextlib
import json
import os
import stat
from collections.abc import Iterator, Mapping
from typing import Any

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.text import MIB, read_text

FORMAT_VERSION = 1
MAX_BYTES = 256 * MIB  # a year of rounds, five minutes apart, on ten nodes

Record = Mapping[str, Any]


def encode(record: Record) -> str:
    return json.dumps(record, separators=(",", ":"), allow_nan=False)


def decode(line: str | bytes, place: Place) -> Record | None:
    """None for a line that is not a record. One from a newer release is an error."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    if not isinstance(record, dict) or not isinstance(version := record.get("version"), int):
        return None
    if version > FORMAT_VERSION:
        message = f"this is version {version} of the log, and this Ballast knows up to {FORMAT_VERSION}"
        raise BallastError(message, "upgrade Ballast", place)
    return record if all(isinstance(record.get(key), str) for key in ("time", "run", "event")) else None


def read_log(path: str, warnings: list[Diagnostic]) -> Iterator[tuple[Place, Record]]:
    """A crash can leave half a line, so a line that is no record draws only a warning."""
    for number, line in enumerate(read_text(path, MAX_BYTES).split("\n"), start=1):
        place = Place(path, number)
        if record := decode(line, place):
            yield place, record
        elif line.strip():
            warnings.append(
                Diagnostic("warning", "this line is not a whole record, and is left out", "", place)
            )


class LogFile:
    """Opens the file for each record, so that it can be rotated at any time."""

    def __init__(self, path: str) -> None:
        self.path = path
        if os.path.isfile(path):
            self._check_existing()
        self._append(b"")

    def _check_existing(self) -> None:
        with open(self.path, "rb") as file:
            start = file.read(MIB)
            file.seek(max(0, file.seek(0, os.SEEK_END) - MIB))
            lines = start.split(b"\n")[:1] + file.read().split(b"\n")[-2:]
        records = [decode(line, Place(self.path)) for line in lines]
        if start.strip() and not any(records) and not start.startswith(b'{"version"'):
            raise BallastError("this is not a rebalance log", "give --log another file", Place(self.path))

    def write(self, record: Record) -> None:
        self._append(encode(record).encode() + b"\n")

    def _append(self, line: bytes) -> None:
        try:
            descriptor = os.open(self.path, os.O_RDWR | os.O_APPEND | os.O_CREAT, 0o640)
            with open(descriptor, "wb") as file:
                status = os.fstat(descriptor)
                regular = stat.S_ISREG(status.st_mode)
                torn = regular and status.st_size and os.pread(descriptor, 1, status.st_size - 1) != b"\n"
                file.write(b"\n" + line if torn else line)
                file.flush()
                if regular:
                    os.fsync(descriptor)
        except OSError as error:
            hint = "check that its folder exists, is writable and has space"
            raise BallastError(f"cannot write the log: {error.strerror}", hint, Place(self.path)) from None


def is_log(path: str) -> bool:
    """By its name, or by its first line, since a rotated log has another name."""
    if ".jsonl" in os.path.basename(path).lower():
        return True
    if not os.path.isfile(path):
        return False
    with contextlib.suppress(OSError), open(path, "rb") as file:
        first = file.read(4096).replace(b"\0", b"").partition(b"\n")[0]
        return b'"event":' in first and b'"run":' in first
    return False
