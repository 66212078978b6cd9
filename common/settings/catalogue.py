"""Every setting, and the faults that can be found in a file by them alone."""

from __future__ import annotations

import importlib
import pkgutil
import re
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

from ballast.common import settings
from ballast.common.config import Config, Setting
from ballast.common.errors import Diagnostic, Place, closest
from ballast.common.rcfile import Entry
from ballast.common.reader import Reader
from ballast.common.settings import agent, client, gate, server

_OPERATOR = re.compile(r"[-+*/%<>!?:&|^.~)]+=?|==|=~|<=>|eq|ne|lt|gt|le|ge|cmp|and|or|x")
_UNKNOWN_HINT = "it is ignored; see ballastrc(5). If it goes on from the line above, end that line with \\"


@cache
def settings_by_part() -> dict[str, list[Setting[Any]]]:
    """The settings that each module defines. Those that several commands read come first, as "shared"."""
    modules = {"shared": settings}
    for found in pkgutil.iter_modules(settings.__path__):
        if found.name != "catalogue":
            modules[found.name] = importlib.import_module(f"{settings.__name__}.{found.name}")
    parts, seen = {}, set()
    for part, module in modules.items():
        parts[part] = [
            item for item in vars(module).values() if isinstance(item, Setting) and item not in seen
        ]
        seen.update(parts[part])
    return parts


def all_settings() -> list[Setting[Any]]:
    return [setting for part in settings_by_part().values() for setting in part]


def setting_of(key: str, known: list[Setting[Any]]) -> tuple[Setting[Any], str] | None:
    """The setting that a key belongs to, and its X if that is a family."""
    for setting in known:
        if setting.name == key and not key.endswith("_X"):
            return setting, ""
    for setting in known:
        prefix = setting.name[:-1]
        if setting.name.endswith("_X") and key.startswith(prefix) and key != prefix:
            return setting, key[len(prefix) :]
    return None


def roles(config: Config) -> list[str]:
    """The commands that this file seems to be for."""
    signs = {
        "server": config.members(server.POLICY) or config.entry(server.DATA_DB),
        "agent": config.entry(agent.DATA_ALIAS)
        or config.entry(agent.LOAD_HOOK)
        or config.entry(agent.ROOT_HOOK),
        "client": config.members(client.HOSTS),
        "gate": config.entry(gate.GATE_LISTEN),
    }
    return [role for role, sign in signs.items() if sign]


def file_faults(config: Config) -> list[Diagnostic]:
    """What is wrong with the file on any machine, for whichever command."""
    reader, known = Reader(config), all_settings()
    for key, entry in config.entries.items():
        if found := setting_of(key, known):
            reader.attempt(partial(config.find, *found))
            if found[0] in server.WITHOUT_EFFECT:
                meaning = found[0].meaning[0].lower() + found[0].meaning[1:-1]
                reader.found.append(Diagnostic("note", f"{key} {meaning}", "", entry.place))
    if {"agent", "client"} & {*roles(config)}:
        reader.attempt(partial(config.get, settings.DATA_HOST))
    return [*key_faults(config), *reader.found, *(error.diagnostic for error in reader.fatal)]


def key_faults(config: Config) -> list[Diagnostic]:
    """Keys that no command reads, keys with no value, and keys that a later line overrides."""
    known = all_settings()
    faults: list[Diagnostic] = []
    for entry in config.written:
        faults += _swallowed(entry, known)
        if setting_of(entry.key, known) is None:
            # Guessing is slow, and a file with many unknown keys is simply the wrong file.
            guess = _intended(entry.key[:80], known) if len(faults) < 50 else None
            hint = f'did you mean "{guess}"?' if guess else _UNKNOWN_HINT
            severity = "error" if guess else "warning"
            faults.append(Diagnostic(severity, f'unknown setting "{entry.key:.80}"', hint, entry.place))
        elif not entry.value:
            message = f"{entry.key} has no value, so it counts as unset"
            faults.append(Diagnostic("warning", message, "give it one, or remove the line", entry.place))
        elif (final := config.entries[entry.key]).value != entry.value:
            message = f"{entry.key} is set again on line {final.line}, which wins"
            faults.append(Diagnostic("note", message, "", entry.place))
    return faults


def _swallowed(entry: Entry, known: list[Setting[Any]]) -> Iterator[Diagnostic]:
    """Settings that a stray `\\` has made part of the value above, as when a list's last line is commented out.

    The value is still read as it always was, so that every release reads a file alike.
    """
    above = entry.line
    for line, text, start, end in entry.pieces:
        key, *rest = text[start:end].split()
        is_operand = bool(rest) and _OPERATOR.fullmatch(rest[0])
        if line > entry.line and not start and rest and not is_operand and setting_of(key, known):
            message = f"{key} is read as part of {entry.key}, because line {above} ends in \\"
            hint = "remove that \\, or indent this line if it does belong to the value"
            yield Diagnostic("error", message, hint, Place(entry.file, line))
        above = line


def _intended(key: str, known: list[Setting[Any]]) -> str | None:
    names = [setting.name for setting in known if not setting.name.endswith("_X")]
    if plain := closest(key, names, cutoff=0.85):
        return plain
    families = {setting.name[:-2]: setting for setting in known if setting.name.endswith("_X")}
    for position, char in enumerate(key[:-1]):
        if char in "_-" and (family := closest(key[:position], families, cutoff=0.8)):
            return families[family].key(key[position + 1 :])
    return closest(key, names)
