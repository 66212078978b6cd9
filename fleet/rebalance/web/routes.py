"""The page's three calls. They are the page's own, and no promise to other programs."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from aiohttp import web

from ballast.common.errors import BallastError
from ballast.common.web import Guard, Refusal, add_static, change, make_app, private, read_json
from ballast.fleet.rebalance.web.desk import Desk

MAX_BODY = 256 << 10
MAX_WAITING = 16


def make_page(desk: Desk, guard: Guard) -> web.Application:
    app = make_app(guard, max_body=MAX_BODY)
    add_static(app, Path(__file__).with_name("static"))
    # Reading a cluster takes seconds. One thread keeps that off the loop, and puts saves in order.
    worker = ThreadPoolExecutor(1)
    waiting = asyncio.Semaphore(MAX_WAITING)

    async def answer(work: Callable[[], dict[str, Any]]) -> web.Response:
        if waiting.locked():
            raise Refusal(503, "the server is busy", "try again in a moment")
        async with waiting:
            try:
                return web.json_response(await asyncio.get_running_loop().run_in_executor(worker, work))
            except Refusal:
                raise
            except BallastError as error:  # the label tells the form which field is at fault
                fault = {**error.diagnostic.as_json(), "label": error.place.label}
                return web.json_response({"error": fault}, status=400)

    @private
    async def settings(_: web.Request) -> web.Response:
        return await answer(desk.settings)

    @private
    async def preview(request: web.Request) -> web.Response:
        body = await _read_form(request)
        return await answer(
            lambda: desk.preview(body["weights"], str(body.get("guest")), bool(body.get("refresh")))
        )

    @change
    async def save(request: web.Request) -> web.Response:
        body = await _read_form(request)
        return await answer(lambda: desk.save(body["weights"], body.get("revision")))

    async def stop(_: web.Application) -> None:
        worker.shutdown(wait=False, cancel_futures=True)

    app.router.add_get("/api/settings", settings)
    app.router.add_post("/api/settings", save)
    app.router.add_post("/api/preview", preview)
    app.on_cleanup.append(stop)
    return app


async def _read_form(request: web.Request) -> dict[str, Any]:
    body: dict[str, Any] = await read_json(request)
    if not isinstance(body.get("weights"), dict):
        raise BallastError('"weights" must be an object, shaped as the weights file is')
    return body
