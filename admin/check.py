"""ballastctl check. A fault in the file is an error; one in this machine is a warning, as files travel."""

from __future__ import annotations

import argparse
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from ballast.common import cli, settings
from ballast.common.config import Config, Setting
from ballast.common.errors import BallastError, Diagnostic, did_you_mean
from ballast.common.names import counted
from ballast.common.settings import agent, client, server
from ballast.common.settings.catalogue import all_settings, key_faults, setting_of

Findings = Iterator[Diagnostic]


def configure(parser: argparse.ArgumentParser) -> None:
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    try:
        config = Config.load(args.config)
    except BallastError as error:
        if not args.json:
            raise
        cli.print_json({"ok": False, "roles": [], "diagnostics": [error.diagnostic.as_json()]})
        return 1
    unique = {str(found): found for found in check(config)}
    found = sorted(unique.values(), key=lambda each: (each.place.file != config.path, each.place.line))
    errors, warnings = (sum(each.severity == kind for each in found) for kind in ("error", "warning"))
    if args.json:
        cli.print_json(
            {"ok": not errors, "roles": roles(config), "diagnostics": [each.as_json() for each in found]}
        )
    else:
        cli.print_diagnostics(found)
        verdict = counted(errors, "error") if errors else "ok for the " + ", ".join(roles(config))
        print(f"{config.path}: {verdict}" + (f"; {counted(warnings, 'warning')}" if warnings else ""))
    return 1 if errors else 0


def roles(config: Config) -> list[str]:
    """The commands that this file seems to be for."""
    signs = {
        "server": config.members(server.POLICY) or config.entry(server.DATA_DB),
        "agent": config.entry(agent.DATA_ALIAS)
        or config.entry(agent.LOAD_HOOK)
        or config.entry(agent.ROOT_HOOK),
        "client": config.members(client.HOSTS),
    }
    return [role for role, sign in signs.items() if sign]


def check(config: Config) -> Findings:
    yield from key_faults(config)
    known = all_settings()
    for key, entry in config.entries.items():
        if found := setting_of(key, known):
            yield from _attempt(partial(config.find, *found))
            if found[0] in server.WITHOUT_EFFECT:
                yield Diagnostic(
                    "note", f"{key} {found[0].meaning[0].lower()}{found[0].meaning[1:-1]}", "", entry.place
                )
    present = roles(config)
    if not present:
        hint = "set policy_X for a server, data_alias for an agent, or hosts_X for a client"
        yield Diagnostic("error", "nothing here sets up a command", hint, config.place(server.POLICY))
    if "server" in present:
        yield from _server(config)
    if "agent" in present or "client" in present:
        yield from _attempt(lambda: config.get(settings.DATA_HOST))
    if "agent" in present:
        yield from _agent(config)
    if "server" in present or "agent" in present:
        yield from _shared(config)
    if (relay := config.find(client.RELAY_PATH)) and "client" in present:
        yield from _program(config, client.RELAY_PATH, relay)


def _attempt(action: Callable[[], object], about_machine: str = "") -> Findings:
    try:
        action()
    except BallastError as error:
        if about_machine:
            yield Diagnostic("warning", f"{error.message}, so {about_machine}", error.hint, error.place)
        else:
            yield error.diagnostic


def _gathered(find: Callable[[], Iterable[Diagnostic]], about_machine: str = "") -> Findings:
    found: list[Diagnostic] = []
    yield from _attempt(lambda: found.extend(find()), about_machine)
    yield from found


def _server(config: Config) -> Findings:
    from ballast.server import access
    from ballast.server import part as parts

    aliases = config.members(server.POLICY)
    for alias in aliases:
        yield from _gathered(partial(_policy, config, alias))
    families: list[Setting[Any]] = [server.POOLS, server.STICKY, client.HOSTS]
    for family in families:
        for alias in config.members(family):
            if alias not in aliases:
                message = f"there is no policy_{alias}, so this server gives that alias no host"
                hint = did_you_mean(alias, aliases, f"add a line such as: policy_{alias} cpu")
                yield Diagnostic("warning", message, hint, config.place(family, alias))
    if not aliases:
        hint = "add a line such as: policy_login cpu"
        yield Diagnostic("warning", "no policy is set", hint, config.place(server.POLICY))
    yield from _attempt(lambda: config.get(server.DATA_DB))
    faults = [*_attempt(lambda: access.check_cipher(config)), *_attempt(lambda: access.peer_filter(config))]
    yield from faults or _gathered(lambda: _only_machine(config), "ballastd would not start here")
    for name in parts.configured_parts(config):
        yield from _gathered(lambda: parts.part_module(name).check(config))  # noqa: B023
    if config.entry(server.DATA_DB):
        yield from _gathered(lambda: _database(config.get(server.DATA_DB)), "ballastd would not start here")


def _only_machine(config: Config) -> list[Diagnostic]:
    from ballast.server.access import read_access

    try:
        return read_access(config).warnings
    except BallastError as error:
        if error.place.column:  # a bad value, which is already an error
            return []
        raise


def _policy(config: Config, alias: str) -> Findings:
    from ballast.balancer.rules import read_alias
    from ballast.policy.legacy_notes import notes_for

    policy = read_alias(config, alias).policy
    yield from policy.warnings
    yield from notes_for(policy)
    from_sessions = ("user_", "session", "users")
    needy = sorted(term for term in policy.terms - {"user_uid", "user_gid"} if term.startswith(from_sessions))
    if needy and not config.get(settings.USER_LOAD):
        message = f"with user_load 0, agents report no sessions, so {needy[0]} has no value"
        yield Diagnostic("warning", message, "set user_load 1", config.place(server.POLICY, alias))


def _database(path: str) -> list[Diagnostic]:
    from ballast.server.store import files

    folder = os.path.dirname(os.path.abspath(path))
    if not os.path.exists(os.path.dirname(folder)):
        raise files.unwritable(path, "its folder does not exist")
    if os.access(path, os.R_OK) and (database := files.open_to_read(path)):
        database.close()
    return []


def _agent(config: Config) -> Findings:
    from ballast.agent.hooks import hook_program
    from ballast.agent.privileged import root_hook_warnings

    for setting in (agent.LOAD_HOOK, agent.ROOT_HOOK):
        if hook := config.find(setting):
            yield from _program(config, setting, hook_program(hook))
    if hook := config.find(agent.ROOT_HOOK):
        yield from root_hook_warnings(hook_program(hook))


def _program(config: Config, setting: Setting[str], command: str) -> Findings:
    if not shutil.which(command) and not shutil.which(command.split()[0]):
        message = f"{command} is not a program on this machine"
        yield Diagnostic("warning", message, "check the path, and chmod +x it", config.place(setting))


def _shared(config: Config) -> Findings:
    from ballast.common.keys import key_warnings, read_key
    from ballast.common.privileges import configured_identity

    yield from _attempt(lambda: configured_identity(config), "nothing would start here")
    if "server" not in roles(config):
        path = config.get(settings.KEY_FILE)
        yield from _gathered(
            lambda: key_warnings(path, key) if (key := read_key(path)) else [], "nothing is sent"
        )
