"""Reads a site's own sessions from CSV: start, user, duration, CPU and memory."""

from __future__ import annotations

import contextlib
import csv
import gzip
import io
import re
import unicodedata
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.text import decode_text, read_at_most, read_bytes
from ballast.simulator import recorded
from ballast.simulator.cells import UNITS, Cells
from ballast.simulator.model import MIB
from ballast.simulator.pools import MAX_CPUS
from ballast.simulator.recorded import MAX_BYTES, MAX_SPAN, MOST_MEMORY, Record

MAX_CELL = 200
HEADER_WITHIN = 20  # lines; a title may stand above it
SPREADSHEET_DAYS = range(36_526, 73_051)  # the years 2000 to 2099

_GZIP = b"\x1f\x8b"
_ROW = re.compile(r"^(?![ \t]*#)[^0-9\n]*[0-9]", re.MULTILINE)  # every session has a digit, and no header has
COLUMNS = ("start", "user", "duration", "cpu", "memory")
_EXAMPLE = "start,user,duration,cpu,memory and then rows such as 2026-03-02 09:15:00,ana,25m,0.5,2G"
_SECONDS = {"": 1, "s": 1, "sec": 1, "seconds": 1, "min": 60, "minutes": 60, "h": 3600, "hours": 3600}
_SIZES = {"": 1, "bytes": 1, **{key + end: size for key, size in UNITS.items() for end in ("", "b", "ib")}}

# A heading's letters and digits -> the column, and the unit of a bare number in it
_HEADINGS: dict[str, tuple[str, float]] = {
    **dict.fromkeys(("start", "starttime", "started", "starts", "startseconds"), ("start", 1)),
    **dict.fromkeys(("user", "username", "uid", "userid"), ("user", 1)),
    **{
        name + unit: ("duration", size) for name in ("duration", "elapsed") for unit, size in _SECONDS.items()
    },
    **dict.fromkeys(("cpu", "cpus", "cores", "cpucores"), ("cpu", 1)),
    "cpupercent": ("cpu", 0.01),
    **{"cpu" + unit: ("cpu time", size) for unit, size in {**_SECONDS, "time": 1}.items() if unit},
    **{name + unit: ("memory", size) for name in ("memory", "mem", "rss") for unit, size in _SIZES.items()},
}


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    header_line: int  # 0 if there is none
    width: int
    columns: dict[str, tuple[int, float]]  # position and unit


