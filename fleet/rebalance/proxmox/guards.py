"""Keeps a second run out, and a signal from cutting a step short."""

from __future__ import annotations

import contextlib
import fcntl
import os
import signal
import tempfile
from collections.abc import Callable, Iterator

from ballast.common.errors import BallastError, Place

LOCK_NAME = "ballast-rebalance.lock"
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)


def default_lock_file() -> str:
    return os.path.join("/run/lock" if os.path.isdir("/run/lock") else tempfile.gettempdir(), LOCK_NAME)


@contextlib.contextmanager
def sole_run(path: str) -> Iterator[None]:
    """The kernel drops the lock however the process ends, so none goes stale. The file is never written."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
    try:
        # In a folder that all users share, Linux refuses O_CREAT on a file that another of them made.
        if os.path.lexists(path):
            descriptor = os.open(path, flags)
        else:
            descriptor = os.open(path, flags | os.O_CREAT, 0o644)
            os.fchmod(descriptor, 0o644)  # whatever the umask, a run by another user must be able to open it
    except OSError as error:
        raise BallastError(
            f"cannot open the lock: {error.strerror}", "name another with --lock-file", Place(path)
        ) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            hint = "wait for it or stop it; if it serves another cluster, give each its own --lock-file"
            raise BallastError("another rebalance run holds this lock", hint, Place(path)) from None
        yield
    finally:
        os.close(descriptor)


class _Woken(Exception):
    pass


class Interrupts:
    """A signal ends the run at once, except during migrations: then the first lets those finish."""

    def __init__(self) -> None:
        self.requested = False
        self.reload = False  # SIGHUP has asked for the settings to be read again
        self._deferring = self._pausing = False

    @contextlib.contextmanager
    def installed(self, reloading: bool = False) -> Iterator[None]:
        handlers: dict[int, Callable[..., None]] = dict.fromkeys(_SIGNALS, self.receive)
        if reloading:
            handlers[signal.SIGHUP] = self.ask_for_reload
        elif signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:  # nohup leaves it so, and means it
            del handlers[signal.SIGHUP]
        previous = {number: signal.signal(number, handler) for number, handler in handlers.items()}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def receive(self, *_: object) -> None:
        if self.requested or not self._deferring:
            raise KeyboardInterrupt
        self.requested = True
        with contextlib.suppress(OSError):
            os.write(2, b"Stopping after this step. Interrupt again to leave it to Proxmox and stop now.\n")

    def ask_for_reload(self, *_: object) -> None:
        self.reload = True
        if self._pausing:
            self._pausing = False
            raise _Woken

    def pause(self, sleep: Callable[[float], None], seconds: float) -> None:
        """A request to reload cuts it short."""
        with contextlib.suppress(_Woken):
            self._pausing = True
            if not self.reload:
                sleep(seconds)
            self._pausing = False

    @contextlib.contextmanager
    def deferred(self) -> Iterator[None]:
        self._deferring = True
        try:
            yield
        finally:
            self._deferring = False
        if self.requested:
            raise KeyboardInterrupt
