"""Picks a host from Python, for portals such as JupyterHub."""

from __future__ import annotations

import logging
import os
import pwd
from collections.abc import Iterable

from ballast.client.account import UNKNOWN_GID, numbers_of
from ballast.client.choice import HostFinder, NoHostError
from ballast.client.network import Network
from ballast.client.query import Query
from ballast.common import settings, values
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import MAX_USER, is_alias, is_user
from ballast.common.settings.client import HOSTS, load_settings

__all__ = ["NoHostError", "pick"]

LONGEST_TIMEOUT = 86400


def pick(
    alias: str,
    *args: str,
    uid: int | str | None = None,
    gid: int | None = None,
    last: bool = False,
    servers: str | Iterable[str] | None = None,
    config: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    user: str | None = None,
) -> str:
    """Returns the host that a login to `alias` should use, as `ballast -l` prints it.

        >>> pick("login", user="ana", servers=["ballast1.example.org"])
        'n2.example.org'

    args:    the policy's arg0, arg1 and so on. Each is one word.
    user:    the name of the account at the site to pick for. The answer becomes that user's last host.
    uid:     the user by number, or by name too. With neither, the pick is for this process's user.
    gid:     by default, the user's primary group, or -1 if this machine does not know that user.
    last:    ask for the user's last host, as ALIAS-last does.
    servers: each "HOST" or "HOST:PORT", in place of data_host.
    config:  the settings file. By default ~/.ballastrc or /etc/ballastrc, or none if `servers` is given.
    timeout: seconds for each server, in place of data_timeout.

    If no server can answer, the result is a random one of the file's hosts_X. That, and any notice from the
    server, is logged as a warning to the logger "ballast.client". The call blocks and is safe in threads;
    from asyncio, use `await asyncio.to_thread(pick, ...)`.

    Raises NoHostError if there is no host, and its base class BallastError for a bad argument or file.
    """
    if not is_alias(alias):
        raise BallastError(f"{alias!r:.80} is not an alias", "an alias has only letters, digits, _ and -")
    if timeout is not None and not 0 < timeout <= LONGEST_TIMEOUT:
        raise BallastError(f"timeout must be above 0 and at most {LONGEST_TIMEOUT} seconds, not {timeout}")
    if isinstance(uid, str) and user is None:
        if uid[:1].isdigit():  # more likely a number that was never converted
            raise BallastError(f"uid must be a whole number, not {uid!r:.40}", "give such a name as user=")
        uid, user = None, uid
    warn = logging.getLogger("ballast.client").warning
    if config is None and servers is not None:
        file = Config("", "")
    else:
        file = load_settings(None if config is None else os.fspath(config), warn)
    finder = HostFinder(
        Query(alias, last, *_caller(user, uid, gid), list(map(str, args)), user or "", logs_in=False),
        settings.servers(file) if servers is None else _endpoints(servers, file),
        file.find(HOSTS, alias) or [],
        Network(timeout or file.get(settings.DATA_TIMEOUT)),
        warn,
    )
    return finder.choose_untried()


def _caller(user: str | None, uid: int | str | None, gid: int | None) -> tuple[int, int]:
    for name, number in (("uid", uid), ("gid", gid)):
        if number is not None and (type(number) is not int or not 0 <= number < 2**32):
            raise BallastError(f"{name} must be a whole number from 0 to {2**32 - 1}, not {number!r:.40}")
    if user is not None and not (isinstance(user, str) and is_user(user)):
        raise BallastError(f"user must be a name of up to {MAX_USER} printable characters, not {user!r:.40}")
    if not isinstance(uid, int):
        uid, usual_gid = numbers_of(user) if user else (os.getuid(), os.getgid())
        return uid, usual_gid if gid is None else gid
    try:
        return uid, pwd.getpwuid(uid).pw_gid if gid is None else gid
    except KeyError:
        return uid, UNKNOWN_GID


def _endpoints(servers: str | Iterable[str], file: Config) -> list[tuple[str, int]]:
    try:
        endpoints = values.endpoints(servers if isinstance(servers, str) else " ".join(servers))
    except ValueError as error:
        raise BallastError(f"servers: {error}") from None
    if not endpoints:
        raise BallastError("servers is empty")
    return [(host, port or file.get(settings.DATA_PORT)[1]) for host, port in endpoints]
