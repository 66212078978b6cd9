"""The server's log. A thread does the writing, so that a stuck disk or syslog never holds up a pick."""

from __future__ import annotations

import contextlib
import errno
import os
import socket
import syslog
import threading
import time
from collections import deque
from collections.abc import Callable
from datetime import datetime
from functools import partial

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import printable
from ballast.common.privileges import Identity
from ballast.common.settings import server as keys
from ballast.server.store.files import PASSING

ERROR, WARNING, NOTICE, INFO, DEBUG = range(5)
_PRIORITIES = (syslog.LOG_ERR, syslog.LOG_WARNING, syslog.LOG_NOTICE, syslog.LOG_INFO, syslog.LOG_DEBUG)
_LABELS = ("error: ", "warning: ", "", "", "")
_OMITTED = "lines left out of the log: "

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


class Log:
    def __init__(self, foreground: bool) -> None:
        self.level = NOTICE
        self._foreground = foreground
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
        self._thread = threading.Thread(target=self._write_forever, name="log", daemon=True)

    def configure(self, config: Config, owner: Identity | None = None) -> None:
        """Opens the destination, or opens it again after a rotation. `owner` gets a file that is new."""
        level, rate, ident = (
            config.get(keys.LOG_LEVEL),
            config.get(keys.LOG_RATE),
            config.get(keys.SYSLOG_IDENT),
        )
        path = config.find(keys.LOG_FILE)
        descriptor, prefix = None, ""
        if path is not None and path != "Sys::Syslog":
            try:
                descriptor = _open_file(path, owner)
                prefix = f" {socket.gethostname().partition('.')[0]} {ident}[{os.getpid()}]: "
            except OSError as error:
                self._do_without(config, path, error)
                path = None
        if path == "Sys::Syslog" or (path is None and not self._foreground):
            options = {getattr(syslog, f"LOG_{name.upper()}", 0) for name in config.get(keys.SYSLOG_LOGOPT)}
            facility = getattr(syslog, f"LOG_{config.get(keys.SYSLOG_FACILITY).upper()}")
            self._chores.append(partial(syslog.openlog, ident, sum(options), facility))
        elif path is None:
            descriptor = 2
        earlier, self._descriptor, self._prefix = self._descriptor, descriptor, prefix
        if earlier is not None and earlier != 2:
            self._chores.append(partial(os.close, earlier))
        refused = self._routine.refused
        self.level, self._routine = level, Allowance(rate, rate * 60)
        self._routine.refused = refused

    def _do_without(self, config: Config, path: str, error: OSError) -> None:
        """A full or read-only disk must not keep the server from starting. Anything else is raised."""
        passing = error.errno in PASSING and (error.errno != errno.EROFS or os.path.exists(path))
        message = f"cannot open {path}: {error.strerror}"
        if self._thread.is_alive() or not passing:
            hint = "make it writable for the server's user, or change log_file"
            raise BallastError(message, hint, config.place(keys.LOG_FILE)) from None
        self.write(ERROR, f"{message}; logging here until a reload")

    def start(self) -> None:
        self._thread.start()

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
        if self._thread.is_alive():
            self._thread.join(2)

    def _write_forever(self) -> None:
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
        lines = [f"{prefix}{_LABELS[level]}{printable(message)}\n" for level, message in batch]
        if self._unwritten:  # say so first, and on a line of its own
            notice = f"{prefix}{_LABELS[WARNING]}{_OMITTED}{self._unwritten} (the log could not be written)\n"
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


def _open_file(path: str, owner: Identity | None) -> int:
    flags = os.O_WRONLY | os.O_APPEND | os.O_NONBLOCK  # a pipe with no reader would block the opening
    try:
        descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL, 0o640)
        if owner is not None:
            os.fchown(descriptor, owner.uid, owner.gid)
    except FileExistsError:
        descriptor = os.open(path, flags)
    os.set_blocking(descriptor, True)
    return descriptor
