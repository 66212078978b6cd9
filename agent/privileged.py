"""The part of a sample that needs root: the key, root_hook and other users' processes."""

from __future__ import annotations

import os
from dataclasses import dataclass, field

from ballast.agent.hooks import hook_program, run_hook
from ballast.agent.options import Sampling
from ballast.agent.sources.processes import ProcessTable, others_are_hidden
from ballast.agent.sources.procfs import read
from ballast.agent.sources.sessions import Rows, find_sessions
from ballast.agent.sources.system import parse_uptime
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.keys import exposure_warnings, key_warnings, read_key


@dataclass
class Findings:
    sessions: Rows | None = None
    detached: Rows = field(default_factory=list)
    root_hook_output: str | None = ""  # None if the hook failed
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


def gather(options: Sampling, key: Key, cancel: int | None = None) -> Findings:
    found = Findings()
    found.key = key.refresh(found.warnings)
    if options.root_hook:
        found.warnings += root_hook_warnings(hook_program(options.root_hook))
        found.root_hook_output = run_hook(
            "root_hook", options.root_hook, options.hook_timeout, found.warnings, cancel
        )
    if options.user_load and others_are_hidden(options.proc):
        message = "hidepid hides other users' processes, so sessions are reported as unknown"
        hint = "start the agent as root, or in the mount's gid= group, and without ProtectProc="
        found.warnings.append(Diagnostic("warning", message, hint, Place(options.proc)))
    elif options.user_load:
        table = ProcessTable(options.proc)
        uptime = parse_uptime(read(f"{options.proc}/uptime")).get("uptime", 0)
        found.sessions, found.detached = find_sessions(table, uptime, options.uid_min)
    return found


def root_hook_warnings(path: str) -> list[Diagnostic]:
    warnings = exposure_warnings(path, "root hook")
    if os.geteuid() == 0 and os.path.exists(path) and os.stat(path).st_uid != 0:
        message = "root runs this hook, but another user owns it"
        warnings.append(Diagnostic("warning", message, f"run: chown root {path}", Place(path)))
    return warnings
