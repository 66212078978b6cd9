"""The settings of ballastd's HTTP listener: the API, the metrics and the dashboard."""

from __future__ import annotations

from ballast.common import values
from ballast.common.config import Setting

HTTP_PORT = Setting(
    "http_port",
    values.listener,
    None,
    "Serves the API, metrics and the dashboard. A bare port binds 127.0.0.1; or write ADDRESS:PORT.",
    "4480",
    needs_restart=True,
)
HTTP_TOKEN_FILE = Setting(
    "http_token_file",
    str,
    None,
    "The file whose first line is the HTTP token. Unset, requests that need one are refused.",
    "/etc/ballast.token",
)
HTTP_NAMES = Setting(
    "http_names",
    values.hosts,
    None,
    "Further names by which browsers and Prometheus reach the HTTP port. Unknown names are refused.",
    "ballast.example.org",
)
HTTP_TLS_CERT = Setting(
    "http_tls_cert",
    str,
    None,
    "A PEM certificate chain. With it, the HTTP port speaks only TLS.",
    "/etc/ballast/server.crt",
)
HTTP_TLS_KEY = Setting(
    "http_tls_key",
    str,
    None,
    "The certificate's PEM key. Unset, it is read from http_tls_cert.",
    "/etc/ballast/server.key",
)
HTTP_MAX_CONNECTIONS = Setting(
    "http_max_connections",
    values.whole(1, 10_000),
    "256",
    "Open HTTP connections. Past it, the idlest is closed.",
)
HTTP_IDLE_TIMEOUT = Setting(
    "http_idle_timeout",
    values.positive_seconds,
    "75",
    "Seconds that an HTTP connection has to take an answer and send its next request.",
)
