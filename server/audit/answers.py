"""Answers questions from the record: this server's file, read off the loop, and those of the other servers."""

from __future__ import annotations

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from itertools import compress
from typing import Any, TypeVar

from ballast.balancer import status
from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Host
from ballast.balancer.status import Json
from ballast.common.errors import BallastError, Place
from ballast.server import people
from ballast.server.audit import merging, queries, schema
from ballast.server.audit.coverage import Coverage
from ballast.server.audit.queries import Search
from ballast.server.audit.record import session_row
from ballast.server.audit.writer import Writer
from ballast.server.commands import Command
from ballast.server.pacing import Pacer, gather_slowly, in_thread
from ballast.server.part import Context

T = TypeVar("T")

FLUSH_SECONDS = 2.0
MAX_READERS = 4  # a stuck disk keeps each one's thread


class Answers:
    """Each command takes the balancer and the time first, as all do."""

    def __init__(self, context: Context, writer: Callable[[], Writer | None], coverage: Coverage) -> None:
        self._context, self._current_writer, self._coverage = context, writer, coverage
        self._readers = asyncio.Semaphore(MAX_READERS)

    def commands(self) -> dict[str, Command]:
        functions: dict[str, Any] = {
            "record": self.search,
            "record_page": self.own_page,
            "why": self.why,
            "events": self.events,
            "history": self.history,
            "open_sessions": self.open_sessions,
        }
        return {name: Command(run, offline=False) for name, run in functions.items()}

    async def why(
        self,
        balancer: Balancer,
        now: float,
        user: str | None = None,
        at: float | None = None,
        host: str | None = None,
        alias: str | None = None,
        limit: int = 20,
    ) -> Json:
        answer = await self.search(balancer, now, "picks", limit, user=user, until=at, host=host, alias=alias)
        return _newest("picks", answer, limit)

    async def events(
        self,
        balancer: Balancer,
        now: float,
        host: str | None = None,
        since: float | None = None,
        limit: int = 20,
    ) -> Json:
        return _newest(
            "events", await self.search(balancer, now, "events", limit, since=since, host=host), limit
        )

    async def search(
        self,
        balancer: Balancer,
        now: float,
        table: str,
        limit: int,
        since: float | None = None,
        until: float | None = None,
        user: str | None = None,
        host: str | None = None,
        alias: str | None = None,
        after: Json | None = None,
    ) -> Json:
        """One page from each server, not yet merged. To go on, pass "next" as `after`, until it is empty."""
        self._writer()
        search = Search(table, limit, since, until, host=host and _recorded_name(balancer, host), alias=alias)
        if user is not None:
            who = people.name_or_uid(user)
            account = await self._context.directory.account(who) if isinstance(who, str) else None
            search = search.of_user(user, account.uid if account and people.is_known(account) else None)
        pages, lacking = await self._coverage.gather(
            lambda position: asdict(replace(search, after=position)), after
        )
        rows = [{**row, "server": server} for server, page in pages.items() for row in page["rows"]]
        if search.user and search.uid is None and not rows and after is None:
            raise people.no_such_user(search.user)
        return {
            "rows": iter(rows),
            "next": {server: page["next"] for server, page in pages.items() if page["next"]},
            "servers": list(pages),
            "lacking": lacking,
        }

    async def own_page(self, balancer: Balancer, now: float, **fields: Any) -> Json:
        """What this server gives itself, and any other that asks."""
        writer = self._writer()
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(asyncio.wrap_future(writer.flush()), FLUSH_SECONDS)
        page = await self._read(writer, partial(queries.page, writer.path, Search(**fields)))
        if fault := writer.fault:
            page["gaps"].append(f"the latest entries are not written yet: {fault}")
        return {**page, "known_as": await self._coverage.own_entries()}

    async def history(
        self,
        balancer: Balancer,
        now: float,
        since: float,
        step: float,
        steps: int,
        host: str | None = None,
        alias: str | None = None,
    ) -> Json:
        """From this server alone, which in a cluster sees every host. Only its count of picks lacks the others'."""
        writer = self._writer()
        hosts = [balancer.hosts.resolve(host)] if host else await _hosts_of(balancer, alias)
        query = partial(queries.history, writer.path, hosts, None if host else alias, since, step, steps)
        series = await self._read(writer, query)
        others = await self._coverage.peers()
        lacking = [f"the count of picks lacks those of {', '.join(others)}"] if others else []
        return {"since": since, "step": step, **series, "lacking": lacking}

    async def open_sessions(
        self, balancer: Balancer, now: float, user: str | None = None, host: str | None = None
    ) -> Json:
        uid = None
        if user is not None:
            who = people.name_or_uid(user)
            uid = who if isinstance(who, int) else (await self._context.directory.account(who)).uid
        hosts, pacer = [], Pacer()
        with contextlib.suppress(BallastError):  # a host that has been forgotten has none
            for each in status.named_or_all(balancer, host):
                sessions = () if balancer.hosts.is_silent(each, now) else balancer.hosts.open_sessions(each)
                if any(uid in (None, session.uid) for session in sessions):
                    hosts.append(each)
                await pacer.pause()
        return {"sessions": (view for each in hosts for view in _open_on(balancer, each, uid))}

    def _writer(self) -> Writer:
        if (writer := self._current_writer()) is None:
            raise queries.record_is_off()
        return writer

    async def _read(self, writer: Writer, query: Callable[[], T]) -> T:
        try:
            async with asyncio.timeout(queries.QUERY_SECONDS + 1):
                await self._readers.acquire()
                reading = in_thread(partial(_explained, writer, query))
                reading.add_done_callback(self._reader_ended)
                return await asyncio.shield(reading)
        except TimeoutError:
            raise BallastError("the record's disk does not answer", "check it", Place(writer.path)) from None

    def _reader_ended(self, reading: asyncio.Future[Any]) -> None:
        self._readers.release()
        reading.exception()  # nobody may be waiting for it any more


async def _hosts_of(balancer: Balancer, alias: str | None) -> list[str] | None:
    """None for the whole site, whose totals the record keeps ready."""
    members = bytes(balancer.hosts.members.get(alias or "", b""))
    if alias is None or members.count(1) == len(balancer.hosts.by_name):
        return None
    rows = compress(range(len(members)), members)
    return [host.name for host in await gather_slowly(map(balancer.hosts.by_row.get, rows)) if host]


def _explained(writer: Writer, query: Callable[[], T]) -> T:
    with queries.explained(writer.path):
        try:
            return query()
        except Exception as error:
            if schema.is_damage(error):
                writer.found_damage(error)
            raise


def _recorded_name(balancer: Balancer, host: str) -> str:
    """The record also has hosts that the balancer has forgotten."""
    try:
        return balancer.hosts.resolve(host)
    except BallastError:
        if len(balancer.hosts.find(host)) > 1:
            raise
        return host.removesuffix(".")


def _newest(table: str, answer: Json, limit: int) -> Json:
    rows = merging.merged(table, answer["rows"])[:limit]
    return {table: rows, "servers": answer["servers"], "lacking": answer["lacking"]}


def _open_on(balancer: Balancer, host: Host, uid: int | None) -> Iterator[Json]:
    if balancer.hosts.by_name.get(host.name) is host:
        last_seen = time.time() - (time.monotonic() - host.arrived)
        for session in balancer.hosts.open_sessions(host):
            if uid in (None, session.uid):
                row = session_row(session, balancer.accounts.name_of(session.uid), last_seen)
                yield {**queries.session_view(row, None, is_open=True), "server": None}
