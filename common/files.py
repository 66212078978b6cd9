"""Writes a file so that a crash leaves either the old contents or the new."""

from __future__ import annotations

import contextlib
import errno
import os
import stat
import tempfile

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
