"""The demo's server and agents: real processes on loopback, with their files in a temporary folder."""

from __future__ import annotations

import contextlib
import random
import shlex
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from importlib.resources import files
from pathlib import Path

from ballast.client import NoHostError, pick
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.files import write_atomically
from ballast.common.keys import write_key
from ballast.server.call import NotRunningError, ask

START_SECONDS = 60
THIS_MACHINE = "this-machine"


@dataclass
class MadeUpHost:
    name: str
    cpus: int
    gib: int
    busy: float  # CPUs
    memory_used: float  # a share
    sessions: int

    def hook_output(self) -> str:
        total, available = self.gib << 20, round((self.gib << 20) * (1 - self.memory_used))
        running = min(self.busy, self.cpus)
        terms = {
            **dict.fromkeys(("load_1", "load_5", "load_15"), round(self.busy, 2)),
            **dict.fromkeys(("ram_available", "ram_free"), available),
            **dict.fromkeys(("pressure_cpu", "pressure_io", "pressure_memory", "iowait"), 0),
            "cpus": self.cpus,
            "cpu": round(running * 6000),
            "cpu_percent": round(100 * running / self.cpus),
            "ram_total": total,
            "ram": total - available,
            "mem": (total - available) * 1024,
            "sessions": self.sessions,
        }
        return "".join(f"{name} {value}\n" for name, value in terms.items())


MADE_UP = [
    MadeUpHost("made-up-busy", 16, 64, 14.5, 0.8, 41),
    MadeUpHost("made-up-idle", 16, 64, 0.02, 0.1, 3),
    MadeUpHost("made-up-large", 64, 512, 12.0, 0.3, 18),
    MadeUpHost("made-up-small", 4, 16, 1.9, 0.5, 6),
]


class DemoSite(contextlib.AbstractContextManager["DemoSite"]):
    def __init__(self, policies: dict[str, str], dashboard: bool, dashboard_port: int | None) -> None:
        self._scratch = tempfile.TemporaryDirectory(prefix="ballast-demo-")
        self._folder = Path(self._scratch.name)
        self._processes: list[subprocess.Popen[bytes]] = []
        self._hosts = {host.name: replace(host) for host in MADE_UP}
        self._interval = 2 if dashboard else 60
        write_key(self._folder / "key")
        lines = [
            "data_host 127.0.0.1",
            f"data_port 127.0.0.1:{_free_port()}",
            "data_timeout 10",
            "data_alias demo",
            f"data_db {self._folder}/ballast.sqlite",
            f"key_file {self._folder}/key",
            # Nobody logs in to the demo's hosts, so none should take itself out.
            "sshd_port off",
            "nologin_files none",
            files("ballast.conf").joinpath("recommended.policy").read_text(),
            *(f"policy_{alias} {policy}" for alias, policy in policies.items()),
        ]
        for alias in ("login", *policies):
            lines += [f"data_alias_{alias} demo", f"hosts_{alias} no-server-answered"]
        if dashboard:
            port = dashboard_port or _free_port()
            write_key(self._folder / "token")
            lines += [f"http_port {port}", f"http_token_file {self._folder}/token", "pending_grace 0"]
            self.dashboard_url = (
                f"http://127.0.0.1:{port}/#token={(self._folder / 'token').read_text().strip()}"
            )
        self._settings = "\n".join(lines) + "\n"
        (self._folder / "ballastrc").write_text(self._settings)
        self.config = Config.load(str(self._folder / "ballastrc"))

    def start(self) -> None:
        self._spawn("server", "--foreground", "-c", self.config.path)
        self._wait_for_hosts(0)
        self._start_agent(THIS_MACHINE, "")
        for host in self._hosts.values():
            self._write_figures(host)
            hook = f"cat {shlex.quote(str(self._folder / host.name))}"
            self._start_agent(host.name, f"user_load 0\nload_hook {hook}\n")
        self._wait_for_hosts(1 + len(self._hosts))

    def __exit__(self, *_: object) -> None:
        for process in reversed(self._processes):  # agents first, while there is a server to say goodbye to
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
        self._scratch.cleanup()

    def run_client(self, *words: str) -> subprocess.CompletedProcess[str]:
        done = subprocess.run(
            _command("client", "-c", self.config.path, "-l", *words), capture_output=True, text=True
        )
        if done.returncode or "no-server-answered" in done.stdout:
            raise BallastError("the demo's client got no host", done.stderr + self._output())
        return done

    def pick(self, alias: str, uid: int) -> str:
        return pick(alias, uid=uid, config=self.config.path)

    def invent_activity(self) -> None:
        """One second in which some users log in through the server, and some leave."""
        for _ in range(random.randrange(5)):
            with contextlib.suppress(NoHostError):
                if host := self._hosts.get(self.pick("login", random.randrange(2000, 2200))):
                    host.sessions += 1
                    host.busy += random.expovariate(3)
        for host in self._hosts.values():
            leaving = sum(random.random() < 0.02 for _ in range(host.sessions))
            host.busy *= 1 - leaving / max(host.sessions, 1)
            host.sessions -= leaving
            host.memory_used = min(0.95, 0.05 + host.sessions * 1.1 / host.gib)
            self._write_figures(host)

    def _write_figures(self, host: MadeUpHost) -> None:
        write_atomically(self._folder / host.name, host.hook_output().encode())

    def _start_agent(self, name: str, settings: str) -> None:
        path = self._folder / f"{name}.rc"
        path.write_text(f"{self._settings}host_name {name}\n{settings}")
        self._spawn("agent", "-c", str(path), "--interval", str(self._interval))

    def _spawn(self, package: str, *args: str) -> None:
        with open(self._folder / "output", "ab") as output:
            # A session of its own keeps Ctrl-C from reaching it out of turn.
            self._processes.append(
                subprocess.Popen(
                    _command(package, *args),
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    start_new_session=True,
                )
            )

    def _wait_for_hosts(self, count: int) -> None:
        deadline = time.monotonic() + START_SECONDS
        while time.monotonic() < deadline and all(process.poll() is None for process in self._processes):
            with contextlib.suppress(NotRunningError):
                if len(ask(self.config, "status")["hosts"]) >= count:
                    return
            time.sleep(0.05)
        raise BallastError("the demo did not start", "its server and agents said:\n" + self._output())

    def _output(self) -> str:
        return (self._folder / "output").read_text(errors="replace")[-2000:]


def _command(package: str, *args: str) -> list[str]:
    return [sys.executable, "-P", "-m", f"ballast.{package}", *args]


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])
