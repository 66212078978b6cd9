"""Reads kernel files, any of which may be absent or may vanish while it is being read."""

from __future__ import annotations

import os

CHUNK = 1 << 16
SMALL_FILE = 4096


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
    except OSError:
        return b""
    try:
        return os.read(descriptor, SMALL_FILE)
    except OSError:
        return b""
    finally:
        os.close(descriptor)


def names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except OSError:
        return []


def counts(fields: list[bytes]) -> list[int]:
    """The fields as counters, or nothing if any is not one."""
    return list(map(int, fields)) if all(field.isdigit() and len(field) <= 20 for field in fields) else []
