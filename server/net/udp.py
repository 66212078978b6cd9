"""A UDP service that answers from the address it was asked at, as resolvers demand of a host that has several."""

from __future__ import annotations

import asyncio
import contextlib
import socket
from collections.abc import Callable

from ballast.server.net.peers import peer_address

IP_PKTINFO = getattr(socket, "IP_PKTINFO", 8)  # Linux's number; Python names it from 3.12
_CONTROL_BYTES = 128

Send = Callable[[bytes], None]


def serve_datagrams(udp: socket.socket, limit: int, answer: Callable[[bytes, str, Send], object]) -> None:
    """Takes one datagram in each turn of the loop, so a flood fills the kernel's queue and not our time."""
    udp.setblocking(False)
    if udp.family == socket.AF_INET6:
        udp.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
    else:
        udp.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)

    def take() -> None:
        try:
            data, control, _, source = udp.recvmsg(limit, _CONTROL_BYTES)
        except OSError:
            return

        def send(reply: bytes) -> None:
            with contextlib.suppress(OSError):  # the resolver asks again
                udp.sendmsg([reply], [_any_interface(*item) for item in control], 0, source)

        answer(data, peer_address(source[0]), send)

    asyncio.get_running_loop().add_reader(udp, take)


def _any_interface(level: int, kind: int, data: bytes) -> tuple[int, int, bytes]:
    """Keeps our address and clears the interface, since the route back may be another."""
    if (level, kind) == (socket.IPPROTO_IP, IP_PKTINFO):
        return level, kind, bytes(4) + data[4:]
    if (level, kind) == (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO):
        return level, kind, data[:16] + bytes(4)
    return level, kind, data
