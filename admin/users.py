"""ballastctl users: averages over ended sessions, and ranks."""

from __future__ import annotations

import argparse
from bisect import bisect_left
from typing import Any

from ballast.admin import people, tables
from ballast.common import cli
from ballast.common.config import Config
from ballast.common.names import counted
from ballast.common.report import PAGE_BYTES
from ballast.policy.catalogue import USER_FIGURES
from ballast.server.call import ask

SHOWN_USERS = 40


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("users", metavar="USER", nargs="*", help="names or uids (default: all)")
    parser.add_argument(
        "--sort",
        metavar="FIGURE",
        choices=USER_FIGURES,
        default="cpu",
        help="heaviest first by one of: %(choices)s",
    )
    parser.add_argument(
        "--all", action="store_true", help=f"show every user, not only the first {SHOWN_USERS}"
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    config = Config.load(args.config)
    wanted = set(people.uids_of(config, args.users))
    answer = ask(config, "users")
    _add_ranks(answer["users"])
    users = answer["users"] = [user for user in answer["users"] if not wanted or user["uid"] in wanted]
    users.sort(key=lambda user: (-user[args.sort], user["uid"]))
    people.fill_in_names(config, users)
    if args.json:
        cli.print_json(answer)
    elif not users:
        print("No such user has ended a session." if args.users else "No session has ended yet.")
    else:
        shown = users if args.all else users[:SHOWN_USERS]
        print(
            f"Averages per ended session. In brackets: how many of {counted(answer['count'], 'user')} are lower.\n"
        )
        headings = ["USER", "SESSIONS", "TIME", "CPU", "MEM", "RAM", "I/O"]
        tables.print_table(headings, map(_row, shown), headings[1:])
        if len(shown) < len(users):
            print(f"and {len(users) - len(shown)} more; --all shows them")
    return 0


def _add_ranks(users: list[dict[str, Any]]) -> None:
    for figure in USER_FIGURES:
        ordered = sorted(user[figure] for user in users)
        for user in users:
            user[f"{figure}_rank"] = bisect_left(ordered, user[figure])


def _row(user: dict[str, Any]) -> list[str]:
    name = user["user"] if user["user"] == str(user["uid"]) else f"{user['user']} ({user['uid']})"
    cpu_seconds = user["cpu"] / 100
    return [
        name,
        cli.figure(user["sessions"]),
        f"{cli.duration(user['time'])} [{user['time_rank']}]",
        (f"{cpu_seconds:.2g}s" if cpu_seconds < 10 else cli.duration(cpu_seconds)) + f" [{user['cpu_rank']}]",
        f"{cli.size(user['mem'])} [{user['mem_rank']}]",
        cli.size(user["ram"] * PAGE_BYTES),
        cli.size(user["io_bytes"]),
    ]
