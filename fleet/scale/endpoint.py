"""Serves the controller's metrics, and two routes for probes."""

from __future__ import annotations

import contextlib
import socket
import socketserver
import threading
import time
from collections.abc import Callable

from prometheus_client import CollectorRegistry, MetricsHandler

from ballast.common.errors import BallastError

PATIENCE = 600  # seconds that a scan may take, beyond the timeouts that the site has set


class Health:
    """`allowance` is the longest pause between two scans' ends that the settings explain."""

    def __init__(self, allowance: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.limit = allowance + PATIENCE
        self._clock = clock
        self._ended_at = clock()
        self._fault = "no scan has ended yet"

    def record(self, failed: bool) -> None:
        # No detail, since anyone who can reach the port may ask.
        self._ended_at, self._fault = self._clock(), "the last scan failed; see the log" if failed else ""

    def stuck(self) -> str:
        silence = self._clock() - self._ended_at
        return f"no scan has ended for {silence:.0f} s" if silence > self.limit else ""

    def fault(self) -> str:
        return self.stuck() or self._fault


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = daemon_threads = True

    def __init__(self, address: str, port: int, handler: type[MetricsHandler]) -> None:
        if ":" in address or (not address and socket.has_dualstack_ipv6()):
            self.address_family = socket.AF_INET6
        super().__init__((address, port), handler)

    def server_bind(self) -> None:
        if self.address_family == socket.AF_INET6:
            self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        super().server_bind()


def serve(address: str, port: int, registry: CollectorRegistry, health: Health) -> None:
    """An empty `address` is every one. Any path but the two probes gives the metrics."""
    probes = {"/healthz": health.fault, "/livez": health.stuck}

    class Handler(MetricsHandler):
        timeout = 30  # seconds, so that a silent client does not keep its thread

        def handle(self) -> None:
            with contextlib.suppress(OSError):  # the client has gone
                super().handle()

        def do_GET(self) -> None:
            if (probe := probes.get(self.path.partition("?")[0])) is None:
                return super().do_GET()
            fault = probe()
            self.send_response(503 if fault else 200)
            self.send_header("Content-Type", "text/plain")
            self.end_headers()
            self.wfile.write(f"{fault or 'ok'}\n".encode())

    Handler.registry = registry
    try:
        server = _Server(address, port, Handler)
    except OSError as error:
        message = f"cannot serve metrics on {address or 'every address'} port {port}: {error.strerror}"
        raise BallastError(message, "choose another --address") from None
    threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
