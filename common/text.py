"""Reads text as people really save it: with a BOM, CRLF, UTF-16 or Latin-1. All input files pass here."""

from __future__ import annotations

import io
import sys

from ballast.common.errors import BallastError, Place

TYPE_CHECKING = False  # every login would wait for the import of typing
if TYPE_CHECKING:
    from typing import IO

MIB = 1 << 20

# UTF-32 LE comes first, because its mark begins with UTF-16 LE's.
_MARKS = (
    (b"\xff\xfe\x00\x00", "utf-32"),
    (b"\x00\x00\xfe\xff", "utf-32"),
    (b"\xff\xfe", "utf-16"),
    (b"\xfe\xff", "utf-16"),
)


def read_at_most(stream: IO[bytes] | io.BufferedIOBase, count: int) -> bytes:
    """As `stream.read(count)`, which would allocate all of `count` first, however little there is to read."""
    gathered = io.BytesIO()
    while piece := stream.read(min(MIB, count - gathered.tell())):
        gathered.write(piece)
    return gathered.getvalue()


def read_bytes(path: str, limit: int) -> bytes:
    """The whole of a file, or of standard input for "-". Refuses more than `limit` bytes."""
    try:
        if path == "-":
            data = read_at_most(sys.stdin.buffer, limit + 1)
        else:
            with open(path, "rb") as file:
                data = read_at_most(file, limit + 1)
    except OSError as error:
        raise BallastError(
            f"cannot read it: {error.strerror}", "check the path and its permissions", Place(path)
        ) from None
    if len(data) > limit:
        size = f"{limit // MIB} MiB" if limit >= MIB else f"{limit} bytes"
        raise BallastError(
            f"larger than the limit of {size}", "check that this is the right file", Place(path)
        )
    return data


def read_text(path: str, limit: int = 16 * MIB) -> str:
    return decode_text(read_bytes(path, limit), "standard input" if path == "-" else path)


def decode_text(data: bytes, name: str) -> str:
    """`data` as text with "\\n" line ends. Split on that alone, so line numbers match an editor's."""
    encoding = _wide_encoding(data)
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise BallastError(
                f"starts as {encoding.upper()} but is not valid {encoding.upper()}",
                "save it again as UTF-8",
                Place(name),
            ) from None
        text = "\n".join(map(_decode_line, data.split(b"\n")))
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise BallastError(
            "holds a NUL byte, so it is not text", "save it as plain UTF-8 text", Place(name, line)
        )
    # Joining two files leaves a mark at the start of a later line; DOS tools end a file with Ctrl-Z.
    return text.replace("\n\ufeff", "\n").lstrip("\ufeff").removesuffix("\x1a")


def _wide_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as ASCII with a zero in every other byte.
    even, odd = data[0:8:2], data[1:8:2]
    if odd and all(even) and not any(odd):
        return "utf-16-le"
    if odd and all(odd) and not any(even):
        return "utf-16-be"
    return None


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1")
