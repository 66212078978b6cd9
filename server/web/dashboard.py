"""What the dashboard's page asks for. These paths change with the page, and are no part of the API."""

from __future__ import annotations

import json
import math
import random
import socket
import time
from array import array
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, compress

from aiohttp import web

from ballast.balancer.model import Host, Request
from ballast.balancer.status import Json, alias_view, json_number
from ballast.balancer.trial import Steps, ready_chooser, survey
from ballast.common.names import MAX_HOST
from ballast.common.web import Guard, private, public, read_json
from ballast.policy import compile_policy, failure_cause
from ballast.policy.catalogue import TERMS
from ballast.policy.tree import MAX_LENGTH
from ballast.server.pacing import encode_json, in_thread, join_slowly, run_steps
from ballast.server.part import Context
from ballast.server.web.api import JSON, QUERY_FIELDS, identify, read_query, unknown_alias
from ballast.server.web.breakdown import parts_of
from ballast.server.web.counts import AliasPicks, Counts
from ballast.server.web.fields import Fields
from ballast.server.web.preview import by_offset, preview
from ballast.server.web.sharing import SharedAnswers, batches

COLUMNS = (
    *("host", "state", "reason", "value", "parts"),
    *("load", "cpus", "memory", "size", "sessions", "pending", "picks", "age", "left"),
)
MAX_WARNINGS = 3
AT_ONCE = 1000  # hosts whose values are quicker to work out in one step than to copy
MAX_HISTORIES = 100

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


@dataclass(frozen=True)
class _Pool:
    """An alias's hosts, and their values at one moment."""

    about: Json
    hosts: list[Host]
    values: array[float]  # by row, as is each part
    parts: list[array[float]]


