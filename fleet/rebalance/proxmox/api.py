"""Calls to the Proxmox VE API, and its ways of failing."""

from __future__ import annotations

import contextlib
import json
import math
import ssl
import time
from collections.abc import Mapping, Sequence
from email.utils import parsedate_to_datetime
from typing import IO, Any, cast
from urllib.parse import quote, urlencode

import urllib3
from urllib3 import exceptions

from ballast.common import VERSION
from ballast.common.errors import BallastError
from ballast.common.text import MIB, read_at_most
from ballast.fleet.rebalance.proxmox.access import Token

Row = Mapping[str, Any]

CONNECTIONS = 4  # a node's API has three workers, which its web interface needs too
CONNECT_SECONDS = 5
ANSWER_SECONDS = 40  # a node gives up on a call that it forwarded after 30
MAX_ANSWER = 64 * MIB  # 20,000 guests take about 10 MiB
NOT_IMPLEMENTED = 501
_UNREACHABLE = (502, 503, 504, 595, 596, 599)
_HINTS = {
    401: "check the token's name and secret, and that it has not expired",
    403: "grant that right to the token and to its user; docs/planners/rebalance-proxmox.md lists the rights",
    NOT_IMPLEMENTED: "Ballast needs Proxmox VE 8 or 9",
}


class ApiError(BallastError):
    """`status` is 0 where no answer came. With `maybe_done`, the request may have taken effect all the same."""

    def __init__(
        self, call: str, cause: str, hint: str = "", status: int = 0, maybe_done: bool = False
    ) -> None:
        super().__init__(f"{call}: {cause}", hint)
        self.cause = cause
        self.status = status
        self.maybe_done = maybe_done

    @property
    def node_unreachable(self) -> bool:
        return self.status in _UNREACHABLE


def node_path(node: str, *parts: object) -> str:
    return "/nodes/" + "/".join(quote(str(part), safe="") for part in (node, *parts))


def number(row: Row, key: str, default: float = 0) -> float:
    """Perl writes a number as a string now and then, and leaves out what is false or unknown."""
    try:
        value = float(row[key])
    except (KeyError, TypeError, ValueError, OverflowError):
        return default
    return value if math.isfinite(value) else default


class Api:
    """Any of `urls` will do. The one that answered last is tried first."""

    def __init__(
        self, urls: Sequence[str], token: Token, tls: ssl.SSLContext, timeout: float = ANSWER_SECONDS
    ) -> None:
        self.urls = list(urls)
        self.token = token
        self.server_time = time.time()  # at the last answer; tasks are stamped by that clock, not ours
        self._answered = time.monotonic()
        self._pool = urllib3.PoolManager(
            maxsize=CONNECTIONS,
            ssl_context=tls,
            retries=False,
            timeout=urllib3.Timeout(connect=min(timeout, CONNECT_SECONDS), read=timeout),
        )

    def now(self) -> float:
        """By the cluster's clock, even while it does not answer."""
        return self.server_time + time.monotonic() - self._answered

    def close(self) -> None:
        self._pool.clear()

    def rows(self, path: str, /, **query: object) -> list[Row]:
        data = self._call("GET", path, query)
        if not isinstance(data, list) or not all(isinstance(row, dict) for row in data):
            raise _not_proxmox(f"GET {path}", 200)
        return data

    def record(self, path: str, /, **query: object) -> Row:
        if not isinstance(data := self._call("GET", path, query), dict):
            raise _not_proxmox(f"GET {path}", 200)
        return data

    def post(self, path: str, form: Mapping[str, object]) -> str:
        """Returns the task's id. It is never sent twice."""
        self.close()  # on a connection that went stale while idle, we could not tell whether it was heard
        return str(self._call("POST", path, form))

    def _call(self, method: str, path: str, fields: Mapping[str, object]) -> Any:
        urls = self.urls
        # A read gets one more try, because the server closes idle connections.
        attempts = [*urls, urls[0]] if method == "GET" else urls
        failures = []
        for url in attempts:
            try:
                data = self._exchange(method, url, path, urlencode(fields))
            except ApiError as error:
                if error.status or (error.maybe_done and method != "GET"):
                    raise
                failures.append(error)
            else:
                self.urls = [url, *(other for other in urls if other != url)]
                return data
        raise failures[0]

    def _exchange(self, method: str, url: str, path: str, fields: str) -> Any:
        headers = {"Authorization": self.token.header, "User-Agent": f"ballast/{VERSION}"}
        target, body = f"{url}/api2/json{path}", None
        if method == "POST":
            headers["Content-Type"], body = "application/x-www-form-urlencoded", fields
        elif fields:
            target += f"?{fields}"
        try:
            answer = self._pool.urlopen(
                method, target, body=body, headers=headers, redirect=False, preload_content=False
            )
            content = read_at_most(cast("IO[bytes]", answer), MAX_ANSWER + 1)
        except exceptions.HTTPError as error:
            raise _no_answer(url, error) from None
        if len(content) > MAX_ANSWER:
            answer.close()
            raise ApiError(
                f"{method} {path}", f"the answer is over {MAX_ANSWER // MIB} MiB", status=answer.status
            )
        answer.release_conn()
        with contextlib.suppress(ValueError, OverflowError):
            self.server_time = parsedate_to_datetime(answer.headers.get("Date", "")).timestamp()
            self._answered = time.monotonic()
        return self._unwrap(f"{method} {path}", answer.status, answer.reason or "", content)

    def _unwrap(self, call: str, status: int, reason: str, content: bytes) -> Any:
        try:
            body = json.loads(content.decode(errors="replace"))
        except (ValueError, RecursionError):
            body = None
        body = body if isinstance(body, dict) else {}
        if status == 200 and "data" in body:
            return body["data"]
        if status < 400 or status == 404:
            raise _not_proxmox(call, status)
        # Older releases give the cause only as the reason phrase.
        cause = f"{status} {str(body.get('message') or reason).strip()}"
        if isinstance(errors := body.get("errors"), dict):
            cause += " (" + "; ".join(f"{key}: {str(why).strip()}" for key, why in errors.items()) + ")"
        cause = cause.replace(self.token.secret, "[secret]")[:500]
        raise ApiError(call, cause, _HINTS.get(status, ""), status, maybe_done=status in _UNREACHABLE)


def _not_proxmox(call: str, status: int) -> ApiError:
    cause = f"the answer (status {status}) is not one that Proxmox VE gives"
    return ApiError(call, cause, "check the address and its port", status, maybe_done=status == 200)


def _no_answer(url: str, error: exceptions.HTTPError) -> ApiError:
    inner = error.args[0] if error.args else None
    if isinstance(inner, ssl.SSLCertVerificationError):
        hint = "give --ca-file a copy of /etc/pve/pve-root-ca.pem, and use a name that is in the certificate"
        return ApiError(url, f"its certificate is not trusted: {inner.verify_message}", hint)
    if isinstance(
        error, exceptions.ConnectTimeoutError
    ):  # a refusal and an unknown name are of this class too
        cause = getattr(error.__cause__, "strerror", None) or "timed out"
        return ApiError(url, f"cannot connect: {cause}", "check the address, and that pveproxy is running")
    if isinstance(inner, ssl.SSLError):
        cause = f"TLS failed: {inner.reason}"
    else:
        cause = "no answer in time" if isinstance(error, exceptions.TimeoutError) else "the connection broke"
    return ApiError(url, cause, "check the address and its port", maybe_done=True)