def read_log(path: str, name: str) -> str:
    """The text of a file, which may be compressed with gzip."""
    data = read_bytes(path, MAX_BYTES)
    if data.startswith(_GZIP):
        try:
            data = read_at_most(gzip.GzipFile(fileobj=io.BytesIO(data)), MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise BallastError(
                f"cannot unpack it: {error}", "copy or compress it again", Place(name)
            ) from None
        if len(data) > MAX_BYTES:
            message = f"unpacked, it is larger than the limit of {MAX_BYTES // MIB} MiB"
            raise BallastError(message, "keep a shorter period", Place(name))
    return decode_text(data, name)


def _headings(cells: list[str]) -> list[tuple[str, float] | None]:
    return [_HEADINGS.get(re.sub(r"[\W_]", "", cell.lower().replace("%", "percent"))) for cell in cells]


def _layout(text: str, name: str) -> _Layout:
    lines = [line[:10_000] for line in text.split("\n", HEADER_WITHIN)[:HEADER_WITHIN]]
    splits = [
        (number, delimiter, next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
        for number, line in enumerate(lines, 1)
        for delimiter in ",;\t|"
    ]
    for number, delimiter, cells in splits:
        found = [(heading, position) for position, heading in enumerate(_headings(cells)) if heading]
        if len(found) < 2:
            continue
        kinds = [column.removesuffix(" time") for (column, _), _ in found]
        for column in COLUMNS:
            if kinds.count(column) != 1:
                fault = f"has {'no' if column not in kinds else 'more than one'} {column} column"
                raise BallastError(f"the header {fault}", f"write {_EXAMPLE}", Place(name, number))
        return _Layout(delimiter, number, len(cells), {kind: (at, unit) for (kind, unit), at in found})
    for _, delimiter, cells in splits:
        if len(cells) == len(COLUMNS):
            return _Layout(delimiter, 0, len(cells), {column: (at, 1) for at, column in enumerate(COLUMNS)})
    raise BallastError("found no header, and no row of five columns", f"write {_EXAMPLE}", Place(name))


def _rows(text: str, layout: _Layout, name: str) -> Iterator[tuple[int, list[str]]]:
    lines = (
        "\n" if number <= layout.header_line or line.lstrip().startswith("#") else line
        for number, line in enumerate(io.StringIO(text), 1)
    )
    reader = csv.reader(lines, delimiter=layout.delimiter, skipinitialspace=layout.delimiter != "\t")
    try:
        for cells in reader:
            cells = [cell.replace("\u200b", "").strip() for cell in cells]
            if any(cells[layout.width :]):
                message = f"this row has {len(cells)} cells, not {layout.width}"
                hint = f'put quotes around a cell that holds "{layout.delimiter}"'
                raise BallastError(message, hint, Place(name, reader.line_num))
            # Two files joined end to end repeat the header.
            if any(cells) and (any(cell[:1].isdigit() for cell in cells) or not any(_headings(cells))):
                yield reader.line_num, cells + [""] * (layout.width - len(cells))
    except csv.Error as error:
        raise BallastError(
            f"not valid CSV: {error}", "check the quotes", Place(name, reader.line_num)
        ) from None


def _read_cell(cells: Cells, column: str, text: str, unit: float) -> float | str:
    if not text or len(text) > MAX_CELL:
        raise ValueError("it is too long" if text else "it is empty")
    if column == "user":
        return unicodedata.normalize("NFC", text)
    if column == "start":
        return cells.start(text)
    if column == "memory":
        value, most, limit = cells.size(text, unit), float(MOST_MEMORY), "1024T"
    elif column == "cpu":
        value, most, limit = (
            cells.cpus(text, unit),
            MAX_CPUS,
            f"{MAX_CPUS} CPUs (for CPU time, name it cpu_seconds)",
        )
    elif column == "duration":
        value, most, limit = cells.seconds(text, unit), MAX_SPAN, "400 days"
    else:
        return cells.seconds(text, unit)
    if value > most:
        raise ValueError(f'"{text}" is more than {limit}')
    return value


def _records(text: str, layout: _Layout, name: str) -> Iterator[tuple[int, Record]]:
    cells = Cells(commas=layout.delimiter != ",")
    for line, row in _rows(text, layout, name):
        read = {}
        for column, (position, unit) in layout.columns.items():
            try:
                read[column] = _read_cell(cells, column, row[position], unit)
            except ValueError as error:
                hint = "correct or remove this row; docs/reference/simulation.md lists the forms"
                raise BallastError(str(error), hint, Place(name, line, column)) from None
        duration = max(float(read["duration"]), 1.0)  # logs round a brief session down to nothing
        cpus = float(read["cpu"]) if "cpu" in read else min(float(read["cpu time"]) / duration, MAX_CPUS)
        yield line, Record(float(read["start"]), str(read["user"]), duration, cpus, int(read["memory"]))


def _check_limits(text: str, layout: _Layout, name: str) -> None:
    """Refuses a file from its count of rows, and from the rows at its two ends, without reading the rest."""
    *_, body = text.split("\n", layout.header_line)
    if body.count("\n") >= recorded.MAX_ROWS and len(_ROW.findall(body)) > recorded.MAX_ROWS:
        raise recorded.too_many(Place(name))
    ends = body.split("\n", HEADER_WITHIN)[:HEADER_WITHIN] + body.rsplit("\n", HEADER_WITHIN)[1:]
    starts = [0.0]
    with contextlib.suppress(BallastError):  # a bad row is reported later, with its own line
        starts = [
            each.start for _, each in _records("\n" * layout.header_line + "\n".join(ends), layout, name)
        ]
    if starts and max(starts) - min(starts) > MAX_SPAN:
        raise recorded.too_long(max(starts) - min(starts), Place(name))


def parse_sessions(text: str, name: str) -> tuple[list[Record], list[Diagnostic]]:
    """The sessions in order of start, and what looks wrong about them."""
    layout = _layout(text, name)
    _check_limits(text, layout, name)
    records: list[Record] = []
    for line, record in _records(text, layout, name):
        if records and (span := abs(record.start - records[0].start)) > MAX_SPAN:
            raise recorded.too_long(span, Place(name, line))
        records.append(record)
    if not records:
        raise BallastError("it holds no sessions", f"write {_EXAMPLE}", Place(name))
    records.sort()
    return records, [Diagnostic("warning", *slip, Place(name)) for slip in _warnings(records)]


def _warnings(records: list[Record]) -> Iterator[tuple[str, str]]:
    """What reads well but is probably not what was meant, each with a hint."""
    if 0 < max(record.memory for record in records) < MIB:
        hint = "a bare number is bytes; name the column memory_mb, or write 512M"
        yield "no session has as much as 1 MiB of memory", hint
    first, last = records[0].start, records[-1].start
    if int(first) in SPREADSHEET_DAYS and last - first < 400 and any(record.start % 1 for record in records):
        hint = "a bare number is seconds; format the column as YYYY-MM-DD HH:MM:SS and save again"
        yield "the starts look like a spreadsheet's day numbers", hint
    spellings: dict[str, str] = {}
    for user in dict.fromkeys(record.user for record in records):
        other = spellings.setdefault(unicodedata.normalize("NFKC", user).casefold().strip("."), user)
        if other != user:
            yield f'"{other}" and "{user}" count as two users', "if they are one, spell them alike"
            break
