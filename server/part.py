"""What a part of the server is, and what it may use. `registry` lists the parts."""

from __future__ import annotations

import socket
from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeVar

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Answer, Request
from ballast.common.reader import Reader
from ballast.server.commands import Command
from ballast.server.directory import Directory
from ballast.server.intake import ReportIntake
from ballast.server.log import Log
from ballast.server.settings import Settings
from ballast.server.store.changes import UnsavedChanges
from ballast.server.tasks import Supervisor

Options = TypeVar("Options")


class Context(Protocol):
    balancer: Balancer
    settings: Settings  # those in force; a reload replaces them
    directory: Directory
    log: Log
    tasks: Supervisor
    intake: ReportIntake
    unsaved: UnsavedChanges

    def pick(self, request: Request, deliver: Callable[[Answer], None] | None = None) -> Answer: ...

    async def command(self, name: str, /, **arguments: Any) -> Any: ...

    def health(self) -> dict[str, Any]: ...


class Part(Generic[Options]):
    """The methods are in the order in which they are first called."""

    @staticmethod
    def read(reader: Reader) -> Options:
        """Checks the part's settings and reads its secrets, or raises BallastError.

        It changes nothing, and may run on any thread, or in `ballastctl check`.
        """
        raise NotImplementedError

    def __init__(self, options: Options, activated: list[socket.socket]) -> None:
        """Binds ports, while the server may still be root. systemd passed `activated` under the part's name."""
        self.options = options

    async def start(self, context: Context) -> None:
        """Called once the balancer is restored, before any query is served. It must not wait for a network."""

    def commands(self) -> dict[str, Command]:
        """What the part adds to the administration socket."""
        return {}

    def apply(self, options: Options) -> None:
        """Takes the options of a reload, after the balancer has taken its rules. It must not fail."""
        self.options = options

    def status(self) -> dict[str, Any]:
        """For `ballastctl status`, which prints a "summary" and, unless it is None, a "fault"."""
        return {}

    async def stop(self) -> None:
        """The part's tasks are still running. Those that it does not stop here are cancelled afterwards."""
