"""Keeps each group's memory, the node size and the cool-down, across restarts."""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
from typing import IO, Any, Protocol

from ballast.common.errors import BallastError, Place
from ballast.common.files import write_atomically
from ballast.common.text import read_text
from ballast.fleet.scale.plan import Memory
from ballast.fleet.scale.quantity import LARGEST, Resources

FORMAT = 1


class Store(Protocol):
    def claim(self) -> bool:
        """Takes or keeps the right to change the cluster. False while another controller has it."""

    def load(self) -> dict[str, Memory]: ...

    def save(self, memories: dict[str, Memory]) -> None: ...

    def close(self) -> None: ...


def encode(memories: dict[str, Memory]) -> str:
    return json.dumps({"format": FORMAT, "groups": {name: vars(entry) for name, entry in memories.items()}})


def decode(text: str, source: str) -> dict[str, Memory]:
    try:
        stored = json.loads(text)
        if stored["format"] > FORMAT:
            message = f"a later release wrote this state (format {stored['format']}; this one reads {FORMAT})"
            raise BallastError(message, "upgrade Ballast, or keep the state elsewhere", Place(source))
        return {name: _memory(entry) for name, entry in stored["groups"].items()}
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        hint = "remove it to start afresh, which forgets only node sizes and cool-downs"
        raise BallastError("this is not the state of ballastctl scale run", hint, Place(source)) from None


def _memory(entry: dict[str, Any]) -> Memory:
    size, enlarged_at = entry["node_size"], entry["enlarged_at"]
    for number in (*(size or ()), *entry["overhead"], enlarged_at or 0, entry["unmet"]):
        if not 0 <= number <= LARGEST:
            raise ValueError
    return Memory(
        Resources(*map(int, size)) if size else None,
        Resources(*map(int, entry["overhead"])),
        None if enlarged_at is None else float(enlarged_at),
        int(entry["unmet"]),
    )


def default_path(server: str) -> str:
    """One file for each cluster, since groups in two clusters may share a name."""
    home = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    folder = os.environ.get("STATE_DIRECTORY", "").partition(":")[0] or os.path.join(home, "ballast")
    return os.path.join(folder, f"scale-{hashlib.sha256(server.encode()).hexdigest()[:12]}.json")


class FileStore:
    def __init__(self, path: str) -> None:
        self.path = path
        self._lock: IO[bytes] | None = None

    def claim(self) -> bool:
        if self._lock is None:
            try:
                os.makedirs(os.path.dirname(self.path) or ".", exist_ok=True)
                self._lock = open(self.path + ".lock", "ab")  # noqa: SIM115 (held until close)
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                self.close()
                if isinstance(error, BlockingIOError):
                    message, hint = "another controller is using it", "stop that one, or use --leader-elect"
                else:
                    message, hint = f"cannot keep state here: {error.strerror}", "name a file with --state"
                raise BallastError(message, hint, Place(self.path)) from None
        return True

    def load(self) -> dict[str, Memory]:
        return decode(read_text(self.path), self.path) if os.path.exists(self.path) else {}

    def save(self, memories: dict[str, Memory]) -> None:
        write_atomically(self.path, encode(memories).encode() + b"\n")

    def close(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = None
