"""The one reader of the server's settings, which start-up, a reload and `ballastctl check` all call.

An error is of one of two kinds. If the server needs the value, there are no `Settings`, and it cannot start.
Any other error, such as a misspelt key or a client's bad value, still gives `Settings`. Start-up goes on with
a warning, so that an upgrade stops no server, while a reload refuses the file and `check` fails.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ballast.balancer.rules import Rules, read_alias, read_rules
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, did_you_mean
from ballast.common.privileges import Identity, configured_identity
from ballast.common.reader import Reader
from ballast.common.settings import DATA_PORT, USER_LOAD, catalogue
from ballast.common.settings.client import HOSTS
from ballast.common.settings.listeners import DNS_PORT, HAPROXY_PORT
from ballast.common.settings.server import DATA_DB, LOG_FILE, PID_FILE, POLICY, POOLS, STICKY
from ballast.common.settings.web import HTTP_PORT
from ballast.server.access import Access, read_access
from ballast.server.log import SYSLOG, LogOptions, read_log_options
from ballast.server.net.bind import bind
from ballast.server.store import files

PartReaders = Mapping[str, Callable[[Reader], object]]  # each gives its part's options, or None if it is off


@dataclass(frozen=True)
class Settings:
    """Every value is checked and every secret is read, so putting these in force cannot fail."""

    config: Config
    database: str
    identity: Identity | None
    rules: Rules
    access: Access
    log: LogOptions
    parts: dict[str, Any]  # the options of each part that is on
    secrets: dict[object, Any] = field(repr=False)
    as_root: bool  # whether the server was started as root


@dataclass(frozen=True)
class Reading:
    settings: Settings | None
    diagnostics: list[Diagnostic]
    fatal: list[BallastError]  # why there are no settings; these are among the diagnostics too


def read(config: Config, parts: PartReaders, earlier: Settings | None = None) -> Reading:
    """It binds and writes nothing, but may wait for a disk. `earlier` is what a running server has in force."""
    reader = Reader(config, earlier.secrets if earlier else {})
    as_root = earlier.as_root if earlier else os.geteuid() == 0
    database = reader.attempt(lambda: config.get(DATA_DB))
    identity = reader.attempt(lambda: configured_identity(config, as_root))
    rules = reader.attempt(lambda: read_rules(config))
    reader.found += rules.named.warnings if rules else []
    for alias in config.members(POLICY):  # each faulty policy is named, not only the first
        if rule := rules.aliases[alias] if rules else reader.attempt(partial(read_alias, config, alias)):
            reader.found += [*rule.policy.warnings, *_session_warnings(config, alias, rule.policy.terms)]
    access = reader.attempt(lambda: read_access(reader))
    log = reader.attempt(lambda: read_log_options(config))
    options = {name: reader.attempt(partial(read_part, reader)) for name, read_part in parts.items()}

    fatal = [error.diagnostic for error in reader.fatal]
    found = unique([*catalogue.file_faults(config), *_alias_warnings(config), *reader.found, *fatal])
    if reader.fatal:
        return Reading(None, found, reader.fatal)
    assert database and rules and access and log
    on = {name: each for name, each in options.items() if each is not None}
    settings = Settings(config, database, identity, rules, access, log, on, reader.secrets, as_root)
    return Reading(settings, found, [])


def unique(diagnostics: list[Diagnostic]) -> list[Diagnostic]:
    """In the order of the file's lines. Of two that say the same, the later stands."""
    found = {(each.place.file, each.place.line, each.message): each for each in diagnostics}
    return sorted(found.values(), key=lambda each: (not each.place.line, each.place.line))


def _alias_warnings(config: Config) -> Iterator[Diagnostic]:
    aliases = config.members(POLICY)
    if not aliases:
        yield Diagnostic(
            "warning", "no policy is set", "add a line such as: policy_login cpu", config.place(POLICY)
        )
    for family in (POOLS, STICKY, HOSTS):
        for alias in config.members(family):
            if alias not in aliases:
                message = f"there is no policy_{alias}, so this server gives that alias no host"
                hint = did_you_mean(alias, aliases, f"add a line such as: policy_{alias} cpu")
                yield Diagnostic("warning", message, hint, config.place(family, alias))


def _session_warnings(config: Config, alias: str, terms: frozenset[str]) -> Iterator[Diagnostic]:
    from_request = {"user_uid", "user_gid", "user_name", "user_groups"}
    needy = sorted(term for term in terms - from_request if term.startswith(("user_", "session", "users")))
    if needy and not config.get_or_default(USER_LOAD):
        message = f"with user_load 0, agents report no sessions, so {needy[0]} has no value"
        yield Diagnostic("warning", message, "set user_load 1", config.place(POLICY, alias))


def start_faults(config: Config, open_database: str | None = None) -> list[BallastError]:
    """What the next start would stop at, among the files that only start-up opens.

    A running server names its `open_database`, which it must not open a second time.
    """
    reader = Reader(config)
    database = config.find(DATA_DB)
    if database and not (open_database and os.path.realpath(database) == os.path.realpath(open_database)):
        reader.attempt(partial(files.check_usable, database))
    for setting in (LOG_FILE, PID_FILE):
        if not config.entry(setting) or (setting is PID_FILE and "NOTIFY_SOCKET" in os.environ):
            continue
        path = config.get(setting)
        if path != SYSLOG and (os.path.isdir(path) or not os.path.isdir(os.path.dirname(path) or ".")):
            cause = "it is a folder" if os.path.isdir(path) else "its folder does not exist"
            error = BallastError(
                f"cannot write {path}: {cause}", f"change {setting.name}", config.place(setting)
            )
            reader.fatal.append(error)
    return reader.fatal


def port_faults(config: Config, running: Config) -> list[BallastError]:
    """The new addresses and ports that the next start could not bind."""
    listeners, reader = (DATA_PORT, HTTP_PORT, DNS_PORT, HAPROXY_PORT), Reader(config)
    held = {endpoint[1] for endpoint in map(running.find, listeners) if endpoint}
    for setting in listeners:
        if (endpoint := config.find(setting)) and endpoint != running.find(setting):
            address, port = endpoint
            address = address or (None if setting is DATA_PORT else "127.0.0.1")
            may_try = port not in held and (port >= 1024 or os.geteuid() == 0)  # or else only the address
            for each in reader.attempt(partial(bind, address, port * may_try, config.place(setting))) or []:
                each.close()
    return reader.fatal
