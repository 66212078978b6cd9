"""Picks a host from Python, for portals such as JupyterHub."""

from __future__ import annotations

import logging
import os
import pwd
from collections.abc import Iterable

from ballast.client.choice import HostFinder, NoHostError
from ballast.client.query import Query
from ballast.common import settings, values
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.names import is_alias
from ballast.common.settings.client import HOSTS

__all__ = ["NoHostError", "pick"]

UNKNOWN_GID = -1
LONGEST_TIMEOUT = 86400


def pick(
    alias: str,
    *args: str,
    uid: int | None = None,
    gid: int | None = None,
    last: bool = False,
    servers: str | Iterable[str] | None = None,
    config: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
) -> str:
    """Returns the host that a login to `alias` should use, as `ballast -l` prints it.

        >>> pick("login", uid=1001, servers=["ballast1.example.org"])
        'n2.example.org'

    args:    the policy's arg0, arg1 and so on. Each is one word.
    uid:     the user to pick for; by default, this process's. The answer becomes that user's last host.
    gid:     by default, the primary group of `uid`, or -1 if this machine does not know that user.
    last:    ask for the user's last host, as ALIAS-last does.
    servers: each "HOST" or "HOST:PORT", in place of data_host.
    config:  the settings file. By default /etc/ballastrc, or none if `servers` is given.
    timeout: seconds for each server, in place of data_timeout.

    If no server answers, the result is a random one of the file's hosts_X. That, and any notice from the
    server, is logged as a warning to the logger "ballast.client". The call blocks and is safe in threads;
    from asyncio, use `await asyncio.to_thread(pick, ...)`.

    Raises NoHostError if there is no host, and its base class BallastError for a bad argument or file.
    """
    if not is_alias(alias):
        raise BallastError(f"{alias!r:.80} is not an alias", "an alias has only letters, digits, _ and -")
    if timeout is not None and not 0 < timeout <= LONGEST_TIMEOUT:
        raise BallastError(f"timeout must be above 0 and at most {LONGEST_TIMEOUT} seconds, not {timeout}")
    if config is None and servers is not None:
        file = Config("", "")
    else:
        file = Config.load(None if config is None else os.fspath(config))
    chooser = HostFinder(
        Query(alias, last, *_caller(uid, gid), list(map(str, args))),
        settings.servers(file) if servers is None else _endpoints(servers, file),
        timeout or file.get(settings.DATA_TIMEOUT),
        file.find(HOSTS, alias) or [],
        logging.getLogger("ballast.client").warning,
    )
    return chooser.choose([])


def _caller(uid: int | None, gid: int | None) -> tuple[int, int]:
    for name, number in (("uid", uid), ("gid", gid)):
        if number is not None and (type(number) is not int or not 0 <= number < 2**32):
            raise BallastError(f"{name} must be a whole number from 0 to {2**32 - 1}, not {number!r:.40}")
    if uid is None:
        return os.getuid(), os.getgid() if gid is None else gid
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
