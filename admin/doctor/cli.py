"""ballastctl doctor: runs each check, and prints what it found and how to mend it."""

from __future__ import annotations

import argparse
import shutil
import textwrap
from collections import Counter
from collections.abc import Iterator
from typing import Any

from ballast.admin.doctor.checks import CHECKS, Site, Skipped
from ballast.balancer.problems import Problem, error
from ballast.common import cli
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import counted, printable

Json = dict[str, Any]

_COLOURS = {"ok": "green", "warning": "yellow", "failed": "bold red", "skipped": "dim"}
_INDENT = " " * 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "It connects once to each server, and to each host's sshd. It exits with 1 if a check fails."
    )
    cli.add_config_flag(parser)
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    results = []
    for result in _results(args.config):
        results.append(result)
        if not args.json:
            _print(result)
    tally = Counter(result["status"] for result in results)
    if args.json:
        cli.print_json({"ok": not tally["failed"], "checks": results})
    else:
        counts = [counted(tally["failed"], "failure"), counted(tally["warning"], "warning")]
        print("\n" + ", ".join(counts + [f"{tally['skipped']} skipped"] * bool(tally["skipped"])) + ".")
    return 1 if tally["failed"] else 0


def _results(path: str | None) -> Iterator[Json]:
    """One for each problem, and one for each check that has none."""
    try:
        site = Site(Config.load(path))
    except BallastError as fault:
        yield _of_problem(_of_error("settings", fault))
        return
    for name, (find, all_is_well) in CHECKS.items():
        problems = site.known_problems(name)
        try:
            problems += find(site)
        except Skipped as reason:
            if not problems:
                yield _result(name, "skipped", str(reason))
                continue
        except BallastError as fault:
            problems.append(_of_error(name, fault))
        yield from map(_of_problem, problems)
        if not problems:
            yield _result(name, "ok", all_is_well if isinstance(all_is_well, str) else all_is_well(site))


def _of_error(name: str, fault: BallastError) -> Problem:
    return error(
        name, ": ".join(filter(None, [str(fault.place), fault.message])), fault.hint or "correct the file"
    )


def _of_problem(problem: Problem) -> Json:
    status = "failed" if problem["severity"] == "error" else "warning"
    return _result(problem["check"], status, problem["message"], problem["fix"])


def _result(name: str, status: str, message: str, fix: str = "") -> Json:
    return {"name": name, "status": status, "ok": status != "failed", "message": message, "fix": fix}


def _print(result: Json) -> None:
    from rich.text import Text

    width = max(shutil.get_terminal_size().columns - len(_INDENT), 40)
    paragraphs = [result["message"], *([f"fix: {result['fix']}"] if result["fix"] else [])]
    wrapper = textwrap.TextWrapper(width, break_long_words=False, break_on_hyphens=False)
    body = f"\n{_INDENT}".join(line for text in paragraphs for line in wrapper.wrap(printable(text)))
    mark = Text(f"{result['status']:<9}", _COLOURS[result["status"]])
    cli.console().print(Text.assemble(mark, f"{result['name']:<11}{body}"), soft_wrap=True)
