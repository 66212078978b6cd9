"""ballastctl's front door. It imports only the subcommand that is asked for, so --help is instant.

A subcommand's module has `configure(parser)`, which adds its flags, and `run(args)`, which returns a status.
A module that serves a second subcommand has `configure_NAME` and `run_NAME` for it.
"""

from __future__ import annotations

import argparse
import importlib
import sys
from typing import Any

from ballast.common import VERSION
from ballast.common.config import Config
from ballast.common.errors import did_you_mean, run_command

# Heading -> subcommand -> (module, summary)
COMMANDS = {
    "set up": {
        "demo": ("admin.demo.cli", "run a server and agents on loopback, and pick hosts"),
        "install": ("admin.install.cli", "set up the user, folders, key, units and man pages"),
        "keygen": ("admin.keygen", "write a new key for the agents' reports"),
        "check": ("admin.check", "validate settings and policies"),
        "import": ("admin.import_dump", "load users and last hosts from a Ballast 2.5 dump"),
        "completion": ("admin.completion", "print a shell completion script"),
    },
    "operate": {
        "status": ("admin.status", "show the hosts, and why any is out"),
        "doctor": ("admin.doctor.cli", "check all that a login depends on, and say how to mend it"),
        "who": ("admin.who", "show who is on each host, busiest first"),
        "why": ("admin.why", "show why a user's logins went where they did"),
        "sessions": ("admin.sessions", "list past sessions"),
        "explain": ("admin.explain", "show how an alias would choose its host"),
        "users": ("admin.users", "show each user's averages and ranks"),
        "drain": ("admin.drain", "stop sending logins to hosts, and wait for them to empty"),
        "undrain": ("admin.drain", "send logins to drained hosts again"),
        "forget": ("admin.forget", "forget hosts that are gone, or a user's last hosts"),
        "reload": ("admin.reload", "make the server take its settings, and print its verdict"),
        "backup": ("admin.backup", "copy the database, even while the server runs"),
        "restore": ("admin.restore", "put a backup in place of the database"),
    },
    "try policies": {
        "eval": ("admin.evaluate", "print the value of a policy"),
        "simulate": ("simulator.cli", "compare policies on a simulated pool"),
    },
    "plan a fleet": {
        "rebalance": ("fleet.rebalance.cli.plan", "plan guest migrations in a Proxmox VE cluster"),
        "scale": ("fleet.scale.cli", "size Kubernetes node groups and login pools"),
        "rank": ("fleet.rank.cli", "rank cloud providers"),
    },
}
SUBCOMMANDS = {name: entry for group in COMMANDS.values() for name, entry in group.items()}


def _ask(config: Config, command: str, **arguments: Any) -> Any:
    """How the planners and the simulator, which may not import the server, reach it."""
    from ballast.server.call import ask

    return ask(config, command, **arguments)


def _site_config(args: argparse.Namespace) -> Config:
    """The simulator's -c may name a file of trial policies alone. The site is then the usual one."""
    given = Config.load(args.config)
    return given if args.config is None or "data_db" in given.entries else Config.load()


def _site_sessions(args: argparse.Namespace, since: float) -> Any:
    from ballast.admin.record import replay

    return replay(_site_config(args), since)


def subcommand_parser(name: str) -> argparse.ArgumentParser:
    module_name, summary = SUBCOMMANDS[name]
    module = importlib.import_module(f"ballast.{module_name}")
    parser = argparse.ArgumentParser(
        prog=f"ballastctl {name}", description=summary[0].upper() + summary[1:] + "."
    )
    parser.add_argument("--version", action="version", version=f"ballastctl {VERSION}")
    getattr(module, f"configure_{name}", module.configure)(parser)
    parser.set_defaults(run_subcommand=getattr(module, f"run_{name}", module.run), ask=_ask)
    return parser


def _front_parser() -> argparse.ArgumentParser:
    listing = []
    for heading, group in COMMANDS.items():
        listing += [f"{heading}:", *(f"  {name:<12}{summary}" for name, (_, summary) in group.items()), ""]
    parser = argparse.ArgumentParser(
        prog="ballastctl",
        usage="ballastctl [-c FILE] COMMAND [ARG...]\n       ballastctl help [COMMAND]",
        description="Administer Ballast, the load balancer for SSH logins.",
        epilog="\n".join(listing) + "\nExit status: 0 on success, 1 on failure or bad input, 2 on bad usage.",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"ballastctl {VERSION}")
    return parser


def _command_first(argv: list[str]) -> list[str]:
    """Turns `-c FILE status` into `status -c FILE`, and `help drain` into `drain --help`."""
    leading = 0
    while leading < len(argv) and argv[leading].startswith(("-c", "--config", "--json")):
        leading += 2 if argv[leading] in ("-c", "--config") else 1
    flags, words = argv[:leading], argv[leading:]
    if words[:1] == ["help"]:
        return [*(word for word in words if word != "help"), "--help"]
    end = words.index("--") if "--" in words else len(words)
    return [*words[:end], *flags, *words[end:]] if words else []


def _parse(parser: argparse.ArgumentParser, words: list[str]) -> argparse.Namespace:
    """Flags may stand between positional arguments, wherever argparse allows it."""
    try:
        return parser.parse_intermixed_args(words)
    except TypeError:  # how it refuses a parser that has subcommands of its own
        return parser.parse_args(words)


def _dispatch(argv: list[str]) -> int:
    argv = _command_first(argv)
    if argv and argv[0] in SUBCOMMANDS:
        parser = subcommand_parser(argv[0])
        args = _parse(parser, (parser.get_default("protect_arguments") or list)(argv[1:]))
        args.ask_site = lambda command, **arguments: _ask(_site_config(args), command, **arguments)
        args.site_sessions = lambda since: _site_sessions(args, since)
        status: int = args.run_subcommand(args)
        return status
    front = _front_parser()
    if argv and not argv[0].startswith("-"):
        hint = did_you_mean(argv[0], SUBCOMMANDS, "see ballastctl --help")
        front.error(f"unknown command {argv[0]!r}; {hint}")
    front.parse_args(argv)
    front.print_help(sys.stderr)
    return 2


def main(argv: list[str] | None = None) -> int:
    return run_command(lambda: _dispatch(sys.argv[1:] if argv is None else argv))
