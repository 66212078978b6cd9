"""The routes of the INDIGO Cloud Provider Ranker, 0.6 and 0.7."""

from __future__ import annotations

import asyncio
import logging
from collections import OrderedDict

from aiohttp import web

from ballast.common import VERSION
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.names import printable
from ballast.common.text import decode_text
from ballast.common.web import Guard, Refusal, change, make_app, private, public
from ballast.fleet.rank import factors
from ballast.fleet.rank.document import parse_object
from ballast.fleet.rank.ranking import rank
from ballast.fleet.rank.request import MAX_BYTES, parse_request
from ballast.fleet.rank.rules import Rules
from ballast.fleet.rank.shape import AUTO
from ballast.fleet.rank.store import FactorStore

MAX_HELD = 8 * MAX_BYTES  # in all unfinished bodies together, since anyone may post to /rank
LINES_PER_HOUR = 200  # of warnings and refusals, which any client can cause

log = logging.getLogger(__name__)


class _QuietLog:
    """Logs each thing at most once an hour, since the Orchestrator repeats much the same request."""

    def __init__(self) -> None:
        self._said: OrderedDict[str, float] = OrderedDict()
        self._next_apology = 0.0

    def say(self, diagnostic: Diagnostic) -> None:
        now, text = asyncio.get_running_loop().time(), str(diagnostic)
        while self._said and now - next(iter(self._said.values())) > 3600:
            self._said.popitem(last=False)
        if text not in self._said and len(self._said) < LINES_PER_HOUR:
            self._said[text] = now
            log.log(logging.INFO if diagnostic.severity == "note" else logging.WARNING, "%s", text)
        elif text not in self._said and now >= self._next_apology:
            self._next_apology = now + 3600
            log.warning(
                "over %d warnings in an hour; rank providers shows all of a request's", LINES_PER_HOUR
            )


class _Bodies:
    """Reads bodies of any Content-Type, since the original's manual posts with `curl -d`."""

    def __init__(self) -> None:
        self._held = 0

    async def text(self, request: web.Request, limit: int) -> str:
        body = bytearray()
        try:
            async for chunk in request.content.iter_any():
                if len(body) + len(chunk) > limit:
                    raise Refusal(413, f"the body is larger than the limit of {limit:,} bytes", "send less")
                if self._held + len(chunk) > MAX_HELD:
                    raise Refusal(503, "too many large requests are arriving at once", "try again")
                body += chunk
                self._held += len(chunk)
        except web.RequestPayloadError:
            raise BallastError("the body is cut short or wrongly framed") from None
        finally:
            self._held -= len(body)
        return decode_text(bytes(body), "request")


def ranker_app(
    guard: Guard, sla: FactorStore, metric: FactorStore, rules: Rules, form: str = AUTO
) -> web.Application:
    quiet, bodies = _QuietLog(), _Bodies()

    @public
    async def rank_providers(request: web.Request) -> web.Response:
        try:
            asked = parse_request(await bodies.text(request, MAX_BYTES), "request", form)
        except BallastError as error:
            quiet.say(error.diagnostic)
            raise
        ranking = rank(asked, sla.current, metric.current, rules)
        for warning in ranking.warnings:
            quiet.say(warning)
        return web.json_response(ranking.response())

    async def info(request: web.Request) -> web.Response:
        return web.json_response({"build": {"name": "ballast", "version": VERSION}, "form": form})

    app = make_app(guard, max_body=MAX_BYTES)
    app.router.add_post("/rank", rank_providers)
    app.router.add_get("/info", info)
    _add_factor_routes(app, guard, bodies, "sla", sla)
    _add_factor_routes(app, guard, bodies, "paas", metric)
    return app


def _add_factor_routes(
    app: web.Application, guard: Guard, bodies: _Bodies, kind: str, store: FactorStore
) -> None:
    async def get(request: web.Request) -> web.Response:
        values = store.current.values
        if request.query.get("keys") != "file":
            values = {factors.original_name(name): value for name, value in values.items()}
        return web.json_response(values)

    async def post(request: web.Request) -> web.Response:
        if not store.path:
            raise Refusal(409, "there is nowhere to store factors", "start the server with --state-dir")
        changes = parse_object(await bodies.text(request, factors.MAX_BYTES), "request", factors.EXAMPLE)
        # Nothing is awaited from here on, so two posts cannot lose each other's changes.
        posted = store.with_changes(changes)
        try:
            store.save(posted)
        except BallastError as error:
            log.error("%s", error)
            raise Refusal(500, "the factors could not be stored, and are unchanged", "see the log") from None
        log.info("%s", printable(f"{request.remote} changed {kind} factors: {changes}"))
        return web.Response()

    app.router.add_get(f"/get-{kind}-parameters", get)
    app.router.add_post(f"/custom-{kind}-parameters", change(post) if guard.has_token else private(post))
