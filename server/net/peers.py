"""Peers' addresses, and the filter that tcp_allow and tcp_deny make."""

from __future__ import annotations

import ipaddress
from collections.abc import Callable
from functools import lru_cache

from ballast.common.config import Config, Setting
from ballast.common.errors import BallastError
from ballast.common.settings.server import TCP_ALLOW, TCP_DENY
from ballast.policy import patterns


def peer_filter(config: Config) -> Callable[[str], bool] | None:
    """None if every peer may connect."""
    allowed, denied = _patterns(config, TCP_ALLOW), _patterns(config, TCP_DENY)

    @lru_cache(maxsize=65_536)
    def admits(peer: str) -> bool:
        if any(patterns.match(peer, pattern) != 0 for pattern in denied):
            return False
        return not allowed or any(patterns.match(peer, pattern) == 1 for pattern in allowed)

    return admits if allowed or denied else None


def _patterns(config: Config, setting: Setting[list[str]]) -> list[patterns.Pattern]:
    sources = config.find(setting) or []
    for source in sources:
        if fault := patterns.pattern_fault(source):
            hint = f"for example: {setting.name} {setting.example}"
            raise BallastError(f'bad pattern "{source}": {fault}', hint, config.place(setting))
    return [patterns.compile_pattern(f"^(?:{source})$") for source in sources]


def peer_address(address: str) -> str:
    """An IPv4 peer of a dual-stack socket, as policies and patterns expect it."""
    return address[7:] if address.startswith("::ffff:") and "." in address else address


def is_loopback(address: str) -> bool:
    return ipaddress.ip_address(address).is_loopback
