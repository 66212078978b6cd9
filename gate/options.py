"""Everything that the gate takes from the settings file, checked before any of it is used."""

from __future__ import annotations

from dataclasses import dataclass

from ballast.client.login import Connector
from ballast.common.config import Config
from ballast.common.errors import BallastError, did_you_mean
from ballast.common.settings import DATA_TIMEOUT, servers
from ballast.common.settings.client import ALIAS_TEXT, HOSTS, alias_of
from ballast.common.settings.gate import GATE_LISTEN, GATE_USER_LOGINS

Endpoint = tuple[str, int]


@dataclass(frozen=True)
class Entrance:
    """What a connection to one of the gate's addresses asks for."""

    name: str
    alias: str
    last: bool
    fallback: list[str]


@dataclass(frozen=True)
class Options:
    entrances: dict[Endpoint, Entrance]
    servers: list[Endpoint]
    data_timeout: float
    connector: Connector
    alias_text: str
    user_logins: int


def read_options(config: Config) -> Options:
    return Options(
        {endpoint: _entrance(name, config) for endpoint, name in config.get(GATE_LISTEN).items()},
        servers(config),
        config.get(DATA_TIMEOUT),
        Connector(config),
        config.get(ALIAS_TEXT),
        config.get(GATE_USER_LOGINS),
    )


def _entrance(name: str, config: Config) -> Entrance:
    if (found := alias_of(name, config)) is None:
        hint = did_you_mean(name, config.members(HOSTS), "an alias X needs a line such as: hosts_X n1 n2")
        raise BallastError(
            f'gate_listen names "{name}", which is not an alias', hint, config.place(GATE_LISTEN)
        )
    return Entrance(name, *found, config.get(HOSTS, found[0]))
