"""What the dashboard's page asks for. These paths change with the page, and are no part of the API."""

from __future__ import annotations

import asyncio
import json
import math
import random
import socket
import time
from collections.abc import Iterator
from itertools import compress

from aiohttp import web

from ballast.balancer.model import Host, Request
from ballast.balancer.status import Json, json_number
from ballast.common.names import MAX_HOST
from ballast.common.web import Guard, private, public, read_json
from ballast.policy import compile_policy, failure_cause
from ballast.policy.catalogue import TERMS
from ballast.policy.tree import MAX_LENGTH
from ballast.server.pacing import encode_json
from ballast.server.service import Service
from ballast.server.web.api import JSON, QUERY_FIELDS, alias_view, read_query, unknown_alias
from ballast.server.web.fields import Fields
from ballast.server.web.pacing import SharedAnswers, batches, join_slowly
from ballast.server.web.preview import by_offset, preview
from ballast.server.web.records import AliasPicks, Records

COLUMNS = ("host", "state", "reason", "value", "load", "cpus", "sessions", "pending", "picks", "age", "left")
MAX_HISTORIES = 100

_encode = json.JSONEncoder(separators=(",", ":"), allow_nan=False).encode


class Dashboard:
    def __init__(self, service: Service, guard: Guard, records: Records, pacer: SharedAnswers) -> None:
        self._service, self._balancer = service, service.balancer
        self._guard, self._records, self._pacer = guard, records, pacer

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
        terms = ([term.name, term.unit, term.meaning] for term in TERMS.values())
        return web.Response(body=await encode_json({"terms": terms}), content_type=JSON)

    @public
    async def history(self, request: web.Request) -> web.Response:
        """A POST only because a page of names can be too long for a URL."""
        names = Fields(await read_json(request), ("hosts",)).texts(
            "hosts", MAX_HISTORIES, MAX_HISTORIES * MAX_HOST
        )
        now = time.monotonic()
        loads = (self._records.load_history(name, now) for name in names)
        return web.Response(body=await encode_json({"loads": loads}), content_type=JSON)

    @private
    async def preview(self, request: web.Request) -> web.Response:
        fields = Fields(await read_json(request), (*QUERY_FIELDS, "policy"))
        query, text = read_query(fields, request), fields.text("policy", MAX_LENGTH)
        async with self._pacer.turn:
            # Parsing cannot pause, and the longest policies take a large part of a second.
            policy = await asyncio.to_thread(compile_policy, text, locate=by_offset)
            if query.alias not in self._balancer.choosers:
                raise unknown_alias(self._balancer, query.alias)
            return web.json_response(await preview(self._balancer, query, policy, time.monotonic()))

    async def snapshot(self, request: web.Request) -> web.Response:
        asked = request.query.get("alias", "")
        key = f"snapshot {self._shown_alias(asked)}"
        return await self._pacer.respond(request, key, lambda: join_slowly(self._snapshot(asked)), JSON)

    def _shown_alias(self, asked: str) -> str:
        aliases = self._balancer.rules.aliases
        return asked if asked in aliases else next(iter(aliases), "")

    def _snapshot(self, asked: str) -> Iterator[str]:
        """One JSON object, in pieces. Rows are lists, which halves their size and the time to write them."""
        now = time.monotonic()
        yield f'{{"server":{_encode(self._server())},"columns":{_encode(COLUMNS)},"aliases":['
        for index, (name, members) in enumerate(list(self._balancer.hosts.members.items())):
            up = sum(map(now.__le__, compress(self._balancer.table.until, members)))
            yield "," * bool(index) + _encode({"name": name, "hosts": members.count(1), "up": up})
        if alias := self._shown_alias(asked):
            yield from self._pool(alias, now)
        else:
            yield '],"alias":null,"rows":[]}'

    def _server(self) -> Json:
        health, hosts = self._service.health(), self._balancer.hosts
        faults = {name: part.get("fault") for name, part in health["parts"].items()}
        faults |= {"store": health["store"]["fault"], "reload": health["reload_fault"]}
        in_some_alias = 0
        for members in hosts.members.values():
            in_some_alias |= int.from_bytes(members, "little")
        return {
            "name": socket.gethostname(),
            "version": health["version"],
            "host_timeout": self._balancer.rules.host_timeout,
            "faults": [name for name, fault in faults.items() if fault],  # their text names files and servers
            "refused_reports": health["refused_reports"],
            "without_alias": len(hosts.by_name) - in_some_alias.bit_count(),
        }

    def _pool(self, alias: str, now: float) -> Iterator[str]:
        chooser, picks = self._balancer.choosers[alias], self._records.picks[alias]
        answer = chooser.decide(Request(alias, client_ip="127.0.0.1"), None, now, random.getrandbits(64))
        values, members = chooser.program.values(), bytes(chooser.members)
        hosts = list(self._balancer.hosts.by_name.values())
        about = alias_view(self._balancer, alias) | {
            "name": alias,
            "terms": sorted(chooser.rule.policy.terms),
            "next": answer.host,
            "notice": answer.notice,
            "minutes": [*picks.earlier_minutes, picks.this_minute],
            "unanswered": picks.by_host[None].last_hour(),
        }
        yield f'],"alias":{_encode(about)},"rows":['
        separator = ""
        for batch in batches(hosts):
            rows = [self._row(host, values[host.row], picks, now) for host in batch if members[host.row]]
            yield separator + _encode(rows)[1:-1] if rows else ""
            separator = "," if rows else separator
        yield "]}"

    def _row(self, host: Host, value: float, picks: AliasPicks, now: float) -> tuple[object, ...]:
        state, reason = self._balancer.hosts.state(host, now)
        left = None
        if state == "drained" and (until := self._balancer.hosts.drains[host.name].until) is not None:
            left = math.ceil(until - now)
        elif state == "up" and not value >= 0:
            state, reason = ("excluded", "") if value < 0 else ("failing", failure_cause(value))
        figure, counts = host.numbers.get, picks.by_host.get(host.name)
        return (
            host.name,
            state,
            reason,
            value if math.isfinite(value) else json_number(value),
            figure("load_1"),
            figure("cpus"),
            figure("sessions"),
            figure("pending"),
            counts.last_hour() if counts else 0,
            int(now - host.arrived),
            left,
        )
