"""Waits for a host to show that it is alive, on the very connection that ssh will use.

A separate probe would be a connection closed unused, for which sshd penalises the source.
"""

from __future__ import annotations

import _socket
import os
import select

from ballast.client.network import time_left
from ballast.client.relay import STDIN, end_input

MAX_OPENING = 16 << 10  # ssh sends one short line and waits; whatever sends this much awaits no greeting
# What OpenSSH says in place of its banner when it turns a connection away.
REFUSALS = (b"Exceeded MaxStartups", b"Not allowed at this time")


class Opening:
    """What standard input gave before any host spoke.

    Some services speak second, so it is passed on at once. It is kept, for the next host if this one fails.
    """

    def __init__(self, from_stdin: bool) -> None:
        self.ended = False
        self._data = b""
        self._sources = [STDIN] if from_stdin else []

    def await_greeting(self, link: _socket.socket, deadline: float) -> None:
        """Returns with the host's first bytes still unread. Raises OSError if the host has failed."""
        self._pass_on(link, self._data, deadline)
        while len(self._data) < MAX_OPENING:
            sources = [link.fileno(), *([] if self.ended else self._sources)]
            ready = select.select(sources, [], [], time_left(deadline))[0]
            if link.fileno() in ready:
                return self._judge(link.recv(64, _socket.MSG_PEEK))
            if not ready:
                raise TimeoutError("it accepted the connection but stayed silent")
            data = self._read_input()
            self._data += data
            self.ended = not data
            self._pass_on(link, data, deadline)

    def _read_input(self) -> bytes:
        try:
            return os.read(STDIN, MAX_OPENING)
        except OSError:
            return b""

    def _pass_on(self, link: _socket.socket, data: bytes, deadline: float) -> None:
        try:
            link.settimeout(time_left(deadline))
            link.sendall(data)
        except ConnectionError:
            return  # it has closed; what it said first decides
        # An end with nothing before it can wait: it would only make a host hang up before greeting.
        if self.ended and self._data:
            end_input(link)

    def _judge(self, greeting: bytes) -> None:
        if greeting.startswith(REFUSALS):
            raise OSError("its sshd turned the connection away")
        took_whole_input = self.ended and self._data and not self._data.startswith(b"SSH-")
        if not greeting and not took_whole_input:
            raise OSError("it closed the connection without a greeting")
