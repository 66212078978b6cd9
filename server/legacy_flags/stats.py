"""ballastd --stats: counts the picks in a log, by day."""

from __future__ import annotations

import grp
import io
import pwd
import re
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from datetime import date, datetime, timedelta

from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.names import printable
from ballast.common.order import natural_key
from ballast.common.text import MIB, decode_text, read_at_most

DAYS = 7
MAX_LINE = 8192  # syslog's own limit; a pick takes about 150
MAX_WIDE_INPUT = 256 * MIB  # only UTF-16 is held whole; other logs stream, at any size
TABLES = ("system", "user", "group", "source")

_MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
_DATE = re.compile(
    r"(?:\S+?:(?=[A-Z][a-z]{2} |\d{4}-))??(?:<\d+>(?:1 )?)?"  # grep's file name; syslog's priority
    r"(?:(?P<iso>\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?)"
    r"|(?P<month>[A-Z][a-z]{2})\s+(?P<day>\d{1,2})\s+\d\d:\d\d:\d\d)",
    re.ASCII,
)
_PICK = re.compile(
    r"(?:message repeated (\d{1,9}) times: \[\s*|\s|^)"
    r'[\w-]+/(-?\d{1,10})(?::(-?\d{0,10}))?\s+returns\s+"([^"]*)"\s+to\s+([\w.:%-]+)\s*\]?$',
    re.ASCII,
)
_REPEAT = re.compile(r"last message repeated (\d{1,9}) times?$")
_LITTER = re.compile(r"\x1b\[[\d;]*[mK]|[\0\ufeff]")  # such as the colours of grep and journalctl
_STDIN = Place("standard input")


class Stats:
    def __init__(self, today: date) -> None:
        self.days = [today - timedelta(back) for back in reversed(range(DAYS))]
        self.counts: dict[str, dict[str, list[int]]] = {
            name: defaultdict(lambda: [0] * DAYS) for name in TABLES
        }
        self.counted = self.outside = self.undated = 0
        self._columns = {day: column for column, day in enumerate(self.days)}
        self._by_name = {(_MONTHS[day.month - 1], day.day): day for day in self.days}

    def read(self, lines: Iterable[str]) -> None:
        previous = None
        for line in lines:
            if not (line := line.strip()).isprintable():
                line = " ".join(_LITTER.sub("", line).split())
            if "returns" in line and (pick := _PICK.search(line)):
                repeats, uid, gid, host, source = pick.groups()
                previous = (host or "(none)", uid, gid or "-1", source)
                self._count(line, previous, int(repeats or 1))
            elif previous and (repeat := _REPEAT.search(line)):
                self._count(line, previous, int(repeat[1]))
            else:
                previous = None

    def _count(self, line: str, names: tuple[str, ...], times: int) -> None:
        try:
            column = self._columns.get(self._day(line))
        except (ValueError, OverflowError):
            self.undated += times
            return
        if column is None:
            self.outside += times
            return
        self.counted += times
        for table, name in zip(TABLES, names, strict=True):
            self.counts[table][name][column] += times

    def _day(self, line: str) -> date:
        """In local time. A traditional date has no year, and is taken for the latest such day."""
        if (found := _DATE.match(line)) is None:
            raise ValueError
        if found["iso"]:
            return datetime.fromisoformat(found["iso"]).astimezone().date()
        if found["month"] not in _MONTHS:
            raise ValueError
        return self._by_name.get((found["month"], int(found["day"])), date.min)

    def tables(self) -> str:
        labels: dict[str, Callable[[str], str]] = {"user": _user_name, "group": _group_name}
        return "\n".join(self._table(name, labels.get(name, printable)) for name in TABLES)

    def _table(self, name: str, label: Callable[[str], str]) -> str:
        counts = sorted(self.counts[name].items(), key=lambda item: (-sum(item[1]), natural_key(item[0])))
        totals = [sum(row[column] for _, row in counts) for column in range(DAYS)]
        named = [*((label(key), row) for key, row in counts), ("total", totals)]
        rows = [[name, *(f"{day:%m-%d}" for day in self.days), "total"]]
        rows += [[key, *map(str, row), str(sum(row))] for key, row in named]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        return "".join(
            " ".join([key.ljust(widths[0] + 1), *map(str.rjust, cells, widths[1:])]) + "\n"
            for key, *cells in rows
        )


def _user_name(uid: str) -> str:
    try:
        return "(none)" if uid == "-1" else pwd.getpwuid(int(uid)).pw_name
    except (KeyError, OverflowError):
        return uid


def _group_name(gid: str) -> str:
    try:
        return "(none)" if gid == "-1" else grp.getgrgid(int(gid)).gr_name
    except (KeyError, OverflowError):
        return gid


def log_lines(stream: io.BufferedReader) -> Iterator[str]:
    """A log holds other programs' bytes, and NULs after a crash, so nothing in it is an error."""
    head = stream.peek(2)[:2]
    if head == b"\x1f\x8b":
        raise BallastError("this is compressed", "run: zcat -f FILE... | ballastd --stats", _STDIN)
    if head in (b"\xff\xfe", b"\xfe\xff") or (len(head) == 2 and head.count(0) == 1):
        if len(data := read_at_most(stream, MAX_WIDE_INPUT + 1)) > MAX_WIDE_INPUT:
            raise BallastError("this is too much UTF-16", "convert it: iconv -f UTF-16 -t UTF-8", _STDIN)
        return (line[:MAX_LINE] for line in decode_text(data, _STDIN.file).split("\n"))
    text = io.TextIOWrapper(stream, encoding="utf-8", errors="replace")
    return iter(lambda: text.readline(MAX_LINE), "")


def print_stats() -> None:
    stats = Stats(date.today())
    with open(sys.stdin.fileno(), "rb", closefd=False) as stream:
        stats.read(log_lines(stream))
    hint = "give it lines that begin as syslog's do, as from: journalctl -u ballastd -o short-iso"
    if stats.undated and not (stats.counted or stats.outside):
        raise BallastError("the picks in this log have no date that can be read", hint, _STDIN)
    print(stats.tables(), end="")
    remarks = []
    if stats.undated:
        remarks.append(Diagnostic("warning", f"picks left out for want of a date: {stats.undated}", hint))
    if stats.outside:
        remarks.append(Diagnostic("note", f"picks left out as not of the last {DAYS} days: {stats.outside}"))
    elif not stats.counted:
        remarks.append(
            Diagnostic("note", "this log has no picks", "they are logged at log_level 2 and above")
        )
    for remark in remarks:
        print(remark.render(), file=sys.stderr)
