"""Who may connect and who may report: peer patterns, keys and connection limits, checked once from the settings."""

from __future__ import annotations

import ipaddress
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache

from ballast.common.config import Config, Setting
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.keys import key_warnings, read_key
from ballast.common.settings import KEY_FILE
from ballast.common.settings import server as keys
from ballast.policy import patterns


@dataclass(frozen=True)
class Access:
    keys: dict[str, bytes]  # by path, the current key first
    allow_unsealed: bool
    legacy_agents: bool
    admits: Callable[[str], bool] | None  # None if every peer may connect
    max_connections: int
    max_peer_connections: int
    idle_timeout: float
    warnings: list[Diagnostic] = field(default_factory=list)


def read_access(config: Config, earlier: Access | None = None) -> Access:
    """On a reload, a key that the server can no longer read stays as `earlier` has it."""
    allow_unsealed, legacy_agents = config.get(keys.ALLOW_UNSEALED), config.get(keys.LEGACY_AGENTS)
    check_cipher(config)
    found, warnings = {}, []
    for setting in (KEY_FILE, keys.OLD_KEY_FILE):
        if (path := config.find(setting)) is None:
            continue
        try:
            key = read_key(path)
            # A 2.5 site without a key may still name the file, so only a site that wants seals needs it.
            named = config.entry(setting) and not (setting is KEY_FILE and (allow_unsealed or legacy_agents))
            if key is None and (named or (earlier and path in earlier.keys)):
                hint = f"make it with `ballastctl keygen {path}`, copy it from another host, or remove {setting.name}"
                raise BallastError(f"the key file {path} does not exist", hint, config.place(setting))
        except BallastError as error:
            if earlier is None or path not in earlier.keys:
                raise
            key = earlier.keys[path]
            warnings.append(
                Diagnostic("warning", f"{error.message}; keeping the key", error.hint, error.place)
            )
        if key is not None:
            found[path] = key
            warnings += key_warnings(path, key)
    if not found:
        who = "anyone can forge a report" if allow_unsealed or legacy_agents else "only loopback may report"
        hint = "run `ballastctl keygen`, and copy the key to each agent's host"
        warnings.append(
            Diagnostic("warning", f"there is no key file, so {who}", hint, config.place(KEY_FILE))
        )
    return Access(
        found,
        allow_unsealed,
        legacy_agents,
        peer_filter(config),
        config.get(keys.MAX_CONNECTIONS),
        config.get(keys.MAX_PEER_CONNECTIONS),
        config.get(keys.IDLE_TIMEOUT),
        warnings,
    )


def check_cipher(config: Config) -> None:
    if (cipher := config.get(keys.DATA_CIPHER)).removeprefix("Crypt::") != "XXTEA_PP":
        raise BallastError(
            f"data_cipher {cipher} is not supported",
            "set data_cipher XXTEA_PP here and on each 2.5 agent; or upgrade the agents, and remove data_cipher",
            config.place(keys.DATA_CIPHER),
        )


def peer_filter(config: Config) -> Callable[[str], bool] | None:
    allowed, denied = _patterns(config, keys.TCP_ALLOW), _patterns(config, keys.TCP_DENY)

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
