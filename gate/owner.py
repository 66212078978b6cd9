"""Asks Linux who owns the other end of a loopback TCP connection. See sock_diag(7).

sshd opens a jump's connection as the user whom it authenticated, so the owner is that user.
"""

from __future__ import annotations

import os
import socket
import struct

NETLINK_SOCK_DIAG = 4
SOCK_DIAG_BY_FAMILY = 20
NLM_F_REQUEST = 1
ANY = 0xFFFFFFFF  # every state, and no cookie
OPEN_STATES = (1, 4, 5)  # ESTABLISHED, and FIN_WAIT1 and 2 after a half close

_HEADER = struct.Struct("=IHHII")  # length, type, flags, sequence, port
_REQUEST = struct.Struct("=BBxxI36s4xII")  # family, protocol, states, the two ends, cookie
_ENDS = struct.Struct("!HH16s16s")
_ANSWER = struct.Struct("=xB2x48x12xII")  # state, uid, inode
_ERROR = struct.Struct("=i")


class PeerGone(Exception):
    """The other end has closed or reset the connection."""


def owner_of(connection: socket.socket) -> int:
    """The uid. Raises OSError if the kernel will not say."""
    request = _request(connection)
    with socket.socket(socket.AF_NETLINK, socket.SOCK_DGRAM, NETLINK_SOCK_DIAG) as kernel:
        kernel.settimeout(1)
        kernel.send(request)
        reply = kernel.recv(8192)
    if _HEADER.unpack_from(reply)[1] != SOCK_DIAG_BY_FAMILY:
        _peer(connection)  # a reset connection is not found either
        code = -_ERROR.unpack_from(reply, _HEADER.size)[0]
        raise OSError(code, os.strerror(code))
    state, uid, inode = _ANSWER.unpack_from(reply, _HEADER.size)
    # A closed socket is reported as root's, and a reset one as any listener that has its port.
    if state not in OPEN_STATES or not inode:
        raise PeerGone
    return int(uid)


def _request(connection: socket.socket) -> bytes:
    family = connection.family
    (source, source_port), (target, target_port) = _peer(connection), connection.getsockname()[:2]
    ends = _ENDS.pack(
        source_port, target_port, socket.inet_pton(family, source), socket.inet_pton(family, target)
    )
    body = _REQUEST.pack(family, socket.IPPROTO_TCP, ANY, ends, ANY, ANY)
    return _HEADER.pack(_HEADER.size + len(body), SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, 1, 0) + body


def _peer(connection: socket.socket) -> tuple[str, int]:
    try:
        address, port = connection.getpeername()[:2]
    except OSError:
        raise PeerGone from None
    return address, port
