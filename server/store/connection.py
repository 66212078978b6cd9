"""The server's connection for writing. Before each write it checks that the file is still as it left it.

Any call may wait for the disk, so only the saver's thread makes them once picks are being served.
"""

from __future__ import annotations

import contextlib
import os
import sqlite3

from ballast.common.errors import BallastError
from ballast.common.files import sync_folder
from ballast.server.store import files, schema

Fingerprint = tuple[int, int, int]


class WriteConnection:
    def __init__(self, path: str) -> None:
        self._path = path
        self._database: sqlite3.Connection | None = None
        # The last connection to close copies the log into the file. While this one is open, ours is not last.
        self._guard: sqlite3.Connection | None = None
        self._left: Fingerprint | None = None  # the file after our latest write; None before the first
        self._checked = True  # by start-up. After a fault it may have been damaged since
        self._new_locks = contextlib.ExitStack()

    def write(self, changes: schema.Changes) -> str:
        """Returns a notice if the database had to be made anew. With no changes it only checks the file."""
        notice = self._check_files()
        database = self._database
        if database is not None and not any(changes.values()):
            return notice
        try:
            database = database or self._connect()
            schema.write(database, changes)
        except sqlite3.Error as error:
            # A full or locked database needs only another try. After anything else, check it afresh.
            if files.error_code(error) not in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL):
                self._disconnect(fold_log=False)
            raise
        finally:
            if self._database is not None and self._left is not None:
                self._note_own_write(self._left[0])
        return notice

    def close(self) -> None:
        self._disconnect(fold_log=self._fingerprint() == self._left)
        self._new_locks.close()

    def _fingerprint(self) -> Fingerprint | None:
        try:
            found = os.stat(self._path)
        except FileNotFoundError:
            return None
        return found.st_ino, found.st_size, found.st_mtime_ns

    def _note_own_write(self, inode: int) -> None:
        if (found := self._fingerprint()) and found[0] == inode:
            self._left = found

    def _check_files(self) -> str:
        if self._left is None:
            return ""
        if not os.path.exists(self._path + ".lock"):
            files.make_folder(self._path, None)
            self._new_locks.enter_context(files.locked(self._path))
        found = self._fingerprint()
        if found is None and self._database is not None:
            self._write_anew(self._database)
            return f"{self._path} was removed, so it has been written anew"
        if found is None or found[0] != self._left[0]:
            raise _replaced()
        real = os.path.realpath(self._path)
        if found != self._left:  # by another program, for good or ill
            self._disconnect(fold_log=False)
        elif self._database and not all(os.path.exists(real + suffix) for suffix in files.SIDE_FILES):
            self._rescue_log(self._database)
        return ""

    def _rescue_log(self, database: sqlite3.Connection) -> None:
        """The log or its index was removed. Only this connection still has them, and a crash would lose them."""
        try:
            if database.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0]:
                raise BallastError("its -wal file was removed, and another program is reading it")
        finally:
            self._left = self._fingerprint() or self._left
        self._disconnect(fold_log=True)

    def _write_anew(self, database: sqlite3.Connection) -> None:
        """A removed file can be read for as long as it is open."""
        real = os.path.realpath(self._path)
        draft = real + ".new"
        os.close(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW, 0o600))
        try:
            with contextlib.closing(sqlite3.connect(draft)) as copy:
                database.backup(copy)
            files.remove_side_files(real)
            os.link(draft, real)  # unlike a rename, it replaces nothing that was put there meanwhile
        finally:
            os.unlink(draft)
        self._disconnect(fold_log=False)
        self._left = self._fingerprint()
        sync_folder(os.path.dirname(real))

    def _connect(self) -> sqlite3.Connection:
        checked, self._checked = self._checked, False
        if not checked and (sound := files.open_to_read(self._path)):
            sound.close()
        if self._left is not None and not files.is_live(self._path):
            raise _replaced()
        self._database = files.open_to_write(self._path)
        self._left = self._fingerprint()
        self._guard = files.connect_read_only(self._path)
        self._guard.execute("PRAGMA user_version").fetchall()
        return self._database

    def _disconnect(self, fold_log: bool) -> None:
        for each in (self._guard, self._database) if fold_log else (self._database, self._guard):
            if each is not None:
                with contextlib.suppress(sqlite3.Error):
                    each.close()
        self._database = self._guard = None


def _replaced() -> BallastError:
    return BallastError("the file was removed or replaced; put it back, or restart the server")
