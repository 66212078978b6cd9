"""The listener's settings, checked, with its secrets read."""

from __future__ import annotations

import contextlib
import ssl
from dataclasses import dataclass, field

from ballast.common.config import Config
from ballast.common.errors import BallastError, Place
from ballast.common.keys import exposure_warnings
from ballast.common.reader import Reader
from ballast.common.settings import DATA_HOST
from ballast.common.settings import web as keys
from ballast.common.web import is_loopback, load_tls, read_token

IN_CLEAR = "the HTTP token will cross the network in clear"


@dataclass(frozen=True)
class Options:
    endpoint: tuple[str, int]
    place: Place
    names: list[str]
    server_names: list[str]  # also accepted, unless the port is on loopback
    max_connections: int
    idle_timeout: float
    token: str | None = field(repr=False)
    tls: ssl.SSLContext | None


def read_options(reader: Reader) -> Options:
    config, token, tls = reader.config, None, None
    (address, port), place = config.get(keys.HTTP_PORT), config.place(keys.HTTP_PORT)
    certificate, key = config.find(keys.HTTP_TLS_CERT), config.find(keys.HTTP_TLS_KEY)
    if key and not certificate:
        hint = "name the certificate with http_tls_cert, or remove http_tls_key"
        raise BallastError("http_tls_key is set without a certificate", hint, config.place(keys.HTTP_TLS_KEY))
    if path := config.find(keys.HTTP_TOKEN_FILE):
        token = reader.secret("token", path, lambda: read_token(path))
        reader.found += exposure_warnings(path, "token file")
    if certificate:
        tls = reader.secret("certificate", (certificate, key), lambda: load_tls(certificate, key))
        reader.found += exposure_warnings(key or certificate, "TLS key")
    if token and address and not (is_loopback(address) or tls):
        reader.warn(IN_CLEAR, "set http_tls_cert and http_tls_key", place)
    return Options(
        (address or "127.0.0.1", port),
        place,
        config.find(keys.HTTP_NAMES) or [],
        _server_names(config),
        config.get(keys.HTTP_MAX_CONNECTIONS),
        config.get(keys.HTTP_IDLE_TIMEOUT),
        token,
        tls,
    )


def _server_names(config: Config) -> list[str]:
    with contextlib.suppress(BallastError):  # the setting is the clients', and must not stop the server
        return [host for host, _ in config.find(DATA_HOST) or []]
    return []
