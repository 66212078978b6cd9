"""Writes unsaved changes to the database, behind the picks, and keeps trying when the disk fails."""

from __future__ import annotations

import asyncio
import contextlib
import os
import sqlite3
from functools import partial

from ballast.common.errors import BallastError, Place
from ballast.common.files import is_read_only
from ballast.server.log import ERROR, NOTICE, WARNING, Log
from ballast.server.pacing import Worker
from ballast.server.store import files, schema
from ballast.server.store.changes import UnsavedChanges
from ballast.server.store.connection import WriteConnection

SAVE_SECONDS = 0.25  # leaves the write itself most of the second that a crash may cost
RETRY_SECONDS = 1.0
STUCK_SECONDS = 5.0
CONFIRM_SECONDS = 10.0

_STUCK = "a write has not finished"


class Saver:
    def __init__(self, path: str, unsaved: UnsavedChanges, log: Log) -> None:
        self.path = path
        self.fault: str | None = None  # why changes are not being saved, if they are not
        self._unsaved = unsaved
        self._log = log
        self._writer = WriteConnection(path)
        self._thread = Worker("store")
        self._turn = asyncio.Lock()

    def open(self) -> None:
        """At start-up. A full, read-only or locked disk can pass, so only wrong permissions are an error."""
        try:
            self._writer.write({})
        except (sqlite3.OperationalError, OSError) as error:
            paths = [os.path.dirname(os.path.abspath(self.path)), *filter(os.path.exists, [self.path])]
            if not is_read_only(self.path) and not all(os.access(file, os.W_OK) for file in paths):
                raise files.unwritable(self.path, str(error)) from None
            self._note(self._describe(error))

    async def run(self) -> None:
        while True:
            await asyncio.sleep(RETRY_SECONDS if self.fault else SAVE_SECONDS)
            await asyncio.shield(self._save())

    async def confirm(self, seconds: float = CONFIRM_SECONDS) -> None:
        """Returns once every change made so far is on disk. Raises if that cannot be."""
        with contextlib.suppress(TimeoutError):
            if await asyncio.wait_for(asyncio.shield(self._save()), seconds):
                return
        raise BallastError(
            f"the change is in force, but is not saved yet: {self.fault or _STUCK}",
            "mend the disk; the server keeps trying, and until then a restart would undo the change",
            Place(self.path),
        )

    async def close(self) -> None:
        try:
            await self.confirm(RETRY_SECONDS if self.fault == _STUCK else CONFIRM_SECONDS)
        except BallastError:
            self._log.write(ERROR, f"stopping with changes unsaved in {self.path}: {self.fault}")
        if self.fault != _STUCK:
            with contextlib.suppress(OSError):  # a timeout too: what is in the log is safe there
                await asyncio.wait_for(self._thread.run(self._writer.close), STUCK_SECONDS)

    async def _save(self) -> bool:
        async with self._turn:
            changes = self._unsaved.take()
            alarm = asyncio.get_running_loop().call_later(STUCK_SECONDS, self._note, _STUCK)
            try:
                notice = await self._thread.run(partial(self._write, changes))
            except Exception as error:  # of any kind, or saving would end for good and in silence
                self._unsaved.put_back(changes)
                self._note(str(error) or repr(error))
                return False
            finally:
                alarm.cancel()
            if notice:
                self._log.fault("store", notice, WARNING)
            if self.fault:
                self._log.write(NOTICE, f"writing to {self.path} again")
            self.fault = None
            return True

    def _write(self, changes: schema.Changes) -> str:
        try:
            return self._writer.write(changes)
        except (sqlite3.Error, OSError, BallastError) as error:
            raise BallastError(self._describe(error)) from None

    def _describe(self, error: Exception) -> str:
        """SQLite often says no more than "disk I/O error", so ask the file system too."""
        if isinstance(error, BallastError):
            return error.message
        if is_read_only(self.path):
            return "the disk is read-only"
        with contextlib.suppress(OSError):
            if not os.statvfs(self.path).f_bavail:
                return "the disk is full"
        return str(error)

    def _note(self, fault: str) -> None:
        if fault != self.fault:
            self._log.fault("store", f"cannot write {self.path}: {fault}; picks go on from memory", ERROR)
        self.fault = fault
