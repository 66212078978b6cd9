"""The calling end of the commands that change many keys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ballast.common.config import Config
from ballast.server.call import NotRunningError, ask, ask_server

BATCH = 500  # the server reads a command's JSON in one step, which for this many takes under a millisecond


def change(config: Config, command: str, items: Sequence[object], batch: int = BATCH) -> list[Any]:
    """Runs a command over `items`, and returns its answers once the changes are on disk."""
    answers: list[Any] = []
    for first in range(0, len(items), batch):
        try:
            answers += ask_server(config, command, items=items[first : first + batch])
        except NotRunningError:
            # No pick is waiting, and each further batch would load the database anew.
            return answers + list(ask(config, command, items=items[first:]))
    return answers
