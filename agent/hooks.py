"""Runs a site's hook within limits of time and output."""

from __future__ import annotations

import contextlib
import errno
import os
import select
import signal
import subprocess
import time

from ballast.agent.stuck import Stuck, group_members, note_stuck, refuse_if_stuck
from ballast.common import systemd
from ballast.common.errors import BallastError
from ballast.common.text import decode_text

MAX_OUTPUT = 64 << 10  # room for every term that a report can hold
MAX_COMPLAINT = 300  # how much of a failed hook's stderr is shown
POLL = 0.05  # how soon an exit is noticed while a background child holds the pipes


def run_hook(
    setting: str, command: str, timeout: float, stuck: Stuck, cancel: int | None = None, quiet: bool = False
) -> str:
    """What the hook printed, unless `quiet`. Raises BallastError. It is killed if `cancel` turns readable."""
    refuse_if_stuck(stuck, setting)
    hook = _start(command)
    try:
        output, complaint = _read_until_exit(hook, timeout, cancel, quiet)
    finally:
        note_stuck(stuck, setting, _end(hook))
    if hook.returncode:
        raise _failure(hook.returncode, complaint or (output if quiet else b""))
    return "" if quiet else decode_text(output, setting)


def hook_program(command: str) -> str:
    """The file that a hook's setting runs."""
    return command if os.path.lexists(command) else command.split()[0]


def child_environment() -> dict[str, str]:
    """Without the variables by which a child could speak to systemd in the agent's name."""
    return {name: value for name, value in os.environ.items() if name not in systemd.VARIABLES}


def _start(command: str) -> subprocess.Popen[bytes]:
    try:
        if not os.path.lexists(command):
            return _spawn("/bin/sh", "-c", command)
        try:
            return _spawn(os.path.abspath(command))
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise
            return _spawn("/bin/sh", os.path.abspath(command))  # a script with no #! line
    except FileNotFoundError:
        hint = "check its #! line, and save it with Unix line ends"
        raise BallastError("cannot run it: its interpreter is not found", hint) from None
    except OSError as error:
        hint = f"check that uid {os.geteuid()} may execute it"
        raise BallastError(f"cannot run it: {error.strerror}", hint) from None


def _spawn(*argv: str) -> subprocess.Popen[bytes]:
    return subprocess.Popen(
        argv,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        env=child_environment(),
        start_new_session=True,  # so that one signal ends all that it started
    )


def _read_until_exit(
    hook: subprocess.Popen[bytes], timeout: float, cancel: int | None, quiet: bool
) -> tuple[bytes, bytes]:
    assert hook.stdout and hook.stderr
    deadline = time.monotonic() + timeout
    output, complaint = b"", b""
    pipes = [hook.stdout.fileno(), hook.stderr.fileno()]
    cancels = [] if cancel is None else [cancel]
    while True:
        exited = hook.poll() is not None
        pause = 0 if exited else POLL if pipes else POLL / 10
        ready = select.select(pipes + cancels, [], [], pause)[0]
        if exited and hook.stdout.fileno() not in ready and (complaint or not ready):
            return output, complaint
        if time.monotonic() > deadline or cancel in ready:
            raise BallastError(
                f"it ran for more than {timeout:g} s", "make it quicker, or raise hook_timeout"
            )
        for pipe in ready:
            if not (data := os.read(pipe, MAX_OUTPUT)):
                pipes.remove(pipe)
            elif pipe == hook.stdout.fileno():
                output = (output + data)[-MAX_COMPLAINT:] if quiet else output + data
            else:
                complaint = (complaint + data)[-MAX_COMPLAINT:]
        if len(output) > MAX_OUTPUT:
            raise BallastError(f"it printed more than {MAX_OUTPUT >> 10} KiB", "print one line for each term")


def _end(hook: subprocess.Popen[bytes]) -> list[int]:
    """Kills a hook that still runs, and returns the pids that are left of it."""
    assert hook.stdout and hook.stderr
    hook.stdout.close()
    hook.stderr.close()
    if hook.returncode is not None:
        return []
    # One that is stuck on a dead file server outlives even SIGKILL; subprocess reaps it later.
    with contextlib.suppress(OSError, subprocess.TimeoutExpired):
        os.killpg(hook.pid, signal.SIGKILL)
        hook.wait(1)
    return group_members(hook.pid)


def _failure(status: int, complaint: bytes) -> BallastError:
    how = f"it was killed by signal {-status}" if status < 0 else f"it exited with status {status}"
    if last_line := complaint.decode(errors="replace").strip().rpartition("\n")[2]:
        how += f" ({last_line})"
    return BallastError(how, "run it by hand; it must exit with status 0")
