"""The resident agent's root helper.

It is forked before the agent gives up root, and does one thing: on a request that carries no data, it runs
`gather`. Servers' replies and load_hook's output never reach it. It ends when the agent does.
"""

from __future__ import annotations

import contextlib
import os
import signal
import time
import traceback
from multiprocessing.connection import Connection, Pipe

from ballast.agent.options import Sampling
from ballast.agent.privileged import Findings, Key, gather
from ballast.common.errors import BallastError

EXIT_WAIT = 2.0


class Helper:
    def __init__(self, options: Sampling, key: Key) -> None:
        self._channel, far_end = Pipe()
        self._busy = False
        self._pid = os.fork()
        if self._pid == 0:
            try:
                self._channel.close()
                _serve(far_end, options, key)
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(0)
        far_end.close()

    def poll(self, seconds: float) -> Findings | None:
        """Asks for findings, unless a request is outstanding, and waits this long for them."""
        try:
            if not self._busy:
                self._channel.send_bytes(b"")
                self._busy = True
            if not self._channel.poll(seconds):
                return None
            found: Findings = self._channel.recv()
        except (EOFError, OSError):
            raise BallastError("the agent's helper process has died", "start the agent again") from None
        self._busy = False
        return found

    def close(self) -> None:
        self._channel.close()
        deadline = time.monotonic() + EXIT_WAIT
        with contextlib.suppress(ChildProcessError):
            while not os.waitpid(self._pid, os.WNOHANG)[0] and time.monotonic() < deadline:
                time.sleep(0.01)


def _serve(channel: Connection, options: Sampling, key: Key) -> None:
    # systemd and terminals signal both processes. Unlike SIG_IGN, a handler is not passed on to root_hook.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        signal.signal(number, lambda *_: None)
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            channel.recv_bytes(maxlength=1)
            channel.send(gather(options, key, cancel=channel.fileno()))
