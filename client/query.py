"""The query line and the reply to it, as pure functions. docs/reference/protocol.md describes them."""

from __future__ import annotations

from ballast.common.errors import BallastError
from ballast.common.names import is_host, printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

MAX_QUERY = 16384  # the server's limit
MAX_REPLY = 65536  # Ballast 2.5 can list many hosts, and so can an avoid list
MAX_SHOWN = 500

_UNESCAPED = frozenset(b"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789._-")


class Unusable(Exception):
    """What this server sent is no reply. Another may do better."""


class Query:
    __slots__ = ("_options", "alias", "args", "gid", "last", "uid")

    def __init__(
        self,
        alias: str,
        last: bool,
        uid: int,
        gid: int,
        args: Sequence[str] = (),
        user: str = "",
        logs_in: bool = True,
    ) -> None:
        self.alias = alias
        self.last = last
        self.uid = uid
        self.gid = gid
        self.args = args
        self._options = ["avoid=1"]
        if user:
            escaped = (chr(byte) if byte in _UNESCAPED else f"%{byte:02X}" for byte in user.encode())
            self._options.append("user=" + "".join(escaped))
        if not logs_in:
            self._options.append("login=0")
        for arg in args:
            if not arg or " " in arg or not arg.isprintable():
                raise BallastError(
                    f"the argument {arg!r:.60} is empty, or holds white space or a control character",
                    "give each word as an argument of its own, or join the words with commas",
                )
        if len(self.line([])) > MAX_QUERY:
            raise BallastError(f"the arguments make a query of more than {MAX_QUERY} bytes", "shorten them")

    def line(self, failed: Sequence[str], mode: str = "2", reached: str = "") -> bytes:
        """Ballast 2.5 ignores the third field, and 3.0 takes its options for hosts that it does not know."""
        name = self.alias + "-last" if self.last else self.alias
        words = [f"{self.uid}:{self.gid}:{mode}", *failed, *self._options]
        if reached:
            words.append(f"reached={reached}")
        line = " ".join([name, ",".join(words), *self.args]).encode() + b"\n"
        return self.line(failed[1:], mode, reached) if failed and len(line) > MAX_QUERY else line


class Reply:
    """`kind` is "+" (a host), "-" (a refusal), "!" (cannot answer), or "" for Ballast 2.5's list of hosts.

    `hosts` are those offered, or after "!" the names and addresses to avoid. `text` is fit to show.
    """

    __slots__ = ("hosts", "kind", "text")

    def __init__(self, kind: str, hosts: list[str], text: str = "") -> None:
        self.kind = kind
        self.hosts = hosts
        self.text = printable(text.strip(), MAX_SHOWN)


def parse_reply(line: bytes) -> Reply:
    text = line.decode(errors="replace").removesuffix("\r")
    kind, _, rest = text.partition(" ")
    if kind == "-":
        return Reply(kind, [], rest)
    if kind == "!":
        reason, marker, listed = rest.rpartition("(avoid: ")
        if not marker:
            return Reply(kind, [], rest)
        return Reply(kind, [word for word in listed.removesuffix(")").split() if is_host(word)], reason)
    if kind == "+":
        host, _, notice = rest.partition(" ")
        reply = Reply(kind, [host], notice)
    else:
        reply = Reply("", [word for word in text.split(" ") if word])
    if not all(map(is_host, reply.hosts)):
        raise Unusable(f'its reply "{printable(text, 40)}" is not a host name or address')
    return reply
