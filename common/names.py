"""What counts as a host, alias or term name, and how other text is made safe to show."""

from __future__ import annotations

import _socket

TYPE_CHECKING = False  # every login would wait for the import of typing
if TYPE_CHECKING:
    from collections.abc import Sequence

MAX_HOST = 253  # the longest DNS name
MAX_NAME = 64
MAX_USER = 256  # LOGIN_NAME_MAX on Linux

_WORD = frozenset("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_")
_ALIAS = _WORD | {"-"}
_HOST = _ALIAS | {"."}


def is_host(text: str) -> bool:
    """True for a host name or an IP address. Nothing that passes can act as an option or as shell syntax."""
    if not 0 < len(text) <= MAX_HOST:
        return False
    if ":" in text:
        return is_address(text)
    return _HOST.issuperset(text) and text[0] in _WORD and ".." not in text


def is_address(host: str) -> bool:
    if not host.isascii() or "\0" in host:
        return False
    try:
        _socket.inet_pton(_socket.AF_INET6 if ":" in host else _socket.AF_INET, host)
    except OSError:
        return False
    return True


def is_alias(text: str) -> bool:
    return 0 < len(text) <= MAX_NAME and _ALIAS.issuperset(text)


def is_user(text: str) -> bool:
    """Directories allow nearly anything in an account's name, such as `EXAMPLE\\Ana Silva`."""
    return 0 < len(text) <= MAX_USER and text.isprintable()


def is_term(text: str) -> bool:
    return 0 < len(text) <= MAX_NAME and _WORD.issuperset(text) and not text[0].isdigit()


def printable(text: str, limit: int = 2000) -> str:
    """`text` with control characters escaped, so that it cannot forge a log line or drive a terminal."""
    if len(text) > limit:
        text = text[:limit] + "..."
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def some(things: Sequence[object], limit: int = 3) -> str:
    listed = ", ".join(map(str, things[:limit]))
    return listed if len(things) <= limit else f"{listed} and {len(things) - limit:,} more"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}" + ("" if number == 1 else "s")
