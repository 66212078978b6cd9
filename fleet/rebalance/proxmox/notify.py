"""Tells a webhook or a command how a round went."""

from __future__ import annotations

import contextlib
import json
import os
import signal
import subprocess
import threading
from collections.abc import Callable

import urllib3

from ballast.common import VERSION
from ballast.common.errors import Diagnostic
from ballast.fleet.rebalance.proxmox.access import TOKEN_VARIABLE
from ballast.fleet.rebalance.proxmox.narration import headline
from ballast.fleet.rebalance.proxmox.runlog import Record
from ballast.fleet.rebalance.proxmox.site import NotifySettings

SECONDS = 10  # for each receiver
_QUIET_OUTCOMES = ("nothing_to_do", "planned", "deferred")


class Notifier:
    """Sees every record. It speaks at once of a guest that is down, and at the end of an eventful round."""

    def __init__(self, settings: NotifySettings, warn: Callable[[Diagnostic], None]) -> None:
        self.settings, self.warn = settings, warn
        self.cluster = ""
        self.moves: list[Record] = []
        self.last_told = ""  # so that trouble which lasts is told once

    def see(self, record: Record) -> None:
        match record["event"]:
            case "start":
                self.moves = []
            case "plan":
                self.cluster = record["cluster"]
            case "arrived" | "failed":
                self.moves.append({key: record.get(key) for key in ("guest", "vmid", "from", "to", "error")})
            case "down":
                self.send(record)
            case "end":
                news = "" if record["outcome"] in _QUIET_OUTCOMES else headline(record)
                if not news or ((self.moves or news != self.last_told) and self.send(record)):
                    self.last_told = news

    def send(self, record: Record) -> bool:
        """A receiver that fails draws a warning, and never stops the run."""
        text = ": ".join(filter(None, [self.cluster, headline(record)]))
        body = (
            json.dumps({**record, "text": text, "cluster": self.cluster, "moves": self.moves}).encode()
            + b"\n"
        )
        settings = self.settings
        faults = {
            "webhook": settings.webhook and _post(settings.webhook, body),
            "command": settings.command and _run(settings.command, body),
        }
        for receiver, fault in faults.items():
            if fault:
                self.warn(Diagnostic("warning", f"the notification {receiver} failed: {fault}"))
        return not any(faults.values())


def _post(url: str, body: bytes) -> str:
    """Returns the fault, which never holds the URL, since that is often a secret."""
    faults = [f"no answer in {SECONDS} s"]

    def post() -> None:
        headers = {"Content-Type": "application/json", "User-Agent": f"ballast/{VERSION}"}
        try:
            with urllib3.PoolManager(retries=False, timeout=2 * SECONDS) as pool:
                answer = pool.urlopen(
                    "POST", url, body=body, headers=headers, redirect=False, preload_content=False
                )
                answer.close()
            faults.append("" if answer.status < 300 else f"it answered {answer.status}")
        except urllib3.exceptions.SSLError:
            faults.append("TLS failed, or its certificate is not trusted")
        except urllib3.exceptions.HTTPError:
            faults.append("cannot reach it")

    # A socket's timeout bounds neither a name's look-up nor an answer that trickles in.
    thread = threading.Thread(target=post, daemon=True)
    thread.start()
    thread.join(SECONDS)
    return faults[-1]


def _run(command: tuple[str, ...], body: bytes) -> str:
    environment = {name: value for name, value in os.environ.items() if name != TOKEN_VARIABLE}
    try:
        child = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, env=environment, start_new_session=True
        )
    except OSError as error:
        return f"cannot run {command[0]}: {error.strerror}"
    try:
        child.communicate(body, SECONDS)
    except subprocess.TimeoutExpired:
        with contextlib.suppress(OSError):
            os.killpg(child.pid, signal.SIGKILL)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.communicate(timeout=1)
        return f"it had not ended after {SECONDS} s"
    return f"its exit status was {child.returncode}" if child.returncode else ""
