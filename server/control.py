"""The serving end of the administration socket: one JSON line in, one out. File permissions guard it."""

from __future__ import annotations

import asyncio
import contextlib
import json
import os
import socket
from collections.abc import Awaitable, Callable
from typing import Any

from ballast.common.errors import BallastError, Place
from ballast.server.remote import ANSWER_SECONDS, CONTROL_VERSION, MAX_COMMAND_BYTES, socket_address
from ballast.server.slices import encode_json

Handler = Callable[..., Awaitable[Any]]


async def serve_control(database: str, handle: Handler) -> asyncio.Server:
    """Call with the database locked: a socket that is already there can then only be a dead server's."""
    listener = socket.socket(socket.AF_UNIX)
    try:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(database + ".sock")
        os.fchmod(listener.fileno(), 0o600)  # before it has a name, so that it is never open to others
        with socket_address(database) as address:
            listener.bind(address)
    except OSError as error:
        listener.close()
        hint = "make its folder writable for the server's user"
        raise BallastError(
            f"cannot make the administration socket: {error}", hint, Place(database + ".sock")
        ) from None

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.LimitOverrunError, EOFError):
            line = await asyncio.wait_for(reader.readuntil(), ANSWER_SECONDS)
            writer.write(await _answer(line, handle) + b"\n")
            await asyncio.wait_for(writer.drain(), ANSWER_SECONDS)

    return await asyncio.start_unix_server(converse, sock=listener, limit=MAX_COMMAND_BYTES)


async def _answer(line: bytes, handle: Handler) -> bytes:
    try:
        try:
            message = json.loads(line)
            version, command, arguments = message["v"], str(message["command"]), dict(message["arguments"])
        except (ValueError, TypeError, KeyError, RecursionError):
            raise BallastError("the command is malformed", "use ballastctl") from None
        if version != CONTROL_VERSION:
            raise BallastError("ballastctl and the server are of different versions", "restart the server")
        return await encode_json({"result": await handle(command, **arguments)})
    except BallastError as error:
        place = {name: getattr(error.place, name) for name in Place.__slots__}
        return await encode_json({"error": {"message": error.message, "hint": error.hint, "place": place}})
