"""Version 1 of the JSON API, and the probes. docs/reference/http.md is its contract."""

from __future__ import annotations

import time
from collections.abc import Iterator
from itertools import compress
from typing import Any

from aiohttp import web

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import MAX_REASON, NOBODY, Answer, Request
from ballast.balancer.rules import split_last
from ballast.balancer.status import Json, alias_view, host_view, hosts_in_order, json_number
from ballast.common.errors import BallastError, did_you_mean
from ballast.common.names import MAX_HOST, is_alias
from ballast.common.web import Guard, Refusal, private, read_json
from ballast.common.web.guard import Level
from ballast.policy.tree import MAX_LENGTH
from ballast.server.net.peers import peer_address
from ballast.server.pacing import encode_json
from ballast.server.part import Context
from ballast.server.query.line import MAX_FAILED
from ballast.server.web.counts import Counts
from ballast.server.web.fields import Fields
from ballast.server.web.sharing import SharedAnswers

JSON = "application/json"
MAX_ALIAS = 128  # as on the query port, with room for the suffix that asks for the last host
MAX_ARGS = 1000
DETAIL, MAX_DETAIL = 10, 100  # hosts whose terms explain lists
QUERY_FIELDS = ("alias", "user", "uid", "gid", "args", "client_ip")


def read_query(fields: Fields, request: web.Request) -> Request:
    alias = fields.text("alias", MAX_ALIAS)
    if not alias or not all(map(is_alias, alias)):
        raise BallastError('"alias" must be made of letters, digits, _ and -')
    client_ip = fields.address("client_ip", peer_address(request.remote or ""))
    query = Request(alias, NOBODY, fields.identifier("gid"), fields.texts("args", MAX_ARGS), client_ip)
    if isinstance(uid := fields.name_or_identifier("uid"), str):
        query.name = uid
    else:
        query.uid = uid
    if isinstance(user := fields.user("user"), str):
        query.name = user
    elif user is not None:
        query.uid, query.name = user, ""
    return query


async def identify(context: Context, query: Request) -> None:
    """A name wins over the uid and gid beside it. A bare uid is looked up too, for policies that read groups."""
    if query.name or query.uid != NOBODY:
        chooser = context.balancer.choosers.get(query.alias)
        if query.name or chooser is None or chooser.reads_account:
            await context.directory.account(query.name or query.uid)
        context.directory.identify(query)


def _no_host(query: Request, answer: Answer) -> web.Response:
    """Both outcomes have the same status. "cannot_answer" invites the caller to look elsewhere."""
    if answer.outcome == "cannot_answer":
        message = f"cannot answer for {query.alias}: {answer.notice}"
        hint = 'ask another server, or try the hosts yourself, except those in "avoid"'
    else:
        message, hint = f"no host for {query.alias}: {answer.notice}", "/api/v1/explain shows each host"
    error = BallastError(message, hint).diagnostic.as_json()
    return web.json_response(
        {"error": error, "outcome": answer.outcome, "avoid": list(answer.avoid)}, status=503
    )


def unknown_alias(balancer: Balancer, alias: str) -> Refusal:
    hint = did_you_mean(alias[:MAX_ALIAS], balancer.rules.aliases, "GET /api/v1/aliases lists them")
    return Refusal(404, f'the alias "{alias[:MAX_ALIAS]}" has no policy', hint)