class Dashboard:
    def __init__(self, context: Context, guard: Guard, counts: Counts, shared: SharedAnswers) -> None:
        self._context, self._balancer = context, context.balancer
        self._guard, self._counts, self._shared = guard, counts, shared

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/ui/access", self.access),
            web.get("/ui/snapshot", self.snapshot),
            web.get("/ui/terms", self.terms),
            web.post("/ui/history", self.history),
            web.post("/ui/preview", self.preview),
        ]

    async def access(self, request: web.Request) -> web.Response:
        guard, headers = self._guard, request.headers
        return web.json_response({"has_token": guard.has_token, "unlocked": guard.has_valid_token(headers)})

    async def terms(self, request: web.Request) -> web.Response:
        named = self._balancer.rules.named.sources
        terms = chain(
            ([term.name, term.unit, term.meaning] for term in TERMS.values()),
            ([name, "", " ".join(source.text.split())] for name, source in named.items()),
        )
        return web.Response(body=await encode_json({"terms": terms}), content_type=JSON)

    @public
    async def history(self, request: web.Request) -> web.Response:
        """A POST only because a page of names can be too long for a URL."""
        names = Fields(await read_json(request), ("hosts",)).texts(
            "hosts", MAX_HISTORIES, MAX_HISTORIES * MAX_HOST
        )
        now = time.monotonic()
        loads = (self._counts.load_history(name, now) for name in names)
        return web.Response(body=await encode_json({"loads": loads}), content_type=JSON)

    @private
    async def preview(self, request: web.Request) -> web.Response:
        fields = Fields(await read_json(request), (*QUERY_FIELDS, "policy"))
        query, text = read_query(fields, request), fields.text("policy", MAX_LENGTH)
        await identify(self._context, query)
        async with self._shared.turn:
            # Parsing cannot pause, and the longest policies take a large part of a second.
            named = self._balancer.rules.named
            policy = await in_thread(partial(compile_policy, text, locate=by_offset, named=named))
            if query.alias not in self._balancer.choosers:
                raise unknown_alias(self._balancer, query.alias)
            return web.json_response(
                await run_steps(preview(self._balancer, query, policy, time.monotonic()))
            )

    async def snapshot(self, request: web.Request) -> web.Response:
        asked = request.query.get("alias", "")

        async def make() -> bytes:
            alias = self._shown_alias(asked)
            pool = await run_steps(self._evaluate(alias)) if alias else None
            return await join_slowly(self._snapshot(pool))

        return await self._shared.respond(request, f"snapshot {self._shown_alias(asked)}", make, JSON)

    def _shown_alias(self, asked: str) -> str:
        aliases = self._balancer.rules.aliases
        return asked if asked in aliases else next(iter(aliases), "")

    def _evaluate(self, alias: str) -> Steps[_Pool]:
        """For a request with no user. A large pool is copied, so that picks can go on between the steps."""
        balancer, rule = self._balancer, self._balancer.rules.aliases[alias]
        parts, about = parts_of(rule.policy), alias_view(balancer, alias)
        with balancer.table.holding(rule.policy.terms):
            chooser = yield from ready_chooser(balancer, alias, rule)
            request, now = Request(alias, client_ip="127.0.0.1"), time.monotonic()
            answer = balancer.decide(chooser, request, None, now, random.getrandbits(64))
            if balancer.table.rows <= AT_ONCE:
                program, values = chooser.program, chooser.program.values()
                hosts = [host for host in balancer.hosts.by_name.values() if chooser.members[host.row]]
            else:
                found = yield from survey(balancer, chooser, now)
                program, values, hosts = found.program, found.values, found.hosts
        columns = []
        for part in parts:
            columns.append(program.values_of(part.node))
            if program is not chooser.program:
                yield
        about |= {
            "name": alias,
            "parts": [part.as_json() for part in parts],
            "terms": sorted(rule.policy.terms),
            "next": answer.host,
            "notice": answer.notice,
        }
        return _Pool(about, hosts, values, columns)

    def _snapshot(self, pool: _Pool | None) -> Iterator[str]:
        """One JSON object, in pieces. Rows are lists, which halves their size and the time to write them."""
        now = time.monotonic()
        yield f'{{"server":{_encode(self._server())},"columns":{_encode(COLUMNS)},"aliases":['
        for index, (name, chooser) in enumerate(list(self._balancer.choosers.items())):
            up = sum(map(now.__le__, compress(self._balancer.table.until, chooser.well_members())))
            yield "," * bool(index) + _encode({"name": name, "hosts": chooser.members.count(1), "up": up})
        if pool is None:
            yield '],"alias":null,"rows":[]}'
            return
        picks = self._counts.picks[pool.about["name"]]
        minutes, unanswered = [*picks.earlier_minutes, picks.this_minute], picks.by_host[None].last_hour()
        yield f'],"alias":{_encode(pool.about | {"minutes": minutes, "unanswered": unanswered})},"rows":['
        for index, batch in enumerate(batches(pool.hosts)):
            yield "," * bool(index) + _encode([self._row(host, pool, picks, now) for host in batch])[1:-1]
        yield "]}"

    def _server(self) -> Json:
        health, hosts = self._context.health(), self._balancer.hosts
        faults = {name: part.get("fault") for name, part in health["parts"].items()}
        faults |= {"store": health["store"]["fault"], "reload": health["reload_fault"]}
        faults["directory"] = health["directory_fault"]
        faults["tasks"] = any(task["fault"] for task in health["tasks"].values())
        in_some_alias = 0
        for members in hosts.members.values():
            in_some_alias |= int.from_bytes(members, "little")
        return {
            "name": socket.gethostname(),
            "version": health["version"],
            "host_timeout": self._balancer.rules.host_timeout,
            "faults": [name for name, fault in faults.items() if fault],  # their text names files and servers
            "warnings": self._balancer.warnings(time.monotonic())[:MAX_WARNINGS],
            "refused_reports": health["refused_reports"],
            "without_alias": len(hosts.by_name) - in_some_alias.bit_count(),
        }

    def _row(self, host: Host, pool: _Pool, picks: AliasPicks, now: float) -> tuple[object, ...]:
        value, parts = pool.values[host.row], [column[host.row] for column in pool.parts]
        state, reason = self._balancer.hosts.state(host, now)
        left = None
        if state == "drained" and (drain := self._balancer.hosts.drain_of(host.name)):
            left = None if drain.until is None else math.ceil(drain.until - now)
        elif state in ("up", "degraded") and value < 0:
            state = "excluded"
        elif state == "up" and math.isnan(value):
            state, reason = "failing", failure_cause(value)
        figure, picked = host.numbers.get, picks.by_host.get(host.name)
        return (
            host.name,
            state,
            reason,
            value if math.isfinite(value) else json_number(value),
            [float(f"{part:.5g}") if abs(part) < 1e300 else None for part in parts],
            figure("load_1"),
            figure("cpus"),
            figure("mem"),
            figure("ram_total", 0) * 1024 or None,
            figure("sessions"),
            figure("pending"),
            picked.last_hour() if picked else 0,
            int(now - host.arrived),
            left,
        )
