"""The record as a part of ballastd. A reload can turn it on or off, move it, or change its limits."""

from __future__ import annotations

import asyncio
import contextlib
import os
import time
from dataclasses import dataclass
from typing import Any

from ballast.common.errors import BallastError
from ballast.common.reader import Reader
from ballast.common.settings import DATA_HOST, DATA_PORT, servers
from ballast.common.settings.audit import RECORD_AGE, RECORD_DB, RECORD_SIZE, SUFFIX, record_path
from ballast.common.settings.server import DATA_DB
from ballast.server.audit.answers import Answers
from ballast.server.audit.coverage import Coverage, Endpoint
from ballast.server.audit.limits import Limits
from ballast.server.audit.record import LEADERS, Recorder
from ballast.server.audit.schema import STARTED, Server
from ballast.server.audit.writer import Writer
from ballast.server.commands import Command
from ballast.server.log import WARNING
from ballast.server.pacing import run_steps
from ballast.server.part import Context, Part

WATCH_SECONDS = 0.5
HOSTS_A_SECOND = 2000  # that are looked over for a change of state; about 0.3% of the loop's time
PEER_SECONDS = 30.0
FAREWELL_SECONDS = 2.0


@dataclass(frozen=True)
class Options:
    path: str | None
    limits: Limits
    listener: tuple[str | None, int]
    data_hosts: list[Endpoint]
    is_beside_database: bool  # so it moves only when data_db does, at a restart


class Record(Part[Options]):
    _writer: Writer | None = None
    _recorder: Recorder | None = None
    _logged_fault: str | None = None

    @staticmethod
    def read(reader: Reader) -> Options:
        config = reader.config
        path, database = record_path(config), config.get(DATA_DB)
        if path and os.path.realpath(path) in (
            os.path.realpath(database) + end for end in ("", "-wal", "-shm")
        ):
            hint = "the record has a file of its own; remove this line to keep it beside data_db"
            raise BallastError("record_db names the file of data_db", hint, config.place(RECORD_DB))
        data_hosts = []
        with contextlib.suppress(
            BallastError
        ):  # a server does not need data_host, so it may be missing or wrong
            data_hosts = list(dict.fromkeys(servers(config))) if config.entry(DATA_HOST) else []
        limits = Limits(config.get(RECORD_AGE), config.get(RECORD_SIZE))
        return Options(path, limits, config.get(DATA_PORT), data_hosts, path == database + SUFFIX)

    async def start(self, context: Context) -> None:
        self._context = context
        self._coverage = Coverage(context, self.options.listener, self.options.data_hosts)
        self._answers = Answers(context, lambda: self._writer, self._coverage)
        self._begin()
        context.tasks.start("record", self._watch)

    def commands(self) -> dict[str, Command]:
        return self._answers.commands()

    def apply(self, options: Options) -> None:
        stays = options.path == self.options.path or (
            options.is_beside_database and self.options.is_beside_database
        )
        self.options = options
        self._coverage.configure(options.data_hosts)
        if not stays:
            self._end("by a reload")
            self._begin("by a reload")
        elif self._writer and self._recorder:
            self._writer.limits = options.limits
            self._recorder.event(None, "reloaded")

    def status(self) -> dict[str, Any]:
        if (writer := self._writer) is None:
            return {}
        return {
            "path": writer.path,
            "bytes": writer.size,
            "waiting": len(writer.waiting),
            "lost": writer.lost,
            "fault": writer.fault and f"cannot write {writer.path}: {writer.fault}",
            "fix": writer.fault and "mend the disk, or change record_db; picks go on meanwhile",
        }

    async def stop(self) -> None:
        if closed := self._end():
            await asyncio.wait([closed], timeout=FAREWELL_SECONDS)

    def _begin(self, detail: str = "") -> None:
        if self.options.path is None:
            return
        balancer = self._context.balancer
        self._writer = Writer(self.options.path, self.options.limits)
        self._writer.start()
        self._recorder = Recorder(balancer, self._writer)
        self._recorder.event(None, STARTED, detail)
        balancer.observers.append(self._recorder)
        balancer.leader_count = LEADERS

    def _end(self, detail: str = "") -> asyncio.Future[None] | None:
        writer, recorder, self._writer, self._recorder = self._writer, self._recorder, None, None
        if writer is None or recorder is None:
            return None
        self._context.balancer.observers.remove(recorder)
        self._context.balancer.leader_count = 0
        recorder.event(None, "stopped", detail)
        return asyncio.wrap_future(writer.stop())

    async def _watch(self) -> None:
        hosts_due, peers_noted = 0.0, dict[str, float]()
        while True:
            if self._recorder and time.monotonic() >= hosts_due:
                await run_steps(self._recorder.look_over_hosts())
                hosts_due = time.monotonic() + len(self._context.balancer.hosts.by_name) / HOSTS_A_SECOND
            if writer := self._writer:
                self._log_trouble(writer)
                for peer in await self._coverage.peers():
                    if time.monotonic() > peers_noted.get(peer, 0):
                        peers_noted[peer] = time.monotonic() + PEER_SECONDS
                        writer.add(Server, time.time(), peer)
            await asyncio.sleep(WATCH_SECONDS)

    def _log_trouble(self, writer: Writer) -> None:
        while writer.notices:
            self._context.log.write(WARNING, writer.notices.popleft())
        if (fault := writer.fault) and fault != self._logged_fault:
            self._context.log.fault(
                "the record", f"cannot write the record {writer.path}: {fault}; picks go on"
            )
        self._logged_fault = fault
