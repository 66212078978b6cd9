"""The syntax of ballastrc: a key, white space and the rest; `#` comments; `\\` continues a line."""

from __future__ import annotations

from ballast.common.errors import Place


class Entry:
    """One setting as written. Each of `pieces` is (line number, line, start, end) of a part of the value."""

    __slots__ = ("file", "key", "line", "pieces", "value")

    def __init__(self, file: str, line: int, key: str, pieces: list[tuple[int, str, int, int]]) -> None:
        self.file = file
        self.line = line
        self.key = key
        self.pieces = pieces
        self.value = " ".join([text[start:end] for _, text, start, end in pieces])

    @property
    def place(self) -> Place:
        return Place(self.file, self.line)

    def locate(self, offset: int, width: int) -> Place:
        """The place in the file of `width` characters at `offset` in the value."""
        for index, (line, text, start, end) in enumerate(self.pieces):
            if offset <= end - start or index == len(self.pieces) - 1:
                column = min(start + offset, end)
                return Place(self.file, line, self.key, column + 1, min(width, end - column), text.rstrip())
            offset -= end - start + 1
        return Place(self.file, self.line, self.key)


def parse_rc(text: str, file: str) -> list[Entry]:
    """Every entry in order, repeated keys and empty values included."""
    entries = []
    key = None
    first_line = 0
    pieces: list[tuple[int, str, int, int]] = []
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0].rstrip()
        if not content:
            continue
        continues = content.endswith("\\")
        if continues:
            content = content[:-1].rstrip()
        rest = content.lstrip()
        if key is None:
            if not rest:
                continue
            key = rest.split(None, 1)[0].partition("=")[0]
            first_line, pieces = number, []
            # No value starts with "=", so `key = value` can only mean `key value`.
            rest = rest[len(key) :].lstrip().removeprefix("=").lstrip()
        if rest:
            pieces.append((number, line, len(content) - len(rest), len(content)))
        if not continues:
            entries.append(Entry(file, first_line, key, pieces))
            key = None
    if key is not None:
        entries.append(Entry(file, first_line, key, pieces))
    return entries
