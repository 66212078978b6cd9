"""Every setting, for `ballastctl check` and the reference pages."""

from __future__ import annotations

import importlib
import pkgutil
from typing import Any

from ballast.common import settings
from ballast.common.config import Setting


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
