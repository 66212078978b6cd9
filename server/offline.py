"""Runs an administrator's command on the database of a stopped server."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import json
import os
import random
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.balancer.rules import read_rules
from ballast.common.config import Config
from ballast.common.errors import BallastError, Place
from ballast.common.privileges import Identity, configured_identity
from ballast.common.settings.server import DATA_DB
from ballast.server.pacing import encode_json_now
from ballast.server.registry import COMMANDS
from ballast.server.store import files, schema
from ballast.server.store.backup import copy_database, swap_in
from ballast.server.store.changes import UnsavedChanges

STOP_SECONDS = 30  # a server that stops saves first


def _load(config: Config, path: str) -> tuple[Balancer, UnsavedChanges]:
    balancer = Balancer(read_rules(config, with_aliases=False), random.Random())
    unsaved = UnsavedChanges(balancer)
    unsaved.restore(path, time.monotonic())
    return balancer, unsaved


def run(config: Config, name: str, arguments: dict[str, Any]) -> Any:
    path, command = config.get(DATA_DB), COMMANDS[name]
    with _for_changes(path, _owner(config)) if command.changes else contextlib.nullcontext():
        balancer, unsaved = _load(config, path)
        answer = command.run(balancer, time.monotonic(), **arguments)
        answer = json.loads(encode_json_now(asyncio.run(answer) if inspect.iscoroutine(answer) else answer))
        if command.changes:
            try:
                with contextlib.closing(files.open_to_write(path)) as database:
                    schema.write(database, unsaved.take())
            except (sqlite3.Error, OSError) as error:
                raise files.unwritable(path, str(error)) from None
    return answer


def restore(
    config: Config, backup: str, stop_server: Callable[[], None]
) -> tuple[dict[str, int], str | None]:
    """Puts a backup in the database's place. Returns its counts of rows, and where the old database now is.

    The slow steps are done on a copy, while a server may still run. Only the renaming needs the lock.
    """
    path, owner = config.get(DATA_DB), _owner(config)
    real = os.path.realpath(path)
    if os.path.realpath(backup) == real or not os.path.isfile(backup) or not os.path.getsize(backup):
        fault = (
            "that is the database itself" if os.path.realpath(backup) == real else "there is no backup there"
        )
        raise BallastError(fault, "name a file that `ballastctl backup` wrote", Place(backup))
    with tempfile.TemporaryDirectory(dir=os.path.dirname(real), prefix=".restore-") as scratch:
        draft = os.path.join(scratch, "copy")
        try:
            counts = copy_database(backup, draft)
            _load(config, draft)
        except BallastError as error:
            raise BallastError(
                error.message, "nothing was changed; try another backup", Place(backup)
            ) from None
        if owner is not None:
            os.chown(draft, owner.uid, owner.gid)
        stop_server()
        deadline = time.monotonic() + STOP_SECONDS
        while True:
            try:
                with _for_changes(path, owner):
                    return counts, swap_in(draft, real)
            except files.InUseError:
                if time.monotonic() > deadline:
                    raise
                time.sleep(0.01)  # well within the time that the next server takes to start


def _owner(config: Config) -> Identity | None:
    """Files that root makes here go to the server's user, who must write them later. It makes the folder too."""
    path, owner = config.get(DATA_DB), configured_identity(config)
    files.make_folder(path, owner)
    if owner is None and os.geteuid() == 0:  # as under a unit that sets User=
        folder = os.stat(os.path.dirname(os.path.abspath(path)))
        return Identity(folder.st_uid, folder.st_gid, [])
    return owner


@contextlib.contextmanager
def _for_changes(path: str, owner: Identity | None) -> Iterator[None]:
    new = [file for file in (path, path + ".lock") if not os.path.lexists(file)]
    try:
        with files.locked(path):
            yield
    finally:
        for file in new:
            if owner is not None and os.path.lexists(file):
                os.lchown(file, owner.uid, owner.gid)