class Api:
    def __init__(self, context: Context, guard: Guard, counts: Counts, shared: SharedAnswers) -> None:
        self._context, self._balancer = context, context.balancer
        self._guard, self._counts, self._shared = guard, counts, shared

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/healthz", self.health),
            web.get("/readyz", self.readiness),
            web.get("/api/v1/status", self.status),
            web.get("/api/v1/aliases", self.aliases),
            web.get("/api/v1/hosts", self.hosts),
            web.get("/api/v1/hosts/{host}", self.host),
            web.post("/api/v1/pick", self.pick),
            web.post("/api/v1/explain", self.explain),
            web.post("/api/v1/drain", self.drain),
            web.post("/api/v1/undrain", self.undrain),
        ]

    async def health(self, request: web.Request) -> web.Response:
        return web.json_response({"alive": True})

    async def readiness(self, request: web.Request) -> web.Response:
        members, now = self._balancer.hosts.members, time.monotonic()
        alias = request.query.get("alias")
        if alias is not None and alias not in members:
            raise unknown_alias(self._balancer, alias)
        pools = members.values() if alias is None else [members[alias]]
        if any(any(map(now.__le__, compress(self._balancer.table.until, pool))) for pool in pools):
            return web.json_response({"ready": True, "reason": ""})
        reason = f"no host of {alias} is up" if alias else "no alias has a host that is up"
        return web.json_response({"ready": False, "reason": reason}, status=503)

    @private
    async def status(self, request: web.Request) -> web.Response:
        return web.json_response(self._context.health())

    async def aliases(self, request: web.Request) -> web.Response:
        aliases = {alias: alias_view(self._balancer, alias) for alias in self._balancer.rules.aliases}
        return web.json_response({"aliases": aliases})

    async def hosts(self, request: web.Request) -> web.Response:
        alias = request.query.get("alias")
        if alias is not None and alias not in self._balancer.rules.aliases:
            raise unknown_alias(self._balancer, alias)

        async def make() -> bytes:
            return await encode_json({"hosts": self._host_views(alias)})

        return await self._shared.respond(request, f"hosts {alias or ''}", make, JSON)

    def _host_views(self, alias: str | None) -> Iterator[Json]:
        hosts, now = self._balancer.hosts, time.monotonic()
        for host in hosts_in_order(self._balancer):
            # The alias may be removed between two slices.
            if alias is None or (alias in hosts.members and hosts.members[alias][host.row]):
                yield host_view(self._balancer, host, now)

    async def host(self, request: web.Request) -> web.Response:
        """Takes only the exact name: anyone may ask, and guessing among thousands would hold up picks."""
        name, now = request.match_info["host"][:MAX_HOST], time.monotonic()
        host = self._balancer.hosts.by_name.get(name)
        if host is None:
            raise Refusal(404, f'no host "{name}" has reported', "use its name as /api/v1/hosts gives it")
        terms = None
        # Hooks may report anything, and pending_cpu can be one user's history.
        if self._guard.allows(Level.PRIVATE, request.headers):
            terms = {**{term: json_number(value) for term, value in host.numbers.items()}, **host.texts}
        extra = {"load_history": self._counts.load_history(name, now), "terms": terms}
        return web.json_response(host_view(self._balancer, host, now) | extra)

    @private
    async def pick(self, request: web.Request) -> web.Response:
        """On loopback this can do what the query port lets anyone do. Naming another's address goes further."""
        fields = Fields(await read_json(request), (*QUERY_FIELDS, "last", "failed", "login"))
        if "client_ip" in fields:
            self._guard.require(Level.CHANGE, request.headers)
        query = read_query(fields, request)
        self._split_last(query)
        query.last |= fields.flag("last")
        query.failed = fields.texts("failed", MAX_FAILED)
        query.expects_login = fields.flag("login")
        await identify(self._context, query)
        answer = self._context.pick(query)
        if answer.outcome == "no_policy":
            raise unknown_alias(self._balancer, query.alias)
        if answer.host is None:
            return _no_host(query, answer)
        return web.json_response(
            {"alias": query.alias, "host": answer.host, "outcome": answer.outcome, "notice": answer.notice}
        )

    @private
    async def explain(self, request: web.Request) -> web.Response:
        fields = Fields(await read_json(request), (*QUERY_FIELDS, "policy", "detail"))
        query = read_query(fields, request)
        arguments = {name: getattr(query, name) for name in ("alias", "uid", "args", "client_ip")}
        arguments |= {"user": query.name or None, "gid": query.gid if "gid" in fields else None}
        arguments["detail"] = fields.whole("detail", 0, MAX_DETAIL, DETAIL)
        self._split_last(query)
        if "policy" in fields:
            arguments["policy"] = fields.text("policy", MAX_LENGTH)
        elif query.alias not in self._balancer.choosers:
            raise unknown_alias(self._balancer, query.alias)
        async with self._shared.turn:
            body = await encode_json(await self._context.command("explain", **arguments))
        return web.Response(body=body, content_type=JSON)

    async def drain(self, request: web.Request) -> web.Response:
        fields = Fields(await read_json(request), ("host", "reason", "seconds"))
        reason, seconds = fields.text("reason", MAX_REASON, ""), fields.seconds("seconds")
        return await self._change("drain", fields, reason=reason, seconds=seconds)

    async def undrain(self, request: web.Request) -> web.Response:
        return await self._change("undrain", Fields(await read_json(request), ("host",)))

    async def _change(self, command: str, fields: Fields, **arguments: Any) -> web.Response:
        self._balancer.end_drains(time.monotonic())
        name = fields.text("host", MAX_HOST)
        try:
            host = self._balancer.hosts.resolve(name)
        except BallastError as error:
            raise Refusal(404, error.message, error.hint) from None
        try:
            return web.json_response(await self._context.command(command, host=host, **arguments))
        except BallastError as error:  # the request is sound by now, so it is the store that failed
            raise Refusal(503, error.message, error.hint) from None

    def _split_last(self, query: Request) -> None:
        if query.alias not in self._balancer.choosers:
            query.alias, query.last = split_last(query.alias, self._balancer.rules.last_suffix)
