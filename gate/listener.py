"""Accepts connections, and forks a process for each. Those need nothing more from it, and so outlive it."""

from __future__ import annotations

import contextlib
import errno
import os
import select
import signal
import socket
from collections import Counter, deque
from collections.abc import Callable
from time import monotonic, sleep
from typing import NoReturn

from ballast.common import systemd
from ballast.common.errors import BallastError
from ballast.common.names import counted
from ballast.gate import messages
from ballast.gate.log import ERROR, INFO, WARNING, log
from ballast.gate.login import LINGER, NOBODY, carry
from ballast.gate.options import Endpoint, Options
from ballast.gate.owner import PeerGone, owner_of

MAX_LINGERING = 64
WARNING_INTERVAL = 60.0  # for each kind of warning, since any user can cause them
SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGCHLD)
BIND_HINTS = {
    errno.EADDRINUSE: "if sshd has that port on every address, give it a ListenAddress; see ballast-gate(8)",
    errno.EACCES: "a port below 1024 needs root or CAP_NET_BIND_SERVICE, which ballast-gate.service has",
}


class Gate:
    def __init__(self, options: Options) -> None:
        self._listeners: dict[Endpoint, socket.socket] = {}
        self._uid_of_child: dict[int, int] = {}
        self._logins: Counter[int] = Counter()
        self._refused: deque[tuple[float, socket.socket]] = deque()  # each with the time to close it
        self._warned: dict[str, float] = {}
        self._signals: set[int] = set()
        self._wake_up, self._waker = socket.socketpair()
        self.configure(options)

    def configure(self, options: Options) -> None:
        """Takes all of the options, or raises BallastError and keeps the old."""
        with contextlib.ExitStack() as on_failure:
            listeners = {
                endpoint: self._listeners.get(endpoint) or on_failure.enter_context(_listen(endpoint))
                for endpoint in options.entrances
            }
            on_failure.pop_all()
        for endpoint in self._listeners.keys() - listeners.keys():
            self._listeners[endpoint].close()
        self._listeners, self._options = listeners, options

    def serve(self, reread: Callable[[], Options]) -> None:
        """Runs until SIGTERM or SIGINT. SIGHUP reads the settings again."""
        self._waker.setblocking(False)
        signal.set_wakeup_fd(self._waker.fileno(), warn_on_full_buffer=False)
        for number in SIGNALS:
            signal.signal(number, lambda number, _: self._signals.add(number))
        log(INFO, f"listening for {self._describe()}")
        systemd.notify("READY=1")
        while self._signals.isdisjoint((signal.SIGTERM, signal.SIGINT)):
            if signal.SIGHUP in self._signals:
                self._signals.remove(signal.SIGHUP)
                self._reload(reread)
            self._turn()
        systemd.notify("STOPPING=1")
        log(INFO, f"stopped; logins that go on: {len(self._uid_of_child)}")

    def _turn(self) -> None:
        sockets = [self._wake_up, *self._listeners.values()]
        ready = select.select(sockets, [], [], LINGER if self._refused else None)[0]
        if self._wake_up in ready:
            self._wake_up.recv(4096)
        self._reap()
        for endpoint, listener in self._listeners.items():
            if listener in ready:
                self._accept(listener, endpoint)
        while self._refused and (len(self._refused) > MAX_LINGERING or self._refused[0][0] <= monotonic()):
            self._refused.popleft()[1].close()

    def _reload(self, reread: Callable[[], Options]) -> None:
        try:
            self.configure(reread())
        except BallastError as error:
            log(ERROR, f"reload failed, so the old settings stay: {error}")
        else:
            log(INFO, f"reloaded; listening for {self._describe()}")

    def _describe(self) -> str:
        entrances = self._options.entrances.items()
        return ", ".join(
            f"{entrance.name} on {address} port {port}" for (address, port), entrance in entrances
        )

    def _reap(self) -> None:
        while self._uid_of_child and (pid := os.waitpid(-1, os.WNOHANG)[0]):
            if pid in self._uid_of_child:  # as a container's first process, it inherits others
                self._logins[self._uid_of_child.pop(pid)] -= 1

    def _accept(self, listener: socket.socket, endpoint: Endpoint) -> None:
        try:
            connection = listener.accept()[0]
        except (BlockingIOError, ConnectionError):
            return
        except OSError as error:
            self._warn("accept", f"cannot accept a connection: {error.strerror}")
            sleep(0.1)  # it is still waiting, and would wake us at once
            return
        try:
            uid = owner_of(connection)
        except PeerGone:
            connection.close()
            return
        except OSError as error:
            cause = f"the kernel will not say whose a connection is ({error.strerror or error})"
            self._warn("owner", f"{cause}, so picks are anonymous; allow AF_NETLINK, and load tcp_diag")
            uid = NOBODY
        if uid != NOBODY and self._logins[uid] >= self._options.user_logins:
            logins = counted(self._logins[uid], "login")
            self._warn("limit", f"uid {uid} has {logins} open, which is gate_user_logins")
            self._refuse(connection, f"you have {logins} open, the most that this gate allows")
        else:
            self._fork(connection, uid, endpoint)

    def _fork(self, connection: socket.socket, uid: int, endpoint: Endpoint) -> None:
        try:
            pid = os.fork()
        except OSError as error:
            self._warn("fork", f"cannot start a process for a login: {error.strerror}")
            self._refuse(connection, "the gate is too busy; try again")
            return
        if pid == 0:
            self._be_child(connection, uid, endpoint)
        connection.close()
        self._uid_of_child[pid] = uid
        self._logins[uid] += 1

    def _be_child(self, connection: socket.socket, uid: int, endpoint: Endpoint) -> NoReturn:
        try:
            os.setsid()  # so that Ctrl-C on the gate's terminal ends no login
            signal.set_wakeup_fd(-1)
            for number in SIGNALS:
                signal.signal(number, signal.SIG_IGN if number == signal.SIGHUP else signal.SIG_DFL)
            refused = (each for _, each in self._refused)
            for inherited in (self._wake_up, self._waker, *self._listeners.values(), *refused):
                inherited.close()
            carry(connection, uid, self._options.entrances[endpoint], self._options)
        except OSError:
            pass  # one side has gone
        except Exception as error:
            log(ERROR, f"internal fault in a login of uid {uid}: {error!r}")
        finally:
            os._exit(0)

    def _refuse(self, connection: socket.socket, reason: str) -> None:
        with contextlib.suppress(OSError):
            connection.send(messages.refusal(reason), socket.MSG_DONTWAIT)
        self._refused.append((monotonic() + LINGER, connection))

    def _warn(self, kind: str, text: str) -> None:
        if monotonic() >= self._warned.get(kind, 0):
            self._warned[kind] = monotonic() + WARNING_INTERVAL
            log(WARNING, text)


def _listen(endpoint: Endpoint) -> socket.socket:
    address, port = endpoint
    try:
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        listener = socket.create_server(endpoint, family=family, backlog=socket.SOMAXCONN)
    except OSError as error:
        code = error.errno or 0
        message = f"cannot listen on {address} port {port}: {os.strerror(code).lower()}"
        raise BallastError(message, BIND_HINTS.get(code, "correct gate_listen")) from None
    listener.setblocking(False)
    return listener
