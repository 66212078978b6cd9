"""The query line and its reply, as pure functions. docs/reference/protocol.md describes them."""

from __future__ import annotations

import re
from collections.abc import Container
from urllib.parse import unquote

from ballast.balancer.model import Answer, Request
from ballast.balancer.rules import split_last
from ballast.common.names import is_user, printable
from ballast.common.report import MAX_UID

MAX_LINE = 16_384  # a host-subset argument can name several hundred hosts
MAX_FAILED = 64
MAX_NOTICE = 600
MAX_REPLY = 30_000  # what a socket takes at once, and so below the client's own limit

_QUERY = re.compile(r"\s*([\w-]{1,128})\s+(-1|\d{1,10})(?::(-1|\d{0,10})(?::(\S*))?)?(?:\s+|$)", re.A)
_WORD = re.compile(r"\S+", re.A)


def parse_query(
    line: bytes, peer: str, aliases: Container[str], last_suffix: str
) -> tuple[Request, bool] | None:
    """The request, and whether the client reads the richer reply. None if the line is no query."""
    text = line.decode(errors="replace")
    match = _QUERY.match(text)
    if match is None:
        return None
    alias, uid, gid, extra = match.groups()
    request = Request(alias, int(uid), int(gid or -1), _WORD.findall(text, match.end()), peer)
    if request.uid > MAX_UID or request.gid > MAX_UID:
        return None
    if alias not in aliases:
        request.alias, request.last = split_last(alias, last_suffix)
    if not extra or extra == "2":
        return request, bool(extra)
    version, *words = extra.split(",")
    if version not in ("2", "undo"):
        return request, False
    options = dict(word.split("=", 1) for word in words if "=" in word)
    request.failed = [word for word in words if "=" not in word][-MAX_FAILED:]
    request.gives_up, request.reached = version == "undo", options.get("reached", "")
    request.expects_login, request.reads_avoid = options.get("login") != "0", options.get("avoid") == "1"
    if "user" in options:
        request.name = unquote(options["user"])
        if not is_user(request.name):
            return None
    return request, True


def format_reply(answer: Answer, rich: bool) -> bytes:
    """Empty if the server must hang up instead, which is how a 2.5 client knows to ask another."""
    if not rich:
        return b"" if answer.outcome == "cannot_answer" else f"{answer.host or ''}\n".encode()
    notice = " " + printable(answer.notice, MAX_NOTICE)[:MAX_NOTICE] if answer.notice else ""
    if answer.host:
        return f"+ {answer.host}{notice}\n".encode()
    if answer.outcome == "cannot_answer":
        avoid = f" (avoid: {' '.join(answer.avoid)})" if answer.avoid else ""
        if len(reply := f"!{notice or ' no host'}{avoid}\n".encode()) <= MAX_REPLY:
            return reply
        notice += "; there are too many hosts to avoid"
    return f"-{notice}\n".encode()


def format_unable(reason: str) -> bytes:
    return f"! {printable(reason, MAX_NOTICE)}\n".encode()


def format_refusal(line: bytes, reason: str) -> bytes:
    """The reply to a line that is past a limit. A 2.5 client would take any word for a host, so it gets none."""
    parsed = parse_query(line[:256], "", (), "")
    return b"\n" if parsed and not parsed[1] else format_unable(reason)
