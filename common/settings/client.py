"""The settings of `ballast`, the client."""

from __future__ import annotations

import os

from ballast.common import values
from ballast.common.config import DEFAULT_PATH, Config, Setting
from ballast.common.names import is_alias, is_host, printable
from ballast.common.settings import ALIAS_LAST

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

OWN_FILE = "~/.ballastrc"


def _domain(text: str) -> str:
    if not is_host(text.removeprefix(".")):
        raise ValueError(f'expected a domain, not "{text}"')
    return "." + text.removeprefix(".")


HOSTS = Setting(
    "hosts_X",
    values.hosts,
    None,
    "Makes X an alias for the client, and lists the hosts to fall back on when no server can answer.",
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
    "Seconds that a host has to greet before the client tries the next one too.",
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
    "Whether a host must speak before the client settles on it. Use 0 for a service that never greets.",
)


def load_settings(path: str | None, tell: Callable[[str], None]) -> Config:
    """The named file, or else the user's own, or else the machine's."""
    if path is None:
        own = os.path.expanduser(OWN_FILE)
        try:
            owner = os.stat(own).st_uid
        except OSError:
            return Config.load()
        # The file can name a program to run, and sudo may leave HOME pointing at another's.
        if owner in (os.geteuid(), 0):
            return Config.load(own)
        tell(f"{printable(own)} belongs to another user, so {DEFAULT_PATH} is read instead")
    return Config.load(path)


def alias_of(name: str, config: Config) -> tuple[str, bool] | None:
    """The alias that a name such as login-last.example.org stands for, and whether it asks for the last host."""
    short = name.removesuffix(config.find(ALIAS_DOMAIN) or "")
    alias = short.removesuffix(config.get(ALIAS_LAST))
    if not is_alias(alias) or config.find(HOSTS, alias) is None:
        return None
    return alias, alias != short
