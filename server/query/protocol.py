"""The replies to a query, as pure functions. docs/reference/protocol.md describes them."""

from __future__ import annotations

from ballast.balancer.model import Answer
from ballast.common.names import printable
from ballast.server.query.line import parse_query

MAX_LINE = 16_384  # a host-subset argument can name several hundred hosts
MAX_NOTICE = 600
MAX_REPLY = 30_000  # what a socket takes at once, and so below the client's own limit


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
