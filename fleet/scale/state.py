"""Keeps each group's memory, such as the node size and the cool-down, across restarts."""

from __future__ import annotations

import hashlib
import json
import os
from typing import IO, Any, Protocol

from ballast.common.errors import BallastError, Place
from ballast.common.files import take_lock, write_atomically
from ballast.common.text import read_text
from ballast.fleet.scale.memory import Batch, Memory, Order, Template
from ballast.fleet.scale.needs import Taint, text
from ballast.fleet.scale.quantity import LARGEST, Resources

FORMAT = 1  # a later release may add keys without raising this, if an earlier one can do without them


class Store(Protocol):
    def claim(self) -> bool:
        """Takes or keeps the right to change the cluster. False while another controller has it."""

    def holds(self) -> bool:
        """Whether that right has been ours without a break since `load`."""

    def is_newly_ours(self) -> bool:
        """Whether the right has come to us since `load`, so that a scan is due."""

    def load(self) -> dict[str, Memory]: ...

    def save(self, memories: dict[str, Memory]) -> None: ...

    def close(self) -> None: ...


def encode(memories: dict[str, Memory]) -> str:
    return json.dumps({"format": FORMAT, "groups": {name: vars(entry) for name, entry in memories.items()}})


def decode(encoded: str, source: str) -> dict[str, Memory]:
    try:
        stored = json.loads(encoded)
        if stored["format"] > FORMAT:
            message = f"a later release wrote this state (format {stored['format']}; this one reads {FORMAT})"
            raise BallastError(message, "upgrade Ballast, or keep the state elsewhere", Place(source))
        return {name: _memory(entry) for name, entry in stored["groups"].items()}
    except (AttributeError, KeyError, TypeError, ValueError, RecursionError):
        hint = "remove it to start afresh, which forgets only node sizes and cool-downs"
        raise BallastError("this is not the state of ballastctl scale run", hint, Place(source)) from None


def _memory(entry: dict[str, Any]) -> Memory:
    """The first four keys are in every release's state."""
    size, order, template = entry["node_size"], entry.get("order"), entry.get("template")
    return Memory(
        node_size=Resources(*map(_whole, size)) if size else None,
        overhead=Resources(*map(_whole, entry["overhead"])),
        enlarged_at=_time(entry["enlarged_at"]),
        unmet=_whole(entry["unmet"]),
        template=_template(*template) if template else None,
        emptied_at=_time(entry.get("emptied_at")),
        order=_order(*order) if order else None,
        awaited=tuple(Batch(_number(since), _whole(count)) for since, count in entry.get("awaited", ())),
        first_enlarged_at=_time(entry.get("first_enlarged_at")),
    )


def _template(labels: Any, taints: Any, extras: Any, slots: Any) -> Template:
    return Template(
        tuple((text(key), text(value)) for key, value in labels),
        tuple(Taint(*map(text, taint)) for taint in taints),
        tuple((text(name), _whole(amount)) for name, amount in extras),
        _whole(slots),
    )


def _order(at: Any, newest: Any, working: Any) -> Order:
    return Order(_number(at), _number(newest), _whole(working))


def _number(value: Any) -> Any:
    if not 0 <= value <= LARGEST:
        raise ValueError
    return value


def _whole(value: Any) -> int:
    return int(_number(value))


def _time(value: Any) -> float | None:
    return None if value is None else float(_number(value))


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
                self._lock = take_lock(self.path + ".lock", 0o644)
            except OSError as error:
                if isinstance(error, BlockingIOError):
                    message, hint = "another controller is using it", "stop that one, or use --leader-elect"
                else:
                    message, hint = f"cannot keep state here: {error.strerror}", "name a file with --state"
                raise BallastError(message, hint, Place(self.path)) from None
        return True

    def holds(self) -> bool:
        return self._lock is not None

    def is_newly_ours(self) -> bool:
        return False

    def load(self) -> dict[str, Memory]:
        return decode(read_text(self.path), self.path) if os.path.exists(self.path) else {}

    def save(self, memories: dict[str, Memory]) -> None:
        write_atomically(self.path, encode(memories).encode() + b"\n")

    def close(self) -> None:
        if self._lock:
            self._lock.close()
        self._lock = None
