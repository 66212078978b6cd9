"""Writing a file so that a crash leaves the old contents or the new, and lock files."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import os
import stat
import tempfile
from typing import BinaryIO

from ballast.common.errors import BallastError, Place

PASSING = (errno.ENOSPC, errno.EDQUOT, errno.EROFS)  # faults of a disk that are no reason not to start


def write_atomically(path: str | os.PathLike[str], data: bytes, mode: int = 0o644) -> None:
    """Replaces `path`, keeping its permissions. `mode` is for a new file."""
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    try:
        with contextlib.suppress(FileNotFoundError):
            existing = os.stat(target).st_mode
            if not stat.S_ISREG(existing):  # such as /dev/stdout, which must not be replaced
                with open(path, "wb") as device:
                    device.write(data)
                return
            mode = stat.S_IMODE(existing)
        descriptor, scratch = tempfile.mkstemp(dir=folder, prefix=".ballast-")
        try:
            with open(descriptor, "wb") as file:
                os.fchmod(descriptor, mode)
                file.write(data)
                file.flush()
                os.fsync(descriptor)
            os.replace(scratch, target)
        except BaseException:
            with contextlib.suppress(OSError):  # a signal may have come just after the rename
                os.unlink(scratch)
            raise
        sync_folder(folder)
    except OSError as error:
        raise BallastError(
            f"cannot write it: {error.strerror}",
            "check that its folder exists, is writable and has space",
            Place(os.fspath(path)),
        ) from None


def sync_folder(folder: str) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def is_read_only(path: str) -> bool:
    """Whether the whole file system is."""
    try:
        return bool(os.statvfs(os.path.dirname(os.path.abspath(path))).f_flag & os.ST_RDONLY)
    except OSError:
        return False


def take_lock(path: str, mode: int = 0o600) -> BinaryIO:
    """The lock lasts until the file is closed. Raises BlockingIOError if another process has it, or OSError."""
    flags = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
    try:
        # In a folder that all users share, Linux refuses O_CREAT on a file that another of them made.
        descriptor = os.open(path, flags)
    except FileNotFoundError:
        descriptor = os.open(path, flags | os.O_CREAT, mode)
        with contextlib.suppress(PermissionError):  # another user made it just now
            os.fchmod(descriptor, mode)  # whatever the umask
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        return open(descriptor, "rb")
    except OSError:
        os.close(descriptor)
        raise
