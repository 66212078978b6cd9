"""The listener's settings, checked, with its secrets read."""

from __future__ import annotations

import contextlib
import ssl
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic
from ballast.common.keys import exposure_warnings
from ballast.common.settings import DATA_HOST
from ballast.common.settings import web as keys
from ballast.common.web import load_tls, read_token

T = TypeVar("T")


@dataclass
class Options:
    names: list[str]
    max_connections: int
    idle_timeout: float
    token_file: str | None
    tls_files: tuple[str | None, str | None]
    token: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    warnings: list[Diagnostic] = field(default_factory=list)

    def _read_or_keep(self, read: Callable[[], T], kept: T | None, what: str) -> T:
        try:
            return read()
        except BallastError as error:
            if kept is None:
                raise
            message = f"{error.message}; keeping the {what}"
            self.warnings.append(Diagnostic("warning", message, error.hint, error.place))
            return kept

    def read_secrets(self, earlier: Options | None) -> None:
        """A server that has given up root may be unable to read them again, so it keeps what it has."""
        if path := self.token_file:
            token = earlier.token if earlier and earlier.token_file == path else None
            self.token = self._read_or_keep(lambda: read_token(path), token, "token")
            self.warnings += exposure_warnings(path, "token file")
        certificate, key = self.tls_files
        if certificate:
            tls = earlier.tls if earlier and earlier.tls_files == self.tls_files else None
            self.tls = self._read_or_keep(lambda: load_tls(certificate, key), tls, "certificate")
            self.warnings += exposure_warnings(key or certificate, "TLS key")


def read_options(config: Config, loopback: bool, earlier: Options | None = None) -> Options:
    certificate, key = config.find(keys.HTTP_TLS_CERT), config.find(keys.HTTP_TLS_KEY)
    if key and not certificate:
        hint = "name the certificate with http_tls_cert, or remove http_tls_key"
        raise BallastError("http_tls_key is set without a certificate", hint, config.place(keys.HTTP_TLS_KEY))
    options = Options(
        [*(config.find(keys.HTTP_NAMES) or []), *([] if loopback else _server_names(config))],
        config.get(keys.HTTP_MAX_CONNECTIONS),
        config.get(keys.HTTP_IDLE_TIMEOUT),
        config.find(keys.HTTP_TOKEN_FILE),
        (certificate, key),
    )
    options.read_secrets(earlier)
    if options.token and not (loopback or options.tls):
        message, hint = "the HTTP token will cross the network in clear", "set http_tls_cert and http_tls_key"
        options.warnings.append(Diagnostic("warning", message, hint, config.place(keys.HTTP_PORT)))
    return options


def _server_names(config: Config) -> list[str]:
    with contextlib.suppress(BallastError):  # the setting is the clients', and must not stop the server
        return [host for host, _ in config.find(DATA_HOST) or []]
    return []
