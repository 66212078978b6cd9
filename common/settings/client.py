"""The settings of `ballast`, the client."""

from __future__ import annotations

from ballast.common import values
from ballast.common.config import Setting
from ballast.common.names import is_host


def _domain(text: str) -> str:
    if not is_host(text.removeprefix(".")):
        raise ValueError(f'expected a domain, not "{text}"')
    return "." + text.removeprefix(".")


HOSTS = Setting(
    "hosts_X",
    values.hosts,
    None,
    "Makes X an alias for the client, and lists the hosts to fall back on when no server answers.",
    "n1.example.org n2.example.org",
)
ALIAS_DOMAIN = Setting(
    "alias_domain", _domain, None, "The domain that the client removes from a name first.", ".example.org"
)
ALIAS_TEXT = Setting(
    "alias_text", str, "unavailable", 'The last words of "ERROR: all hosts for alias X are ...".'
)
RELAY_PATH = Setting(
    "relay_path",
    str,
    None,
    "A program to run as PROGRAM HOST PORT in place of the built-in relay. It gets no failover.",
    "/usr/bin/nc",
)
RELAY_PORT = Setting("relay_port", values.port, "22", "The port of sshd on the login hosts.")
RELAY_BUFFER = Setting(
    "relay_buffer", values.whole(1, 1 << 30), "1048576", "The most bytes that the relay moves in one step."
)
CONNECT_TIMEOUT = Setting(
    "connect_timeout",
    values.positive_seconds,
    "3",
    "Seconds that a host has to accept the connection and greet, before the client tries the next.",
)
FAILOVER_TIMEOUT = Setting(
    "failover_timeout",
    values.positive_seconds,
    "20",
    "Seconds, from the first attempt to connect, after which the client stops trying hosts.",
)
RELAY_BANNER = Setting(
    "relay_banner",
    values.flag,
    "1",
    "Whether a host that accepts but stays silent counts as failed. Use 0 for a service that never greets.",
)
