"""The core with a clock, a log and a store: what every listener calls, so that all pick and log alike."""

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
from ballast.balancer.rules import Rules, read_rules
from ballast.common import VERSION, wire
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.report import Report, ReportError, decode_report
from ballast.common.settings.catalogue import key_faults
from ballast.common.settings.server import DATA_DB
from ballast.policy import failure_cause, perl
from ballast.server.access import Access, is_loopback, read_access
from ballast.server.commands import find_command
from ballast.server.legacy.backlog import Backlog
from ballast.server.legacy.intake import Intake
from ballast.server.log import DEBUG, ERROR, INFO, NOTICE, WARNING, Log
from ballast.server.part import PARTS, Part, configured_parts
from ballast.server.store.changes import UnsavedChanges
from ballast.server.store.flush import Saver

MAX_LOGGED_VALUES = 1000
MAX_LOGGED_KEYS = 50
_NEED_A_RESTART = (
    "data_port",
    "data_db",
    "pid_file",
    "run_user",
    "run_group",
    *(key for key, *_ in PARTS.values() if key.endswith("_port")),
)


class Service:
    def __init__(
        self, config: Config, rules: Rules, access: Access, log: Log, parts: dict[str, Part]
    ) -> None:
        self.config, self._first_config = config, config
        self.access = access
        self.log = log
        self.parts = parts
        self.started = time.monotonic()
        self.balancer = Balancer(rules, random.Random())
        self.journal = UnsavedChanges(self.balancer)
        self.saver = Saver(config.get(DATA_DB), self.journal, log)
        self.reload_fault: str | None = None
        self.refused_reports: Counter[str] = Counter()  # by ReportError.cause
        self.policy_errors: Counter[str] = Counter()  # picks at which some value failed, by alias
        self.on_pick: Callable[[Request, Answer, float], None] | None = None  # also gets the seconds it took
        self._legacy: Backlog | None = None

    def open(self) -> None:
        """Loads the database, which the caller has locked."""
        self.journal.restore(self.saver.path, time.monotonic())
        self.saver.open()
        self._log_warnings()

    def pick(self, request: Request, deliver: Callable[[Answer], None] | None = None) -> Answer:
        now = time.monotonic()
        if self.log.level >= DEBUG:
            self._log_values(request, now)
        answer = self.balancer.pick(request, now, deliver)
        if answer.outcome == "no_policy":
            self.log.fault(
                "no policy",
                f"{request.client_ip} asked for {request.alias}, but policy_{request.alias} is not set",
            )
        elif self.log.level >= NOTICE:
            name = request.alias + "-last" if request.last else request.alias
            line = f'{name}/{request.uid}:{request.gid} returns "{answer.host or ""}" to {request.client_ip}'
            self.log.routine(NOTICE, line, now)
        if answer.failed_row >= 0:
            self._note_failure(request.alias, answer.failed_row)
        if self.on_pick is not None:
            self.on_pick(request, answer, time.monotonic() - now)
        return answer

    def doubt(self, alias: str) -> str | None:
        """Why a client that gets no host should ask another server. Drains and policies stay final."""
        doubt = next(filter(None, (part.doubt() for part in self.parts.values())), None)
        if doubt is None:
            return None
        hosts, cutoff = self.balancer.hosts, time.monotonic() - self.balancer.rules.host_timeout
        rows = compress(range(self.balancer.table.rows), hosts.members[alias])
        if any(hosts.by_row[row].arrived >= cutoff for row in rows):
            return None
        return f"no host has reported to this server, and {doubt}"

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

    def take_frame(self, body: bytes, challenge: bytes, peer: str) -> bytes:
        """Takes a report from the wire, and returns the line to answer with."""
        try:
            payload = wire.unseal(body, list(self.access.keys.values()), challenge)
            if not (self.access.keys or self.access.allow_unsealed or is_loopback(peer)):
                hint = "run `ballastctl keygen` and give the key to the server and its agents, or set allow_unsealed 1"
                raise ReportError("unsealed", "with no key file, only loopback may report", hint)
            self._take(decode_report(payload), peer)
        except ReportError as error:
            return wire.refusal_line(self.refuse(error, peer))
        return wire.ACCEPTED

    def take_legacy_line(self, line: bytes, peer: str) -> None:
        if not self.access.legacy_agents:
            hint = "set legacy_agents 1 to accept these, or upgrade the agent"
            message = "it is from a Ballast 2.5 agent, which cannot be authenticated"
            self.refuse(ReportError("legacy", message, hint), peer)
            return
        if self._legacy is None:
            self._legacy = Backlog(Intake(self.balancer, self.journal), self._take, self.refuse)
        self._legacy.offer(line, list(self.access.keys.values()), peer)

    def _take(self, report: Report, peer: str) -> None:
        now = time.monotonic()
        host = self.balancer.take_report(report, now)
        if self.log.level >= INFO:
            self.log.routine(INFO, f"report of {host.name} from {peer}", now)
        if self.balancer.history.is_full():
            self.log.fault(
                "max_users", "max_users is reached, so further users get no history (hint: raise it)"
            )

    def refuse(self, error: ReportError, peer: str) -> str:
        self.refused_reports[error.cause] += 1
        self.log.fault(f"refused reports: {error.cause}", f"refused a report from {peer}: {error}")
        return str(error)

    async def command(self, name: str, /, **arguments: Any) -> Any:
        """Runs one of `commands.COMMANDS`. A change is on disk when this returns."""
        command = find_command(name)
        try:
            inspect.signature(command.run).bind(self.balancer, 0.0, **arguments)
        except TypeError as error:
            raise BallastError(
                f"the server cannot run {name}: {error}", "restart it after an upgrade"
            ) from None
        answer = command.run(self.balancer, time.monotonic(), **arguments)
        if name in ("drain", "undrain"):
            reason = answer.get("reason")
            self.log.write(NOTICE, f"{answer['host']} {name}ed" + (f" ({reason})" if reason else ""))
        if command.changes:
            await self.saver.confirm()
        return {"server": self.health(), **answer} if name == "status" else answer

    def health(self) -> dict[str, Any]:
        return {
            "version": VERSION,
            "uptime": round(time.monotonic() - self.started, 1),
            "store": {"path": self.saver.path, "fault": self.saver.fault},
            "reload_fault": self.reload_fault,
            "refused_reports": dict(self.refused_reports),
            "policy_errors": dict(self.policy_errors),
            "parts": {name: part.status() for name, part in self.parts.items()},
        }

    def reload(self) -> None:
        """Reads the settings again. If any is wrong, all stay as they were."""
        try:
            config = Config.load(self.config.path)
            config.get(DATA_DB)  # a file caught empty while it is being written must not wipe the policies
            rules, access = read_rules(config), read_access(config, self.access)
            for part in self.parts.values():
                part.reload(config)
        except BallastError as error:
            self.reload_fault = str(error)
            self.log.write(ERROR, f"reload failed, so the old settings stay in force: {error}")
            config = self.config
        else:
            self.config, self.access, self.reload_fault = config, access, None
            self.balancer.configure(rules)
        try:
            self.log.configure(config)  # even after a failure, since the log may have been rotated
        except BallastError as error:
            self.log.write(ERROR, f"the log stays as it was: {error}")
        if self.reload_fault is None:
            self.log.write(NOTICE, f"reloaded {config.path}")
            self._log_warnings()

    def _log_warnings(self) -> None:
        rules = self.balancer.rules.aliases.values()
        for fault in key_faults(self.config)[:MAX_LOGGED_KEYS]:
            if fault.severity != "note":
                self.log.write(WARNING, str(fault))
        for warning in [
            *self.access.warnings,
            *(warning for rule in rules for warning in rule.policy.warnings),
        ]:
            self.log.write(WARNING, str(warning))
        if ("cluster" in configured_parts(self.config)) != ("cluster" in self.parts):
            self.log.write(WARNING, "turning the cluster on or off takes effect only after a restart")
        for key in _NEED_A_RESTART:
            now, first = (
                getattr(each.entries.get(key), "value", "") for each in (self.config, self._first_config)
            )
            if now != first:
                self.log.write(WARNING, f"{key} has changed, which takes effect only after a restart")
