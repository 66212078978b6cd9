"""Serves a folder of pages from memory, so that no request names a path on disk or waits for one."""

from __future__ import annotations

import hashlib
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

SHARED = Path(__file__).with_name("static")
TYPES = {
    ".css": "text/css; charset=utf-8",
    ".html": "text/html; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".json": "application/json",
    ".png": "image/png",
    ".svg": "image/svg+xml",
}


def add_static(app: web.Application, folder: Path) -> None:
    """Serves `folder`'s index.html at "/", and its other files and the shared ones at /static/NAME."""
    files = {path.name: path for source in (SHARED, folder) for path in sorted(source.iterdir())}
    for name, path in files.items():
        if path.suffix in TYPES:
            app.router.add_get("/" if name == "index.html" else f"/static/{name}", _file_handler(path))


def _file_handler(path: Path) -> Handler:
    body = path.read_bytes()
    tag = f'"{hashlib.sha256(body).hexdigest()[:20]}"'
    headers = {"Content-Type": TYPES[path.suffix], "ETag": tag, "Cache-Control": "no-cache"}

    async def serve(request: web.Request) -> web.Response:
        if request.headers.get("If-None-Match") == tag:
            return web.Response(status=304, headers=headers)
        return web.Response(body=body, headers=headers)

    return serve
