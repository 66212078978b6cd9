"""ballastctl status: the hosts, and why any is out."""

from __future__ import annotations

import argparse
import json
import sys
import time
from collections import Counter
from collections.abc import Iterator
from typing import Any

from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from ballast.common import cli, values
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import printable
from ballast.server.call import ask

Json = dict[str, Any]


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
        cli.console().print(render(status))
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
                cli.console().print(render(status), "")
    else:
        with Live(console=cli.console(), screen=True, auto_refresh=False) as live:
            for status in updates():
                live.update(render(status, live.console.height), refresh=True)


def render(status: Json, most: int | None = None) -> RenderableType:
    """Faults and hosts that are out come first, so that they stay on the screen in a large pool."""
    if "error" in status:
        return Text(status["error"], "red")
    hosts = sorted(status["hosts"], key=lambda host: host["state"] == "up")
    states = Counter(host["state"] for host in reversed(hosts))
    server = status["server"]
    summary = ", ".join(f"{number} {state}" for state, number in states.items()) or "none has reported yet"
    lines: list[RenderableType] = [
        Text(f"ballastd {server['version']}, up {cli.duration(server['uptime'])}. Hosts: {summary}.", "bold"),
        *(Text(printable(line), style) for line, style in _server_lines(status)),
    ]
    if hosts:
        headings = ["HOST", "POOL", "STATE", "AGE", "CPUS", "BUSY", "LOAD", "MEM", "SESSIONS"]
        lines += ["", cli.table(headings, map(_row, hosts[:most]), headings[3:])]
    if reasons := [_reason(host) for host in hosts[:most] if host["state"] != "up"]:
        lines += ["", *(Text(printable(reason)) for reason in reasons)]
    return Group(*lines)


def _server_lines(status: Json) -> Iterator[tuple[str, str]]:
    server = status["server"]
    if fault := server["store"]["fault"]:
        yield f"The database is not being written: {fault}", "red"
    if fault := server["reload_fault"]:
        yield f"The last reload failed: {fault}", "red"
    for name, part in server["parts"].items():
        if part.get("fault") or part.get("summary"):
            yield f"{name}: {part.get('fault') or part['summary']}", "red" if part.get("fault") else ""
    served = {alias for host in status["hosts"] if host["state"] == "up" for alias in host["aliases"]}
    if empty := [alias for alias in status["aliases"] if alias not in served]:
        yield f"No host is up for: {', '.join(empty)}", "red"
    for key, label in (
        ("refused_reports", "Refused reports"),
        ("policy_errors", "Picks with a policy error"),
    ):
        if counts := server[key]:
            listing = ", ".join(f"{number} ({cause})" for cause, number in counts.items())
            yield f"{label}: {listing}. The log says why.", "yellow"


def _row(host: Json) -> list[str]:
    memory = host["mem"] / 1024 / host["ram_total"] if host["mem"] is not None and host["ram_total"] else None
    return [
        host["host"],
        ",".join(host["pools"]),
        host["state"],
        cli.duration(host["age"]),
        cli.figure(host["cpus"]),
        "-" if host["cpu_percent"] is None else f"{host['cpu_percent']:.0f}%",
        "-" if host["load_1"] is None else f"{host['load_1']:.2f}",
        "-" if memory is None else f"{memory:.0%}",
        cli.figure(host["sessions"]) + (f"+{cli.figure(host['pending'])}" if host["pending"] else ""),
    ]


def _reason(host: Json) -> str:
    remaining = f" for {cli.duration(host['drain_remaining'])} more" if host["drain_remaining"] else ""
    return f"{host['host']} is {host['state']}{remaining}" + (f": {host['reason']}" if host["reason"] else "")
