"""What every HTTP listener of Ballast shares. It needs aiohttp, so import it after `require_extra`.

    guard = Guard(loopback=is_loopback(address), token=read_token(path) if path else None)
    app = make_app(guard, max_body=MIB)
    add_static(app, Path(__file__).with_name("static"))   # "/" is index.html, the rest /static/NAME

    @private
    async def rank(request):
        body = await read_json(request)                   # a dict; `kind=list` for an array
        return web.json_response(...)                     # or raise BallastError, or Refusal(404, ...)

    app.router.add_post("/rank", rank)
    run_app(app, address, port, tls=load_tls(cert, key) if cert else None, ready=print)

Who needs the token (`Authorization: Bearer TOKEN`):

    @public    nobody. The default for GET and HEAD.
    @private   everyone, unless the listener is on loopback and was reached directly.
    @change    everyone. The default for every other method.

Where a token is needed and none is set, the request is refused, and the hint names `Guard.token_option`.
Requests from another site's page are refused, and so is a Host that is not an address, localhost, this
machine's name or one of `Guard.names`. Errors are `{"error": {"message": ..., "hint": ..., ...}}`.

Pages link /static/ballast.css and /static/ballast.svg. The content security policy allows no inline script,
no `style=` attribute (`element.style` works) and no `innerHTML`: build nodes, and set `textContent`.
/static/ballast.js is a module with helpers for that and for the token.
"""

from ballast.common.web.app import make_app, read_json
from ballast.common.web.guard import Guard, Refusal, change, is_loopback, private, public, read_token
from ballast.common.web.serving import HttpListener, run_app
from ballast.common.web.statics import add_static
from ballast.common.web.tls import load_tls

__all__ = [
    "Guard",
    "HttpListener",
    "Refusal",
    "add_static",
    "change",
    "is_loopback",
    "load_tls",
    "make_app",
    "private",
    "public",
    "read_json",
    "read_token",
    "run_app",
]
