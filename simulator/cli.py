"""ballastctl simulate: compare policies on a simulated pool."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from ballast.common import cli, values
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.common.extras import require_extra
from ballast.common.files import write_atomically
from ballast.common.names import printable
from ballast.common.settings.server import HOST_TIMEOUT, PENDING_GRACE
from ballast.common.text import read_text

if TYPE_CHECKING:
    from ballast.simulator.estimates import Estimate
    from ballast.simulator.model import Conditions, Pool
    from ballast.simulator.study import Case, Outcome, Study

WORKLOADS = ("heavy-tailed", "morning-burst", "unequal-hosts", "host-failure")
PLOT_KINDS = ("png", "svg", "pdf")
MAX_SIZED_CPUS = 16_384  # a built-in workload has about 30 sessions for each


def _pool(text: str) -> Pool:
    from ballast.simulator.pools import parse_pool

    return parse_pool(text)


def _load(text: str) -> float:
    return values.whole(1, 200)(text.removesuffix("%")) / 100


def _interval(text: str) -> float:
    if not 1 <= (seconds := values.seconds(text)) <= 3600:
        raise ValueError(f'expected from 1 second to 1 hour, not "{text}"')
    return seconds


def _plot_file(text: str) -> str:
    if text.rpartition(".")[2].lower() not in PLOT_KINDS:
        raise ValueError(f'expected a name that ends in .png, .svg or .pdf, not "{text}"')
    return text


def configure(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With no policy of yours, it compares the recommended policy with all twelve samples."
    add = parser.add_argument_group("policies").add_argument
    add("-c", "--config", metavar="FILE", help="compare each policy_X in this settings file")
    add(
        "--policy", action="append", default=[], metavar="[NAME=]TEXT", help="compare this policy; repeatable"
    )
    add("--samples", action="store_true", help="compare yours with all twelve samples, not the first four")
    add("--fresh", action="store_true", help="also run yours on perfectly fresh data")
    add("--baseline", metavar="NAME", help="give ratios to this policy (default: least_load, which is cpu)")

    site = parser.add_argument_group("the site")
    source, add = site.add_mutually_exclusive_group().add_argument, site.add_argument
    names = ", ".join(WORKLOADS)
    source("--workload", action="append", choices=WORKLOADS, metavar="NAME", help=f"{names} (default: all)")
    source("--sessions", "--csv", metavar="FILE", help="replay a CSV of start, user, duration, cpu, memory")
    shape = "hosts x CPUs : memory, such as 2x32:128G,4x8:32G; repeat to compare shapes"
    add("--pool", action="append", type=cli.flag_type(_pool), metavar="SHAPE", help=shape)
    load = "how much of the first pool's CPUs a built-in workload wants (default: 60)"
    add("--load", type=cli.flag_type(_load), metavar="PERCENT", help=load)
    interval = "between a host's reports (default: 60)"
    add("--interval", type=cli.flag_type(_interval), default=60.0, metavar="SECONDS", help=interval)
    add("--no-history", action="store_true", help="start as a new installation, which knows no user")
    add("--old-agents", action="store_true", help="report as Ballast 2.5 agents do")

    add = parser.add_argument_group("running").add_argument
    for flag, low, high, default, meaning in (
        ("--seeds", 1, 1000, 5, "runs of each policy on each workload"),
        ("--first-seed", 0, 10**9, 1, "the seed of the first"),
        ("--jobs", 1, 1024, len(os.sched_getaffinity(0)), "processes to use"),
    ):
        whole = cli.flag_type(values.whole(low, high))
        add(flag, type=whole, default=default, metavar="N", help=f"{meaning} (default: {default})")
    add("--plot", type=cli.flag_type(_plot_file), metavar="FILE", help="draw a .png, .svg or .pdf")
    cli.add_json_flag(parser)


def run(args: argparse.Namespace) -> int:
    from ballast.simulator import lineup
    from ballast.simulator.study import Study, as_json, conduct

    if args.plot:
        require_extra("plot", "--plot", "matplotlib")
        if not os.access(os.path.dirname(args.plot) or ".", os.W_OK):
            raise BallastError(
                "cannot write it", "check that its folder exists and is writable", Place(args.plot)
            )
    config, known = Config.load(args.config) if args.config else Config("", ""), lineup.shipped()
    own = lineup.from_config(config) if args.config else []
    own += [lineup.from_flag(text, known) for text in args.policy]
    baseline = args.baseline or lineup.BASELINE
    contenders = lineup.line_up(own, known, args.samples, args.fresh)
    if baseline not in (names := [each.name for each in contenders]):
        if baseline not in known:
            hint = did_you_mean(baseline, {*names, *known}, "name one of: " + ", ".join(names))
            raise BallastError(f'--baseline "{baseline}" is not among the policies', hint)
        contenders.append(known[baseline])
    cli.print_diagnostics(lineup.warnings_for(own))

    seeds = range(args.first_seed, args.first_seed + args.seeds)
    study = Study(_cases(args), contenders, seeds, _conditions(args, config))
    with _progress() as progress:
        outcomes = conduct(study, args.jobs, progress)
    if args.json:
        cli.print_json(as_json(study, outcomes, baseline))
    else:
        _print_tables(study, outcomes, baseline)
    if args.plot:
        from ballast.simulator.plot import draw

        stressed = {each.name for each in contenders if each.name not in known and not each.fresh}
        kind = args.plot.rpartition(".")[2].lower()
        write_atomically(args.plot, draw(outcomes, len(seeds), stressed or {lineup.RECOMMENDED}, kind))
    return 0


def _conditions(args: argparse.Namespace, config: Config) -> Conditions:
    from ballast.simulator.model import Conditions

    timeout = config.get(HOST_TIMEOUT)
    if not args.config:
        timeout = max(timeout, 3 * args.interval)
    return Conditions(args.interval, timeout, config.get(PENDING_GRACE), not args.no_history, args.old_agents)


def _cases(args: argparse.Namespace) -> list[Case]:
    from ballast.simulator.study import Case
    from ballast.simulator.workloads import DEFAULT_LOAD, END, RECIPES

    if args.sessions:
        return _recorded_cases(args, args.pool or [RECIPES[WORKLOADS[0]].pool])
    if args.pool and args.pool[0].cpus > MAX_SIZED_CPUS:
        message = f"a built-in workload fills at most {MAX_SIZED_CPUS} CPUs, not {args.pool[0].cpus}"
        raise BallastError(message, "simulate a part of the pool, or replay its --sessions")
    # On a pool that the user gives, unequal-hosts would only repeat heavy-tailed.
    usual = [name for name in WORKLOADS if not (args.pool and name == "unequal-hosts")]
    cases = []
    for name in dict.fromkeys(args.workload or usual):
        pools = args.pool or [RECIPES[name].pool]
        workload = partial(RECIPES[name].workload, pool=pools[0], load=args.load or DEFAULT_LOAD)
        cases += [Case(name, pool, workload, END) for pool in pools]
    return cases


def _recorded_cases(args: argparse.Namespace, pools: list[Pool]) -> list[Case]:
    from ballast.simulator.sessionfile import MAX_BYTES, parse_sessions
    from ballast.simulator.study import Case

    if args.load:
        raise BallastError("--load sizes a built-in workload, not --sessions", "vary --pool instead")
    name = "standard input" if args.sessions == "-" else args.sessions
    workload, warnings = parse_sessions(read_text(args.sessions, MAX_BYTES), name)
    if not args.pool:
        hint = "give yours with --pool HOSTSxCPUS:MEMORY"
        warnings.append(Diagnostic("note", f"assuming a pool of {pools[0].label}", hint))
    largest = max(machine.cpus for pool in pools for machine in pool.machines)
    if too_large := sum(session.spells[0][1] > largest for session in workload.sessions):
        message = f"{too_large} of the sessions want more CPUs than any host has"
        hint = "the cpu column counts CPUs kept busy; for other units, name it cpu_percent or cpu_seconds"
        warnings.append(Diagnostic("warning", message, hint, Place(name)))
    cli.print_diagnostics(warnings)
    return [Case("sessions", pool, lambda _: workload, workload.end) for pool in pools]


@contextlib.contextmanager
def _progress() -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and otherwise a line for each tenth."""
    if not sys.stderr.isatty():

        def tell(done: int, total: int) -> None:
            if done * 10 // total > (done - 1) * 10 // total:
                print(f"simulated {done} of {total} runs", file=sys.stderr, flush=True)

        yield tell
        return
    from rich.progress import Progress

    # No thread may be running when the workers are forked.
    with Progress(console=cli.console(stderr=True), transient=True, auto_refresh=False) as bar:
        task = bar.add_task("simulating", total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, refresh=True)


