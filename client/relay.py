"""Joins ssh to a connected socket: by copying bytes, or by handing the socket over."""

from __future__ import annotations

import _socket
import _thread
import mmap
import os
import select
import sys

from ballast.common.errors import BallastError

STDIN, STDOUT = 0, 1
LARGEST_BUFFER = 16 << 20
# Fewer wake-ups than the default 64 KiB, and little of a user's allowance of pipe pages.
PIPE_SIZE = 256 << 10
F_SETPIPE_SZ, F_GETPIPE_SZ = 1031, 1032  # Linux's; Python names them from 3.10


def require_unix_stdout() -> _socket.socket:
    """Standard output, as the socket over which ssh expects a descriptor."""
    try:
        channel = _socket.socket(fileno=os.dup(STDOUT))
        if channel.family == _socket.AF_UNIX:
            return channel
    except OSError:
        pass
    raise BallastError(
        "--fdpass needs standard output to be a Unix socket",
        'add "ProxyUseFdpass yes" to ssh_config, or leave out --fdpass; on a bastion, always leave it out',
    )


def hand_over(link: _socket.socket, channel: _socket.socket) -> None:
    descriptor = link.fileno().to_bytes(4, sys.byteorder)
    channel.sendmsg([b"\0"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, descriptor)])


def relay(link: _socket.socket, source: int, sink: int, buffer_size: int, unsent: bytes, ended: bool) -> None:
    """Copies both ways until the host closes. The end of our input is passed on, and ends nothing.

    `unsent` has been read from `source` already, and `ended` says that so has its end.
    """
    size = min(buffer_size, LARGEST_BUFFER)

    def copy_input() -> None:
        try:
            if unsent:
                link.sendall(unsent)
            if not ended:
                _copy(source, link.fileno(), size)
        except OSError:
            pass  # what the host has already sent must still be delivered
        end_input(link)

    try:
        _thread.start_new_thread(copy_input, ())
    except RuntimeError:
        raise BallastError("cannot start the relay's thread", "end some processes, or use --fdpass") from None
    try:
        _copy(link.fileno(), sink, size)
    except ConnectionError:
        pass  # one side has gone, and the other says so better than we could


def end_input(link: _socket.socket) -> None:
    try:
        link.shutdown(_socket.SHUT_WR)
    except OSError:
        pass


def _copy(source: int, sink: int, size: int) -> None:
    buffer = memoryview(
        mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    )  # unlike a bytearray, it costs only what is used
    while True:
        try:
            count = os.readv(source, [buffer])
        except BlockingIOError:  # our caller may have made its descriptors non-blocking
            select.select([source], [], [])
            continue
        if not count:
            return
        written = 0
        while written < count:
            try:
                written += os.write(sink, buffer[written:count])
            except BlockingIOError:
                select.select([], [sink], [])


def widen_pipes() -> None:
    if sys.platform != "linux":
        return
    import fcntl

    for pipe in (STDIN, STDOUT):
        try:
            if fcntl.fcntl(pipe, F_GETPIPE_SZ) < PIPE_SIZE:
                fcntl.fcntl(pipe, F_SETPIPE_SZ, PIPE_SIZE)
        except OSError:
            pass  # not a pipe
