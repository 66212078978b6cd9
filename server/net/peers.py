"""Peers' addresses, and the filter that tcp_allow and tcp_deny make."""

from __future__ import annotations

import ipaddress
import re
from collections.abc import Callable
from functools import lru_cache

from ballast.common.config import Setting
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.reader import Reader
from ballast.common.settings.server import TCP_ALLOW, TCP_DENY
from ballast.policy import patterns

Network = ipaddress.IPv4Network | ipaddress.IPv6Network


class _Peers:
    """The networks, addresses and patterns of one setting."""

    def __init__(self, reader: Reader, setting: Setting[list[str]]) -> None:
        self.networks: list[Network] = []
        self.patterns: list[patterns.Pattern] = []
        entry = reader.config.entry(setting)
        self.is_set = entry is not None
        if entry is None:
            return
        hint = f"for example: {setting.name} {setting.example}"
        for match in re.finditer(r"\S+", entry.value):
            word, place = match[0], entry.locate(match.start(), len(match[0]))
            plain = word.replace("\\.", ".").replace("\\/", "/")
            if networks := _networks(plain):
                self.networks += networks
                continue
            if fault := patterns.pattern_fault(word):
                raise BallastError(f'bad pattern "{word}": {fault}', hint, place)
            self.patterns.append(patterns.compile_pattern(f"^(?:{word})$"))
            # Earlier releases took any pattern, so one that can never match is no reason not to start.
            if re.fullmatch(r"[\w.:,/*-]*/[\w.:,/*-]*", plain):
                reader.found.append(Diagnostic("error", f'"{word}" is not a network', hint, place))
            elif re.fullmatch(r"[\w.:,-]+", plain) and ".." not in plain:
                reader.warn(f'"{word}" matches no peer: it must match a whole IP address', hint, place)

    def matches(self, peer: str) -> list[float]:
        """1 or 0 for each, or NaN for a pattern that went past its limit."""
        address = ipaddress.ip_address(peer)
        return [
            *(address in each for each in self.networks),
            *(patterns.match(peer, p) for p in self.patterns),
        ]


def _networks(text: str) -> list[Network]:
    try:
        return [ipaddress.ip_network(each, strict=False) for each in text.split(",") if each]
    except ValueError:
        return []


def peer_filter(reader: Reader) -> Callable[[str], bool] | None:
    """None if every peer may connect."""
    allowed, denied = _Peers(reader, TCP_ALLOW), _Peers(reader, TCP_DENY)

    @lru_cache(maxsize=65_536)
    def admits(peer: str) -> bool:
        try:
            return not any(denied.matches(peer)) and (not allowed.is_set or 1 in allowed.matches(peer))
        except ValueError:  # it left before we learnt its address
            return False

    return admits if allowed.is_set or denied.is_set else None


def peer_address(address: str) -> str:
    """An IPv4 peer of a dual-stack socket, as policies and patterns expect it."""
    return address[7:] if address.startswith("::ffff:") and "." in address else address


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback
