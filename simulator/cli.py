"""ballastctl simulate: compare policies on a simulated pool."""

from __future__ import annotations

import argparse
import contextlib
import os
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from ballast.common import cli, times, values
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place, did_you_mean
from ballast.common.extras import require_extra
from ballast.common.files import write_atomically
from ballast.common.settings.server import HOST_TIMEOUT, PENDING_GRACE

if TYPE_CHECKING:
    from ballast.simulator.model import Conditions, Contender, Pool
    from ballast.simulator.study import Case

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
    add("--baseline", metavar="NAME", help="give ratios to this policy (default: least_connections)")

    site = parser.add_argument_group("the site")
    source, add = site.add_mutually_exclusive_group().add_argument, site.add_argument
    names = ", ".join(WORKLOADS)
    source("--workload", action="append", choices=WORKLOADS, metavar="NAME", help=f"{names} (default: all)")
    log = "play a CSV of start, user, duration, cpu, memory, or a log in the Standard Workload Format"
    source("--sessions", "--csv", metavar="FILE", help=log)
    since = "play the site's own hosts and logins from the record, since a time such as 7d"
    source("--replay", type=cli.flag_type(times.moment), metavar="SINCE", help=since)
    add(
        "--fit",
        action="store_true",
        help="fold 30,000 of the --sessions into a fortnight, scaled to the pool",
    )
    skip = "leave out the first N of the --sessions"
    add("--skip", type=cli.flag_type(values.whole(0, 10**9)), default=0, metavar="N", help=skip)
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
    from ballast.balancer.rules import read_named
    from ballast.simulator import lineup
    from ballast.simulator.printing import print_tables
    from ballast.simulator.study import Study, as_json, conduct

    if args.plot:
        require_extra("plot", "--plot", "matplotlib")
        if not os.access(os.path.dirname(args.plot) or ".", os.W_OK):
            raise BallastError(
                "cannot write it", "check that its folder exists and is writable", Place(args.plot)
            )
    config, known = Config.load(args.config) if args.config else Config("", ""), lineup.shipped()
    own = lineup.from_config(config) if args.config else []
    named = read_named(config)
    own += [lineup.from_flag(text, known, named) for text in args.policy]
    baseline = args.baseline or lineup.BASELINE
    contenders = lineup.line_up(own, known, args.samples, args.fresh)
    if args.replay is not None and not args.pool:
        contenders.append(lineup.as_recorded())
    if baseline not in (names := [each.name for each in contenders]):
        if baseline not in known:
            hint = did_you_mean(baseline, {*names, *known}, "name one of: " + ", ".join(names))
            raise BallastError(f'--baseline "{baseline}" is not among the policies', hint)
        contenders.append(known[baseline])
    cli.print_diagnostics(named.warnings + lineup.warnings_for(own, args.replay is not None))

    seeds = range(args.first_seed, args.first_seed + args.seeds)
    study = Study(_cases(args, contenders), contenders, seeds, _conditions(args, config))
    with _progress() as progress:
        outcomes = conduct(study, args.jobs, progress)
    if args.json:
        cli.print_json(as_json(study, outcomes, baseline))
    else:
        print_tables(study, outcomes, baseline)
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


def _cases(args: argparse.Namespace, contenders: list[Contender]) -> list[Case]:
    from ballast.simulator.study import Case
    from ballast.simulator.workloads import DEFAULT_LOAD, END, RECIPES

    if args.load and (args.sessions or args.replay is not None):
        raise BallastError("--load sizes a built-in workload, not real sessions", "vary --pool instead")
    if (args.fit or args.skip) and not args.sessions:
        raise BallastError("--fit and --skip are for a file of sessions", "name it with --sessions")
    if args.replay is not None:
        return _replayed_cases(args, contenders)
    if args.sessions:
        return _cases_from_file(args, args.pool or [RECIPES[WORKLOADS[0]].pool])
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


def _replayed_cases(args: argparse.Namespace, contenders: list[Contender]) -> list[Case]:
    from ballast.simulator.replay import replay_cases

    cases, notes = replay_cases(args.site_sessions(args.replay), contenders, args.pool or [])
    cli.print_diagnostics(notes)
    return cases


def _cases_from_file(args: argparse.Namespace, pools: list[Pool]) -> list[Case]:
    from ballast.simulator import fitting, swf
    from ballast.simulator.recorded import workload_of
    from ballast.simulator.sessionfile import parse_sessions, read_log
    from ballast.simulator.study import Case

    name = "standard input" if args.sessions == "-" else args.sessions
    text, most = read_log(args.sessions, name), fitting.JOBS if args.fit else None
    if swf.is_swf(text, name):
        records, warnings = swf.read_jobs(text, name, args.skip, most)
        remedy = "scale the jobs to the pool with --fit"
    else:
        records, warnings = parse_sessions(text, name)
        records = records[args.skip :][:most]
        remedy = "the cpu column counts CPUs kept busy; for other units, name it cpu_percent or cpu_seconds"
    if not records:
        raise BallastError("no session is left", "lower --skip", Place(name))
    workload = workload_of(fitting.fit(records, pools[0]) if args.fit else records, name)
    if not args.pool:
        hint = "give yours with --pool HOSTSxCPUS:MEMORY"
        warnings.append(Diagnostic("note", f"assuming a pool of {pools[0].label}", hint))
    largest = max(machine.cpus for pool in pools for machine in pool.machines)
    if too_large := sum(session.spells[0][1] > largest for session in workload.sessions):
        message = f"{too_large} of the sessions want more CPUs than any host has"
        warnings.append(Diagnostic("warning", message, remedy, Place(name)))
    cli.print_diagnostics(warnings)
    return [Case.of("sessions", pool, workload) for pool in pools]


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
