"""What an agent remembers within one boot, in a file, so that a restart or a run from cron knows it too."""

from __future__ import annotations

import contextlib
import fcntl
import os
import time

import msgspec

from ballast.agent.accounting import Accounting
from ballast.agent.accounts import Lookup
from ballast.agent.options import Sampling
from ballast.agent.sources.procfs import names_in
from ballast.agent.sources.system import boot_id, seconds_up
from ballast.agent.stuck import Stuck
from ballast.common.errors import Diagnostic, Place
from ballast.common.report import DetachedRow, Number, SessionRow

STATE_VERSION = 1
SUFFIX = ".state"
MAX_BYTES = 32 << 20  # several times what MAX_SESSIONS users take
ABANDONED_AFTER = 7 * 86400


class Resolved(msgspec.Struct):
    """The resolver's answer about the host's own name."""

    short_name: str
    full_name: str
    addresses: list[str] = []


class State(msgspec.Struct, tag_field="v", tag=STATE_VERSION):
    boot: str = ""
    uptime: float = 0.0
    resolved: Resolved | None = None
    hook_outputs: dict[str, str] = {}  # by setting and command, the last sound one
    numbers: dict[str, Number] = {}  # the host's own terms, as last read
    sessions: list[SessionRow] | None = None
    detached: list[DetachedRow] = []
    known_io: bytes = b""
    accounts: dict[int, Lookup] = {}
    stuck: Stuck = {}
    accounting: Accounting = msgspec.field(default_factory=Accounting)


class StateFile:
    """It is opened before the agent gives up root. A file that cannot be read only means a fresh start.

    The first agent to lock it writes it. Another with the same settings, such as a --stdout by hand, only reads.
    """

    def __init__(self, options: Sampling) -> None:
        self.state = State()
        self.warnings: list[Diagnostic] = []
        self._options = options
        self._descriptor: int | None = None
        try:
            os.makedirs(options.state_dir, 0o700, exist_ok=True)
            self._remove_abandoned()
            path = f"{options.state_dir}/{options.machine}{SUFFIX}"
            self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            stored = msgspec.msgpack.decode(os.pread(self._descriptor, MAX_BYTES, 0), type=State)
            if stored.boot == boot_id(options.proc) and stored.uptime <= seconds_up(options.proc):
                self.state = stored
        except OSError as error:
            self._warn(error)
        except (msgspec.DecodeError, ValueError):
            pass

    def save(self) -> None:
        """Call it before sending what the state led to, so that nothing sent can be credited again."""
        if self._descriptor is None:
            return
        try:
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            return
        except OSError:  # a file system without locks
            pass
        self.warnings = []
        try:
            data = msgspec.msgpack.encode(self.state)
            os.ftruncate(self._descriptor, os.pwrite(self._descriptor, data, 0))
        except (OSError, OverflowError) as error:
            self._warn(error)
            with contextlib.suppress(OSError):
                os.ftruncate(self._descriptor, 0)  # an old state would be worse than none

    def _warn(self, error: Exception) -> None:
        if self._options.state_expected:
            cause = getattr(error, "strerror", None) or error
            message = f"cannot keep the agent's state: {cause}; the next run will start afresh"
            hint = "set state_dir to a local folder that the agent may write"
            self.warnings = [Diagnostic("warning", message, hint, Place(self._options.state_dir))]

    def _remove_abandoned(self) -> None:
        for name in names_in(self._options.state_dir):
            path = f"{self._options.state_dir}/{name}"
            with contextlib.suppress(OSError):
                is_ours = name.endswith(SUFFIX) and len(name) == len(self._options.machine + SUFFIX)
                if is_ours and time.time() - os.lstat(path).st_mtime > ABANDONED_AFTER:
                    os.unlink(path)
