"""Reloads: a running server takes the whole of its settings file, or none of it."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from ballast.balancer.advice import advise
from ballast.balancer.balancer import Balancer
from ballast.common import systemd
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.settings.catalogue import all_settings
from ballast.server import settings as reader
from ballast.server.commands import Command
from ballast.server.log import ERROR, NOTICE, WARNING, Log, open_log_file
from ballast.server.pacing import in_thread, run_steps
from ballast.server.service import Service
from ballast.server.settings import PartReaders, Settings

READ_SECONDS = 60  # a file on a dead mount must not block every later reload
MAX_LOGGED = 50


@dataclass
class Verdict:
    settings: Settings | None = None
    diagnostics: list[Diagnostic] = field(default_factory=list)
    needs_restart: list[str] = field(default_factory=list)

    @property
    def errors(self) -> list[Diagnostic]:
        return [each for each in self.diagnostics if each.severity == "error"]

    def as_json(self) -> dict[str, Any]:
        return {
            "needs_restart": self.needs_restart,
            "diagnostics": [each.pack() for each in self.diagnostics],
        }


class Reloader:
    """Files are read on a thread, so that picks go on meanwhile. The result is applied in one step."""

    def __init__(self, service: Service, parts: PartReaders, activated: bool = False) -> None:
        """`activated` says that systemd holds ports for the server, which therefore cannot try them."""
        self._service, self._parts, self._activated = service, parts, activated
        self._first = service.settings
        self._turn = asyncio.Lock()

    def commands(self) -> dict[str, Command]:
        return {"reload": Command(self._reload_command), "check": Command(self._check_command)}

    async def _reload_command(self, balancer: Balancer, now: float, force: bool = False) -> dict[str, Any]:
        return {"path": self._first.config.path, **(await self.reload(force)).as_json()}

    async def _check_command(self, balancer: Balancer, now: float, path: str, text: str) -> dict[str, Any]:
        """What a reload of this text would say. Only the server knows what its user can read, and what it keeps."""
        async with self._judged(path, text, force=True) as verdict:
            return verdict.as_json()

    async def reload(self, force: bool) -> Verdict:
        """Without `force`, a policy that would rule out every live host is refused too."""
        service, path = self._service, self._first.config.path
        async with self._turn:
            systemd.notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            try:
                async with self._judged(path, None, force) as verdict:
                    await self._reopen_log(verdict)
                    self._conclude(verdict)
                    return verdict
            finally:
                outcome = "Reload failed; see the log" if service.reload_fault else "Reloaded"
                systemd.notify("READY=1", f"STATUS={outcome}")

    def _conclude(self, verdict: Verdict) -> None:
        service, log = self._service, self._service.log
        if verdict.settings is None or verdict.errors:
            service.reload_fault = str(verdict.errors[0])
            for error in verdict.errors[1:MAX_LOGGED]:
                log.write(ERROR, str(error))
            log.write(ERROR, f"reload failed, so the old settings stay in force: {service.reload_fault}")
        else:
            service.apply(verdict.settings)
            service.intake.forget_revoked_hosts()
            service.reload_fault, service.needs_restart = None, verdict.needs_restart
            log_warnings(log, verdict.diagnostics)
            log.write(NOTICE, f"reloaded {verdict.settings.config.path}")

    @contextlib.asynccontextmanager
    async def _judged(self, path: str, text: str | None, force: bool) -> AsyncIterator[Verdict]:
        """Meanwhile the table keeps the columns that trying the policies has filled, so applying them is quick."""
        try:
            verdict = await asyncio.wait_for(in_thread(partial(self._read, path, text)), READ_SECONDS)
        except TimeoutError:
            message = f"this file, or one that it names, could not be read within {READ_SECONDS} s"
            verdict = Verdict(None, [Diagnostic("error", message, "look for a stuck disk", Place(path))])
        except BallastError as error:
            verdict = Verdict(None, [error.diagnostic])
        if verdict.settings is None:
            yield verdict
            return
        balancer, rules = self._service.balancer, verdict.settings.rules
        with balancer.table.holding({term for rule in rules.aliases.values() for term in rule.policy.terms}):
            advice = await run_steps(advise(balancer, rules, time.monotonic()))
            severity = "warning" if force else "error"
            lockouts = [Diagnostic(severity, each.message, each.hint, each.place) for each in advice.lockouts]
            standing = [each for each in verdict.diagnostics if not advice.supersedes(each)]
            verdict.diagnostics = reader.unique([*standing, *advice.warnings, *lockouts])
            yield verdict
        balancer.drop_unused_columns()

    def _read(self, path: str, text: str | None) -> Verdict:
        config, running = Config.load(path) if text is None else Config(path, text), self._service.settings
        reading = reader.read(config, self._parts, running)
        faults = reader.start_faults(config, self._first.database)
        if reading.settings and not self._activated:
            faults += reader.port_faults(config, self._first.config)
        later = [error.diagnostic for error in faults]
        verdict = Verdict(reading.settings, reader.unique(reading.diagnostics + later))
        if reading.settings is None:
            return verdict
        log = reading.settings.log
        if log.path != running.log.path and not later and not log.may_open():
            verdict.diagnostics.append(log.fault("Permission denied").diagnostic)
        for name, place in self._restart_changes(reading.settings).items():
            message = f"{name} has changed, which takes effect only after a restart"
            verdict.diagnostics.append(Diagnostic("warning", message, "", place))
            verdict.needs_restart.append(name)
        return verdict

    def _restart_changes(self, new: Settings) -> dict[str, Place]:
        def written(config: Config, key: str) -> str:
            return config.entries[key].value if key in config.entries else ""

        changes = {
            setting.name: new.config.place(setting)
            for setting in all_settings()
            if setting.needs_restart
            and (written(new.config, setting.name) or setting.default)
            != (written(self._first.config, setting.name) or setting.default)
        }
        for part in sorted(new.parts.keys() ^ self._first.parts.keys()):
            if not any(name.startswith(part) for name in changes):
                changes[part] = Place(new.config.path)
        return changes

    async def _reopen_log(self, verdict: Verdict) -> None:
        """Even for a file that is refused, since the log may have been rotated."""
        log, old = self._service.log, self._service.settings.log
        new = verdict.settings.log if verdict.settings and not verdict.errors else old
        try:
            opening = in_thread(partial(open_log_file, new))
            descriptor = await asyncio.wait_for(opening, READ_SECONDS)
        except OSError as error:  # a timeout too
            fault = new.fault(error.strerror or "it does not respond")
            if new.path == old.path:
                log.write(ERROR, f"the log stays as it was: {fault}")
            else:
                verdict.diagnostics = reader.unique([*verdict.diagnostics, fault.diagnostic])
        else:
            log.redirect(descriptor, new)


def log_warnings(log: Log, diagnostics: list[Diagnostic]) -> None:
    """For settings that are in force. An error among them is one that start-up lets pass."""
    for each in [each for each in diagnostics if each.severity != "note"][:MAX_LOGGED]:
        log.write(
            WARNING, f"{each}; a reload would refuse this file" if each.severity == "error" else str(each)
        )
