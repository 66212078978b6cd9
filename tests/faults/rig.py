"""A server to break, namespaces to break it in, and a load whose right outcome is known."""

import contextlib
import itertools
import os
import signal
import subprocess
import threading
import time
from pathlib import Path

from ballast.common import wire
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.server.call import ask_server
from tests.e2e.site import Site, make_report, send_report, session
from tests.support import need_root, program, wait_for


class Patient(Site):
    """A Site whose commands skip starting ballastctl, and that can be started with a prefix or an environment."""

    def __init__(self, folder, prefix=(), env=None, **settings):
        super().__init__(folder, **{"policy_login": "cpu", **settings})
        self.prefix, self.env = prefix, env
        self.reached_at = Path(self.settings["data_db"])  # as this process sees it

    def start(self):
        return super().start(self.prefix, env=self.env)

    def crash(self):
        self.stop(signal.SIGKILL)

    def command(self, name, **arguments):
        return ask_server(Config("", f"data_db {self.reached_at}"), name, **arguments)

    def fault(self):
        return self.command("status")["server"]["store"]["fault"]

    def drained(self):
        return {host["host"] for host in self.command("status")["hosts"] if host["state"] == "drained"}

    def history(self):
        return {user["uid"]: user["sessions"] for user in self.command("users")["users"]}

    def wait_for_log(self, text):
        try:
            wait_for(lambda: text in self.log())
        except AssertionError:
            raise AssertionError(f"{text!r} is not in the log:\n{self.log()[-3000:]}") from None

    def fill(self):
        """Saves something of each kind: two hosts, a user's history, a last host and a drain."""
        self.report("n1", cpu=1, sessions=[session(1, 7)])
        self.report("n1", cpu=1)
        self.report("n2", cpu=2)
        self.report("n3", cpu=0)
        self.command("drain", host="n3")
        assert self.ask("login 7") == "n1"
        self.command("save")

    def is_filled(self):
        return self.ask("login-last 7:7:2") == "+ n1" and 7 in self.history() and "n3" in self.drained()


@contextlib.contextmanager
def namespace(kind):
    """A private "mount" or "net" namespace. Gives the pid that holds it, and a prefix that runs a command in it."""
    need_root()
    command = [program("unshare"), f"--{kind}", "sh", "-c", "echo; read _"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline(), f"cannot make a {kind} namespace"
        yield holder.pid, [program("nsenter"), f"--{kind}", f"--target={holder.pid}"]


class SmallDisk:
    """A real file system of 2 MiB, at `path` inside the namespace and at `outside` for the test."""

    def __init__(self, path, pid, prefix):
        self.path, self.prefix, self.outside = path, prefix, Path(f"/proc/{pid}/root{path}")
        path.mkdir()
        self._mount("-t", "tmpfs", "-o", "size=2m", "tmpfs")

    def _mount(self, *args):
        subprocess.run([*self.prefix, program("mount"), *args, self.path], check=True)

    def remount(self, mode):
        self._mount("-o", f"remount,{mode}")

    def fill(self):
        with open(self.outside / "filler", "ab", buffering=0) as file, contextlib.suppress(OSError):
            while file.write(bytes(4096)):
                pass
        assert not os.statvfs(self.outside).f_bavail

    def free(self):
        (self.outside / "filler").unlink()


class Load:
    """Reports, picks and drains, until the server goes. Every session has a uid of its own, so must count once."""

    HOSTS = 4

    def __init__(self, site):
        self.site = site
        self.ended = {}  # uid -> when the server took the report that ended its session
        self.drains = set()  # those that were acknowledged
        self.faults = []
        self._shown = set()  # the uids of sessions that this run of the server has seen
        self._running = {f"h{number}": [] for number in range(self.HOSTS)}
        self._counter = itertools.count(1000)

    @contextlib.contextmanager
    def applied(self, drains=True):
        """A drain saves everything before it, so leave them out to see what the server saves unasked."""
        self.ended, self._shown, done = {}, set(), threading.Event()
        threads = [
            threading.Thread(target=self._repeat, args=(step, done))
            for step in (self._report, self._pick, *[self._drain] * drains)
        ]
        for thread in threads:
            thread.start()
        try:
            yield
        finally:
            done.set()
            for thread in threads:
                thread.join()
        assert not self.faults

    def _repeat(self, step, done):
        while not done.wait(0.002):
            try:
                step()
            except (OSError, BallastError):
                pass  # the server has been killed
            except Exception as error:
                self.faults.append(error)

    def _report(self):
        for host, before in self._running.items():
            uid = next(self._counter)
            now = self._running[host] = [*before[-2:], session(uid, uid)]
            if send_report(self.site.address, make_report(host, sessions=now, cpu=1)) != wire.ACCEPTED:
                raise ConnectionError
            self._shown.add(uid)
            if len(before) == 3 and before[0][1] in self._shown:
                self.ended[before[0][1]] = time.monotonic()

    def _pick(self):
        self.site.ask(f"login {next(self._counter)}")

    def _drain(self):
        time.sleep(0.05)
        host = f"spare{next(self._counter)}"
        if send_report(self.site.address, make_report(host, pools=["spare"])) == wire.ACCEPTED:
            self.site.command("drain", host=host)
            self.drains.add(host)
