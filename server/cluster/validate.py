"""Checks on what comes from NATS. Code behind them trusts what passed."""

from __future__ import annotations

from typing import Any

import msgpack

from ballast.common.names import is_host
from ballast.common.report import MAX_UID

MAX_ITEMS = 10_000

_HINTS = {
    "seal": "give every server the same key_file, and see who else can publish to NATS",
    "shared": "give every server the same host_keys_only",
    "revoked": "give every server the same revoked keys",
    "name": "see which host that key was made for",
    "version": "upgrade this server",
    "clock": "set the servers' clocks, and restart any that was wrong",
    "limit": "give every server the same max_hosts and max_users",
    "malformed": "see who else can publish to NATS",
}


class Refused(Exception):
    """A message that is not taken. `cause` is one of a few fixed words."""

    def __init__(self, cause: str, message: str) -> None:
        super().__init__(f"{message} (hint: {_HINTS[cause]})")
        self.cause = cause


def malformed(what: str) -> Refused:
    return Refused("malformed", f"its {what} is malformed")


def from_the_future() -> Refused:
    return Refused("clock", "it is dated more than an hour ahead of this server's clock")


def unpack(body: bytes, *types: type) -> list[Any]:
    try:
        return row(msgpack.unpackb(body, max_array_len=MAX_ITEMS, max_map_len=100), *types)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise malformed("encoding") from None


def row(fields: object, *types: type) -> list[Any]:
    """The leading fields, which have these types. Further ones are ignored, so that a release can add some."""
    if type(fields) is not list or tuple(map(type, fields[: len(types)])) != types:
        raise malformed("layout")
    return fields[: len(types)]


def pack(*fields: object) -> bytes:
    packed: bytes = msgpack.packb(fields)
    return packed


def host(name: str) -> str:
    if not is_host(name):
        raise malformed("host name")
    return name


def uid(text: str) -> int:
    if not (text.isascii() and text.isdigit() and len(text) <= 10 and str(number := int(text)) == text):
        raise malformed("uid")
    if number > MAX_UID:
        raise malformed("uid")
    return number
