"""Copies the database through SQLite's own backup, which reads one consistent moment."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import tempfile
import time
from itertools import chain, count

from ballast.common.errors import BallastError, Place
from ballast.common.files import sync_folder
from ballast.server.store import files, schema


def copy_database(path: str, target: str) -> dict[str, int]:
    """Returns the number of rows in each table. The target appears whole or not at all."""
    _check_target(path, target)
    source = files.open_to_read(path)
    if source is None:
        raise BallastError("there is no database yet", "check data_db", Place(path))
    folder = os.path.dirname(os.path.abspath(target))
    try:
        with (
            contextlib.closing(source),
            tempfile.TemporaryDirectory(dir=folder, prefix=".ballast-") as scratch,
        ):
            draft = os.path.join(scratch, "copy")
            with contextlib.closing(sqlite3.connect(draft)) as copy:
                source.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")  # one file, with nothing beside it
                counts = {
                    table: copy.execute(f"SELECT count(*) FROM {table}").fetchone()[0]
                    for table in schema.TABLES
                }
            os.chmod(draft, 0o600)
            os.replace(draft, target)
        sync_folder(folder)
    except (sqlite3.Error, OSError) as error:
        cause = getattr(error, "strerror", None) or error
        hint = "check that its folder exists, is writable and has space"
        raise BallastError(f"cannot write the backup: {cause}", hint, Place(target)) from None
    return counts


def swap_in(draft: str, path: str) -> str | None:
    """Call with the database locked. Returns the new name of the old one, whose log goes with it."""
    stem = f"{path}.replaced-{time.strftime('%Y%m%d-%H%M%S')}"
    kept = next(
        name for name in chain([stem], (f"{stem}.{n}" for n in count(2))) if not os.path.lexists(name)
    )
    for suffix in ("", *files.SIDE_FILES):
        with contextlib.suppress(FileNotFoundError):
            os.rename(path + suffix, kept + suffix)
    os.rename(draft, path)
    sync_folder(os.path.dirname(path))
    return kept if os.path.lexists(kept) else None


def _check_target(path: str, target: str) -> None:
    live = [os.path.realpath(path) + suffix for suffix in ("", *files.SIDE_FILES, ".lock", ".sock")]
    if os.path.realpath(target) in live:
        raise BallastError("that is a file of the live database", "name another FILE", Place(target))
    if not os.path.lexists(target):
        return
    try:
        if not os.path.isfile(target) or files.is_live(target):
            raise BallastError("not a backup")
        if earlier := files.open_to_read(target):
            earlier.close()
    except (BallastError, OSError):
        raise BallastError(
            "something other than a backup is there", "name another FILE", Place(target)
        ) from None
