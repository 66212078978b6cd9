"""The optional parts around the core. Each is imported only when its setting is there.

A part's module has two functions:
- `check(config) -> list[Diagnostic]`, for `ballastctl check`. It binds nothing, and may raise BallastError.
- `prepare(config, activated) -> Part`, called while the server may still be root, to bind ports and read
  secrets. `activated` holds the sockets that systemd passed under the part's name.
"""

from __future__ import annotations

import importlib
import socket
from typing import TYPE_CHECKING, Any, Protocol

from ballast.common.config import Config
from ballast.common.errors import Diagnostic
from ballast.common.extras import require_extra

if TYPE_CHECKING:
    from ballast.server.service import Service


class Part:
    async def start(self, service: Service) -> None:
        """Called once the core is restored, before any query is served. It must not wait for a network."""

    def reload(self, config: Config) -> None:
        """Takes what can change while running. It raises BallastError before changing anything."""

    def status(self) -> dict[str, Any]:
        """For `ballastctl status`, which prints a "summary" and, unless it is None, a "fault"."""
        return {}

    def doubt(self) -> str | None:
        """Why this server may lack reports that another has."""
        return None

    async def stop(self) -> None: ...


class PartModule(Protocol):
    def check(self, config: Config) -> list[Diagnostic]: ...

    def prepare(self, config: Config, activated: list[socket.socket]) -> Part: ...


# Name -> the key that turns it on, its module, and the packages of the extra with that name
PARTS = {
    "cluster": ("cluster_url", "ballast.server.cluster.part", ["nats"]),
    "http": ("http_port", "ballast.server.web.part", ["aiohttp", "prometheus_client"]),
    "dns": ("dns_port", "ballast.server.nameserver.part", ["dns"]),
    "haproxy": ("haproxy_port", "ballast.server.haproxy", []),
}


def configured_parts(config: Config) -> list[str]:
    return [name for name, (key, *_) in PARTS.items() if key in config.entries and config.entries[key].value]


def part_module(name: str) -> PartModule:
    key, module, packages = PARTS[name]
    require_extra(name, key, *packages)
    return importlib.import_module(module)
