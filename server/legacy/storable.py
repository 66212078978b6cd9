"""Reads the one shape of Perl's Storable that a 2.5 agent sends: a flat hash, in network order.

It builds nothing but text and integers. Objects, references, code and nesting are tags that it does not know.
"""

from __future__ import annotations

from ballast.common.report import ReportError

MAX_ENTRIES = 50_000  # one for each process; the limit on a line is reached near 20,000 of them

_NETWORK_ORDER = 0x05
_HASH, _FLAGGED_HASH = 0x03, 0x19
_SHORT_TEXT, _LONG_TEXT = (0x0A, 0x17), (0x01, 0x18)
_BYTE, _INTEGER = 0x08, 0x09
_UNDEFINED = (0x05, 0x0E)


def malformed(why: str) -> ReportError:
    return ReportError("malformed", f"the 2.5 report is malformed: {why}", "check that agent and its hooks")


def thaw(data: bytes) -> dict[bytes, bytes | int]:
    """The hash's entries, without those that are undefined. Text stays as the bytes that were sent."""
    if len(data) < 3 or data[0] != _NETWORK_ORDER or data[2] not in (_HASH, _FLAGGED_HASH):
        raise malformed("it is not a Storable hash in network order")
    flag_bytes = int(data[2] == _FLAGGED_HASH)
    at = 7 + flag_bytes
    count = int.from_bytes(data[at - 4 : at])
    if count > MAX_ENTRIES:
        raise ReportError("limit", f"the 2.5 report holds {count} entries; the limit is {MAX_ENTRIES}")
    entries = {}
    for _ in range(count):
        # A slice past the end is merely short, so one test of `at` for each entry covers every length.
        if at + 1 >= len(data):
            raise malformed("it is cut short")
        value, at = _value(data, at)
        start = at + flag_bytes + 4
        at = start + int.from_bytes(data[start - 4 : start])
        if value is not None:
            entries[data[start:at]] = value
    if at != len(data):
        raise malformed("it is cut short" if at > len(data) else "bytes follow its end")
    return entries


def _value(data: bytes, at: int) -> tuple[bytes | int | None, int]:
    """The value at `at`, and where it ends."""
    tag = data[at]
    if tag in _SHORT_TEXT:
        end = at + 2 + data[at + 1]
        return data[at + 2 : end], end
    if tag == _BYTE:
        return data[at + 1] - 128, at + 2
    if tag == _INTEGER:
        return int.from_bytes(data[at + 1 : at + 5], signed=True), at + 5
    if tag in _LONG_TEXT:
        end = at + 5 + int.from_bytes(data[at + 1 : at + 5])
        return data[at + 5 : end], end
    if tag in _UNDEFINED:
        return None, at + 1
    raise malformed(f"it holds the Storable tag {tag:#04x}, which is neither text nor a number")
