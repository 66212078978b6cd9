"""The administration socket and its format: one JSON line in, one out. File permissions guard it."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import Awaitable, Callable, Iterator
from typing import Any

from ballast.common.errors import BallastError, Place
from ballast.common.files import PASSING, is_read_only
from ballast.server.pacing import Worker, encode_json_in_chunks

CONTROL_VERSION = 1
MAX_COMMAND_BYTES = 256 << 20  # an import of a million users
ANSWER_SECONDS = 120
KEEP_SECONDS = 1.0

Handler = Callable[..., Awaitable[Any]]


@contextlib.contextmanager
def socket_address(database: str) -> Iterator[str]:
    """The socket's path, shortened through /proc where it would pass the kernel's 107 bytes."""
    path = database + ".sock"
    if len(os.fsencode(path)) < 100:
        yield path
        return
    folder = os.open(os.path.dirname(path) or ".", os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{os.path.basename(path)}"
    finally:
        os.close(folder)


class ControlSocket:
    """Start it with the database locked: a socket that is already there can then only be a dead server's.

    Once picks are served, a thread handles the file, since on a stuck disk any step may never return.
    """

    def __init__(self, database: str, handle: Handler) -> None:
        self._database, self._path = database, database + ".sock"
        self._handle = handle
        self._server: asyncio.Server | None = None
        self._disk = Worker("control")

    async def start(self) -> None:
        try:
            await self._serve(self._bind())
        except OSError as error:
            if error.errno not in PASSING and not is_read_only(self._database):
                hint = "make its folder writable for the server's user"
                message = f"cannot make the administration socket: {error.strerror or error}"
                raise BallastError(message, hint, Place(self._path)) from None

    async def keep_in_place(self) -> None:
        while True:
            await asyncio.sleep(KEEP_SECONDS)
            if self._server is None or not await self._disk.run(lambda: os.path.lexists(self._path)):
                with contextlib.suppress(OSError):
                    await self._serve(await self._disk.run(self._bind))

    async def close(self) -> None:
        if self._server is not None:
            self._server.close()
        with contextlib.suppress(OSError):  # a timeout too
            await asyncio.wait_for(self._disk.run(lambda: os.unlink(self._path)), KEEP_SECONDS)

    def _bind(self) -> socket.socket:
        listener = socket.socket(socket.AF_UNIX)
        try:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(self._path)
            os.fchmod(listener.fileno(), 0o600)  # before it has a name, so that it is never open to others
            with socket_address(self._database) as address:
                listener.bind(address)
            listener.listen()
        except OSError:
            listener.close()
            raise
        return listener

    async def _serve(self, listener: socket.socket) -> None:
        if self._server is not None:
            self._server.close()
        self._server = await asyncio.start_unix_server(self._converse, sock=listener, limit=MAX_COMMAND_BYTES)

    async def _converse(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        # Only the server's stop cancels this, and some Pythons would log that as a fault.
        cut_short = OSError, asyncio.LimitOverrunError, EOFError, asyncio.CancelledError
        with contextlib.closing(writer), contextlib.suppress(*cut_short):
            line = await asyncio.wait_for(reader.readuntil(), ANSWER_SECONDS)
            answer = await _answer(line, self._handle)
            async with asyncio.timeout(ANSWER_SECONDS):
                while answer:
                    writer.write(answer.pop(0))
                    await writer.drain()
                    await asyncio.sleep(0)
                writer.write(b"\n")


async def _answer(line: bytes, handle: Handler) -> list[bytes]:
    try:
        try:
            message = json.loads(line)
            version, command, arguments = message["v"], str(message["command"]), dict(message["arguments"])
        except (ValueError, TypeError, KeyError, RecursionError):
            raise BallastError("the command is malformed", "use ballastctl") from None
        if version != CONTROL_VERSION:
            raise BallastError("ballastctl and the server are of different versions", "restart the server")
        return await encode_json_in_chunks({"result": await handle(command, **arguments)})
    except BallastError as error:
        return await encode_json_in_chunks({"error": error.diagnostic.pack()})
