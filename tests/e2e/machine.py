"""A throwaway copy of this machine: its own /etc, /usr/local, /var, /dev and network, in namespaces."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT, need_root, program


def _reachable(paths, scratch):
    """Commands that replace each folder closed to other users, such as /root, by one with only these paths."""
    closed = {
        path: next(above for above in reversed(path.parents) if not above.stat().st_mode & 1)
        for path in paths
        if not all(above.stat().st_mode & 1 for above in path.parents)
    }
    for number, path in enumerate(closed):
        yield ["mount", "--mkdir", "--bind", path, f"{scratch}/{number}"]
    for above in set(closed.values()):
        yield ["mount", "-t", "tmpfs", "-o", "mode=755", "none", above]
    for number, path in enumerate(closed):
        yield ["mount", "--mkdir", "--bind", f"{scratch}/{number}", path]


def _setup():
    # /run comes first: it holds the changes, and with it goes the way to this machine's own systemd.
    yield ["mount", "-t", "tmpfs", "-o", "mode=755", "none", "/run"]
    for number, folder in enumerate(["/etc", "/usr/local"]):
        upper, work = f"/run/layers/upper{number}", f"/run/layers/work{number}"
        yield ["mkdir", "-p", upper, work]
        yield [
            "mount",
            "-t",
            "overlay",
            "-o",
            f"lowerdir={folder},upperdir={upper},workdir={work}",
            "none",
            folder,
        ]
    yield ["rm", "-f", "/etc/ballastrc", "/etc/ballast.key", "/etc/nologin"]
    yield ["mount", "-t", "tmpfs", "-o", "mode=755", "none", "/var"]
    yield ["mkdir", "-m", "1777", "/var/tmp"]
    yield ["ln", "-s", "/run", "/var/run"]
    yield ["mount", "--mkdir", "--rbind", "/dev", "/run/dev"]
    yield ["mount", "-t", "tmpfs", "-o", "mode=755", "none", "/dev"]  # so that /dev/log is not this machine's
    yield ["ln", "-s", "/run/dev/null", "/run/dev/urandom", "/dev"]
    yield from _reachable({Path(sys.base_prefix), Path(sys.prefix), ROOT}, "/run/kept")
    yield [program("ip"), "link", "set", "lo", "up"]


class Machine:
    def __init__(self):
        need_root()
        script = "".join(shlex.join(map(str, command)) + "\n" for command in _setup())
        command = [program("unshare"), "--mount", "--net", "sh", "-ec", script + "echo ready; read line"]
        self._holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._started = []
        if self._holder.stdout.readline() != b"ready\n":
            self.close()
            pytest.skip("this machine does not allow namespaces with overlays")

    def _inside(self, command):
        path = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
        return [program("nsenter"), f"--target={self._holder.pid}", "--mount", "--net", "env", path, *command]

    def path(self, inside):
        return Path(f"/proc/{self._holder.pid}/root{inside}")

    def run(self, *command, check=True):
        done = subprocess.run(self._inside(command), capture_output=True, text=True, timeout=120)
        assert not (check and done.returncode), done.stderr
        return done

    def start(self, *command, **options):
        self._started.append(subprocess.Popen(self._inside(command), **options))
        return self._started[-1]

    def close(self):
        for process in [*self._started, self._holder]:
            process.kill()
            process.communicate()
