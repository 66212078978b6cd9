"""Runs an administrator's command on the database of a stopped server."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import json
import os
import random
import sqlite3
import time
from collections.abc import Iterator
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.balancer.rules import read_rules
from ballast.common.config import Config
from ballast.common.privileges import Identity, configured_identity
from ballast.common.settings.server import DATA_DB
from ballast.server.pacing import encode_json_now
from ballast.server.registry import COMMANDS
from ballast.server.store import files, schema
from ballast.server.store.changes import UnsavedChanges


def run(config: Config, name: str, arguments: dict[str, Any]) -> Any:
    path, command = config.get(DATA_DB), COMMANDS[name]
    balancer = Balancer(read_rules(config, with_aliases=False), random.Random())
    journal = UnsavedChanges(balancer)
    with _for_changes(path, configured_identity(config)) if command.changes else contextlib.nullcontext():
        journal.restore(path, time.monotonic())
        answer = command.run(balancer, time.monotonic(), **arguments)
        answer = json.loads(encode_json_now(asyncio.run(answer) if inspect.iscoroutine(answer) else answer))
        if command.changes:
            try:
                with contextlib.closing(files.open_to_write(path)) as database:
                    schema.write(database, journal.take())
            except (sqlite3.Error, OSError) as error:
                raise files.unwritable(path, str(error)) from None
    return answer


@contextlib.contextmanager
def _for_changes(path: str, owner: Identity | None) -> Iterator[None]:
    """Locks the database. Files that root makes here go to the server's user, who must write them later."""
    files.make_folder(path, owner)
    if owner is None and os.geteuid() == 0:  # as under a unit that sets User=
        folder = os.stat(os.path.dirname(os.path.abspath(path)))
        owner = Identity(folder.st_uid, folder.st_gid, [])
    new = [file for file in (path, path + ".lock") if not os.path.lexists(file)]
    try:
        with files.locked(path):
            yield
    finally:
        for file in new:
            if owner is not None and os.path.lexists(file):
                os.lchown(file, owner.uid, owner.gid)
