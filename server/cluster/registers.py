"""Values of which the latest wins: drains, last hosts and forgotten hosts.

A record is a big-endian stamp and then a payload, so comparing bytes orders records and settles ties. A deletion
is a record with no payload. A change is stamped later than the record it replaces, whatever the clock says, so
clocks decide only between changes made in ignorance of each other.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable

STAMP_BYTES = 8
MAX_DELETIONS = 100_000  # past this, the oldest is forgotten, and a server away since then could undo it


def stamp_of(record: bytes) -> int:
    return int.from_bytes(record[:STAMP_BYTES])


def payload_of(record: bytes) -> bytes:
    return record[STAMP_BYTES:]


class Registers:
    def __init__(self, on_change: Callable[[str, bytes | None], None]) -> None:
        self.records: dict[str, bytes] = {}
        self._deletions: OrderedDict[str, None] = OrderedDict()
        self._on_change = on_change

    def load(self, key: str, record: bytes) -> None:
        self.records[key] = record
        if len(record) > STAMP_BYTES:
            self._deletions.pop(key, None)
            return
        self._deletions[key] = None
        self._deletions.move_to_end(key)
        if len(self._deletions) > MAX_DELETIONS:
            self.drop(next(iter(self._deletions)))

    def write(self, key: str, payload: bytes, now: int) -> bytes:
        record = max(now, stamp_of(self.records.get(key, b"")) + 1).to_bytes(STAMP_BYTES) + payload
        self.merge(key, record)
        return record

    def is_news(self, key: str, record: bytes) -> bool:
        return record > self.records.get(key, b"")

    def merge(self, key: str, record: bytes) -> None:
        if self.is_news(key, record):
            self.load(key, record)
            self._on_change(key, record)

    def drop(self, key: str) -> None:
        """Makes room here, and tells nobody."""
        self._deletions.pop(key, None)
        if self.records.pop(key, None) is not None:
            self._on_change(key, None)
