"""A real ballastd on loopback, with its files in a scratch folder."""

import json
import os
import signal
import socket
import subprocess
import time

from ballast.common import wire
from ballast.common.report import Report, encode_report
from tests.support import BIN, free_port, run, wait_for

KEY = b"a key for tests, long enough to pass"


def make_report(host, pools=("login",), sessions=(), **terms):
    """A report with these terms. Fields of Report, such as `out` or `addresses`, may be given too."""
    fields = {name: terms.pop(name) for name in Report.__struct_fields__ if name in terms}
    fields = {"time": time.time(), "boot": f"boot-{host}", "uptime": time.monotonic(), **fields}
    fields.setdefault("numbers", {name: value for name, value in terms.items() if not isinstance(value, str)})
    fields.setdefault("texts", {name: value for name, value in terms.items() if isinstance(value, str)})
    return Report(host, list(pools), sessions=None if sessions is None else list(sessions), **fields)


def session(identifier, uid, cpu=0, mem=0, ram=0, time=1):
    return [identifier, uid, cpu, mem, ram, time, 0, 0, 0, 0, 0, 0]


def send_report(address, report, key=KEY, source=None):
    """Returns the server's verdict line. `report` may be a payload instead."""
    payload = report if isinstance(report, bytes) else encode_report(report)
    with socket.create_connection(address, 30, source) as connection, connection.makefile("rb") as stream:
        connection.sendall(wire.HELLO)
        challenge = wire.read_challenge(stream.readline())
        connection.sendall(wire.seal(payload, key, challenge, os.urandom(wire.SALT_BYTES)))
        return stream.readline()


class Site:
    """Use as `with Site(tmp_path, policy_login="cpu") as site:`. A setting given as None is left out."""

    def __init__(self, folder, **settings):
        folder.mkdir(parents=True, exist_ok=True)
        self.folder, self.port, self.process = folder, free_port(), None
        self.rc, self.key_file, self.log_file = folder / "ballastrc", folder / "key", folder / "log"
        self.database = folder / "ballast.sqlite"
        self.key_file.write_bytes(KEY + b"\n")
        self.key_file.chmod(0o600)
        self.settings = {
            "data_host": "127.0.0.1",
            "data_port": f"127.0.0.1:{self.port}",
            "data_timeout": 10,
            "data_db": self.database,
            "data_alias": "login",
            "alias_domain": ".example.org",
            "key_file": self.key_file,
            "log_file": self.log_file,
            "pid_file": folder / "pid",
        }
        self.configure(**settings)

    @property
    def address(self):
        return "127.0.0.1", self.port

    def configure(self, **settings):
        self.settings |= settings
        self.rc.write_text(
            "".join(f"{key} {value}\n" for key, value in self.settings.items() if value is not None)
        )

    def start(self, prefix=(), **options):
        with open(self.folder / "stderr", "wb") as stderr:
            command = [*prefix, BIN / "ballastd", "--foreground", "-c", self.rc]
            self.process = subprocess.Popen(command, stderr=stderr, **options)
        wait_for(self._answers, 120, "ballastd to start")
        return self

    def _answers(self):
        assert self.process.poll() is None, (self.folder / "stderr").read_text()
        try:
            with socket.create_connection(self.address, 60) as connection:
                connection.sendall(wire.HELLO)
                return bool(connection.recv(1))
        except OSError:
            return False

    def stop(self, number=signal.SIGTERM):
        if self.process is None:
            return None
        process, self.process = self.process, None
        process.send_signal(number)
        try:
            return process.wait(60)
        finally:
            process.kill()

    def restart(self):
        self.stop()
        self.start()

    def reload(self, **settings):
        """Returns whether the server took the settings."""
        self.configure(**settings)
        good, bad = self.log().count(" reloaded "), self.log().count("reload failed")
        self.process.send_signal(signal.SIGHUP)
        wait_for(lambda: self.log().count(" reloaded ") + self.log().count("reload failed") > good + bad)
        return self.log().count("reload failed") == bad

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.stop(signal.SIGKILL)
            raise

    def __exit__(self, *_):
        self.stop()
        if faults := [line for line in self.log().split("\n") if "internal fault" in line]:
            raise AssertionError("\n".join(faults[:10]))

    def log(self):
        return self.log_file.read_text() if self.log_file.exists() else ""

    def report(self, host, **fields):
        verdict = send_report(self.address, make_report(host, **fields))
        assert verdict == wire.ACCEPTED, verdict

    def ask(self, line):
        with socket.create_connection(self.address, 30) as connection, connection.makefile("rb") as stream:
            connection.sendall(line.encode() + b"\n")
            return stream.readline().decode().removesuffix("\n")

    def ctl(self, command, *args):
        return run("ballastctl", command, "-c", self.rc, *args)

    def json(self, command, *args):
        done = self.ctl(command, "--json", *args)
        assert done.stdout, done.stderr
        return json.loads(done.stdout)
