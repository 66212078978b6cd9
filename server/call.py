"""The calling end of the administration socket. With the server stopped, it works on the database instead."""

from __future__ import annotations

import json
import socket
import time
from typing import Any

from ballast.common.config import Config
from ballast.common.errors import BallastError, Place
from ballast.common.files import is_read_only
from ballast.common.settings.server import DATA_DB
from ballast.server.control import ANSWER_SECONDS, CONTROL_VERSION, socket_address

HANDOVER_SECONDS = 30  # how long a starting or stopping server may hold the database without its socket


class NotRunningError(BallastError):
    """No server listens on the administration socket."""


def ask(config: Config, command: str, **arguments: Any) -> Any:
    """Runs a command, and returns its answer."""
    deadline = time.monotonic() + HANDOVER_SECONDS
    while True:
        try:
            return ask_server(config, command, **arguments)
        except NotRunningError:
            from ballast.server import offline, registry
            from ballast.server.store import files

            if command not in registry.COMMANDS or not registry.COMMANDS[command].offline:
                raise
        try:
            return offline.run(config, command, arguments)
        except files.InUseError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)


def ask_server(config: Config, command: str, **arguments: Any) -> Any:
    database = config.get(DATA_DB)
    place = Place(database + ".sock")
    message = json.dumps({"v": CONTROL_VERSION, "command": command, "arguments": arguments}).encode() + b"\n"
    with socket.socket(socket.AF_UNIX) as connection:
        connection.settimeout(ANSWER_SECONDS)
        try:
            with socket_address(database) as address:
                connection.connect(address)
        except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
            if _runs_on_read_only_disk(database):
                raise BallastError(
                    "ballastd is running, but its disk is read-only, so it takes no commands and saves nothing",
                    "picks go on from memory; make the disk writable, and the server recovers by itself",
                    place,
                ) from None
            raise NotRunningError(
                "ballastd is not running", "start it, or check -c and data_db", place
            ) from None
        except OSError as error:
            hint = "run this on the server, as root or as the server's user"
            raise BallastError(f"cannot reach the server: {error.strerror}", hint, place) from None
        try:
            connection.sendall(message)
            with connection.makefile("rb") as stream:
                reply = json.loads(stream.readline())
        except (OSError, ValueError):
            hint = "see its log; a change may or may not have been made"
            raise BallastError("the server did not finish its answer", hint, place) from None
    if "error" in reply:
        fault = reply["error"]
        raise BallastError(fault["message"], fault["hint"], Place(**fault["place"]))
    return reply["result"]


def _runs_on_read_only_disk(database: str) -> bool:
    """A server that started there holds the lock, but could not make its socket."""
    from ballast.server.store import files

    if not is_read_only(database):
        return False
    try:
        with files.locked(database):
            return False
    except BallastError as error:
        return isinstance(error, files.InUseError)
