"""The part of a sample that needs root: the key, root_hook and other users' processes."""

from __future__ import annotations

import os
import select
import time
from dataclasses import dataclass, field

from ballast.agent.background import Background
from ballast.agent.hooks import hook_program, run_hook
from ballast.agent.options import Sampling
from ballast.agent.sources.processes import others_are_hidden
from ballast.agent.sources.sessions import Scan, Scanner
from ballast.agent.stuck import Stuck, refuse_if_stuck
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.keys import exposure_warnings, key_warnings, read_key

PAUSE = 0.25  # how soon a stuck scan is given up when the agent stops


@dataclass
class Findings:
    scan: Scan | None = None
    root_hook_output: str = ""
    stuck_hook: list[tuple[int, int]] = field(default_factory=list)
    faults: dict[str, BallastError] = field(default_factory=dict)
    key: bytes | None = None
    warnings: list[Diagnostic] = field(default_factory=list)


class Key:
    """The key file, read again at each sample so that a new key needs no restart."""

    def __init__(self, path: str | None) -> None:
        """Raises if the file is there but unusable. With no path there is never a key."""
        self._path = path
        self.latest = read_key(path) if path else None

    def refresh(self, warnings: list[Diagnostic]) -> bytes | None:
        """A file that goes bad or missing leaves the last key in use; reports never turn unsealed."""
        if self._path is None:
            return None
        try:
            key = read_key(self._path)
            if key is None and self.latest is not None:
                raise BallastError(
                    "the key file has gone", "restore it, or restart the agent", Place(self._path)
                )
        except BallastError as error:
            warnings.append(
                Diagnostic("warning", f"{error.message}; keeping the last key", error.hint, error.place)
            )
            return self.latest
        self.latest = key
        if key is not None:
            warnings += key_warnings(self._path, key)
        return key


class ProcessScan:
    """Scans on a thread, because reading /proc blocks on a process that is stuck in the kernel."""

    def __init__(self, options: Sampling, known_io: bytes = b"") -> None:
        self._options = options
        self._scanner = Scanner(options.proc, options.sys, options.uid_min, known_io)
        self._runner: Background[Scan] = Background()

    def run(self, cancel: int | None) -> Scan:
        deadline = time.monotonic() + self._options.scan_timeout
        if self._runner.start(self._scan):
            while time.monotonic() < deadline and not (cancel and select.select([cancel], [], [], 0)[0]):
                if scan := self._runner.wait(PAUSE):
                    return scan
        raise BallastError("reading the processes is stuck", "look for processes in state D")

    def _scan(self) -> Scan:
        try:
            if others_are_hidden(self._options.proc):
                hint = "start the agent as root, or in the mount's gid= group, and without ProtectProc="
                raise BallastError("hidepid hides other users' processes", hint)
            return self._scanner.scan()
        except OSError as error:
            raise BallastError(f"cannot read {error.filename}: {error.strerror}") from None


def gather(
    options: Sampling,
    key: Key,
    scan: ProcessScan | None = None,
    stuck: Stuck | None = None,
    cancel: int | None = None,
) -> Findings:
    """`scan` and `stuck` are what a caller keeps from one sample to the next."""
    found, stuck = Findings(), {} if stuck is None else stuck
    found.key = key.refresh(found.warnings)
    if options.root_hook:
        found.warnings += root_hook_warnings(hook_program(options.root_hook))
        try:
            found.root_hook_output = run_hook(
                "root_hook", options.root_hook, options.hook_timeout, stuck, cancel
            )
        except BallastError as error:
            found.faults["root_hook"] = error
        found.stuck_hook = stuck.get("root_hook", [])
    if options.user_load:
        try:
            refuse_if_stuck(stuck, "scan")
            found.scan = (scan or ProcessScan(options)).run(cancel)
        except BallastError as error:
            found.faults["scan"] = error
    return found


def root_hook_warnings(path: str) -> list[Diagnostic]:
    warnings = exposure_warnings(path, "root hook")
    if os.geteuid() == 0 and os.path.exists(path) and os.stat(path).st_uid != 0:
        message = "root runs this hook, but another user owns it"
        warnings.append(Diagnostic("warning", message, f"run: chown root {path}", Place(path)))
    return warnings
