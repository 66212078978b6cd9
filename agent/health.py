"""Decides whether this host should take logins. It never connects to sshd, which would earn a penalty."""

from __future__ import annotations

import contextlib
import os
import re
import stat
import subprocess
import sys
from ipaddress import IPv4Address, IPv6Address, ip_address

from ballast.agent.hooks import child_environment
from ballast.agent.options import Sampling
from ballast.agent.sources.processes import ProcessTable, others_are_hidden
from ballast.agent.sources.procfs import read
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.names import printable
from ballast.common.report import NO_SSHD, SHUTTING_DOWN
from ballast.common.sessions import SSH_SERVERS
from ballast.common.text import decode_text

Address = IPv4Address | IPv6Address

MAX_REASON = 200
SYSTEMD_RUNNING = "/run/systemd/system"
ENABLED_UNITS = "/etc/systemd/system/multi-user.target.wants"
SSH_UNITS = ("ssh.service", "sshd.service", "dropbear.service")
SHUTDOWN_NOLOGIN = "/run/nologin"  # systemd writes it on the way down
INIT_TIMEOUT = 2.0

_LISTENING = re.compile(rb"(?m)^ *\d+: ([0-9A-F]{8}|[0-9A-F]{32}):([0-9A-F]{4}) \S+ 0A ")


class Health:
    def __init__(self, options: Sampling) -> None:
        self._options = options
        self._has_listened = False

    def why_out(self, host: str, warnings: list[Diagnostic]) -> str:
        """Empty while the host can take logins."""
        for path in self._options.out_files:
            if reason := _file_reason(path, warnings):
                return reason
        return self._sshd_reason(host)

    def last_word(self, is_going_down: bool) -> str:
        """Why the host is out as its agent stops. That nobody is watching is no reason."""
        for path in self._options.out_files:
            if not (is_going_down and path == SHUTDOWN_NOLOGIN) and (reason := _file_reason(path, [])):
                return reason
        return SHUTTING_DOWN if is_going_down else ""

    def _sshd_reason(self, host: str) -> str:
        options = self._options
        tables = read(f"{options.proc}/net/tcp") + read(f"{options.proc}/net/tcp6") if options.sshd else b""
        if options.sshd is None or not tables:
            return ""
        address, port = options.sshd
        bound = [where for where, number in parse_listeners(tables) if number == port]
        if options.sshd_expected:
            out = not _reaches(bound, address)
        elif _reaches(bound, host):
            self._has_listened, out = True, False
        else:
            out = self._has_listened or (not bound and _service_has_stopped(options.proc))
        return f"{NO_SSHD} on {address + ' ' if address else ''}port {port}" if out else ""


def is_shutting_down() -> bool:
    """By systemd's word, or else by the run level."""
    for command, going_down in (
        (["systemctl", "is-system-running"], [b"stopping"]),
        (["runlevel"], [b"0", b"6"]),
    ):
        with contextlib.suppress(OSError, IndexError, subprocess.TimeoutExpired):
            answer = subprocess.run(
                command, capture_output=True, env=child_environment(), timeout=INIT_TIMEOUT, check=False
            ).stdout
            if answer.split()[-1] in going_down:
                return True
    return False


def parse_listeners(data: bytes) -> list[tuple[Address, int]]:
    """The listening sockets in net/tcp or net/tcp6, whose addresses are 32-bit words in the CPU's order."""
    listeners = []
    for digits, port in _LISTENING.findall(data):
        words = [int(digits[at : at + 8], 16).to_bytes(4, sys.byteorder) for at in range(0, len(digits), 8)]
        address = ip_address(b"".join(words))
        listeners.append((getattr(address, "ipv4_mapped", None) or address, int(port, 16)))
    return listeners


def _reaches(bound: list[Address], host: str | None) -> bool:
    """Whether one of the bound addresses serves `host`. For a name, or for none, any will do."""
    try:
        wanted = ip_address(host or "")
    except ValueError:
        return bool(bound)
    # :: takes IPv4 too, unless the socket opted out, which the table does not show.
    return any(each == wanted or (each.is_unspecified and each.version >= wanted.version) for each in bound)


def _service_has_stopped(proc: str) -> bool:
    """True if systemd is meant to run an SSH server here, and none is waiting on any port."""
    enabled = any(os.path.lexists(f"{ENABLED_UNITS}/{unit}") for unit in SSH_UNITS)
    try:
        if not enabled or not os.path.isdir(SYSTEMD_RUNNING) or others_are_hidden(proc):
            return False
        table = ProcessTable(proc)
        if 1 not in table.by_pid or table.by_pid[1].name != b"systemd":
            return False  # these processes are not the ones that the unit files describe
        titles = [table.title(process) for process in table.by_pid.values() if process.name in SSH_SERVERS]
    except OSError:
        return False
    # A connection's title is "sshd: NAME...". Before OpenSSH 8.2, the listener's is just its command line.
    return not any(b"[listener]" in title or b": " not in title for title in titles)


def _file_reason(path: str, warnings: list[Diagnostic]) -> str:
    try:
        mode = os.lstat(path).st_mode
    except (FileNotFoundError, NotADirectoryError):
        return ""
    except OSError as error:
        message = f"cannot tell whether it exists: {error.strerror}"
        warnings.append(Diagnostic("warning", message, "let run_user search its folder", Place(path)))
        return ""
    first_line = ""
    # Any user may be shown the reason, so take it only from a file that any user may read.
    if stat.S_ISREG(mode) and mode & stat.S_IROTH:
        with (
            contextlib.suppress(OSError, BallastError),
            open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb") as file,
        ):
            first_line = decode_text(file.read(4096), path).strip().partition("\n")[0].strip()
    return printable(f"{path} exists" + (f": {first_line}" if first_line else ""), MAX_REASON)[
        : 4 * MAX_REASON
    ]
