"""The agent's root helper, which also stands between the agent and a scan that sticks in the kernel.

It is forked before the agent gives up root, and answers two requests that carry no data: for its findings, and
for whether the host is shutting down. Servers' replies and load_hook's output never reach it. It ends when the
agent does.
"""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable

from ballast.agent.health import is_shutting_down
from ballast.agent.options import Sampling
from ballast.agent.privileged import Findings, Key, ProcessScan, gather
from ballast.agent.state import State
from ballast.agent.stuck import note_stuck
from ballast.common.errors import BallastError

EXIT_WAIT = 2.0
SLACK = 5.0  # beyond the helper's own timeouts
PAUSE = 0.1


class Helper:
    def __init__(self, options: Sampling, key: Key, state: State) -> None:
        self._options, self._stuck, self._key = options, state.stuck, key.latest
        self._channel, far_channel = socket.socketpair()
        self._farewell, far_farewell = socket.socketpair()
        self._busy = False
        gc.freeze()  # or each collection would touch, and so copy, the pages that the two share
        self._pid = os.fork()
        if self._pid == 0:
            try:
                self._channel.close()
                self._farewell.close()
                _serve(far_channel, far_farewell, options, key, state)
            except Exception:
                sys.excepthook(*sys.exc_info())
            finally:
                os.closerange(0, 3)  # a stuck thread would keep whoever reads our output waiting
                os._exit(0)
        far_channel.close()
        far_farewell.close()

    def gather(self, meanwhile: Callable[[], None] = lambda: None) -> Findings:
        deadline = time.monotonic() + self._options.hook_timeout + self._options.scan_timeout + SLACK
        try:
            if not self._busy:
                self._channel.sendall(b"?")
                self._busy = True
            while not select.select([self._channel], [], [], PAUSE)[0]:
                meanwhile()
                if time.monotonic() > deadline:
                    return self._silence()
            with self._channel.makefile("rb") as stream:
                found: Findings = pickle.load(stream)
        except (EOFError, OSError, pickle.UnpicklingError):
            raise BallastError("the agent's helper process has died", "start the agent again") from None
        self._busy, self._key = False, found.key
        self._stuck["root_hook"] = found.stuck_hook
        return found

    def _silence(self) -> Findings:
        fault = BallastError("the agent's helper is stuck", "look for processes in state D")
        wanted = {"scan": self._options.user_load, "root_hook": self._options.root_hook}
        return Findings(key=self._key, faults={name: fault for name in wanted if wanted[name]})

    def host_is_shutting_down(self) -> bool:
        """Only root can ask systemd once the message bus has gone."""
        self._farewell.settimeout(SLACK)
        try:
            self._farewell.sendall(b"?")
            return self._farewell.recv(1) == b"y"
        except OSError:
            return False

    def close(self) -> None:
        self._channel.close()
        self._farewell.close()
        deadline = time.monotonic() + EXIT_WAIT
        with contextlib.suppress(ChildProcessError):
            while not os.waitpid(self._pid, os.WNOHANG)[0]:
                if time.monotonic() > deadline:
                    note_stuck(self._stuck, "scan", [self._pid])
                    return
                time.sleep(0.002)


def _serve(
    channel: socket.socket, farewell: socket.socket, options: Sampling, key: Key, state: State
) -> None:
    # systemd and terminals signal both processes. Unlike SIG_IGN, a handler is not passed on to root_hook.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    threading.Thread(target=_tell_if_shutting_down, args=(farewell,), daemon=True).start()
    scan = ProcessScan(options, state.known_io)
    with contextlib.suppress(ConnectionError):
        while channel.recv(1):
            channel.sendall(pickle.dumps(gather(options, key, scan, state.stuck, channel.fileno())))


def _tell_if_shutting_down(farewell: socket.socket) -> None:
    with contextlib.suppress(OSError):
        if farewell.recv(1):
            farewell.sendall(b"y" if is_shutting_down() else b"n")
