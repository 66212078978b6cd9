"""ballastctl status: the hosts, and why any is out."""

from __future__ import annotations

import argparse
import json
import shutil
import sys
import textwrap
import time
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from ballast.admin.tables import table_lines
from ballast.balancer.status import STATES
from ballast.common import cli, values
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import printable
from ballast.server.call import ask

Json = dict[str, Any]

SHOWN_PROBLEMS = 5


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--watch",
        metavar="SECONDS",
        nargs="?",
        const=2.0,
        type=cli.flag_type(values.positive_seconds),
        help="refresh until interrupted (default: every 2 seconds)",
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    config = Config.load(args.config)
    status = ask(config, "status")
    if args.watch:
        _watch(config, status, args.watch, args.json)
    elif args.json:
        cli.print_json(status)
    else:
        cli.console().print(render(status), crop=False)
    return 0


def _watch(config: Config, first: Json, period: float, as_json: bool) -> None:
    def updates() -> Iterator[Json]:
        yield first
        while True:
            time.sleep(period)
            try:
                yield ask(config, "status")
            except BallastError as error:  # a restart should not end the watch
                yield {"error": str(error)}

    if as_json or not sys.stdout.isatty():
        for status in updates():
            if as_json:
                print(json.dumps(status), flush=True)
            else:
                cli.console().print(render(status), "", crop=False)
    else:
        with Live(console=cli.console(), screen=True, auto_refresh=False) as live:
            for status in updates():
                live.update(render(status, live.console.height), refresh=True)


def render(status: Json, most: int | None = None) -> RenderableType:
    """Problems and hosts that are out come first, so that they stay on the screen in a large pool."""
    if "error" in status:
        return Text(status["error"], "red")
    hosts = sorted(status["hosts"], key=lambda host: STATES.index(host["state"]))
    states = Counter(host["state"] for host in reversed(hosts))
    server = status["server"]
    summary = ", ".join(f"{number} {state}" for state, number in states.items()) or "none has reported yet"
    lines = [
        (f"ballastd {server['version']}, up {cli.duration(server['uptime'])}. Hosts: {summary}.", "bold"),
        *(
            (f"{name}: {part['summary']}", "")
            for name, part in server["parts"].items()
            if part.get("summary")
        ),
        *_key_lines(hosts),
    ]
    parts: list[RenderableType] = [Text(printable(line), style) for line, style in lines]
    parts += _problems(status)
    if shown := hosts[:most]:
        # Two columns appear only where they tell hosts apart, so that long names fit a line.
        headings = ["HOST", "POOL", "STATE", "AGE", "CPUS", "BUSY", "LOAD", "MEM", "SESSIONS"]
        headings += ["DETACHED"] * any(host.get("detached") for host in shown)
        headings += ["KEY"] * (len(set(map(_key, hosts))) > 1)
        cells = ([row[heading] for heading in headings] for row in map(_row, shown))
        heading, *rows = table_lines(headings, cells, headings[3:])
        whole_lines = partial(Text, no_wrap=True, overflow="ignore")
        parts += [Text(), whole_lines(heading, "bold"), whole_lines("\n".join(rows))]
    if reasons := [printable(_reason(host)) for host in shown if host["state"] != "up"]:
        parts += [Text(), Text("\n".join(reasons))]
    return Group(*parts)


def _problems(status: Json) -> Iterator[RenderableType]:
    if "problems" not in status:
        yield Text(
            "The server is older than this ballastctl, so its faults are not shown; restart it.", "yellow"
        )
    # The table has the hosts' own states.
    problems = [problem for problem in status.get("problems", ()) if problem["check"] != "hosts"]
    for problem in problems[:SHOWN_PROBLEMS]:
        colour = "red" if problem["severity"] == "error" else "yellow"
        yield Text(_wrapped(problem["message"], "", "  "), colour, no_wrap=True, overflow="ignore")
        yield Text(_wrapped(problem["fix"], "  fix: ", " " * 7), no_wrap=True, overflow="ignore")
    if len(problems) > SHOWN_PROBLEMS:
        yield Text(f"and {len(problems) - SHOWN_PROBLEMS} more; `ballastctl doctor` shows them", "yellow")


def _wrapped(text: str, first: str, others: str) -> str:
    """In a pipe it stays one line, so that grep finds it whole."""
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    wrapper = textwrap.TextWrapper(width, first, others, break_long_words=False, break_on_hyphens=False)
    return wrapper.fill(printable(text))


def _key(host: Json) -> str:
    is_old = host.get("key_source") not in (None, "key_file")
    return str(host.get("key") or "unknown") + " (old)" * is_old


def _key_lines(hosts: list[Json]) -> Iterator[tuple[str, str]]:
    if any(host.get("key") for host in hosts):
        counts = Counter(map(_key, hosts)).most_common()
        yield "Keys: " + ", ".join(f"{number} {kind}" for kind, number in counts) + ".", ""


def _row(host: Json) -> dict[str, str]:
    memory = host["mem"] / 1024 / host["ram_total"] if host["mem"] is not None and host["ram_total"] else None
    return {
        "HOST": host["host"],
        "POOL": ",".join(host["pools"]),
        "STATE": host["state"],
        "AGE": cli.duration(host["age"]),
        "CPUS": cli.figure(host["cpus"]),
        "BUSY": "-" if host["cpu_percent"] is None else f"{host['cpu_percent']:.0f}%",
        "LOAD": "-" if host["load_1"] is None else f"{host['load_1']:.2f}",
        "MEM": "-" if memory is None else f"{memory:.0%}",
        "SESSIONS": cli.figure(host["sessions"])
        + (f"+{cli.figure(host['pending'])}" if host["pending"] else ""),
        "DETACHED": cli.figure(host.get("detached")),
        "KEY": _key(host),
    }


def _reason(host: Json) -> str:
    remaining = f" for {cli.duration(host['drain_remaining'])} more" if host["drain_remaining"] else ""
    return f"{host['host']} is {host['state']}{remaining}" + (f": {host['reason']}" if host["reason"] else "")
