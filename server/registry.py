"""The parts of the server. Each is imported only if it is on, so that its packages are needed only then."""

from __future__ import annotations

import contextlib
import importlib
from dataclasses import dataclass
from typing import Any

from ballast.common.config import Setting
from ballast.common.errors import BallastError
from ballast.common.extras import require_extra
from ballast.common.reader import Reader
from ballast.common.settings.cluster import CLUSTER_URL
from ballast.common.settings.listeners import DNS_PORT, HAPROXY_PORT
from ballast.common.settings.web import HTTP_PORT
from ballast.server import commands
from ballast.server.legacy import commands as legacy_commands
from ballast.server.part import Part


@dataclass(frozen=True)
class PartEntry:
    module: str
    class_name: str
    switch: Setting[Any] | None = None  # the part is on if this has a true value or default, or is None
    extra: str = ""
    packages: tuple[str, ...] = ()  # which that extra installs

    def load(self) -> type[Part[Any]]:
        if self.switch:
            require_extra(self.extra, self.switch.name, *self.packages)
        part: type[Part[Any]] = getattr(
            importlib.import_module(f"ballast.server.{self.module}"), self.class_name
        )
        return part

    def read(self, reader: Reader) -> object:
        """The part's options, or None if it is off."""
        with contextlib.suppress(BallastError):  # a bad value is for the part to explain
            if self.switch and not reader.config.find(self.switch):
                return None
        return self.load().read(reader)


PARTS = {
    "legacy": PartEntry("legacy.part", "LegacyAgents"),
    "overview": PartEntry("overview.part", "Overview"),
    "record": PartEntry("audit.part", "Record"),
    "cluster": PartEntry("cluster.part", "Cluster", CLUSTER_URL, "cluster", ("nats",)),
    "http": PartEntry("web.part", "WebPart", HTTP_PORT, "http", ("aiohttp", "prometheus_client")),
    "dns": PartEntry("nameserver.part", "NameServer", DNS_PORT, "dns", ("dns",)),
    "haproxy": PartEntry("haproxy.part", "Responder", HAPROXY_PORT),
}
READERS = {name: entry.read for name, entry in PARTS.items()}

# These need only a balancer, so some can run with the server stopped. A running part may add more.
COMMANDS = commands.COMMANDS | legacy_commands.COMMANDS
