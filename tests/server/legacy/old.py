"""What a Ballast 2.5 agent sends, made from the description of its protocol."""

import base64
import json
import socket
import subprocess
from pathlib import Path

from ballast.server.legacy.intake import LegacyIntake
from ballast.server.store.changes import UnsavedChanges
from tests.balancer.pool import Pool
from tests.support import program, run

HERE = Path(__file__).parent
BOOTED = 1_700_000_000


def fields(host="n1", uptime=1000, processes=(), **terms):
    report = {"host": host, "alias": "login", "time": BOOTED + uptime, "uptime": uptime, "boot_time": BOOTED}
    return {**report, **dict(processes), **terms}


def process(pid, parent, uid, name, cpu=0, start=900, mem=0, ram=0, more=""):
    text = f"cmd:{name} cpu:{cpu} gid:100 mem:{mem} ram:{ram} pid:{pid} ppid:{parent} time:{-start} uid:{uid}"
    return f"pid_{pid}", text + more


LISTENER = process(10, 1, 0, "sshd", start=5)


def frozen(entries):
    """Storable, with every value as long text."""

    def sized(text):
        data = text if isinstance(text, bytes) else str(text).encode()
        return len(data).to_bytes(4) + data

    body = b"".join(b"\x01" + sized(value) + sized(key) for key, value in entries.items())
    return b"\x05\x0b\x03" + len(entries).to_bytes(4) + body


def plain_line(entries):
    return b"#" + base64.b64encode(b"#ballast#" + frozen(entries))


def perl_line(entries, secret=None):
    """By real Perl and its own Storable."""
    command = [program("perl"), HERE / "old_agent.pl", *([secret] if secret else [])]
    return subprocess.check_output(command, input=json.dumps(entries).encode()).rstrip()


def send(site, line):
    """Returns once the server has dealt with the line."""
    with socket.create_connection(site.address, 30) as connection:
        connection.sendall(line + b"\n")
        connection.shutdown(socket.SHUT_WR)
        assert connection.recv(1) == b""


def ballastd(site, *args, **options):
    return run("ballastd", "-c", site.rc, *args, **options)


def dumped(site, *pattern):
    done = ballastd(site, "--dump", *pattern)
    assert done.returncode == 0, done.stderr
    return dict(line.split(" = ", 1) for line in done.stdout.splitlines())


def pairs(text):
    return {name: float(number) for name, number in (pair.split(":") for pair in text.split())}


class OldPool(Pool):
    def __init__(self, *args, database="/nonexistent/database"):
        super().__init__(*args)
        self.unsaved = UnsavedChanges(self.balancer)
        self.unsaved.restore(database, self.now)
        self.intake = LegacyIntake(self.balancer, self.unsaved)

    def take(self, line, keys=()):
        report = self.intake.to_report(line, list(keys))
        self.balancer.take_report(report, self.now)
        return report

    def old_report(self, *args, **terms):
        return self.take(plain_line(fields(*args, **terms)))
