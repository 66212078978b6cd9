"""The API's questions about users and about the past. docs/reference/http.md is its contract."""

from __future__ import annotations

import time
from collections.abc import Callable, Collection
from math import ceil
from typing import Any, TypeVar

from aiohttp import web

from ballast.common import times, values
from ballast.common.errors import BallastError
from ballast.common.names import MAX_HOST
from ballast.common.web import Refusal, change, private
from ballast.server.pacing import encode_json
from ballast.server.part import Context
from ballast.server.web.api import JSON, unknown_alias
from ballast.server.web.fields import Fields

T = TypeVar("T")

LIMIT, MAX_LIMIT = 20, 200
MAX_STEPS = 2000
# The token is needed even on loopback, since other users of the server's machine are not administrators.
personal = change


class Query:
    """Checks the fields after the ? of an address. One that is absent or empty is None."""

    def __init__(self, request: web.Request, known: Collection[str]) -> None:
        self._fields = Fields(dict(request.query), known)

    def text(self, name: str) -> str | None:
        return self._fields.text(name, MAX_HOST, "") or None

    def read(self, name: str, parse: Callable[[str], T]) -> T | None:
        try:
            return None if (text := self.text(name)) is None else parse(text)
        except ValueError as error:
            raise BallastError(f'"{name}": {error}') from None

    def limit(self) -> int:
        return self.read("limit", values.whole(1, MAX_LIMIT)) or LIMIT


class RecordApi:
    def __init__(self, context: Context) -> None:
        self._context, self._balancer = context, context.balancer

    def routes(self) -> list[web.RouteDef]:
        return [
            web.get("/api/v1/who", self.who),
            web.get("/api/v1/why", self.why),
            web.get("/api/v1/events", self.events),
            web.get("/api/v1/history", self.history),
        ]

    @personal
    async def who(self, request: web.Request) -> web.Response:
        query = Query(request, ("user", "host", "limit"))
        return await self._answer(
            "who", user=query.text("user"), host=query.text("host"), limit=query.limit()
        )

    @personal
    async def why(self, request: web.Request) -> web.Response:
        query = Query(request, ("user", "host", "alias", "at", "limit"))
        texts = {name: query.text(name) for name in ("user", "host", "alias")}
        return await self._answer("why", **texts, at=query.read("at", times.end_of), limit=query.limit())

    @personal
    async def events(self, request: web.Request) -> web.Response:
        query = Query(request, ("host", "since", "limit"))
        since = query.read("since", times.moment)
        return await self._answer("events", host=query.text("host"), since=since, limit=query.limit())

    @private
    async def history(self, request: web.Request) -> web.Response:
        """It names no user, but it reads the disk."""
        query = Query(request, ("host", "alias", "since", "step"))
        since = query.read("since", times.moment) or time.time() - 3600
        step = query.read("step", values.positive_seconds) or 60.0
        if not 0 < (steps := (time.time() - since) / step) <= MAX_STEPS:
            raise BallastError(f"a history has from 1 to {MAX_STEPS} steps", 'change "since" or "step"')
        host, alias = query.text("host"), query.text("alias")
        if alias is not None and alias not in self._balancer.rules.aliases:
            raise unknown_alias(self._balancer, alias)
        return await self._answer(
            "history", host=host, alias=alias, since=since, step=step, steps=ceil(steps)
        )

    async def _answer(self, command: str, **arguments: Any) -> web.Response:
        try:
            answer = await self._context.command(command, **arguments)
        except BallastError as error:
            # The request is sound by now. So either the record is off or failing, or it names nobody known.
            is_off = command != "who" and "record" not in self._context.health()["parts"]
            raise Refusal(503 if is_off or error.place.file else 404, error.message, error.hint) from None
        return web.Response(body=await encode_json(answer), content_type=JSON)
