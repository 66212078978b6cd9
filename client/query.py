"""The query line and the reply to it, as pure functions. docs/protocol.md describes them."""

from __future__ import annotations

from ballast.common.errors import BallastError
from ballast.common.names import is_host, printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

MAX_QUERY = 16384  # the server's limit
MAX_REPLY = 65536  # Ballast 2.5 can list many hosts
MAX_SHOWN = 500


class Unusable(Exception):
    """This server gave no answer to act on. Another may."""


class Query:
    __slots__ = ("alias", "args", "gid", "last", "uid")

    def __init__(self, alias: str, last: bool, uid: int, gid: int, args: Sequence[str]) -> None:
        self.alias = alias
        self.last = last
        self.uid = uid
        self.gid = gid
        self.args = args
        for arg in args:
            if not arg or " " in arg or not arg.isprintable():
                raise BallastError(
                    f"the argument {arg!r:.60} is empty, or holds white space or a control character",
                    "give each word as an argument of its own, or join the words with commas",
                )
        if len(self.line([])) > MAX_QUERY:
            raise BallastError(f"the arguments make a query of more than {MAX_QUERY} bytes", "shorten them")

    def line(self, failed: Sequence[str], kind: str = "2") -> bytes:
        """The third field asks for the richer reply, and names failed hosts. Ballast 2.5 ignores it."""
        name = self.alias + "-last" if self.last else self.alias
        caller = ",".join([f"{self.uid}:{self.gid}:{kind}", *failed])
        line = " ".join([name, caller, *self.args]).encode() + b"\n"
        return self.line(failed[1:], kind) if failed and len(line) > MAX_QUERY else line


def parse_reply(line: bytes) -> tuple[list[str], str]:
    """The hosts offered, perhaps none, and the notice or reason that is meant for the user."""
    text = line.decode(errors="replace").removesuffix("\r")
    kind, rest = text[:2], text[2:]
    if kind == "! ":
        raise Unusable(printable(rest, MAX_SHOWN))
    if kind in ("- ", "-"):
        return [], printable(rest.strip(), MAX_SHOWN)
    if kind == "+ ":
        host, _, notice = rest.partition(" ")
        hosts = [host]
    else:
        hosts, notice = [word for word in text.split(" ") if word], ""
    if not all(map(is_host, hosts)):
        raise Unusable(f'its reply "{printable(text, 40)}" is not a host name or address')
    return hosts, printable(notice.strip(), MAX_SHOWN)
