"""Reads and writes key files, and judges whether a secret or a root hook is safe where it lies."""

from __future__ import annotations

import hmac
import os
import re
import secrets
import stat
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.names import is_address, is_host
from ballast.common.text import MIB, decode_text, read_bytes

UNSEALED, SHARED = "none", "shared"
SHORTEST_GOOD_KEY = 20  # anyone who records a report can guess at the key offline


_HOST_KEY = re.compile(rb"ballast-host-key ([\w.:-]{1,253})/([1-9]\d{0,5}) [0-9a-f]{64}")


class Holder(NamedTuple):
    """Whose key a host key is. The number rises when a key is revoked and the host gets another."""

    host: str
    number: int

    def __str__(self) -> str:
        return f"{self.host}/{self.number}"

    @classmethod
    def parse(cls, text: str) -> Holder | None:
        host, _, number = text.rpartition("/")
        is_number = number.isascii() and number.isdigit() and len(number) <= 6
        return cls(host, int(number)) if is_number and is_host(host) else None


def host_key(site_key: bytes, holder: Holder) -> bytes:
    """The line of a host's key file. A server derives it again for each report, so it keeps no list."""
    secret = hmac.digest(site_key.strip(), f"ballast host key 1 {holder}".encode(), "sha256")
    return f"ballast-host-key {holder} {secret.hex()}".encode()


def holder_of(key: bytes) -> Holder | None:
    """None for a site's key."""
    return Holder(match[1].decode(), int(match[2])) if (match := _HOST_KEY.fullmatch(key)) else None


@lru_cache(maxsize=16)
def fingerprint(site_key: bytes) -> str:
    return hmac.digest(site_key.strip(), b"ballast key fingerprint 1", "sha256")[:4].hex()


def key_label(site_key: bytes | None, holder: Holder | None = None) -> str:
    """Says which key sealed a report, in a way that every server reads alike: "n1/1 3fa2c49b", "shared 3fa2c49b"."""
    return UNSEALED if site_key is None else f"{holder or SHARED} {fingerprint(site_key)}"


def is_host_label(label: str) -> bool:
    """Whether a key's label is that of a host's own key, which is trusted for nothing about any other host."""
    return "/" in label


def last_revoked(revoked: Mapping[str, float], host: str) -> float:
    """The highest number that is revoked for a host, or 0. A name matches in any case, and without its domain."""
    whole = host.lower().removesuffix(".")
    label = whole if is_address(whole) else whole.partition(".")[0]
    if label != whole:
        return max(revoked.get(whole, 0), revoked.get(label, 0))
    return max((number for name, number in revoked.items() if f"{name}.".startswith(f"{whole}.")), default=0)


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
    if b"ballast-host-key" not in key:
        return key
    if not holder_of(key := b" ".join(key.split())):
        hint = "copy it again, whole and on one line"
        raise BallastError("the host key is cut short or altered", hint, Place(path, 1))
    return key


def key_warnings(path: str, key: bytes) -> list[Diagnostic]:
    warnings = exposure_warnings(path, "key file")
    if len(key) < SHORTEST_GOOD_KEY:
        hint = "make a strong one with: ballastctl keygen"
        warnings.append(Diagnostic("warning", "the key is short enough to guess", hint, Place(path)))
    if key != key.strip():  # it cannot simply be dropped, since earlier releases count it
        message = "the key begins or ends with white space, so a copy without that may be refused"
        warnings.append(Diagnostic("warning", message, "remove it from every copy", Place(path)))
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


def write_key(path: str | os.PathLike[str], key: bytes | None = None) -> None:
    """Writes `key`, or a new random one. Never replaces a key: that would cut off every agent that has the old one."""
    place = Place(os.fspath(path))
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    except FileExistsError:
        hint = "name another file; docs/keys.md says how to rotate keys"
        raise BallastError("a file is already there", hint, place) from None
    except OSError as error:
        raise BallastError(
            f"cannot write it: {error.strerror}", "run as root, or name another FILE", place
        ) from None
    try:
        os.write(descriptor, (key or secrets.token_urlsafe(32).encode()) + b"\n")
        os.fsync(descriptor)
    except OSError as error:
        os.unlink(path)
        raise BallastError(f"cannot write it: {error.strerror}", "free some space", place) from None
    finally:
        os.close(descriptor)
