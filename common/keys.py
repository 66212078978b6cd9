"""Reads and writes key files, and judges whether a secret or a root hook is safe where it lies."""

from __future__ import annotations

import os
import secrets
import stat

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.text import MIB, decode_text, read_bytes

SHORTEST_GOOD_KEY = 20  # anyone who records a report can guess at the key offline


def read_key(path: str) -> bytes | None:
    """The first line of the file, or None if there is no such file."""
    try:
        os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError:
        pass  # a key that is there but out of reach must never pass for no key; reading says why
    data = read_bytes(path, MIB)
    if data.startswith((b"\xff\xfe", b"\xfe\xff")) or data[1:8:2] == bytes(4) or data[0:8:2] == bytes(4):
        data = decode_text(data, path).encode()
    # Otherwise keep the bytes as they are: a key from Ballast 2.5 can be in any encoding.
    key = data.removeprefix(b"\xef\xbb\xbf").split(b"\n")[0].removesuffix(b"\r")
    if not key.strip():
        raise BallastError(
            "the key file's first line is empty", "make a key with: ballastctl keygen", Place(path)
        )
    return key


def key_warnings(path: str, key: bytes) -> list[Diagnostic]:
    warnings = exposure_warnings(path, "key file")
    if len(key) < SHORTEST_GOOD_KEY:
        hint = "make a strong one with: ballastctl keygen"
        warnings.append(Diagnostic("warning", "the key is short enough to guess", hint, Place(path)))
    return warnings


def exposure_warnings(path: str, what: str) -> list[Diagnostic]:
    """Warns if others can read or write the file. Its own group may read it."""
    try:
        mode = os.stat(path).st_mode
        folder = os.stat(os.path.dirname(os.path.realpath(path))).st_mode
    except OSError:
        return []
    found = []
    if mode & (stat.S_IWGRP | stat.S_IWOTH):
        found.append((f"others can write this {what}", f"run: chmod go-w,o-r {path}"))
    elif mode & stat.S_IROTH:
        found.append((f"others can read this {what}", f"run: chmod o-rwx {path}"))
    if folder & stat.S_IWOTH and not folder & stat.S_ISVTX:
        found.append((f"others can replace this {what}", "move it to a folder that only root can write"))
    return [Diagnostic("warning", message, hint, Place(path)) for message, hint in found]


def write_key(path: str | os.PathLike[str]) -> None:
    """Never replaces a key: that would cut off every agent that has the old one."""
    place = Place(os.fspath(path))
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        hint = "to rotate keys, move it aside and name it as old_key_file; see docs/reliability.md"
        raise BallastError("a file is already there", hint, place) from None
    except OSError as error:
        raise BallastError(
            f"cannot write it: {error.strerror}", "run as root, or name another FILE", place
        ) from None
    try:
        os.write(descriptor, secrets.token_urlsafe(32).encode() + b"\n")
        os.fsync(descriptor)
    except OSError as error:
        os.unlink(path)
        raise BallastError(f"cannot write it: {error.strerror}", "free some space", place) from None
    finally:
        os.close(descriptor)
