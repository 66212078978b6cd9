"""ballastctl who: each user on each host, busiest first."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

from ballast.admin import hostlist, people, tables
from ballast.balancer.problems import some_of
from ballast.balancer.status import busiest_first
from ballast.common import cli
from ballast.common.config import Config
from ballast.common.names import printable
from ballast.server.call import ask

Json = dict[str, Any]

SHOWN_ROWS = 40


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("user", metavar="USER", nargs="?", help="a name or a uid (default: everyone)")
    parser.add_argument("--host", metavar="HOST", help=hostlist.HELP)
    parser.add_argument("--all", action="store_true", help=f"show every row, not only the first {SHOWN_ROWS}")
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    config = Config.load(args.config)
    answer = _ask(config, args.user, args.host)
    users = answer["users"] = sorted(answer["users"], key=busiest_first)
    if args.json:
        people.fill_in_names(config, users)
        cli.print_json(answer)
        return 0
    if users:
        print("\n".join(lines(config, users, None if args.all else SHOWN_ROWS, "; --all shows them")))
    elif not answer["host_count"]:
        print("There is no report to tell who is on " + printable(args.host or "any host") + ".")
    else:
        subject = f"{args.user} has no" if args.user else "Nobody has a"
        print(
            printable(f"{subject} session or detached work on {args.host or 'any host'}, as last reported.")
        )
    if unknown := [f"{host} ({reason})" for host, reason in answer["unknown"].items()]:
        tables.print_notes([f"it is not known who is now on {some_of(unknown)}"])
    tables.print_notes(answer["lacking"])
    return 0


def _ask(config: Config, user: str | None, host: str | None) -> Json:
    if host is None or not hostlist.is_pattern(host):
        return dict(ask(config, "who", user=user, host=host))
    wanted, answer = set(hostlist.find_hosts(config, [host])), ask(config, "who", user=user)
    return {
        **answer,
        "users": [row for row in answer["users"] if row["host"] in wanted],
        "unknown": {name: reason for name, reason in answer["unknown"].items() if name in wanted},
        "host_count": len(wanted),
    }


def lines(config: Config, users: list[Json], most: int | None, hint: str = "") -> Iterator[str]:
    people.fill_in_names(config, shown := users[:most])
    headings = ["USER", "HOST", "SESSIONS", "DETACHED", "CPUS", "MEMORY"]
    yield from tables.table_lines(headings, map(_row, shown), headings[2:])
    if len(shown) < len(users):
        yield f"and {len(users) - len(shown):,} more{hint}"


def _row(user: Json) -> list[str]:
    return [
        user["user"],
        user["host"],
        str(user["sessions"]),
        str(user["detached"]),
        tables.cpus(user["cpus"]),
        tables.memory(user["memory"]),
    ]