def _figure(estimate: Estimate | None, scale: float = 1) -> str:
    if estimate is None:
        return "-"
    mean = estimate.mean * scale
    places = 2 if mean < 10 else 1 if mean < 100 else 0
    margin = "" if estimate.high is None else f" ±{estimate.high * scale - mean:.{places}f}"
    return f"{mean:.{places}f}{margin}"


def _print_tables(study: Study, outcomes: list[Outcome], baseline: str) -> None:
    console = cli.console()
    for outcome in outcomes:
        load, logins = (outcome.mean(baseline, measure).mean for measure in ("pool_load", "logins"))
        title = (
            f"{outcome.case.name} on {outcome.case.pool.label}: {logins:.0f} logins, {load:.0%} of the CPUs"
        )
        headings = ["policy", "contention %", "ratio", "peak load"]
        rows = [
            [
                name,
                _figure(outcome.mean(name), 100),
                "1" if name == baseline else _figure(outcome.ratio(name, baseline)),
                _figure(outcome.mean(name, "peak_load")),
            ]
            for name in outcome.ranked()
        ]
        console.print(title, style="bold")
        console.print(cli.table(headings, rows, headings[1:]))
        for name in outcome.ranked():
            if refused := outcome.mean(name, "refused").mean:
                console.print(
                    f"{printable(name)} gave no host to {refused:.4g} logins a run, which flatters it."
                )
            if errors := outcome.mean(name, "policy_errors").mean:
                console.print(
                    f"{printable(name)} had a value that could not be computed at {errors:.4g} picks a run."
                )
        console.print()
    seeds, interval = study.seeds, study.conditions.interval
    spread = (
        f"Means of seeds {seeds[0]} to {seeds[-1]}, ± 95% intervals" if len(seeds) > 1 else f"Seed {seeds[0]}"
    )
    console.print(f"{spread}. Simulated, with reports every {interval:g} s.")
    console.print("contention: demand beyond a host's CPUs or memory, as its sessions meet it")
    console.print(f"ratio: to the contention of {printable(baseline)}, on the same seeds")
    console.print("peak load: the highest load_1 per CPU of any host")
