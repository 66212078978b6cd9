"""Writes the journal to the database, behind the picks, and keeps trying when the disk fails."""

from __future__ import annotations

import asyncio
import contextlib
import os
import sqlite3
import time
from concurrent.futures import ThreadPoolExecutor

from ballast.common.errors import BallastError, Place
from ballast.server import store
from ballast.server.journal import Journal
from ballast.server.log import ERROR, NOTICE, Log

SAVE_SECONDS = 0.25  # leaves the write itself most of the second that a crash may cost
RETRY_SECONDS = 1.0
STUCK_SECONDS = 5.0


class Saver:
    def __init__(self, path: str, journal: Journal, log: Log) -> None:
        self.path = path
        self._journal = journal
        self._log = log
        self._fault: str | None = None
        self._writing_since: float | None = None
        self._database: sqlite3.Connection | None = None
        self._inode = 0
        self._thread = ThreadPoolExecutor(1, "store")
        self._turn = asyncio.Lock()

    @property
    def fault(self) -> str | None:
        """Why changes are not being saved, if they are not."""
        if self._writing_since is not None and time.monotonic() - self._writing_since > STUCK_SECONDS:
            return "a write has not finished"
        return self._fault

    def open(self) -> None:
        """At start-up. A full or locked disk can pass, so only what needs an administrator is an error."""
        try:
            self._write({})
        except sqlite3.OperationalError as error:
            if error.sqlite_errorcode & 0xFF in (sqlite3.SQLITE_READONLY, sqlite3.SQLITE_CANTOPEN):
                raise store.unwritable(self.path, str(error)) from None
            self._note(str(error))
        except OSError as error:
            raise store.unwritable(self.path, error.strerror) from None

    async def run(self) -> None:
        while True:
            await asyncio.sleep(RETRY_SECONDS if self._fault else SAVE_SECONDS)
            await asyncio.shield(self._save())

    async def confirm(self) -> None:
        """Returns once every change made so far is on disk. Raises if that cannot be."""
        with contextlib.suppress(TimeoutError):
            if await asyncio.wait_for(asyncio.shield(self._save()), 2 * STUCK_SECONDS):
                return
        raise BallastError(
            f"the change is in force, but is not saved yet: {self.fault}",
            "mend the disk; the server keeps trying, and until then a restart would undo the change",
            Place(self.path),
        )

    async def close(self) -> None:
        try:
            await self.confirm()
        except BallastError:
            self._log.write(ERROR, f"stopping with changes unsaved in {self.path}: {self.fault}")
        if self._writing_since is None:
            self._disconnect()
        self._thread.shutdown(wait=False)

    async def _save(self) -> bool:
        async with self._turn:
            changes = self._journal.take()
            if not self._fault and not any(changes.values()):
                return True
            self._writing_since = time.monotonic()
            try:
                await asyncio.get_running_loop().run_in_executor(self._thread, self._write, changes)
            except (sqlite3.Error, OSError, BallastError, MemoryError) as error:
                self._journal.put_back(changes)
                self._note(error.message if isinstance(error, BallastError) else str(error))
                return False
            finally:
                self._writing_since = None
            if self._fault:
                self._log.write(NOTICE, f"writing to {self.path} again")
            self._fault = None
            return True

    def _note(self, fault: str) -> None:
        if fault != self._fault:
            self._log.fault("store", f"cannot write {self.path}: {fault}; picks go on from memory", ERROR)
        self._fault = fault

    def _write(self, changes: store.Changes) -> None:
        try:
            if self._inode and (not os.path.exists(self.path) or os.stat(self.path).st_ino != self._inode):
                raise BallastError("the file was removed or replaced; put it back, or restart the server")
            if self._database is None:
                if self._inode and (sound := store.open_to_read(self.path)):  # it may have been damaged since
                    sound.close()
                self._database = store.open_to_write(self.path)
                self._inode = os.stat(self.path).st_ino
            store.write(self._database, changes)
        except sqlite3.Error as error:
            # A full or locked database needs only another try. After anything else, check it afresh.
            if getattr(error, "sqlite_errorcode", 0) & 0xFF not in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_FULL):
                self._disconnect()
            raise

    def _disconnect(self) -> None:
        if self._database is not None:
            with contextlib.suppress(sqlite3.Error):
                self._database.close()
            self._database = None
