"""The balancer with a clock, a log and a store: what every listener calls, so that all pick and log alike."""

from __future__ import annotations

import inspect
import random
import time
from collections import Counter
from collections.abc import Callable
from itertools import compress, islice
from typing import Any

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Answer, Request
from ballast.common import VERSION
from ballast.common.errors import BallastError
from ballast.policy import failure_cause, perl
from ballast.server.commands import Command
from ballast.server.directory import Directory
from ballast.server.intake import ReportIntake
from ballast.server.log import DEBUG, NOTICE, WARNING, Log
from ballast.server.part import Part
from ballast.server.settings import Settings
from ballast.server.store.changes import UnsavedChanges
from ballast.server.store.flush import Saver
from ballast.server.tasks import Supervisor

MAX_LOGGED_VALUES = 1000


def _local_time(_: float) -> tuple[int, int]:
    now = time.localtime()
    return now.tm_hour, (now.tm_wday + 1) % 7


class Service:
    def __init__(self, settings: Settings, log: Log, parts: dict[str, Part[Any]]) -> None:
        self.settings, self.access = settings, settings.access
        self.log = log
        self.parts = parts
        self._running: dict[str, Part[Any]] = {}  # HTTP may be asked for the others before they have started
        self.commands: dict[str, Command] = {}
        self.started = time.monotonic()
        self.tasks = Supervisor(log)
        self.balancer = Balancer(settings.rules, random.Random(), _local_time)
        self.directory = Directory(self.balancer.accounts)
        self.unsaved = UnsavedChanges(self.balancer)
        self.saver = Saver(settings.database, self.unsaved, log)
        self.intake = ReportIntake(self.balancer, settings.access, log)
        self.refused_reports = self.intake.refused
        self.reload_fault: str | None = None
        self.needs_restart: list[str] = []  # settings whose new values a reload could not take
        self.policy_errors: Counter[str] = Counter()  # picks at which some value failed, by alias

    def open(self) -> None:
        """Loads the database, which the caller has locked."""
        self.unsaved.restore(self.saver.path, time.monotonic())
        self.saver.open()

    def apply(self, settings: Settings) -> None:
        """Nothing here may fail or wait. A part that the new settings turn off keeps its options until a restart."""
        self.settings = settings
        self.access = self.intake.access = settings.access
        self.log.configure(settings.log)
        self.balancer.configure(settings.rules)
        for name, part in self.parts.items():
            if name in settings.parts:
                part.apply(settings.parts[name])

    def pick(self, request: Request, deliver: Callable[[Answer], None] | None = None) -> Answer:
        now = request.now = time.monotonic()

        def deliver_and_time(answer: Answer) -> None:
            if deliver is not None:
                deliver(answer)
            answer.seconds = time.monotonic() - now

        if self.log.level >= DEBUG:
            self._log_values(request, now)
        answer = self.balancer.pick(request, now, deliver_and_time)
        if answer.outcome == "no_policy":
            self.log.fault(
                "no policy",
                f"{request.client_ip} asked for {request.alias}, but policy_{request.alias} is not set",
            )
        elif self.log.level >= NOTICE:
            name = request.alias + "-last" if request.last else request.alias
            line = f'{name}/{request.uid}:{request.gid} returns "{answer.host or ""}" to {request.client_ip}'
            self.log.routine(NOTICE, line, now)
        if answer.outcome == "cannot_answer" and not request.gives_up:
            self.log.fault(
                "cannot answer", f"cannot answer for {request.alias}, so clients fall back: {answer.notice}"
            )
        if answer.failed_row >= 0:
            self._note_failure(request.alias, answer.failed_row)
        return answer

    def _note_failure(self, alias: str, row: int) -> None:
        self.policy_errors[alias] += 1
        if self.log.admits(f"policy_{alias}"):
            cause = failure_cause(self.balancer.choosers[alias].program.value(row))
            host = self.balancer.hosts.by_row[row].name
            self.log.write(WARNING, f"policy_{alias} has no value for {host}: {cause}; it is a last resort")

    def _log_values(self, request: Request, now: float) -> None:
        if (chooser := self.balancer.choosers.get(request.alias)) is None:
            return
        # Draw the seed that the pick will draw, so that `random` is logged as it is used.
        state = self.balancer.rng.getstate()
        chooser.begin(request, self.balancer.rng.getrandbits(64))
        self.balancer.rng.setstate(state)
        values = chooser.program.values()
        for row in islice(compress(range(len(values)), chooser.members), MAX_LOGGED_VALUES):
            host = self.balancer.hosts.by_row[row]
            value = perl.text(values[row]) if values[row] == values[row] else failure_cause(values[row])
            state_now = self.balancer.hosts.state(host, now)[0]
            self.log.routine(
                DEBUG, f"{request.alias}/{request.uid}:{request.gid} {host.name} = {value} ({state_now})", now
            )

    async def command(self, name: str, /, **arguments: Any) -> Any:
        """A change is on disk when this returns."""
        if (command := self.commands.get(name)) is None:
            raise BallastError(
                f'the server does not know the command "{name}"', "restart it after an upgrade"
            )
        try:
            inspect.signature(command.run).bind(self.balancer, 0.0, **arguments)
        except TypeError as error:
            raise BallastError(
                f"the server cannot run {name}: {error}", "restart it after an upgrade"
            ) from None
        answer = command.run(self.balancer, time.monotonic(), **arguments)
        if inspect.isawaitable(answer):
            answer = await answer
        for line in command.log_lines(answer):
            self.log.write(NOTICE, line)
        if command.changes:
            await self.saver.confirm()
        return {"server": self.health(), **answer} if name == "status" else answer

    async def start_parts(self) -> None:
        for name, part in self.parts.items():
            await part.start(self)
            self.commands |= part.commands()
            self._running[name] = part

    def health(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "uptime": round(time.monotonic() - self.started, 1),
            "store": {"path": self.saver.path, "fault": self.saver.fault},
            "reload_fault": self.reload_fault,
            "needs_restart": self.needs_restart,
            "directory_fault": self.directory.status(),
            "tasks": self.tasks.status(),
            "refused_reports": dict(self.intake.refused),
            "last_refusals": self.intake.last_refusals(),
            "policy_errors": dict(self.policy_errors),
            "parts": {name: status for name, part in self._running.items() if (status := part.status())},
        }
