"""Decides from a request's headers whether it may go on."""

from __future__ import annotations

import hashlib
import hmac
import ipaddress
import re
import socket
from collections.abc import Callable, Iterable, Mapping
from enum import Enum
from typing import TypeVar

from ballast.common.errors import BallastError, Place
from ballast.common.text import read_text

SHORTEST_TOKEN = 16  # nothing slows a guesser down, so the token itself must be out of reach
LONGEST_TOKEN = 1024
_MAKE_TOKEN = "make one with: (umask 077; openssl rand -hex 24 > FILE)"
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+?)\.?)(?::[0-9]{1,5})?")
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP", "Via")

F = TypeVar("F", bound=Callable[..., object])


class Refusal(BallastError):
    """An error with its own HTTP status. Any other BallastError is answered with 400."""

    def __init__(self, status: int, message: str, hint: str = "") -> None:
        super().__init__(message, hint)
        self.status = status


class Level(Enum):
    PUBLIC = "public"
    PRIVATE = "private"
    CHANGE = "change"


def _marker(level: Level) -> Callable[[F], F]:
    def mark(handler: F) -> F:
        vars(handler)["guard_level"] = level
        return handler

    return mark


public = _marker(Level.PUBLIC)
private = _marker(Level.PRIVATE)
change = _marker(Level.CHANGE)


def level_of(handler: object, method: str) -> Level:
    return getattr(handler, "guard_level", Level.PUBLIC if method in ("GET", "HEAD") else Level.CHANGE)


def read_token(path: str) -> str:
    """The first line of the file."""
    token = read_text(path, 1 << 16).split("\n")[0].strip()
    if not token:
        raise BallastError("the token file's first line is empty", _MAKE_TOKEN, Place(path, 1))
    if not re.fullmatch(r"[!-~]+", token):
        raise BallastError("a token is printable ASCII without spaces", _MAKE_TOKEN, Place(path, 1))
    if not SHORTEST_TOKEN <= len(token) <= LONGEST_TOKEN:
        message = f"a token has {SHORTEST_TOKEN} to {LONGEST_TOKEN} characters, and this has {len(token)}"
        raise BallastError(message, _MAKE_TOKEN, Place(path, 1))
    return token


def _address(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def is_loopback(name: str) -> bool:
    address = _address(name)
    return name.lower() == "localhost" if address is None else address.is_loopback


def _digest(token: str) -> bytes:
    """Comparing digests hides the token's length too."""
    return hashlib.sha256(token.encode(errors="replace")).digest()


class Guard:
    """`token_option` and `names_option` are what the user writes to set the token and the names."""

    def __init__(
        self,
        *,
        loopback: bool,
        token: str | None = None,
        names: Iterable[str] = (),
        token_option: str = "--token-file",
        names_option: str = "",
    ) -> None:
        self.loopback = loopback
        self.token_option = token_option
        self.names_option = names_option
        self.configure(token, names)

    def configure(self, token: str | None, names: Iterable[str] = ()) -> None:
        self._digest = _digest(token) if token else None
        own = [] if self.loopback else [socket.gethostname(), socket.gethostname().partition(".")[0]]
        self.names = {name.lower().removesuffix(".") for name in ("localhost", *own, *names)}

    @property
    def has_token(self) -> bool:
        return self._digest is not None

    def check_site(self, headers: Mapping[str, str], *, page: bool = False) -> None:
        """`page` says that the request only fetches something public, so a link elsewhere may lead to it."""
        host = headers.get("Host")
        name = _host_name(host or "")
        # Rebinding needs a name that the attacker resolves, so addresses are safe. Browsers always send Host.
        if host is not None and name not in self.names and _address(name) is None:
            remedy = f", or add the name to {self.names_option}" if self.names_option else ""
            message = f'this server does not answer to the name "{name or host[:80]}"'
            raise Refusal(403, message, f"use its address{remedy}")
        origin, site = headers.get("Origin"), headers.get("Sec-Fetch-Site", "none")
        foreign_origin = origin is not None and origin.lower().partition("://")[2] != (host or "?").lower()
        followed_link = page and headers.get("Sec-Fetch-Dest") == "document"
        if foreign_origin or (site not in ("same-origin", "none") and not followed_link):
            hint = "open this server's own page; a proxy in front must pass the Host header on"
            raise Refusal(403, "requests from another site's page are refused", hint)

    def is_local(self, headers: Mapping[str, str]) -> bool:
        """A proxy in front of a loopback listener carries it beyond loopback."""
        return (
            self.loopback
            and is_loopback(_host_name(headers.get("Host", "localhost")))
            and not any(header in headers for header in _PROXY_HEADERS)
        )

    def has_valid_token(self, headers: Mapping[str, str]) -> bool:
        scheme, _, offered = headers.get("Authorization", "").partition(" ")
        if self._digest is None or scheme.lower() != "bearer":
            return False
        return hmac.compare_digest(_digest(offered.strip()), self._digest)

    def allows(self, level: Level, headers: Mapping[str, str]) -> bool:
        is_open = level is Level.PUBLIC or (level is Level.PRIVATE and self.is_local(headers))
        return is_open or self.has_valid_token(headers)

    def require(self, level: Level, headers: Mapping[str, str]) -> None:
        if self.allows(level, headers):
            return
        if not self.has_token:
            hint = f"put a token in a file, and name the file with {self.token_option}"
            raise Refusal(403, "this request needs a token, and the server has none", hint)
        message = "the token is wrong" if "Authorization" in headers else "this request needs the token"
        hint = f'send "Authorization: Bearer TOKEN", with the first line of the {self.token_option} file'
        raise Refusal(401, message, hint)


def _host_name(header: str) -> str:
    match = _HOST.fullmatch(header.lower())
    return (match[1] or match[2]) if match else ""
