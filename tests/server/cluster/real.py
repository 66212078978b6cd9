"""Real nats-server and ballastd processes on loopback, for the tests and the benchmark."""

import contextlib
import itertools
import shutil
import signal
import socket
import subprocess

from ballast.common.config import Config
from ballast.server.call import ask_server
from tests.e2e.site import Site
from tests.support import free_port, program, wait_for


class Nats:
    def __init__(self, folder, extra="", jetstream=True):
        folder.mkdir(parents=True)
        self.folder, self.port, self.process = folder, free_port(), None
        self.url, self.extra, self.jetstream = f"nats://127.0.0.1:{self.port}", extra, jetstream

    def start(self):
        config = f'server_name: n{self.port}\nlisten: "127.0.0.1:{self.port}"\n{self.extra}\n'
        if self.jetstream:
            config += f'jetstream {{ store_dir: "{self.folder}/data" }}\n'
        (self.folder / "conf").write_text(config)
        return self.run(self.folder / "conf")

    def run(self, config, **options):
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen([program("nats-server"), "-c", config], stderr=log, **options)
        wait_for(self._listens, 60, "nats-server to start")
        return self

    def _listens(self):
        assert self.process.poll() is None, (self.folder / "log").read_text()
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def kill(self):
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def wipe(self):
        shutil.rmtree(self.folder / "data")


class Member(Site):
    def command(self, name, **arguments):
        return ask_server(Config.load(str(self.rc)), name, **arguments)

    def cluster(self):
        return self.command("status")["server"]["parts"]["cluster"]

    def hosts(self):
        return {host["host"]: host for host in self.command("status")["hosts"]}

    def drains(self):
        return {name: host["reason"] for name, host in self.hosts().items() if host["state"] == "drained"}

    def users(self):
        return {user["uid"]: user for user in self.command("users")["users"]}

    def last_hosts(self):
        return {key: value for chunk in self.command("dump", pattern="^last_") for key, _, value in chunk}

    def is_in_step(self, peers=None):
        status = self.cluster()
        return status["caught_up"] and not status["backlog"] and peers in (None, len(status["peers"]))

    def fault(self, words):
        return wait_for(lambda: words in (fault := self.cluster()["fault"] or "") and fault, 60, words)


class Rig(contextlib.ExitStack):
    """Stops whatever it made."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.nats, self.members = folder, [], []
        self._numbers = itertools.count()

    def add_nats(self, extra="", **options):
        self.nats.append(Nats(self.folder / f"nats{len(self.nats)}", extra, **options))
        self.callback(self.nats[-1].kill)
        return self.nats[-1]

    def start_nats_cluster(self):
        ports = [free_port() for _ in range(3)]
        routes = ", ".join(f'"nats-route://127.0.0.1:{port}"' for port in ports)
        for port in ports:
            self.add_nats(f'cluster {{ name: test, listen: "127.0.0.1:{port}", routes: [{routes}] }}').start()

    def add_member(self, **settings):
        urls = " ".join(each.url for each in self.nats) or None
        settings = {"policy_login": "load_1 + pending", "cluster_url": urls, **settings}
        self.members.append(Member(self.folder / f"server{next(self._numbers)}", **settings))
        return self.enter_context(self.members[-1])

    def wait_in_step(self, timeout=120):
        running = [each for each in self.members if each.process]
        try:
            wait_for(lambda: all(each.is_in_step(len(running) - 1) for each in running), timeout)
        except AssertionError:
            raise AssertionError([each.cluster() for each in running]) from None

    @contextlib.contextmanager
    def frozen(self, nats):
        nats.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            nats.process.send_signal(signal.SIGCONT)
