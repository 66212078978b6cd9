"""The settings of the record: picks, sessions, drains and hosts' states."""

from __future__ import annotations

import re

from ballast.common import values
from ballast.common.config import Config, Setting
from ballast.common.settings import server

SUFFIX = ".record"
SMALLEST = 1 << 20


def _size(text: str) -> int:
    match = re.fullmatch(r"([0-9]{1,15}(?:\.[0-9]+)?) ?(?:([kmgt])i?)?b?", text.lower())
    size = int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " ")) if match else 0
    if not SMALLEST <= size <= 1 << 50:
        raise ValueError(f'expected a size of at least 1M, such as 500M or 2G, not "{text}"')
    return size


RECORD_DB = Setting(
    "record_db",
    str,
    None,
    "The SQLite file that records picks, sessions, drains and hosts' states, or off. Unset, DATA_DB.record.",
    "off",
)
RECORD_AGE = Setting("record_age", values.positive_seconds, "30d", "How long the record keeps an entry.")
RECORD_SIZE = Setting("record_size", _size, "512M", "The size at which the record drops its oldest entries.")


def record_path(config: Config) -> str | None:
    """None if the record is off."""
    written = config.find(RECORD_DB) or "on"
    try:
        return config.get(server.DATA_DB) + SUFFIX if values.flag(written) else None
    except ValueError:
        return written
