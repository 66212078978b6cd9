"""ballastctl rebalance snapshot, run, best-node, convert, report and serve: the subcommands for a real cluster."""

from __future__ import annotations

import argparse
import os
import re
import secrets
import sys
from collections.abc import Callable, Iterable
from dataclasses import asdict, replace
from typing import TYPE_CHECKING

from ballast.common import cli, values
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.extras import require_extra
from ballast.common.files import write_atomically
from ballast.common.names import counted, printable
from ballast.fleet.rebalance.cli import printing

if TYPE_CHECKING:
    from ballast.fleet.rebalance.model import Cluster
    from ballast.fleet.rebalance.proxmox.api import Api
    from ballast.fleet.rebalance.proxmox.runlog import Record
    from ballast.fleet.rebalance.proxmox.site import Site

DEFAULT_PORT = 4481  # beside the dashboard's
_SECONDS = cli.flag_type(values.positive_seconds)


def add_subcommands(subparsers: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    def add(name: str, handler: Callable[[argparse.Namespace], int], summary: str) -> argparse.ArgumentParser:
        command = subparsers.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
        command.set_defaults(handler=handler, usage_error=command.error)
        return command

    snapshot = add("snapshot", _snapshot, "read a Proxmox VE cluster into a YAML file")
    _add_access_flags(snapshot)
    snapshot.add_argument("-o", "--output", metavar="FILE", help="where to write (default: standard output)")
    snapshot.add_argument("--no-history", action="store_true", help="use only the present figures")
    cli.add_json_flag(snapshot)
    _add_run_flags(add("run", _run, "plan on a Proxmox VE cluster, and with --apply migrate"))
    _add_best_node_flags(add("best-node", _best_node, "name the best node for a new guest"))
    convert = add("convert", _convert, "rewrite ProxLB's settings as ours, and say what differs")
    convert.add_argument("file", metavar="FILE", help="ProxLB's, such as /etc/proxlb/proxlb.yaml")
    _add_report_flags(add("report", _report, "write HTML, Markdown and JUnit XML of scenarios or logs"))
    _add_serve_flags(add("serve", _serve, "serve a page of recommendations, and tune the weights"))


def _add_access_flags(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the Proxmox VE cluster")
    group.add_argument(
        "-c", "--config", metavar="FILE", help="its settings, or ProxLB's; the flags override them"
    )
    group.add_argument("--url", action="append", help="a node, as https://HOST:8006; repeat it for spares")
    group.add_argument(
        "--token-file",
        metavar="FILE",
        help="holds USER@REALM!TOKENID=SECRET (default: $BALLAST_PROXMOX_TOKEN)",
    )
    group.add_argument("--ca-file", metavar="FILE", help="the authority to trust (default: the system's)")


def _add_time_limit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--time-limit", type=_SECONDS, default=30.0, metavar="SECONDS", help="for each plan (default: 30)"
    )


def _add_run_flags(parser: argparse.ArgumentParser) -> None:
    _add_access_flags(parser)
    parser.add_argument("--apply", action="store_true", help="migrate; without this, nothing is changed")
    parser.add_argument(
        "--interval",
        type=_SECONDS,
        metavar="TIME",
        help="repeat, pausing this long, as in 15m; SIGHUP reloads",
    )
    parser.add_argument("--evacuate", metavar="NODE", help="empty this node, as if it were in maintenance")
    parser.add_argument(
        "--best-effort", action="store_true", help="mend what can be mended, and name what is left"
    )
    _add_time_limit(parser)
    parser.add_argument("--log", metavar="FILE", help="append the JSONL log to this file")
    parser.add_argument(
        "--json", action="store_true", help="print the log (the default in a pipe, without --log)"
    )
    parser.add_argument("--lock-file", metavar="FILE", help="default: /run/lock/ballast-rebalance.lock")


def _add_best_node_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="a cluster in YAML, in place of a live one")
    _add_access_flags(parser)
    parser.add_argument(
        "--memory-gb", type=cli.flag_type(_size), default=0.0, metavar="GIB", help="the guest's RAM"
    )
    parser.add_argument(
        "--cpu", type=cli.flag_type(values.whole(0, 65_536)), default=0, metavar="N", help="its vCPUs"
    )
    parser.add_argument(
        "--tag", action="append", default=[], help="a tag that it will have; repeat it for more"
    )
    parser.add_argument(
        "--disk",
        action="append",
        default=[],
        type=cli.flag_type(_disk),
        metavar="STORAGE:GIB",
        help="a disk that it will have",
    )
    cli.add_json_flag(parser)


