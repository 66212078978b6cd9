"""ballastctl check. A fault in the file is an error; one in this machine is a warning, as files travel.

If the file's server is running here, the verdict is the server's own: the one that a reload would get.
"""

from __future__ import annotations

import argparse
import contextlib
import os
import shutil
from collections.abc import Iterator
from typing import Any

from ballast.common import cli, settings
from ballast.common.config import Config, Setting
from ballast.common.errors import BallastError, Diagnostic, MachineError
from ballast.common.names import counted
from ballast.common.reader import Reader
from ballast.common.settings import agent, client, server
from ballast.common.settings.catalogue import file_faults, roles

Findings = Iterator[Diagnostic]

_ONLY_IN_2_5: list[Setting[Any]] = [*server.WITHOUT_EFFECT, server.DATA_CIPHER]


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


def check(config: Config) -> Findings:
    present = roles(config)
    yield from _server(config) if "server" in present else file_faults(config)
    if not present:
        hint = "set policy_X for a server, data_alias for an agent, or hosts_X for a client"
        yield Diagnostic("error", "nothing here sets up a command", hint, config.place(server.POLICY))
    if "agent" in present:
        yield from _agent(config)
    if "agent" in present and "server" not in present:
        yield from _agent_credentials(config)
    if "gate" in present:
        yield from _gate(config)
    if (relay := config.find(client.RELAY_PATH)) and "client" in present:
        yield from _program(config, client.RELAY_PATH, relay)


def _about_machine(error: BallastError, consequence: str) -> Diagnostic:
    return Diagnostic("warning", f"{error.message}, so {consequence}", error.hint, error.place)


def _server(config: Config) -> Findings:
    from ballast.server.call import ask_server

    try:
        verdict = ask_server(config, "check", path=config.path, text=config.text)
    except BallastError:
        yield from _stopped_server(config)
    else:
        yield from map(Diagnostic.unpack, verdict["diagnostics"])
    if _comes_from_2_5(config):
        yield from _notes_on_2_5(config)


def _stopped_server(config: Config) -> Findings:
    from ballast.server.registry import READERS
    from ballast.server.settings import read, start_faults

    reading = read(config, READERS)
    of_machine = [error for error in reading.fatal if isinstance(error, MachineError)] + start_faults(config)
    yield from (each for each in reading.diagnostics if all(each is not e.diagnostic for e in of_machine))
    yield from (_about_machine(error, "ballastd would not start here") for error in of_machine)


def _comes_from_2_5(config: Config) -> bool:
    """Whether the site has 2.5's agents, a setting that only 2.5 needs, or its database."""
    from ballast.server.store.files import is_berkeley

    if config.get_or_default(server.LEGACY_AGENTS) or any(config.entry(each) for each in _ONLY_IN_2_5):
        return True
    database = config.find(server.DATA_DB) or ""
    with contextlib.suppress(OSError):
        return os.path.isfile(database) and is_berkeley(database)
    return False


def _notes_on_2_5(config: Config) -> Findings:
    from ballast.balancer.rules import read_alias
    from ballast.policy.legacy_notes import notes_for

    for alias in config.members(server.POLICY):
        with contextlib.suppress(BallastError):  # which has been reported
            yield from notes_for(read_alias(config, alias).policy)


def _agent(config: Config) -> Findings:
    from ballast.agent.hooks import hook_program
    from ballast.agent.privileged import root_hook_warnings

    for setting in (agent.LOAD_HOOK, agent.ROOT_HOOK):
        if hook := config.find(setting):
            yield from _program(config, setting, hook_program(hook))
    if hook := config.find(agent.ROOT_HOOK):
        yield from root_hook_warnings(hook_program(hook))


def _gate(config: Config) -> Findings:
    from ballast.gate.options import read_options

    try:
        read_options(config)
    except BallastError as error:
        # With a server, the verdict must be the one that its reload gives.
        is_alone = "server" not in roles(config)
        yield error.diagnostic if is_alone else _about_machine(error, "the gate would not start")


def _program(config: Config, setting: Setting[str], command: str) -> Findings:
    if not shutil.which(command) and not shutil.which(command.split()[0]):
        message = f"{command} is not a program on this machine"
        yield Diagnostic("warning", message, "check the path, and chmod +x it", config.place(setting))


def _agent_credentials(config: Config) -> Findings:
    from ballast.common.keys import key_warnings, read_key
    from ballast.common.privileges import configured_identity

    reader, path = Reader(config), config.find(agent.HOST_KEY_FILE) or config.get(settings.KEY_FILE)
    reader.attempt(lambda: configured_identity(config))
    if key := reader.attempt(lambda: read_key(path)):
        yield from key_warnings(path, key)
    yield from (_about_machine(error, "the agent would not start here") for error in reader.fatal)
