"""Who may connect and who may report: the peer filter, the keys and the limits on connections."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from ballast.common.config import Config, Setting
from ballast.common.errors import BallastError, MachineError
from ballast.common.extras import require_extra
from ballast.common.keys import fingerprint, holder_of, key_warnings, read_key
from ballast.common.reader import Reader
from ballast.common.settings import KEY_FILE
from ballast.common.settings import server as keys
from ballast.server.net.peers import peer_filter


@dataclass(frozen=True)
class Access:
    keys: dict[str, bytes] = field(repr=False)  # by path, the current key first
    sources: dict[str, str]  # the setting that names each key, by its fingerprint
    host_keys_only: bool
    revoked: dict[str, float]
    allow_unsealed: bool
    legacy_agents: bool
    admits: Callable[[str], bool] | None  # None if every peer may connect
    max_connections: int
    max_peer_connections: int
    idle_timeout: float


def read_access(reader: Reader) -> Access:
    config = reader.config
    admits = reader.attempt(lambda: peer_filter(reader))
    allow_unsealed, legacy_agents = config.get(keys.ALLOW_UNSEALED), config.get(keys.LEGACY_AGENTS)
    found: dict[str, bytes] = {}
    sources: dict[str, str] = {}
    for setting in (KEY_FILE, keys.OLD_KEY_FILE):
        if (path := config.find(setting)) is None:
            continue
        # A 2.5 site without a key may still name the file, so only a site that wants seals needs it.
        named = config.entry(setting) and not (setting is KEY_FILE and (allow_unsealed or legacy_agents))
        needed = bool(named) or reader.holds("key", path)
        if key := reader.secret("key", path, partial(_read_key, config, setting, needed)):
            found[path] = key
            sources.setdefault(fingerprint(key), setting.name)
            reader.found += key_warnings(path, key)
    host_keys_only = config.get(keys.HOST_KEYS_ONLY)
    if host_keys_only and (legacy_agents or not found):
        whose = "of Ballast 2.5 agents" if found else "while there is no key file"
        hint = "give every host a key of its own first; see docs/keys.md"
        reader.warn(f"host_keys_only refuses all reports {whose}", hint, config.place(keys.HOST_KEYS_ONLY))
    if not found:
        who = "anyone can forge a report" if allow_unsealed or legacy_agents else "only loopback may report"
        hint = "run `ballastctl keygen`, and give each login host a key; see docs/keys.md"
        reader.warn(f"there is no key file, so {who}", hint, config.place(KEY_FILE))
    elif legacy_agents:
        require_extra("legacy", "legacy_agents with a key file", "xxtea")
    return Access(
        found,
        sources,
        host_keys_only,
        config.find(keys.REVOKED_KEYS) or {},
        allow_unsealed,
        legacy_agents,
        admits,
        config.get(keys.MAX_CONNECTIONS),
        config.get(keys.MAX_PEER_CONNECTIONS),
        config.get(keys.IDLE_TIMEOUT),
    )


def _read_key(config: Config, setting: Setting[str], needed: bool) -> bytes | None:
    path = config.get(setting)
    try:
        key = read_key(path)
    except BallastError as error:
        raise MachineError(error.message, error.hint, error.place) from None
    if key is None and needed:
        hint = f"make it with `ballastctl keygen {path}`, copy it from another host, or remove {setting.name}"
        raise MachineError(f"the key file {path} does not exist", hint, config.place(setting))
    if key and (holder := holder_of(key)):
        hint = "a server needs the site's key; name the key of this machine's agent as host_key_file"
        raise MachineError(f"{path} holds only the host key {holder}", hint, config.place(setting))
    return key
