"""ballastctl sessions: the recorded sessions, as a table, as JSON, or as the CSV that `simulate --sessions` reads."""

from __future__ import annotations

import argparse
import csv
import re
import sys
from datetime import datetime
from typing import Any

from ballast.admin import hostlist, people, record, tables
from ballast.common import cli, times
from ballast.common.config import Config
from ballast.common.names import counted, printable

Json = dict[str, Any]

SHOWN_SESSIONS = 40

_MONTH = "jan|feb|mar|march|apr|april|may|june?|july?|aug|sept?|oct|nov|dec"
_TAKEN_FOR_A_VALUE = re.compile(f"true|false|({_MONTH})[-. ]?[0-9]+", re.IGNORECASE)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--since",
        metavar="TIME",
        type=cli.flag_type(times.moment),
        help=f"those that ended after it: {times.FORMS} (default: all)",
    )
    parser.add_argument(
        "--until", metavar="TIME", type=cli.flag_type(times.end_of), help="those that had begun by then"
    )
    parser.add_argument("--user", metavar="USER", help="a name or a uid")
    parser.add_argument("--host", metavar="HOST", help=hostlist.HELP)
    parser.add_argument("--open", action="store_true", help="add the sessions that have not ended")
    parser.add_argument(
        "--all", action="store_true", help=f"show every row, not only the last {SHOWN_SESSIONS}"
    )
    cli.add_config_flag(parser)
    formats = parser.add_mutually_exclusive_group()
    formats.add_argument("--csv", action="store_true", help="print CSV, which simulate --sessions reads")
    formats.add_argument("--json", action="store_true", help="print JSON")


def run(args: argparse.Namespace) -> int:
    config = Config.load(args.config)
    by_pattern = args.host is not None and hostlist.is_pattern(args.host)
    answer = record.sessions(config, args.since, args.user, None if by_pattern else args.host, args.open)
    if by_pattern:  # among the record's own names, since it also has hosts that are gone
        wanted = set(hostlist.matching(args.host, {each["host"] for each in answer["sessions"]}))
        answer["sessions"] = [each for each in answer["sessions"] if each["host"] in wanted]
    if args.until is not None:
        answer["sessions"] = [each for each in answer["sessions"] if each["start"] <= args.until]
    sessions = answer["sessions"]
    shown = sessions if args.all or args.csv or args.json else sessions[-SHOWN_SESSIONS:]
    people.fill_in_names(config, shown)
    if args.json:
        cli.print_json(answer)
        return 0
    if args.csv:
        write_csv(sessions)
    elif sessions:
        headings = ["START", "USER", "HOST", "DURATION", "CPUS", "MEMORY"]
        tables.print_table(headings, map(_row, shown), headings[3:])
        if len(shown) < len(sessions):
            print(
                f"These are the last {len(shown)} of {counted(len(sessions), 'session')}; --all shows them."
            )
    if not sessions:
        hint = "" if args.open else " A session is recorded when it ends; --open adds the others."
        print(f"No recorded session matches.{hint}", file=sys.stderr if args.csv else sys.stdout)
    tables.print_notes(answer["lacking"])
    return 0


def _row(session: Json) -> list[str]:
    return [
        times.show(session["start"]),
        session["user"],
        session["host"],
        cli.duration(session["duration"]) + ("+" if session["open"] else ""),
        tables.cpus(session["cpu"]),
        tables.memory(session["memory"]),
    ]


def write_csv(sessions: list[Json]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(["start", "user", "duration", "cpu", "memory", "host"])
    names = {
        session["uid"]: session["user"] for session in sessions if session["user"] != str(session["uid"])
    }
    for session in sessions:
        # With its offset, a start means the same across a change to summer time.
        start = datetime.fromtimestamp(session["start"]).astimezone().isoformat(" ", "seconds")
        user = _as_text(names[session["uid"]]) if session["uid"] in names else session["uid"]
        figures = session["duration"], f"{session['cpu']:.4f}", session["memory"]
        writer.writerow([start, user, *figures, _as_text(session["host"])])


def _as_text(cell: str) -> str:
    """A spreadsheet runs =1+1, and reads 007 as a number and mar2 as a date, unless an apostrophe comes first."""
    cell = printable(cell)
    is_safe = (cell[:1].isalpha() or cell[:1] == "_") and not _TAKEN_FOR_A_VALUE.fullmatch(cell)
    return cell if is_safe else "'" + cell
