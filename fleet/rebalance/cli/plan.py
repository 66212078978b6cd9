"""ballastctl rebalance: scores migration targets, and plans safe migrations."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

from ballast.common import cli, values
from ballast.common.errors import BallastError, Place, did_you_mean
from ballast.common.extras import require_extra
from ballast.common.names import printable
from ballast.fleet.rebalance.cli import live, printing

if TYPE_CHECKING:
    from ballast.fleet.rebalance.model import Cluster
    from ballast.fleet.rebalance.weights import Weights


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
        "--best-effort", action="store_true", help="mend what can be mended, and name what is left"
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


def _score(args: argparse.Namespace) -> int:
    cluster = _cluster(args)
    from ballast.fleet.rebalance.scoring import score

    scores = score(cluster, args.guest, _weights(args))
    if args.json:
        cli.print_json([entry.as_json() for entry in scores])
    else:
        printing.print_scores(scores)
    return 0


def _recommend(args: argparse.Namespace) -> int:
    cluster, weights = _cluster(args), _weights(args)
    from ballast.fleet.rebalance.recommend import recommend

    if args.min_suitability is not None:
        weights = replace(weights, min_suitability=args.min_suitability)
    advice = recommend(cluster, weights)
    if args.json:
        cli.print_json([entry.as_json() for entry in advice.recommendations])
        for note in advice.notes:
            print(printable(f"note: {note}"), file=sys.stderr)
    else:
        printing.print_advice(advice)
    return 0


def _plan(args: argparse.Namespace) -> int:
    require_extra("rebalance", "ballastctl rebalance plan", "yaml", "ortools")
    cluster = _as_asked(_cluster(args), args)
    with printing.progress_line(args.time_limit) as show:
        from ballast.fleet.rebalance.planner import plan

        result = plan(cluster, args.time_limit, show)
    if args.json:
        cli.print_json(result.as_json())
    else:
        printing.print_plan(result)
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
