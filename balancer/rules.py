"""The part of ballastrc that decides picks, checked and compiled."""

from __future__ import annotations

from dataclasses import dataclass, field

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import MAX_NAME, is_alias
from ballast.common.settings import ALIAS_LAST, USER_LOAD
from ballast.common.settings import server as keys
from ballast.common.settings.balancer import RETURN, SILENCE_REFUSES
from ballast.common.settings.client import HOSTS
from ballast.common.settings.policy import TERM
from ballast.policy import Policy, compile_policy
from ballast.policy.named import NamedTerms


@dataclass(frozen=True)
class AliasRule:
    policy: Policy
    pools: frozenset[str]
    sticky: float = 0.0
    returns: str = "off"  # as return_X
    fallback: tuple[str, ...] = ()  # hosts_X, if the server's file has it


@dataclass(frozen=True)
class Rules:
    aliases: dict[str, AliasRule] = field(default_factory=dict)
    host_timeout: float = 180.0
    pending_grace: float = 10.0
    use_fqdn: bool = True
    last_suffix: str = "-last"
    max_hosts: int = 50_000
    max_users: int = 1_000_000
    silence_refuses: bool = False
    expects_sessions: bool = True
    named: NamedTerms = field(default_factory=NamedTerms)


def _written(config: Config, key: str) -> list[str]:
    """The words of another command's setting. A fault in them is that command's to report."""
    return config.entries[key].value.split() if key in config.entries else []


def read_named(config: Config) -> NamedTerms:
    entries = {name: config.entry(TERM, name) for name in config.members(TERM)}
    return NamedTerms({name: (entry.value, entry.locate) for name, entry in entries.items() if entry})


def read_alias(config: Config, alias: str, named: NamedTerms | None = None) -> AliasRule:
    if not is_alias(alias):
        hint = f"use up to {MAX_NAME} letters, digits, _ and -"
        raise BallastError(f'"{alias}" cannot be an alias', hint, config.place(keys.POLICY, alias))
    text = config.get(keys.POLICY, alias)
    return AliasRule(
        compile_policy(
            text, locate=config.entries[keys.POLICY.key(alias)].locate, named=named or read_named(config)
        ),
        frozenset(config.find(keys.POOLS, alias) or [alias]),
        config.get(keys.STICKY, alias),
        config.get(RETURN, alias),
        tuple(_written(config, HOSTS.key(alias))),
    )


def read_rules(config: Config, with_aliases: bool = True) -> Rules:
    named = read_named(config) if with_aliases else NamedTerms()
    return Rules(
        {alias: read_alias(config, alias, named) for alias in config.members(keys.POLICY) if with_aliases},
        config.get(keys.HOST_TIMEOUT),
        config.get(keys.PENDING_GRACE),
        config.get(keys.USE_FQDN),
        config.get(ALIAS_LAST),
        config.get(keys.MAX_HOSTS),
        config.get(keys.MAX_USERS),
        config.get(SILENCE_REFUSES),
        _written(config, USER_LOAD.name) != ["0"],
        named,
    )


def split_last(name: str, last_suffix: str) -> tuple[str, bool]:
    for suffix in ("-last", last_suffix):
        if name.endswith(suffix) and name != suffix:
            return name.removesuffix(suffix), True
    return name, False
