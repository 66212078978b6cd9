"""The server's log. A thread does the writing, so that a stuck disk or syslog never holds up a pick."""

from __future__ import annotations

import contextlib
import errno
import os
import socket
import syslog
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import partial

from ballast.common.config import Config
from ballast.common.errors import BallastError, Place, stderr_is_journal
from ballast.common.files import PASSING
from ballast.common.names import printable
from ballast.common.privileges import Identity
from ballast.common.settings import server as keys

ERROR, WARNING, NOTICE, INFO, DEBUG = range(5)
_PRIORITIES = (syslog.LOG_ERR, syslog.LOG_WARNING, syslog.LOG_NOTICE, syslog.LOG_INFO, syslog.LOG_DEBUG)
_LABELS = ("error: ", "warning: ", "", "", "")
_OMITTED = "lines left out of the log: "

SYSLOG = "Sys::Syslog"
MAX_QUEUED = 50_000
BATCH_SECONDS = 0.02
FAULT_BURST, FAULTS_PER_SECOND = 10, 0.1  # for each kind of fault that a peer can cause


class Allowance:
    """A token bucket that counts what it refuses."""

    __slots__ = ("burst", "rate", "refused", "stamp", "tokens")

    def __init__(self, rate: float, burst: float) -> None:
        self.rate, self.burst, self.tokens, self.stamp, self.refused = rate, burst, burst, 0.0, 0

    def take(self, now: float) -> bool:
        tokens = self.tokens + (now - self.stamp) * self.rate
        self.tokens, self.stamp = tokens if tokens < self.burst else self.burst, now
        if self.tokens < 1:
            self.refused += 1
            return False
        self.tokens -= 1
        return True


@dataclass(frozen=True)
class LogOptions:
    path: str | None  # of a file
    wants_syslog: bool
    place: Place
    level: int
    rate: int
    ident: str
    syslog_options: int
    facility: int

    def may_open(self) -> bool:
        path = self.path
        return not path or os.access(path if os.path.exists(path) else os.path.dirname(path) or ".", os.W_OK)

    def fault(self, cause: str | None) -> BallastError:
        hint = "make it writable for the server's user, or change log_file"
        return BallastError(f"cannot open {self.path}: {cause}", hint, self.place)


def read_log_options(config: Config) -> LogOptions:
    path = config.find(keys.LOG_FILE)
    return LogOptions(
        None if path == SYSLOG else path,
        path == SYSLOG,
        config.place(keys.LOG_FILE),
        config.get(keys.LOG_LEVEL),
        config.get(keys.LOG_RATE),
        config.get(keys.SYSLOG_IDENT),
        sum(
            {getattr(syslog, f"LOG_{name.upper()}", 0) for name in config.get_or_default(keys.SYSLOG_LOGOPT)}
        ),
        getattr(syslog, f"LOG_{config.get_or_default(keys.SYSLOG_FACILITY).upper()}"),
    )


