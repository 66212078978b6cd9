"""ballastctl rebalance: scores migration targets, and plans safe migrations."""

from __future__ import annotations

import argparse
import contextlib
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from ballast.common import cli, values
from ballast.common.errors import BallastError, Place, did_you_mean
from ballast.common.extras import require_extra
from ballast.common.names import counted, printable
from ballast.fleet.rebalance.cli import live

if TYPE_CHECKING:
    from ballast.fleet.rebalance.model import Cluster
    from ballast.fleet.rebalance.result import Move, Plan, Progress
    from ballast.fleet.rebalance.weights import Weights

_VERDICTS = {
    "OPTIMAL": "no safe plan costs less",
    "FEASIBLE": "the plan is safe, but not proved to be the cheapest",
    "UNREACHABLE": "a valid placement exists, but no safe path to it was found",
    "INFEASIBLE": "no placement meets every limit and rule",
    "RULE_CONFLICT": "the rules contradict one another",
    "UNKNOWN": "there was no answer in time",
}


def configure(parser: argparse.ArgumentParser) -> None:
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)

    def add(name: str, handler: Callable[[argparse.Namespace], int], summary: str) -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        command.add_argument("file", metavar="FILE", help='the cluster in YAML, or "-" for standard input')
        cli.add_json_flag(command)
        command.set_defaults(handler=handler)
        return command

    score = add("score", _score, "rank the nodes as targets for one guest")
    score.add_argument("--guest", required=True, metavar="NAME", help="the guest's name or vmid")
    recommend = add("recommend", _recommend, "list migrations by penalty, the most urgent first")
    recommend.add_argument(
        "--min-suitability",
        type=cli.flag_type(values.whole(0, 100)),
        metavar="PERCENT",
        help="pass over targets below this (default: 75)",
    )
    for command in (score, recommend):
        command.add_argument("--weights", metavar="FILE", help="the site's own weights and penalties")
        command.add_argument("--preset", metavar="NAME", help="balanced, short-term, historical, or your own")
    plan = add("plan", _plan, "find the best placement, and safe steps to it")
    plan.add_argument(
        "--time-limit",
        type=cli.flag_type(values.positive_seconds),
        default=30.0,
        metavar="SECONDS",
        help="give the best plan found by then (default: 30)",
    )
    plan.add_argument("--evacuate", metavar="NODE", help="empty this node, as if it were in maintenance")
    plan.add_argument(
        "--best-effort", action="store_true", help="bend rules that cannot be met, never limits"
    )
    live.add_subcommands(subparsers)


def run(args: argparse.Namespace) -> int:
    status: int = args.handler(args)
    return status


def _cluster(args: argparse.Namespace) -> Cluster:
    require_extra("rebalance", "ballastctl rebalance", "yaml")
    from ballast.fleet.rebalance.loader import load_cluster

    cluster = load_cluster(args.file)
    cli.print_diagnostics(cluster.warnings)
    return cluster


def _weights(args: argparse.Namespace) -> Weights:
    from ballast.fleet.rebalance.weights import Weights, load_weights

    weights = load_weights(args.weights) if args.weights else Weights()
    cli.print_diagnostics(weights.warnings)
    return weights.with_preset(args.preset) if args.preset else weights


def _say(text: str, indent: str = "", hanging: str = "  ") -> None:
    print(
        textwrap.fill(
            printable(text), 80, initial_indent=indent, subsequent_indent=hanging, break_on_hyphens=False
        )
    )


def _notes(notes: Iterable[str]) -> None:
    for note in notes:
        _say(f"note: {note}")


def _figure(value: float) -> str:
    return f"{value:,.1f}".removesuffix(".0")


def _score(args: argparse.Namespace) -> int:
    cluster = _cluster(args)
    from ballast.fleet.rebalance.scoring import score

    scores = score(cluster, args.guest, _weights(args))
    if args.json:
        cli.print_json([entry.as_json() for entry in scores])
    elif not scores:
        print("There is no other online node.")
    else:
        parts = [
            ", ".join(f"{name} {_figure(n)}" for name, n in entry.parts.items() if n) for entry in scores
        ]
        rows = [
            (s.node, f"{s.suitability:.0f}%", _figure(s.penalty), text)
            for s, text in zip(scores, parts, strict=True)
        ]
        cli.console().print(
            cli.table(["node", "suitability", "penalty", "parts"], rows, ["suitability", "penalty"])
        )
    return 0


