"""Going into the background, and the pid file."""

from __future__ import annotations

import contextlib
import os
import stat
import sys
from collections.abc import Callable, Iterator

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.files import PASSING
from ballast.common.settings.server import PID_FILE


def detach() -> Callable[[], None]:
    """Forks. The parent stays until the child calls the returned function, or fails, and exits accordingly.

    Until then the child keeps the terminal's standard error, so that a failure to start is seen there.
    """
    waiting, telling = os.pipe()
    sys.stdout.flush()
    if child := os.fork():
        os.close(telling)
        os._exit(0 if os.read(waiting, 1) else max(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), 1))
    os.close(waiting)
    os.setsid()

    def ready() -> None:
        nowhere = os.open(os.devnull, os.O_RDWR)
        for descriptor in range(3):
            os.dup2(nowhere, descriptor)
        os.close(nowhere)
        with contextlib.suppress(BrokenPipeError):
            os.write(telling, b"1")
        os.close(telling)

    return ready


@contextlib.contextmanager
def pid_file(config: Config, wanted: bool, supervised: bool) -> Iterator[Callable[[], None]]:
    """Opens the file while that may need root. Call the function it gives once this is surely the one server."""
    path, named = config.get(PID_FILE), config.entry(PID_FILE) is not None
    descriptor, written = None, False
    try:
        if named or wanted:
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o644)
    except OSError as error:
        # An ordinary user cannot be expected to write the default, and systemd needs no such file.
        if named and not supervised and error.errno not in PASSING:
            hint = "make its folder writable, or change pid_file"
            raise BallastError(
                f"cannot write {path}: {error.strerror}", hint, config.place(PID_FILE)
            ) from None

    def write() -> None:
        nonlocal written
        if descriptor is not None and stat.S_ISREG(os.fstat(descriptor).st_mode):
            written = True
            with contextlib.suppress(OSError):
                os.ftruncate(descriptor, 0)
                os.write(descriptor, b"%d\n" % os.getpid())

    try:
        yield write
    finally:
        if descriptor is not None:
            with contextlib.suppress(OSError):
                if written:
                    os.ftruncate(descriptor, 0)  # without root the file may have to stay, but not the pid
                if stat.S_ISREG(os.fstat(descriptor).st_mode) and not os.fstat(descriptor).st_size:
                    os.unlink(path)
            os.close(descriptor)