class Log:
    def __init__(self, foreground: bool) -> None:
        self.level = NOTICE
        self._foreground, self._journal = foreground, stderr_is_journal()
        self._descriptor: int | None = 2  # None for syslog
        self._prefix = ""  # after the time, on each line of a file
        self._chores: deque[Callable[[], None]] = deque()  # these would wait for a write that is stuck
        self._routine = Allowance(1, 1)
        self._faults: dict[str, Allowance] = {}
        self._queue: deque[tuple[int, str]] = deque()
        self._dropped = self._unwritten = 0
        self._mid_line = False
        self._wake = threading.Event()
        self._closing = False
        self._writing = threading.Lock()

    def open(self, options: LogOptions, owner: Identity | None) -> None:
        """At start-up. A full or read-only disk must not keep the server from starting."""
        try:
            self.redirect(open_log_file(options, owner), options)
        except OSError as error:
            if error.errno not in PASSING or (
                error.errno == errno.EROFS and not os.path.exists(options.path or "")
            ):
                raise options.fault(error.strerror) from None
            self.redirect(None, options)
            self.write(ERROR, f"{options.fault(error.strerror).message}; logging here until a reload")

    def redirect(self, descriptor: int | None, options: LogOptions) -> None:
        """Takes over the descriptor that `open_log_file` gave."""
        prefix = ""
        if descriptor is not None:
            prefix = f" {socket.gethostname().partition('.')[0]} {options.ident}[{os.getpid()}]: "
        elif options.wants_syslog or not self._foreground:
            self._chores.append(
                partial(syslog.openlog, options.ident, options.syslog_options, options.facility)
            )
        else:
            descriptor = 2
        earlier, self._descriptor, self._prefix = self._descriptor, descriptor, prefix
        if earlier is not None and earlier != 2:
            self._chores.append(partial(os.close, earlier))
        self.configure(options)

    def configure(self, options: LogOptions) -> None:
        refused = self._routine.refused
        self.level, self._routine = options.level, Allowance(options.rate, options.rate * 60)
        self._routine.refused = refused

    def write(self, level: int, message: str) -> None:
        if level > self.level:
            return
        if len(self._queue) >= MAX_QUEUED:
            self._dropped += 1
            return
        self._queue.append((level, message))
        if not self._wake.is_set():
            self._wake.set()

    def routine(self, level: int, message: str, now: float) -> None:
        """A pick or a report, within log_rate."""
        if level <= self.level and self._routine.take(now):
            self.write(level, message)

    def fault(self, kind: str, message: str, level: int = WARNING) -> None:
        """Something that can recur without end. `kind` is one of a few fixed words."""
        if self.admits(kind):
            self.write(level, message)

    def admits(self, kind: str) -> bool:
        if kind not in self._faults:
            self._faults[kind] = Allowance(FAULTS_PER_SECOND, FAULT_BURST)
        return self._faults[kind].take(time.monotonic())

    def tell_omissions(self) -> None:
        counts = {kind: allowance.refused for kind, allowance in self._faults.items()}
        counts |= {"past log_rate": self._routine.refused, "the log could not keep up": self._dropped}
        for allowance in (self._routine, *self._faults.values()):
            allowance.refused = 0
        self._dropped = 0
        if omitted := ", ".join(f"{count} ({kind})" for kind, count in counts.items() if count):
            self.write(WARNING, _OMITTED + omitted)

    def close(self) -> None:
        self.tell_omissions()
        self._closing = True
        self._wake.set()
        if self._writing.acquire(timeout=2):
            self._writing.release()

    def write_until_closed(self) -> None:
        """Run this on a thread."""
        with self._writing:
            self._write_batches()

    def _write_batches(self) -> None:
        while self._queue or not self._closing:
            if not self._closing:
                self._wake.wait()
                self._wake.clear()
            batch = [self._queue.popleft() for _ in range(len(self._queue))]
            while self._chores:
                with contextlib.suppress(OSError):
                    self._chores.popleft()()
            self._emit(batch)
            if not self._closing:
                self._wake.set()  # so that no pick pays for waking this thread while it rests
                time.sleep(BATCH_SECONDS)
                self._wake.clear()
                if self._queue or self._closing:
                    self._wake.set()

    def _emit(self, batch: list[tuple[int, str]]) -> None:
        descriptor, prefix = self._descriptor, self._prefix
        if descriptor is None:
            for level, message in batch:
                syslog.syslog(_PRIORITIES[level], _LABELS[level] + printable(message))
            return
        if prefix:
            prefix = datetime.now().astimezone().isoformat(timespec="seconds") + prefix
        ranked = self._journal and descriptor == 2
        heads = [
            (f"<{rank}>" if ranked else prefix) + label
            for rank, label in zip(_PRIORITIES, _LABELS, strict=True)
        ]
        lines = [f"{heads[level]}{printable(message)}\n" for level, message in batch]
        if self._unwritten:  # say so first, and on a line of its own
            notice = f"{heads[WARNING]}{_OMITTED}{self._unwritten} (the log could not be written)\n"
            if self._put(descriptor, "\n" * self._mid_line + notice):
                self._unwritten += len(lines)
                return
        self._unwritten = self._put(descriptor, "".join(lines))

    def _put(self, descriptor: int, text: str) -> int:
        """Returns how many lines could not be written."""
        data = text.encode()
        with contextlib.suppress(OSError):  # a full disk must not end the thread
            while data:
                written = os.write(descriptor, data)
                self._mid_line, data = data[written - 1 : written] != b"\n", data[written:]
        return data.count(b"\n")


def describe_bug(error: BaseException | None) -> str:
    """An unexpected exception on one line, with the places that it came from."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    frames = traceback.extract_tb(error.__traceback__)[-3:] if error else []
    where = " < ".join(f"{os.path.basename(frame.filename)}:{frame.lineno}" for frame in reversed(frames))
    return f"{error!r} {where}".strip()


def open_log_file(options: LogOptions, owner: Identity | None = None) -> int | None:
    """None if the log is no file. `owner` gets a file that is new. Raises OSError."""
    if (path := options.path) is None:
        return None
    flags = os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK  # a pipe with no reader would block the opening
    try:
        descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL, 0o640)
        if owner is not None:
            os.fchown(descriptor, owner.uid, owner.gid)
    except FileExistsError:
        descriptor = os.open(path, flags)
    os.set_blocking(descriptor, True)
    return descriptor
