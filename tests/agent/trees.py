"""Builds made-up /proc and /sys trees, and reads the agent's report of them."""

import json
import os
import shutil
import socket
import sys

from ballast.agent.options import Sampling
from ballast.agent.privileged import Key, ProcessScan, gather
from ballast.agent.sampler import Sampler
from ballast.agent.state import StateFile
from ballast.common import wire
from ballast.common.config import Config
from ballast.common.report import ReportError, check_report, decode_report
from tests.support import run

TICKS = os.sysconf("SC_CLK_TCK")

HOST_FILES = {
    "stat": "cpu  100 20 30 900 40 1 2 3 50 5\ncpu0 1\ncpu1 1\n"
    "intr 700 1 2\nctxt 800\nbtime 1700000000\nprocesses 90\n",
    "uptime": "1000.25 1800.00\n",
    "loadavg": "0.50 1.25 2.00 3/210 4000\n",
    "meminfo": "MemTotal: 1000 kB\nMemFree: 100 kB\nMemAvailable: 180 kB\n"
    "SwapTotal: 500 kB\nSwapFree: 450 kB\n",
    "vmstat": "nr_free_pages 1\npgpgin 11\npgpgout 12\npswpin 13\npswpout 14\n",
    "diskstats": "8 0 sda 1 0 8 250 2 0 16 1500 0 0 0\n",
    "net/dev": "Inter-| Receive\n face |bytes\n  eth0: 300 3 0 0 0 0 0 0 400 4 0 0 0 0 0 0\n",
    "pressure/cpu": "some avg10=1.00 avg60=1.50 avg300=0 total=1\n"
    "full avg10=0.00 avg60=0.00 avg300=0 total=0\n",
    "pressure/io": "some avg10=1.00 avg60=2.50 avg300=0 total=1\n"
    "full avg10=0.00 avg60=0.25 avg300=0 total=0\n",
    "sys/kernel/random/boot_id": "first-boot\n",
}


class Tree:
    def __init__(self, root):
        self.root, self.proc, self.sys = root, root / "proc", root / "sys"
        for name, text in HOST_FILES.items():
            self.write(name, text)
        self.sys_folders("block/sda")

    def write(self, name, content):
        path = self.proc / name
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = self.root / "scratch"  # a resident agent may be reading
        scratch.write_bytes(content if isinstance(content, bytes) else content.encode())
        scratch.replace(path)

    def sys_folders(self, *names):
        for name in names:
            (self.sys / name).mkdir(parents=True)

    def process(
        self, pid, parent, uid, name, title="", cpu=(0, 0, 0, 0), start=400, state="S", io=None,
        ram=2, forked=False, faults=0,
    ):  # fmt: skip
        """Each has 4096 bytes of virtual memory. `start` is in seconds, and `ram` in pages."""
        name = name if isinstance(name, bytes) else name.encode()
        times, flags = " ".join(map(str, cpu)), 4194304 + 64 * forked
        rest = f"{state} {parent} 1 1 0 -1 {flags} {faults} 0 0 0 {times} 20 0 1 0 {start * TICKS} 4096 {ram} 0 0 0\n"
        self.write(f"{pid}/stat", b"%d (%s) %s" % (pid, name, rest.encode()))
        self.write(f"{pid}/status", f"Name:\tx\nUid:\t{uid}\t0\t0\t0\n")
        self.write(f"{pid}/cmdline", title + "\0")
        if io:
            self.write(f"{pid}/io", "rchar: {}\nwchar: {}\nsyscr: {}\nsyscw: {}\n".format(*io))

    def end(self, *pids):
        for pid in pids:
            shutil.rmtree(self.proc / str(pid))

    def slice(self, uid, hierarchy, **files):
        """A file's name has _ for its dot."""
        folder = self.sys / "fs/cgroup" / hierarchy / f"user.slice/user-{uid}.slice"
        folder.mkdir(parents=True, exist_ok=True)
        for name, text in files.items():
            (folder / name.replace("_", ".")).write_text(text)
        return folder

    def listen(self, *endpoints):
        """Replaces the table of sockets: these listen, and an established one is on port 22."""
        for file, family in (("tcp", socket.AF_INET), ("tcp6", socket.AF_INET6)):
            rows = ["  sl  local_address rem_address   st", "   0: 00000000:0016 0100007F:9999 01 0"]
            for address, port in endpoints:
                if (":" in address) == (family == socket.AF_INET6):
                    packed = socket.inet_pton(family, address)
                    words = [
                        int.from_bytes(packed[at : at + 4], sys.byteorder) for at in range(0, len(packed), 4)
                    ]
                    rows.append(f"   1: {''.join(f'{word:08X}' for word in words)}:{port:04X} 00:0000 0A 0")
            self.write(f"net/{file}", "\n".join(rows))

    def config(self, **settings):
        settings = {
            "proc_root": self.proc,
            "sys_root": self.sys,
            "data_alias": "login",
            "host_name": "n1",
            "key_file": self.root / "key",
            "nologin_files": self.root / "nologin",
            "state_dir": self.root / "state",
            **settings,
        }
        path = self.root / "ballastrc"
        path.write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
        return path

    def script(self, body, name="hook"):
        path = self.root / name
        path.write_text(f"#!/bin/sh\n{body}\n")
        path.chmod(0o700)
        return path

    def sample(self, **settings):
        """The printed report, with what went to stderr under "stderr"."""
        done = run("ballast-agent", "-c", self.config(**settings), "--stdout")
        assert done.returncode == 0, done.stderr
        return {**json.loads(done.stdout), "stderr": done.stderr}

    def agent(self, **settings):
        return Agent(Sampling.read(Config.load(str(self.config(**settings)))))


class Agent:
    """An agent in this process. Another with the same settings is that agent after a restart."""

    def __init__(self, options):
        self.options, self.kept = options, StateFile(options)
        self.scan = ProcessScan(options, self.kept.state.known_io)
        self.sampler = Sampler(options, self.kept.state)

    def sample(self):
        found = gather(self.options, Key(None), self.scan, self.kept.state.stuck)
        self.warnings = found.warnings
        report = self.sampler.sample(found, self.warnings)
        self.kept.save()
        return check_report(report)


class Receiver:
    """A server's side of the exchange, as a handler for a Service. It keeps the reports that it accepts."""

    def __init__(self, *keys):
        self.keys = list(keys)
        self.reports = []

    def __call__(self, connection):
        challenge = os.urandom(wire.CHALLENGE_BYTES)
        with connection.makefile("rb") as stream:
            assert stream.readline() == wire.HELLO
            connection.sendall(wire.challenge_line(challenge))
            if not (header := stream.read(wire.LENGTH_BYTES)):
                return
            body = stream.read(wire.frame_length(header))
        try:
            self.reports.append(decode_report(wire.unseal(body, self.keys, challenge)))
            connection.sendall(wire.ACCEPTED)
        except ReportError as error:
            connection.sendall(wire.refusal_line(error.message))
