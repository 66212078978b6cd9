"""ballast's command line. Every login waits for this module's imports, so it parses its flags by hand."""

from __future__ import annotations

import os
import sys

from ballast.client.choice import HostFinder, NoHostError
from ballast.client.network import Network
from ballast.client.query import Query
from ballast.common import VERSION
from ballast.common.config import DEFAULT_PATH, Config
from ballast.common.errors import BallastError, run_command
from ballast.common.names import MAX_USER, is_host, is_user, printable
from ballast.common.settings import DATA_TIMEOUT, servers
from ballast.common.settings.client import ALIAS_TEXT, HOSTS, OWN_FILE, alias_of, load_settings

USAGE = "usage: ballast [-c FILE] [--user USER] [-l | --fdpass] [-v] NAME [ARG...]"
HELP = f"""{USAGE}

Connect to the best host for the alias NAME, as ssh's ProxyCommand. NAME-last
returns to your last host. A name that is not an alias is used as it is.
Each ARG reaches the alias's policy as arg0, arg1 and so on.

options, which end at NAME:
  -c, --config FILE  the settings file (default: {OWN_FILE}, or {DEFAULT_PATH})
  --user USER        pick for this account at the site; in ssh_config, use %r
  -l                 print the host and do not connect
  --fdpass           hand the connection to ssh, for "ProxyUseFdpass yes"
  -v, --verbose      say which servers were passed over, and why
  -h, --help         show this help
  --version          show the version

Exit status: 0 on success, 1 on failure, 2 on bad usage."""


class UsageError(Exception):
    pass


class Arguments:
    config: str | None = None
    user = ""
    list_only = fdpass = verbose = False
    text = ""  # to print in place of running

    def __init__(self, argv: list[str]) -> None:
        self.words = list(argv)
        while self.words and self.words[0].startswith("-") and not self.text:
            if (flag := self.words.pop(0)) == "--":
                break
            self._take(flag)
        if not self.words and not self.text:
            raise UsageError("NAME is missing")
        if self.list_only and self.fdpass:
            raise UsageError("-l does not connect, so it cannot take --fdpass")

    def _take(self, flag: str) -> None:
        if flag.startswith(("--config=", "--user=")) or (len(flag) > 2 and flag[1] in "clv"):
            # Splits --config=FILE, -cFILE and -lc into two words.
            flag, rest = flag.split("=", 1) if flag[1] == "-" else (flag[:2], flag[2:])
            self.words.insert(0, "-" + rest if flag in ("-l", "-v") else rest)
        if flag in ("-c", "--config"):
            if not self.words or not self.words[0]:
                raise UsageError(f"{flag} needs a file")
            self.config = self.words.pop(0)
        elif flag == "--user":
            if not self.words or not is_user(self.words[0]):
                raise UsageError(f"--user needs an account's name, of up to {MAX_USER} printable characters")
            self.user = self.words.pop(0)
        elif flag == "-l":
            self.list_only = True
        elif flag == "--fdpass":
            self.fdpass = True
        elif flag in ("-v", "--verbose"):
            self.verbose = True
        elif flag in ("-h", "--help"):
            self.text = HELP
        elif flag == "--version":
            self.text = f"ballast {VERSION}"
        else:
            raise UsageError(f"unknown option {printable(flag, 40)}")


def _say(text: str) -> None:
    try:
        if sys.stderr:
            print(text, file=sys.stderr, flush=True)
    except OSError:
        pass  # a notice that cannot be shown is no reason to fail a login


def _tell(text: str) -> None:
    _say(f"ballast: {text}")


def _finder(config: Config, arguments: Arguments) -> HostFinder | None:
    """None if NAME is not an alias."""
    name, *args = arguments.words
    if (found := alias_of(name, config)) is None:
        return None
    alias, last = found
    uid, gid = os.getuid(), os.getgid()
    if arguments.user:
        from ballast.client.account import numbers_of

        uid, gid = numbers_of(arguments.user)
    query = Query(alias, last, uid, gid, args, arguments.user, logs_in=not arguments.list_only)
    network = Network(config.get(DATA_TIMEOUT))
    return HostFinder(query, servers(config), config.get(HOSTS, alias), network, _tell, arguments.verbose)


def _run(arguments: Arguments) -> int:
    if arguments.text:
        print(arguments.text)
        return 0
    name = arguments.words[0]
    config = load_settings(arguments.config, _tell)
    finder = _finder(config, arguments)
    if finder is None and not is_host(name):
        raise BallastError(f"{name!r:.80} is not an alias, a host name or an address", "see ballast --help")
    try:
        if arguments.list_only:
            print(finder.choose_untried() if finder else name)
        else:
            _log_in(config, arguments.fdpass, finder or name)
    except NoHostError as error:
        _say(f"ERROR: all hosts for alias {error.alias} are {printable(config.get(ALIAS_TEXT))}")
        if error.reason:
            _say(error.reason)
        return 1
    return 0


def _log_in(config: Config, fdpass: bool, target: HostFinder | str) -> None:
    from ballast.client.login import log_in

    log_in(config, fdpass, target, _tell)


def main(argv: list[str] | None = None) -> int:
    try:
        arguments = Arguments(sys.argv[1:] if argv is None else argv)
    except UsageError as error:
        _say(f"{USAGE}\nballast: error: {error}")
        return 2
    return run_command(lambda: _run(arguments))
