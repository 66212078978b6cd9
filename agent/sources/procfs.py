"""Reads kernel files, any of which may be absent or may vanish while it is being read."""

from __future__ import annotations

import errno
import os

CHUNK = 1 << 16
SMALL_FILE = 4096
TICKS_PER_SECOND = os.sysconf("SC_CLK_TCK")

# These do not mean that a process has gone or is closed to us, so going on would leave out one that is there.
_FAILURES = frozenset((errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO, errno.EISDIR))


def read(path: str) -> bytes:
    """The whole file, whatever size it claims. Empty if it cannot be read."""
    try:
        with open(path, "rb", buffering=0) as file:
            return b"".join(iter(lambda: file.read(CHUNK), b""))
    except OSError:
        return b""


def read_start(path: str) -> bytes:
    """The first SMALL_FILE bytes, in three system calls: this runs several times for each process."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            return os.read(descriptor, SMALL_FILE)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno in _FAILURES:
            raise OSError(error.errno, error.strerror, path) from None
        return b""


def names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def counts(fields: list[bytes]) -> list[int]:
    """The fields as counters, or nothing if any is not one."""
    return list(map(int, fields)) if all(field.isdigit() and len(field) <= 20 for field in fields) else []
