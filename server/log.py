"""The server's log. A thread does the writing, so that a stuck disk or syslog never holds up a pick."""

from __future__ import annotations

import contextlib
import os
import socket
import syslog
import threading
import time
from collections import deque
from datetime import datetime

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import printable
from ballast.common.privileges import Identity
from ballast.common.settings import server as keys

ERROR, WARNING, NOTICE, INFO, DEBUG = range(5)
_PRIORITIES = (syslog.LOG_ERR, syslog.LOG_WARNING, syslog.LOG_NOTICE, syslog.LOG_INFO, syslog.LOG_DEBUG)
_LABELS = ("error: ", "warning: ", "", "", "")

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
        self._retired: deque[int] = deque()  # files that only the writing thread may close
        self._routine = Allowance(1, 1)
        self._faults: dict[str, Allowance] = {}
        self._queue: deque[tuple[int, str]] = deque()
        self._dropped = 0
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
        if path == "Sys::Syslog" or (path is None and not self._foreground):
            options = {getattr(syslog, f"LOG_{name.upper()}", 0) for name in config.get(keys.SYSLOG_LOGOPT)}
            syslog.openlog(
                ident, sum(options), getattr(syslog, f"LOG_{config.get(keys.SYSLOG_FACILITY).upper()}")
            )
        elif path is None:
            descriptor = 2
        else:
            descriptor = _open_file(config, path, owner)
            prefix = f" {socket.gethostname().partition('.')[0]} {ident}[{os.getpid()}]: "
        earlier, self._descriptor, self._prefix = self._descriptor, descriptor, prefix
        if earlier not in (None, 2):
            self._retired.append(earlier)
        self.level, self._routine = level, Allowance(rate, rate * 60)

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
            self.write(WARNING, f"lines left out of the log: {omitted}")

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
            while self._retired:
                os.close(self._retired.popleft())
            self._emit([self._queue.popleft() for _ in range(len(self._queue))])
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
        data = "".join(
            [f"{prefix}{_LABELS[level]}{printable(message)}\n" for level, message in batch]
        ).encode()
        with contextlib.suppress(OSError):  # a full disk must not end the thread
            while data:
                data = data[os.write(descriptor, data) :]


def _open_file(config: Config, path: str, owner: Identity | None) -> int:
    flags = os.O_WRONLY | os.O_APPEND
    try:
        try:
            descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL, 0o640)
        except FileExistsError:
            return os.open(path, flags)
        if owner is not None:
            os.fchown(descriptor, owner.uid, owner.gid)
        return descriptor
    except OSError as error:
        hint = "make it writable for the server's user, or change log_file"
        raise BallastError(
            f"cannot open {path}: {error.strerror}", hint, config.place(keys.LOG_FILE)
        ) from None
