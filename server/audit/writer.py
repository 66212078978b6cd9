"""The thread that writes the record. The loop only appends to a bounded queue, so no disk can delay a pick."""

from __future__ import annotations

import contextlib
import os
import sqlite3
import threading
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from itertools import groupby
from typing import Any

from ballast.common.errors import BallastError
from ballast.common.names import counted
from ballast.common.settings.audit import SUFFIX
from ballast.server.audit import limits, schema
from ballast.server.audit.limits import Limits
from ballast.server.audit.schema import Event, Row
from ballast.server.store.files import SIDE_FILES

WRITE_SECONDS = 0.25  # leaves the write itself most of the second that a crash may cost
RETRY_SECONDS = 1.0
STUCK_SECONDS = 5.0
MAX_WAITING = 30_000  # about 25 MB; hours of a busy site's logins, should the disk fail
ROWS_BETWEEN_PAUSES = 16  # making them holds the interpreter's lock, and so any pick, for about 0.1 ms
DAMAGED = ".damaged"

Entry = tuple[Any, ...]  # a function that makes a row, and its arguments


class _NoRoom(Exception):
    pass


class Writer:
    def __init__(self, path: str, bounds: Limits) -> None:
        self.path, self.limits = path, bounds
        self.waiting: deque[Entry] = deque()
        self.lost = 0  # entries that found the queue full
        self.notices: deque[str] = deque(maxlen=10)  # for the log
        self.size = 0  # of the file, in bytes
        self._fault: str | None = None
        self._busy_since: float | None = None
        self._lost_noted = 0
        self._batch: list[Entry] = []  # taken from the queue, and not yet on disk
        self._flushes: deque[Future[None]] = deque()
        self._database: sqlite3.Connection | None = None
        self._opened: list[int] = []
        self._applied: Limits | None = None
        self._age_checked = 0.0
        self._damage: str | None = None
        self._wake = threading.Event()
        self._stopping = False
        self._stopped: Future[None] = Future()
        self._thread = threading.Thread(target=self._work, name="record", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def add(self, *entry: Any) -> None:
        """Takes a function that makes a row, and its arguments. The function runs in the writer's thread."""
        if len(self.waiting) < MAX_WAITING:
            self.waiting.append(entry)
        else:
            self.lost += 1

    @property
    def fault(self) -> str | None:
        """Why entries are not being written, if they are not."""
        since = self._busy_since
        return (
            "a write has not finished" if since and time.monotonic() - since > STUCK_SECONDS else self._fault
        )

    def flush(self) -> Future[None]:
        """Ends once the writer has tried to write all that waits now. On a stuck disk it never does."""
        done: Future[None] = Future()
        if self.fault:
            done.set_result(None)
        else:
            self._flushes.append(done)
            self._wake.set()
        return done

    def stop(self) -> Future[None]:
        """Ends once what waits has been tried, and the file is closed."""
        self._stopping = True
        self._wake.set()
        return self._stopped

    def found_damage(self, error: BaseException) -> None:
        """For a reader, which may meet a damaged page that no write ever would."""
        self._damage = str(error)

    def _work(self) -> None:
        stopping = False
        while not stopping:
            stopping = self._stopping
            flushes = [self._flushes.popleft() for _ in range(len(self._flushes))]
            has_more = self._attempt(self._write_waiting) or (not stopping and self._attempt(self._tidy))
            if stopping:
                self._close()
                flushes.append(self._stopped)
            for done in flushes:
                if done.set_running_or_notify_cancel():
                    done.set_result(None)
            if not has_more and not stopping:
                self._wake.wait(RETRY_SECONDS if self._fault else WRITE_SECONDS)
                self._wake.clear()

    def _attempt(self, step: Callable[[], bool]) -> bool:
        self._busy_since = time.monotonic()
        try:
            return step()
        except _NoRoom:  # the file stays open, so that old entries still go
            self._fault = "the disk is full, or nearly"
            return False
        except Exception as error:  # of any kind, or recording would end for good and in silence
            self._close()
            self._fault = self._describe(error)
            if schema.is_damage(error):
                self._damage = str(error)
            elif not isinstance(error, sqlite3.OperationalError | OSError | BallastError):
                self.lost += len(self._batch)  # the fault may lie in an entry, and would then never pass
                self._batch = []
            return False
        finally:
            self._busy_since = None

    def _write_waiting(self) -> bool:
        database, left = self._open(), len(self.waiting)
        if self._batch or left or self._fault:
            self._require_space()
        while self._batch or left > 0:
            if not self._batch:
                self._batch = [self.waiting.popleft() for _ in range(min(left, self.limits.rows_at_once))]
                left -= len(self._batch)
            self._commit(database, self._batch)
            self._batch = []
            for _ in range(20):  # enough to make up for any batch
                if not limits.drop_excess(database, self.limits):
                    break
            self._busy_since = time.monotonic()
        if (lost := self.lost) > self._lost_noted:
            detail = f"{counted(lost - self._lost_noted, 'item')} could not be recorded"
            cause = self._fault or "they came faster than the disk took them"
            self._commit(database, [(Event, time.time(), None, "lost", f"{detail}: {cause}")])
            self._lost_noted = lost
        self._fault = None
        return False

    def _commit(self, database: sqlite3.Connection, entries: list[Entry]) -> None:
        with database:
            database.execute("BEGIN IMMEDIATE")
            for first in range(0, len(entries), ROWS_BETWEEN_PAUSES):
                rows: list[Row] = [
                    make(*cells) for make, *cells in entries[first : first + ROWS_BETWEEN_PAUSES]
                ]
                for _, same_kind in groupby(rows, type):
                    schema.insert(database, list(same_kind))

    def _tidy(self) -> bool:
        """True if there is more to do."""
        if (database := self._database) is None:
            return False
        if self._applied != self.limits:
            self._applied, self._age_checked = self.limits, 0.0
            limits.size_log(database, self._applied)
        if time.monotonic() < self._age_checked + min(self.limits.age / 10, 60):
            return False
        if limits.drop_old(database, self.limits, time.time()) or limits.drop_excess(database, self.limits):
            return True
        # Until a checkpoint, the file still holds what was dropped.
        database.execute("PRAGMA wal_checkpoint(PASSIVE)")
        with contextlib.suppress(FileNotFoundError):
            if os.stat(self.path + DAMAGED).st_mtime < time.time() - self.limits.age:
                os.unlink(self.path + DAMAGED)
        self._age_checked = time.monotonic()
        return False

    def _open(self) -> sqlite3.Connection:
        """Begins a new file if the old one is damaged, or someone has removed it or its log."""
        if self._damage:
            self._set_aside(self._damage)
        # An empty identity means that a file went just as it was opened.
        if self._database is not None and (not self._opened or self._identity() != self._opened):
            with contextlib.suppress(sqlite3.Error):  # the log may have lost its name, but it is still open
                self._database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self._close()
        if self._database is None:
            if not os.path.exists(self.path):
                self._require_space()
            self._database = schema.open_to_write(self.path)
            self._opened, self._applied = self._identity(), None
            limits.size_log(self._database, self.limits)
        self.size = os.path.getsize(self.path)
        return self._database

    def _identity(self) -> list[int]:
        try:
            return [os.stat(os.path.realpath(self.path) + end).st_ino for end in ("", *SIDE_FILES)]
        except FileNotFoundError:
            return []

    def _set_aside(self, cause: str) -> None:
        self._close()
        self._damage = None
        # Under a name of the administrator's choosing, the file may be something else altogether.
        if not self.path.endswith(SUFFIX):
            with open(self.path, "rb") as file:
                if int.from_bytes(file.read(72)[68:]) != schema.APPLICATION_ID:
                    return
        os.replace(real := os.path.realpath(self.path), real + DAMAGED)
        self.notices.append(
            f"the record was damaged ({cause}); it is now {real}{DAMAGED}, and a new one begins"
        )
        self.add(Event, time.time(), None, "lost", f"all earlier entries, as the file was damaged: {cause}")

    def _require_space(self) -> None:
        if limits.is_nearly_full(os.statvfs(os.path.dirname(os.path.abspath(self.path)))):
            raise _NoRoom

    def _close(self) -> None:
        database, self._database = self._database, None
        if database is not None:
            with contextlib.suppress(sqlite3.Error):
                database.close()

    @staticmethod
    def _describe(error: Exception) -> str:
        if isinstance(error, BallastError):
            return error.message
        return getattr(error, "strerror", None) or str(error) or repr(error)