def _recommend(args: argparse.Namespace) -> int:
    cluster, weights = _cluster(args), _weights(args)
    from ballast.fleet.rebalance.recommend import recommend

    if args.min_suitability is not None:
        weights = replace(weights, min_suitability=args.min_suitability)
    advice = recommend(cluster, weights)
    entries = advice.recommendations
    if args.json:
        cli.print_json([entry.as_json() for entry in entries])
        for note in advice.notes:
            print(printable(f"note: {note}"), file=sys.stderr)
        return 0
    rows = [
        (
            e.guest,
            e.source,
            e.target.node,
            f"{e.target.suitability:.0f}%",
            f"with {e.follows}" if e.follows else e.reason,
        )
        for e in entries
    ]
    headings = ["guest", "from", "to", "suitability", "reason"]
    cli.console().print(
        cli.table(headings, rows, ["suitability"]) if rows else "No migration is recommended."
    )
    for entry in entries:
        for warning in () if entry.follows else entry.warnings:
            _say(f"warning: {entry.guest}: {warning}")
    _notes(advice.notes)
    return 0


@contextlib.contextmanager
def _progress_line(time_limit: float) -> Iterator[Callable[[Progress], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress

    clock = progress.TextColumn(f"of {time_limit:g} s")
    columns = (
        progress.SpinnerColumn(),
        progress.TimeElapsedColumn(),
        clock,
        progress.TextColumn("{task.description}"),
    )
    with progress.Progress(
        *columns, console=cli.console(stderr=True), transient=True, refresh_per_second=4
    ) as line:
        task = line.add_task("starting")

        def show(state: Progress) -> None:
            gap = 1 - (state.lower_bound or 0) / state.cost if state.cost else None
            line.update(task, description=state.stage + ("" if gap is None else f", gap {gap:.1%}"))

        yield show


def _plan(args: argparse.Namespace) -> int:
    require_extra("rebalance", "ballastctl rebalance plan", "yaml", "ortools")
    cluster = _as_asked(_cluster(args), args)
    with _progress_line(args.time_limit) as show:
        from ballast.fleet.rebalance.planner import plan

        result = plan(cluster, args.time_limit, show)
    if args.json:
        cli.print_json(result.as_json())
    else:
        _print_plan(result)
    return 0 if result.executable else 1


def _as_asked(cluster: Cluster, args: argparse.Namespace) -> Cluster:
    if args.best_effort:
        cluster = replace(cluster, balancing=replace(cluster.balancing, best_effort=True))
    if (name := args.evacuate) is None:
        return cluster
    if name not in cluster.nodes:
        raise BallastError(
            f'unknown node "{name}"', did_you_mean(name, cluster.nodes), Place(label="--evacuate")
        )
    return replace(cluster, nodes={**cluster.nodes, name: replace(cluster.nodes[name], maintenance=True)})


def _remark(move: Move) -> str:
    from ballast.fleet.rebalance.model import listing

    if move.follows:
        return f"follows {move.follows}"
    waits = f"after {listing(move.after, 3)}" if move.after else ""
    return ", ".join(filter(None, ["parking" if move.parking else "", waits]))


def _print_steps(plan: Plan) -> None:
    console = cli.console()
    rows = [
        ("" if index else str(number), move.guest, move.source, move.target, _remark(move))
        for number, step in enumerate(plan.steps, start=1)
        for index, move in enumerate(step)
    ]
    console.print("", cli.table(["step", "guest", "from", "to", ""], rows, ["step"]))
    for metric, nodes in plan.loads.items():
        if any(load.before for load in nodes.values()):
            loads = [(node, f"{load.before:.1f}%", f"{load.after:.1f}%") for node, load in nodes.items()]
            loads.append(
                ("spread", f"{plan.spreads[metric].before:.1f}", f"{plan.spreads[metric].after:.1f}")
            )
            console.print("", cli.table([metric, "before", "after"], loads, ["before", "after"]))
    guests, steps = counted(plan.moves, "guest"), counted(len(plan.steps), "step")
    print(f"\n{guests} to move in {steps}, copying {_figure(plan.moved_gb)} GiB.")


def _print_plan(plan: Plan) -> None:
    _say(f"{plan.status}: {_VERDICTS[plan.status]}")
    if plan.conflicts:
        print("\nThese cannot all hold:")
        for fact in plan.conflicts:
            _say(fact, "- ")
    if plan.steps:
        _print_steps(plan)
    elif plan.executable:
        print("\nNothing to do.")
    if plan.cost and plan.cost.total:
        print(f"Cost {plan.cost.total:,}, lower bound {plan.lower_bound:,}, gap {plan.gap:.2%}.")
    if plan.notes:
        print()
        _notes(plan.notes)
