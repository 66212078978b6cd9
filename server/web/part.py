"""Joins the HTTP listener to the server."""

from __future__ import annotations

import asyncio
import json
import socket
from pathlib import Path
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler

from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.settings.web import HTTP_NAMES, HTTP_PORT, HTTP_TOKEN_FILE
from ballast.common.web import Guard, HttpListener, Refusal, add_static, is_loopback, make_app
from ballast.common.web.app import error_response
from ballast.common.web.serving import url_of
from ballast.server.access import peer_address
from ballast.server.log import NOTICE, WARNING
from ballast.server.net import bind
from ballast.server.part import Part
from ballast.server.service import Service
from ballast.server.web.api import Api
from ballast.server.web.dashboard import Dashboard
from ballast.server.web.metrics import Metrics
from ballast.server.web.options import read_options
from ballast.server.web.pacing import SharedAnswers
from ballast.server.web.records import Records

MAX_BODY = 256 << 10  # the longest policy, with room for JSON's escapes


def _endpoint(config: Config) -> tuple[str, int]:
    address, port = config.get(HTTP_PORT)
    return address or "127.0.0.1", port


def check(config: Config) -> list[Diagnostic]:
    return read_options(config, is_loopback(_endpoint(config)[0])).warnings


def prepare(config: Config, activated: list[socket.socket]) -> Part:
    for each in activated:
        is_internet = each.family in (socket.AF_INET, socket.AF_INET6)
        if not (is_internet and each.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)):
            raise BallastError('the socket "http" from systemd is no TCP listener', "use ListenStream=PORT")
    return WebPart(config, activated or bind.bind(*_endpoint(config), config.place(HTTP_PORT)))


class WebPart(Part):
    _service: Service
    _listener: HttpListener
    _clock: asyncio.Task[None]

    def __init__(self, config: Config, listening: list[socket.socket]) -> None:
        self._sockets = listening
        self._endpoints = [each.getsockname()[:2] for each in listening]
        loopback = all(is_loopback(peer_address(address)) for address, _ in self._endpoints)
        self._options = read_options(config, loopback)
        self._guard = Guard(
            loopback=loopback, token_option=HTTP_TOKEN_FILE.name, names_option=HTTP_NAMES.name
        )
        self._records = Records()
        self._pacer = SharedAnswers(lambda: len(self._service.balancer.hosts.by_name))
        # Read now: once it has given up root, the server may not be able to reach its own files.
        self._app = make_app(self._guard, max_body=MAX_BODY, on_fault=_report_fault)
        add_static(self._app, Path(__file__).with_name("static"))

    async def start(self, service: Service) -> None:
        self._service, app, records, pacer = service, self._app, self._records, self._pacer
        for host in service.balancer.hosts.by_name.values():
            records.note_load(host)
        service.balancer.observers += [records, pacer]
        service.on_pick = records.count_pick
        self._clock = asyncio.create_task(records.keep_time(service.balancer))

        app.middlewares[:0] = [self._account, self._filter_peers]
        app.add_routes(Api(service, self._guard, records, pacer).routes())
        app.add_routes(Dashboard(service, self._guard, records, pacer).routes())
        app.add_routes(Metrics(service, records, pacer).routes())
        self._listener = HttpListener(app)
        self._apply_options()
        await self._listener.start(self._sockets)
        service.log.write(NOTICE, f"the dashboard is at {self.status()['summary']}")

    def reload(self, config: Config) -> None:
        self._options = read_options(config, self._guard.loopback, self._options)
        self._apply_options()
        self._pacer.discard()

    def _apply_options(self) -> None:
        options, listener = self._options, self._listener
        self._guard.configure(options.token, options.names)
        listener.tls = options.tls
        listener.max_connections, listener.idle_timeout = options.max_connections, options.idle_timeout
        for warning in options.warnings:
            self._service.log.write(WARNING, str(warning))

    def status(self) -> dict[str, Any]:
        urls = [url_of(address, port, self._options.tls is not None) for address, port in self._endpoints]
        return {"summary": ", ".join(urls), "fault": None, "urls": urls}

    async def stop(self) -> None:
        self._clock.cancel()
        await self._listener.stop()

    @web.middleware
    async def _filter_peers(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        admits, peer = self._service.access.admits, peer_address(request.remote or "")
        if admits is not None and not admits(peer):
            return error_response(
                Refusal(403, f"tcp_allow or tcp_deny refuses {peer}", "change them, and reload")
            )
        return await handler(request)

    @web.middleware
    async def _account(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        response = await handler(request)
        self._records.responses[response.status] += 1
        # Prometheus and load balancers show only the status, so the cause has to be somewhere.
        if response.status in (401, 403) and isinstance(response, web.Response):
            cause = json.loads(response.text or "")["error"]["message"]
            line = f"refused {request.method} {request.path:.100} from {request.remote}: {cause}"
            self._service.log.fault("refused HTTP requests", line)
        return response


def _report_fault(error: Exception) -> None:
    asyncio.get_running_loop().call_exception_handler({"message": "an HTTP request", "exception": error})
