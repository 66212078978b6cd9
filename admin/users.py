"""ballastctl users: averages over ended sessions, and ranks."""

from __future__ import annotations

import argparse
import os
import pwd
from bisect import bisect_left
from typing import Any

from ballast.common import cli
from ballast.common.config import Config
from ballast.common.names import counted
from ballast.policy.catalogue import USER_FIGURES
from ballast.server.call import ask

SHOWN_USERS = 40


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("users", metavar="USER", nargs="*", type=cli.uid, help="uids or names (default: all)")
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
    answer = ask(Config.load(args.config), "users")
    _add_ranks(answer["users"])
    wanted = set(args.users)
    users = answer["users"] = [user for user in answer["users"] if not wanted or user["uid"] in wanted]
    users.sort(key=lambda user: -user[args.sort])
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
        grid = cli.table(headings, map(_row, shown), headings[1:])
        grid.padding = (0, 1, 0, 0)
        cli.console().print(grid)
        if len(shown) < len(users):
            print(f"and {len(users) - len(shown)} more; --all shows them")
    return 0


def _add_ranks(users: list[dict[str, Any]]) -> None:
    for figure in USER_FIGURES:
        ordered = sorted(user[figure] for user in users)
        for user in users:
            user[f"{figure}_rank"] = bisect_left(ordered, user[figure])


def _row(user: dict[str, Any]) -> list[str]:
    try:
        name = f"{pwd.getpwuid(user['uid']).pw_name} ({user['uid']})"
    except KeyError:
        name = str(user["uid"])
    cpu_seconds = user["cpu"] / 100
    return [
        name,
        cli.figure(user["sessions"]),
        f"{cli.duration(user['time'])} [{user['time_rank']}]",
        (f"{cpu_seconds:.2g}s" if cpu_seconds < 10 else cli.duration(cpu_seconds)) + f" [{user['cpu_rank']}]",
        f"{cli.size(user['mem'])} [{user['mem_rank']}]",
        cli.size(user["ram"] * os.sysconf("SC_PAGE_SIZE")),
        cli.size(user["io_bytes"]),
    ]
