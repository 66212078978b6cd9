"""Joins the HTTP listener to the server."""

from __future__ import annotations

import asyncio
import json
import socket
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from ballast.common.settings.web import HTTP_NAMES, HTTP_TOKEN_FILE
from ballast.common.web import Guard, HttpListener, Refusal, add_static, is_loopback, make_app
from ballast.common.web.app import error_response
from ballast.common.web.serving import url_of
from ballast.server.log import NOTICE, WARNING
from ballast.server.net import bind
from ballast.server.net.peers import peer_address
from ballast.server.part import Context, Part
from ballast.server.web.api import Api
from ballast.server.web.counts import Counts
from ballast.server.web.dashboard import Dashboard
from ballast.server.web.metrics import Metrics
from ballast.server.web.options import IN_CLEAR, Options, read_options
from ballast.server.web.record_api import RecordApi
from ballast.server.web.sharing import SharedAnswers

MAX_BODY = 256 << 10  # the longest policy, with room for JSON's escapes


class WebPart(Part[Options]):
    read = staticmethod(read_options)
    _context: Context
    _listener: HttpListener

    def __init__(self, options: Options, activated: list[socket.socket]) -> None:
        self.options, self._sockets = options, bind.tcp_sockets(activated, *options.endpoint, options.place)
        self._endpoints = [each.getsockname()[:2] for each in self._sockets]
        loopback = all(is_loopback(peer_address(address)) for address, _ in self._endpoints)
        self._guard = Guard(
            loopback=loopback, token_option=HTTP_TOKEN_FILE.name, names_option=HTTP_NAMES.name
        )
        self._counts = Counts()
        self._shared = SharedAnswers(lambda: len(self._context.balancer.hosts.by_name))
        # Read now: once it has given up root, the server may not be able to reach its own files.
        self._app = make_app(self._guard, max_body=MAX_BODY, on_fault=_report_fault)
        add_static(self._app, Path(__file__).with_name("static"))

    async def start(self, context: Context) -> None:
        self._context, app, counts, shared = context, self._app, self._counts, self._shared
        for host in context.balancer.hosts.by_name.values():
            counts.note_load(host)
        context.balancer.observers += [counts, shared]
        context.tasks.start("counting picks", lambda: counts.keep_time(context.balancer))

        app.middlewares[:0] = [self._account, self._filter_peers]
        app.add_routes(Api(context, self._guard, counts, shared).routes())
        app.add_routes(RecordApi(context).routes())
        app.add_routes(Dashboard(context, self._guard, counts, shared).routes())
        app.add_routes(Metrics(context, counts, shared).routes())
        self._listener = HttpListener(app)
        self.apply(self.options)
        await self._listener.start(self._sockets)
        context.tasks.start("http", self._listener.run)
        context.log.write(NOTICE, f"the dashboard is at {self.status()['summary']}")

    def apply(self, options: Options) -> None:
        self.options, listener, loopback = options, self._listener, self._guard.loopback
        self._guard.configure(options.token, options.names + ([] if loopback else options.server_names))
        listener.tls = options.tls
        listener.max_connections, listener.idle_timeout = options.max_connections, options.idle_timeout
        self._shared.discard()
        if options.token and not (loopback or options.tls) and is_loopback(options.endpoint[0]):
            # The socket is systemd's, so the reader could not know.
            self._context.log.write(WARNING, IN_CLEAR)

    def status(self) -> dict[str, Any]:
        urls = [url_of(address, port, self.options.tls is not None) for address, port in self._endpoints]
        return {"summary": ", ".join(urls), "fault": None, "urls": urls}

    async def stop(self) -> None:
        await self._context.tasks.stop("http")
        await self._listener.stop()

    @web.middleware
    async def _filter_peers(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        admits, peer = self._context.settings.access.admits, peer_address(request.remote or "")
        if admits is not None and not admits(peer):
            return error_response(
                Refusal(403, f"tcp_allow or tcp_deny refuses {peer}", "change them, and reload")
            )
        return await handler(request)

    @web.middleware
    async def _account(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        response = await handler(request)
        self._counts.responses[response.status] += 1
        # Prometheus and load balancers show only the status, so the cause has to be somewhere.
        if response.status in (401, 403) and isinstance(response, web.Response):
            cause = json.loads(response.text or "")["error"]["message"]
            line = f"refused {request.method} {request.path:.100} from {request.remote}: {cause}"
            self._context.log.fault("refused HTTP requests", line)
        return response


def _report_fault(error: Exception) -> None:
    asyncio.get_running_loop().call_exception_handler({"message": "an HTTP request", "exception": error})