def _size(text: str) -> float:
    if not re.fullmatch(r"[0-9]{1,7}(\.[0-9]+)?", text):
        raise ValueError(f'expected GiB, such as 8 or 0.5, not "{text}"')
    return float(text)


def _disk(text: str) -> tuple[str, float]:
    storage, _, size = text.rpartition(":")
    if not storage:
        raise ValueError(f'expected a storage and GiB, such as local-zfs:32, not "{text}"')
    return storage, _size(size)


def _add_report_flags(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "With none of -o, --html, --markdown and --junit, it prints Markdown."
    parser.add_argument("paths", nargs="+", metavar="PATH", help="a scenario, a log, or a folder of them")
    parser.add_argument("-o", "--output", metavar="FOLDER", help="write index.html, report.md and junit.xml")
    parser.add_argument(
        "--html", metavar="FILE", help="the index; a page for each run goes in a folder beside it"
    )
    parser.add_argument("--markdown", metavar="FILE", help='"-" is standard output')
    parser.add_argument("--junit", metavar="FILE", help='"-" is standard output')
    parser.add_argument(
        "--last",
        type=cli.flag_type(values.whole(1, 100_000)),
        default=500,
        metavar="N",
        help="how many of each log's newest runs to show (default: 500)",
    )
    _add_time_limit(parser)


def _add_serve_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", metavar="FILE", help="a cluster in YAML, in place of a live one")
    _add_access_flags(parser)
    parser.add_argument("--weights", metavar="FILE", help="where the weights are read and saved")
    parser.add_argument(
        "--listen",
        type=cli.flag_type(lambda text: (None, 0) if text == "0" else values.listener(text)),
        default=(None, DEFAULT_PORT),
        metavar="[ADDRESS:]PORT",
        help=f"default: 127.0.0.1:{DEFAULT_PORT}; 0 takes a free port",
    )
    parser.add_argument(
        "--page-token-file", metavar="FILE", help="the token to save with, or to look from afar"
    )
    parser.add_argument(
        "--name", action="append", default=[], help="a further host name that the page answers to"
    )
    parser.add_argument("--tls-cert", metavar="FILE", help="serve HTTPS with this certificate")
    parser.add_argument("--tls-key", metavar="FILE", help="its key, if that is in another file")


def _connect(args: argparse.Namespace) -> tuple[Api, Site]:
    require_extra("rebalance", "reading a Proxmox VE cluster", "yaml", "urllib3")
    from ballast.fleet.rebalance.proxmox import access
    from ballast.fleet.rebalance.proxmox.api import Api
    from ballast.fleet.rebalance.proxmox.site import Site, load_site

    site = load_site(args.config) if args.config else Site()
    cli.print_diagnostics([*site.notes, *site.warnings])
    try:
        urls = [url for text in args.url or () for url in access.base_urls(text)] or site.urls
    except ValueError as error:
        args.usage_error(f"argument --url: {error}")
    if not urls and args.config:
        raise BallastError(
            "it names no cluster", "add url: https://HOST:8006, or give --url", Place(args.config)
        )
    if not urls:
        args.usage_error("name the cluster with --url, or with url in the --config file")
    token_file = args.token_file or site.token_file
    if site.token and not token_file:
        token, token_file = site.token, args.config
    else:
        token = access.load_token(token_file)
    if token_file and os.path.isfile(token_file) and os.stat(token_file).st_mode & 0o004:
        cli.print_diagnostics(
            [Diagnostic("warning", "every user can read this token", "chmod 600 it", Place(token_file))]
        )
    return Api(urls, token, access.tls_context(args.ca_file or site.ca_file)), site


def _write(path: str, text: str) -> None:
    if path == "-":
        sys.stdout.write(text)
    else:
        write_atomically(path, text.encode())


def _spare_inputs(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    read = {os.path.realpath(path) for path in inputs if path and path != "-"}
    for path in outputs:
        if path and os.path.realpath(path) in read:
            raise BallastError("this is an input, and would be overwritten", "name another file", Place(path))


def _snapshot(args: argparse.Namespace) -> int:
    api, site = _connect(args)
    _spare_inputs([args.output], [args.config, args.token_file, site.token_file, args.ca_file, site.ca_file])
    from ballast.fleet.rebalance.proxmox.snapshot import build_snapshot
    from ballast.fleet.rebalance.proxmox.survey import take_survey

    snapshot = build_snapshot(take_survey(api, not args.no_history, not args.no_history), site)
    cli.print_diagnostics(snapshot.warnings)
    _write(args.output or "-", snapshot.as_json() if args.json else snapshot.as_yaml())
    cluster = snapshot.cluster
    held = sum(guest.hold is not None for guest in cluster.guests.values())
    sizes = f"{counted(len(cluster.nodes), 'node')} and {counted(len(cluster.guests), 'guest')}"
    print(f"Read {sizes}" + (f", of which {held} must not move." if held else "."), file=sys.stderr)
    return 0


def _run(args: argparse.Namespace) -> int:
    require_extra("rebalance", "ballastctl rebalance run", "yaml", "urllib3", "ortools")
    from ballast.fleet.rebalance.proxmox.guards import default_lock_file, sole_run
    from ballast.fleet.rebalance.proxmox.notify import Notifier

    def connect() -> tuple[Api, Site]:
        api, site = _connect(args)
        balancing = {**site.balancing, **({"best_effort": True} if args.best_effort else {})}
        return api, replace(site, evacuate=args.evacuate, balancing=balancing)

    def with_recorder(api: Api, site: Site) -> tuple[Api, Site, Callable[[Record], None]]:
        notifier = Notifier(site.notify, lambda warning: cli.print_diagnostics([warning]))
        return api, site, printing.recorder(args.log or site.log, args.json, notifier.see)

    def reload() -> tuple[Api, Site, Callable[[Record], None]]:
        try:
            parts = with_recorder(*connect())
        except BallastError as error:
            raise BallastError(
                f"{error.message}; no round runs until this is mended", error.hint, error.place
            ) from None
        cli.print_diagnostics([Diagnostic("note", "the settings were reloaded")])
        return parts

    api, site = connect()
    with sole_run(args.lock_file or site.lock_file or default_lock_file()):
        from ballast.fleet.rebalance.proxmox.runner import GOOD_OUTCOMES, Outcome, Runner

        runner = Runner(*with_recorder(api, site), args.apply, args.time_limit)
        with runner.interrupts.installed(reloading=bool(args.interval)):
            if not args.interval:
                return 0 if runner.round() in GOOD_OUTCOMES else 1
            last = runner.repeat(
                args.interval, lambda error: cli.print_diagnostics([error.diagnostic]), reload
            )
            return 1 if last is Outcome.GUEST_DOWN else 0


def _best_node(args: argparse.Namespace) -> int:
    require_extra("rebalance", "ballastctl rebalance best-node", "yaml")
    from ballast.fleet.rebalance.model import Guest
    from ballast.fleet.rebalance.newcomer import rank_nodes

    cluster = _cluster_reader(args)()
    cli.print_diagnostics(cluster.warnings)
    shared = {name for node in cluster.nodes.values() for name in node.shared_storage}
    names = {name for name, _ in args.disk}
    disks = {pool: sum(size for name, size in args.disk if name == pool) for pool in names - shared}
    tags = tuple(tag for text in args.tag for tag in re.findall(r"[^;,\s]+", text))
    guest = Guest(
        "", "", args.cpu, args.memory_gb, 0, disks=disks, shared_storage=frozenset(names & shared), tags=tags
    )
    ranked = rank_nodes(cluster, guest)
    if args.json:
        cli.print_json([asdict(entry) for entry in ranked])
    if not ranked or ranked[0].obstacle:
        raise BallastError(
            "no node can take the guest", "\n".join(f"{e.node}: {e.obstacle}" for e in ranked[:10])
        )
    if not args.json:
        print(printable(ranked[0].node))
    return 0


def _convert(args: argparse.Namespace) -> int:
    require_extra("rebalance", "ballastctl rebalance convert", "yaml", "urllib3")
    import yaml

    from ballast.fleet.rebalance.proxmox.site import FORMAT_VERSION, read_settings, site_from

    translation = read_settings(args.file)
    site = site_from(translation)
    notes = [*site.notes]
    settings = {"version": FORMAT_VERSION, **translation.top.plain()}
    if "token_file" not in settings:
        settings["token_file"] = "proxmox.token"
        name = site.token.name if site.token else "USER@REALM!TOKENID"
        notes.append(
            Diagnostic("note", "no secret is copied", f"put the line {name}=SECRET in proxmox.token")
        )
    cli.print_diagnostics([*notes, *site.warnings])
    if site.warnings:
        raise BallastError(
            "it holds settings that were not understood", "mend or remove them", Place(args.file)
        )
    sys.stdout.write(yaml.safe_dump(settings, sort_keys=False, default_flow_style=None))
    return 0


def _report(args: argparse.Namespace) -> int:
    require_extra("rebalance", "ballastctl rebalance report", "yaml", "ortools", "jinja2")
    from ballast.fleet.rebalance.report import collect, junit, markdown, write_html

    names = {"html": "index.html", "markdown": "report.md", "junit": "junit.xml"}
    paths = {
        kind: getattr(args, kind) or (args.output and os.path.join(args.output, name))
        for kind, name in names.items()
    }
    if args.html == "-":
        args.usage_error("argument --html: the report has several pages, so name a file")
    entries = collect(args.paths, args.time_limit, args.last, lambda note: cli.print_diagnostics([note]))
    _spare_inputs(paths.values(), (entry.source for entry in entries))
    if args.output:
        os.makedirs(args.output, exist_ok=True)
    if paths["html"]:
        print(f"Wrote {printable(write_html(entries, paths['html']))}", file=sys.stderr)
    if paths["markdown"] or not any(paths.values()):
        _write(paths["markdown"] or "-", markdown(entries))
    if paths["junit"]:
        _write(paths["junit"], junit(entries))
    # A run that went badly is history. A scenario that misses its expectations is a failure now.
    failed = [entry for entry in entries if entry.problem and not entry.from_log]
    for entry in (entry for entry in failed if entry.attempts):
        print(printable(f"failed: {entry.source}: {entry.problem}"), file=sys.stderr)
    return 1 if failed else 0


def _cluster_reader(args: argparse.Namespace) -> Callable[[], Cluster]:
    from ballast.fleet.rebalance.loader import load_cluster

    if bool(args.file) == bool(args.url or args.config):
        args.usage_error("give either a cluster FILE, or --url or --config for a live one")
    if args.file == "-":
        piped = load_cluster("-")
        return lambda: piped
    if args.file:
        return lambda: load_cluster(args.file)
    api, site = _connect(args)
    from ballast.fleet.rebalance.proxmox.snapshot import build_snapshot
    from ballast.fleet.rebalance.proxmox.survey import BACKUP, take_survey

    def read() -> Cluster:
        survey = take_survey(api, guest_history=False)
        # A backup is no reason to advise against a node.
        survey.unavailable = {node: why for node, why in survey.unavailable.items() if why != BACKUP}
        snapshot = build_snapshot(survey, site)
        return replace(snapshot.cluster, warnings=snapshot.warnings)

    return read


def _serve(args: argparse.Namespace) -> int:
    require_extra("rebalance", "ballastctl rebalance serve", "yaml", "aiohttp")
    from ballast.common.web import Guard, is_loopback, load_tls, read_token, run_app
    from ballast.fleet.rebalance.web import Desk, make_page

    if args.tls_key and not args.tls_cert:
        args.usage_error("--tls-key needs --tls-cert")
    address, port = args.listen[0] or "127.0.0.1", args.listen[1]
    token = read_token(args.page_token_file) if args.page_token_file else None
    if not token and not is_loopback(address):
        raise BallastError("beyond loopback the page needs a token", "give --page-token-file")
    # A token made for this one run is shown only on a terminal, so that it cannot end up in a log.
    passing = secrets.token_urlsafe(24) if not token and sys.stdout.isatty() else None
    guard = Guard(
        loopback=is_loopback(address),
        token=token or passing,
        names=args.name,
        token_option="--page-token-file",
        names_option="--name",
    )
    tls = load_tls(args.tls_cert, args.tls_key) if args.tls_cert else None
    desk = Desk(_cluster_reader(args), args.weights)
    cli.print_diagnostics(desk.cluster.warnings)

    def ready(url: str) -> None:
        print(f"Serving on {url}" + (f"#token={passing}" if passing else ""), flush=True)

    run_app(make_page(desk, guard), address, port, tls=tls, ready=ready)
    return 0
