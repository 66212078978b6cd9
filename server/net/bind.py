"""Listening sockets. They are bound before the server gives up root."""

from __future__ import annotations

import errno
import resource
import socket

from ballast.common.errors import BallastError, Place

BACKLOG = 4096  # a class that logs in at once must not meet a full queue
SPARE_DESCRIPTORS = 1500  # for the database, the log, administration and the other listeners at their limits


def bind(address: str | None, port: int, place: Place, kind: int = socket.SOCK_STREAM) -> list[socket.socket]:
    """A socket for each of a name's addresses; for None, one for all of IPv4 and one for all of IPv6."""
    bound: list[socket.socket] = []
    try:
        found = socket.getaddrinfo(address, port, type=kind, flags=socket.AI_PASSIVE)
        for family, where in dict.fromkeys((entry[0], entry[4]) for entry in found):
            try:
                bound.append(_bound(family, kind, where, dual=address == "::"))
            except OSError as error:
                if len(found) == 1 or error.errno not in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL):
                    raise
        if not bound:
            raise OSError(errno.EADDRNOTAVAIL, "this machine has no such address")
    except OSError as error:
        for each in bound:
            each.close()
        hints = {errno.EADDRINUSE: "stop what is using the port", errno.EACCES: "start as root"}
        hint = hints.get(error.errno or 0, "name an address of this machine") + ", or change the setting"
        raise BallastError(
            f"cannot listen on {address or '*'}{f':{port}' if port else ''}: {error.strerror}", hint, place
        ) from None
    return bound


def tcp_sockets(
    activated: list[socket.socket], address: str | None, port: int, place: Place
) -> list[socket.socket]:
    """Those that systemd passed, if it passed any."""
    if any(each.type != socket.SOCK_STREAM or each.family == socket.AF_UNIX for each in activated):
        raise BallastError("the socket from systemd is no TCP listener", "use ListenStream=PORT", place)
    return activated or bind(address, port, place)


def _bound(family: int, kind: int, where: tuple[object, ...], dual: bool) -> socket.socket:
    listener = socket.socket(family, kind)
    try:
        if family == socket.AF_INET6:
            listener.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not dual)
        if kind == socket.SOCK_STREAM:
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(where)
        if kind == socket.SOCK_STREAM:
            listener.listen(BACKLOG)
        listener.setblocking(False)
    except OSError:
        listener.close()
        raise
    return listener


def descriptors_for_connections() -> int:
    """Raises the soft limit on open files as far as it goes, and says how many connections it leaves room for."""
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    limit = 1 << 20 if hard == resource.RLIM_INFINITY else min(hard, 1 << 20)
    resource.setrlimit(resource.RLIMIT_NOFILE, (limit, hard))
    return max(limit - SPARE_DESCRIPTORS, limit // 2)
