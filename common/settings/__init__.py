"""The settings that more than one command reads. Each module beside this one holds those of one part."""

from __future__ import annotations

from ballast.common import values
from ballast.common.config import Config, Setting

DATA_HOST = Setting(
    "data_host",
    values.endpoints,
    None,
    "The servers, separated by spaces. Each is HOST, or HOST:PORT to override data_port.",
    "ballast1.example.org ballast2.example.org",
)
DATA_PORT = Setting(
    "data_port",
    values.listener,
    "4411",
    "The TCP port for queries and reports. With ADDRESS:PORT the server binds that address alone.",
    needs_restart=True,
)
DATA_TIMEOUT = Setting(
    "data_timeout", values.positive_seconds, "2", "Seconds that a client or an agent gives each server."
)
ALIAS_LAST = Setting("alias_last", str, "-last", "The suffix that asks for the user's last host.")
KEY_FILE = Setting(
    "key_file",
    str,
    "/etc/ballast.key",
    "The file whose first line is the key that seals reports. If it does not exist, reports are unsealed.",
)
RUN_USER = Setting(
    "run_user",
    str,
    None,
    "The user that the server and the agent become, if started as root.",
    "ballast",
    needs_restart=True,
)
RUN_GROUP = Setting(
    "run_group", str, None, "Their group. Unset, it is run_user's own.", "ballast", needs_restart=True
)
USER_LOAD = Setting("user_load", values.flag, "1", "Whether agents report sessions.")


def servers(config: Config) -> list[tuple[str, int]]:
    """The address and port of each server, in the order written."""
    default_port = config.get(DATA_PORT)[1]
    return [(host, port or default_port) for host, port in config.get(DATA_HOST)]
