"""An aiohttp application whose every route is guarded, and whose every error is JSON."""

from __future__ import annotations

import asyncio
import json
import sys
from collections.abc import Callable
from typing import Any, NoReturn

from aiohttp import web
from aiohttp.typedefs import Handler

from ballast.common.errors import BallastError, Place
from ballast.common.text import MIB, decode_text
from ballast.common.web.guard import Guard, Level, Refusal, level_of

BODY_SECONDS = 30
MAX_BODY = web.AppKey("max_body", int)
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
    "Server": "ballast",
}


def _print_fault(error: Exception) -> None:
    print(f"error: internal fault in a request: {error!r}", file=sys.stderr)


def make_app(
    guard: Guard, *, max_body: int = MIB, on_fault: Callable[[Exception], None] = _print_fault
) -> web.Application:
    """`on_fault` hears of exceptions that are our own mistake. The caller is told only that there was one."""

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            _admit(guard, request, max_body)
            return await handler(request)
        except BallastError as error:
            return error_response(error)
        except web.HTTPError as error:
            return error_response(Refusal(error.status, error.reason.lower()), error.headers.get("Allow"))
        except (web.HTTPException, ConnectionError):
            raise
        except Exception as error:
            on_fault(error)
            return error_response(Refusal(500, "internal fault", "the server's log has the cause"))

    app = web.Application(middlewares=[guarded], client_max_size=max_body + 1)
    app[MAX_BODY] = max_body
    app.on_response_prepare.append(_add_headers)
    return app


def _admit(guard: Guard, request: web.Request, max_body: int) -> None:
    route = request.match_info
    level = Level.PUBLIC if route.http_exception else level_of(route.handler, request.method)
    guard.check_site(request.headers, page=level is Level.PUBLIC and request.method == "GET")
    guard.require(level, request.headers)
    if (request.content_length or 0) > max_body:
        raise _too_large(max_body)


def _too_large(limit: int) -> Refusal:
    return Refusal(413, f"the request's body is larger than the limit of {limit:,} bytes", "send less")


def error_response(error: BallastError, allow: str | None = None) -> web.Response:
    status = error.status if isinstance(error, Refusal) else 400
    response = web.json_response({"error": error.diagnostic.as_json()}, status=status)
    if status == 401:
        response.headers["WWW-Authenticate"] = "Bearer"
    if allow:
        response.headers["Allow"] = allow
    return response


async def _add_headers(_: web.Request, response: web.StreamResponse) -> None:
    for name, value in SECURITY_HEADERS.items():
        if name == "Server" or name not in response.headers:
            response.headers[name] = value


async def read_json(request: web.Request, kind: type | tuple[type, ...] = dict) -> Any:
    """The body, which must be JSON of this kind. `object` takes any."""
    # No form can send this type, and a script on another site must first ask leave, which we never give.
    if request.content_type != "application/json":
        raise Refusal(415, "the body must be JSON", 'send "Content-Type: application/json"')
    text = decode_text(await _read_body(request), "request")
    try:
        value = json.loads(text, parse_constant=_refuse_constant)
    except json.JSONDecodeError as error:
        place = Place("request", error.lineno, column=error.colno)
        raise BallastError(f"not valid JSON: {error.msg}", "check quotes and commas", place) from None
    except (RecursionError, ValueError):
        raise BallastError("the JSON is nested too deeply, or holds too long a number") from None
    if not isinstance(value, kind):
        raise BallastError(f"the body must be a JSON {'array' if kind is list else 'object'}")
    return value


async def _read_body(request: web.Request) -> bytes:
    limit = request.config_dict.get(MAX_BODY, MIB)
    try:
        async with asyncio.timeout(BODY_SECONDS):
            body = await request.read()
    except TimeoutError:
        raise Refusal(408, f"the body did not arrive within {BODY_SECONDS} seconds") from None
    except web.HTTPRequestEntityTooLarge:
        raise _too_large(limit) from None
    except web.RequestPayloadError:
        raise BallastError("the body is cut short or wrongly framed") from None
    if len(body) > limit:
        raise _too_large(limit)
    return body


def _refuse_constant(name: str) -> NoReturn:
    raise BallastError(f"not valid JSON: {name} is not a number", "send a finite number")
