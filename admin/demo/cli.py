"""ballastctl demo: a guided run of a real server, agents and client on loopback."""

from __future__ import annotations

import argparse
import signal
import sys
import time
from collections import Counter

from ballast.admin import explain, status
from ballast.admin.demo.site import DemoSite
from ballast.common import cli, values
from ballast.common.extras import require_extra
from ballast.server.call import ask

# Alias, what it shows, its policy, and the argument to ask with
TOUR = [
    ("least-cpu", "the least CPU time in the last minute", "cpu", ""),
    ("least-users", "the fewest sessions", "sessions", ""),
    ("most-memory", "the most memory available", "1 / ram_available", ""),
    (
        "subset",
        "the least loaded of the hosts that the user names",
        "arg0 =~ (qr(^|,) . host . qr(,|$)) ? load_1 / cpus : -1",
        "made-up-busy,made-up-large",
    ),
]
BURST = 60


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--serve", action="store_true", help="keep running, with the dashboard, until interrupted"
    )
    parser.add_argument(
        "--port",
        metavar="N",
        type=cli.flag_type(values.port),
        help="the dashboard's port (default: a free one)",
    )


def run(args: argparse.Namespace) -> int:
    if args.serve:
        require_extra("http", "the dashboard", "aiohttp", "prometheus_client")
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)  # so that any ending cleans up
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
    policies = {alias: policy for alias, _, policy, _ in TOUR} | {"fair": "sessions + pending"}
    with DemoSite(policies, args.serve, args.port) as site:
        print("Starting a server and five agents on loopback. One agent reports this machine;")
        print("the hosts named made-up-* are this machine too, with invented figures.")
        site.start()
        _tour(site)
        if args.serve:
            _serve(site)
    print("\nStopped, and cleaned up. To set up a site, see docs/quick-start.md.")
    return 0


def _heading(text: str) -> None:
    cli.console().print(f"\n{text}", style="bold")


def _tour(site: DemoSite) -> None:
    _heading("$ ballastctl status")
    cli.console().print(status.render(ask(site.config, "status")))
    for alias, meaning, policy, argument in TOUR:
        print(f"\n# {meaning}\n# policy_{alias} {policy}", end="")
        _show_pick(site, alias, *argument.split())
    print("\n# the recommended policy", end="")
    first = _show_pick(site, "login")
    print("\n# take that host out; users who want it back are told why", end="")
    _heading(f"$ ballastctl drain {first} --reason 'kernel update'")
    ask(site.config, "drain", host=first, reason="kernel update")
    _show_pick(site, "login-last", gap=False)
    ask(site.config, "undrain", host=first)
    print(
        f"\n# {BURST} logins between two reports fill the emptier hosts evenly\n# policy_fair sessions + pending"
    )
    landed = Counter(site.pick("fair", uid) for uid in range(2000, 2000 + BURST))
    print(", ".join(f"{host} +{number}" for host, number in sorted(landed.items())))
    _heading("$ ballastctl explain fair")
    print(
        "\n".join(
            explain.render(ask(site.config, "explain", alias="fair", uid=2000), None, cli.console().width)
        )
    )


def _show_pick(site: DemoSite, *words: str, gap: bool = True) -> str:
    cli.console().print(("\n" if gap else "") + f"$ ballast -l {' '.join(words)}", style="bold")
    done = site.run_client(*words)
    print(done.stderr + done.stdout, end="")
    return done.stdout.strip()


def _serve(site: DemoSite) -> None:
    try:  # from the moment that it says so, Ctrl-C is the usual end
        _heading("The demo is running, with invented logins. Ctrl-C stops it.")
        print(f"Dashboard: {site.dashboard_url}\nCommands:  ballastctl status -c {site.config.path}")
        while True:
            site.invent_activity()
            time.sleep(1)
    except KeyboardInterrupt:
        pass
