"""A small site of machines that run real sshd, in namespaces that leave nothing behind.

The machines share one private network, which has only loopback. Each has its own processes, host name, /etc and
/run, so every command runs with its default paths, as it would on a real machine.
"""

import contextlib
import os
import shlex
import signal
import subprocess
from pathlib import Path

import psutil

from tests.support import BIN, need_root, program, wait_for

DOMAIN = ".example.org"
ADDRESSES = {
    "desk": "127.0.0.10",
    "n1": "127.0.0.11",
    "n2": "127.0.0.12",
    "n3": "127.0.0.13",
    "gate": "127.0.0.20",
    "ballast1": "127.0.0.31",
    "ballast2": "127.0.0.32",
}
USERS = {"root": 0, "sshd": 100, "ana": 1001, "bo": 1002}
PATH = f"{BIN}:/usr/sbin:/usr/bin:/sbin:/bin"

# bash, as process 1, reaps orphans. When its input closes it exits, and the kernel ends the whole machine.
BOOT = """
set -e
hostname "$0"
mount -t tmpfs -o mode=755 run /run
mkdir -p /run/upper /run/work /run/sshd /run/state
mount -t overlay -o lowerdir=/etc,upperdir=/run/upper,workdir=/run/work etc /etc
rm -rf /etc/ssh /etc/nologin /etc/ballast*
ip link set lo up
echo up
read -r _
"""

SSHD_CONFIG = """
HostKey /etc/ssh/host_key
AuthorizedKeysFile /etc/ssh/authorized_keys
PidFile none
SetEnv PATH={path}
Subsystem sftp internal-sftp
"""


class Daemon:
    def __init__(self, launcher):
        self.launcher = launcher
        [self.process] = wait_for(psutil.Process(launcher.pid).children, what="a daemon to start")

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        self.launcher.send_signal(signal.SIGCONT)  # nsenter suspends itself along with its child
        self.launcher.wait(60)


class Machine:
    def __init__(self, name, logs, neighbour=None):
        self.name, self.full_name, self.address = name, name + DOMAIN, ADDRESSES[name]
        self._logs = logs
        self._launchers = []
        network = (
            ["nsenter", f"--net=/proc/{neighbour.pid}/ns/net", "unshare"]
            if neighbour
            else ["unshare", "--net"]
        )
        command = [*network, "--mount", "--uts", "--pid", "--fork", "--mount-proc", "bash", "-c", BOOT, name]
        self._holder = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env={"PATH": PATH}
        )
        assert self._holder.stdout.readline() == b"up\n", "cannot make the namespaces"
        self.pid = psutil.Process(self._holder.pid).children()[0].pid
        self._write_system_files()

    def _write_system_files(self):
        accounts = [f"{user}:*:{uid}:{uid}::/run/home/{user}:/bin/sh\n" for user, uid in USERS.items()]
        self.write("/etc/passwd", "".join(accounts))
        self.write("/etc/group", "".join(f"{user}:x:{uid}:\n" for user, uid in USERS.items()))
        self.write("/etc/shadow", "")
        self.write("/etc/nsswitch.conf", "passwd: files\ngroup: files\nshadow: files\nhosts: files\n")
        names = [f"{address} {name}{DOMAIN} {name}\n" for name, address in ADDRESSES.items()]
        self.write("/etc/hosts", "127.0.0.1 localhost\n" + "".join(names))
        for user, uid in USERS.items():
            self.path(f"/run/home/{user}").mkdir(parents=True)
            os.chown(self.path(f"/run/home/{user}"), uid, uid)

    def path(self, inside):
        """Where a file in this machine's /etc or /run is seen from outside."""
        assert inside.startswith(("/etc/", "/run/"))
        return Path(f"/proc/{self.pid}/root{inside}")

    def write(self, inside, text, mode=0o644):
        path = self.path(inside)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # a link could lead out of the machine
        path.write_text(text)
        path.chmod(mode)

    def _enter(self, command):
        return ["nsenter", "-t", str(self.pid), "--mount", "--uts", "--net", "--pid", *shlex.split(command)]

    def run(self, command, check=True):
        options = {"stdin": subprocess.DEVNULL, "capture_output": True, "text": True, "timeout": 120}
        done = subprocess.run(self._enter(command), env={"PATH": PATH}, **options)
        assert "Traceback" not in done.stderr and not (check and done.returncode), done.stderr
        return done

    def spawn(self, command, **options):
        """Starts a command whose stderr goes to this machine's log."""
        with open(self._logs / f"{self.name}.log", "a") as log:
            self._launchers.append(
                subprocess.Popen(self._enter(command), env={"PATH": PATH}, stderr=log, **options)
            )
        return self._launchers[-1]

    def start(self, command):
        return Daemon(self.spawn(command, stdin=subprocess.DEVNULL))

    def log(self):
        return (self._logs / f"{self.name}.log").read_text()

    def listens(self, port):
        return bool(self.run(f"ss -Hltn src {self.address}:{port}").stdout)

    def keygen(self, inside):
        """Makes a key pair, and returns the public half."""
        self.path(inside).parent.mkdir(parents=True, exist_ok=True)
        self.run(f"ssh-keygen -q -t ed25519 -N '' -C '' -f {inside}")
        return self.path(inside + ".pub").read_text().strip()

    def start_sshd(self, extra=""):
        listen = "" if "ListenAddress" in extra else f"ListenAddress {self.address}\n"
        self.write("/etc/ssh/sshd_config", listen + SSHD_CONFIG.format(path=PATH) + extra)
        self.sshd = self.start(f"{program('sshd')} -D -e")
        wait_for(lambda: self.listens(22), what=f"sshd on {self.name}")

    def shut_down(self):
        self._holder.stdin.close()
        for launcher in self._launchers:
            launcher.send_signal(signal.SIGCONT)
        for process in (*self._launchers, self._holder):
            with process:
                process.wait(60)


class Network(contextlib.ExitStack):
    """The machines, and `desk`, where root runs ssh with a key that every account accepts."""

    def __init__(self, logs):
        need_root()
        for name in ("ssh", "sshd", "unshare", "nsenter", "ip", "ss"):
            program(name)
        super().__init__()
        self._logs = logs
        self.desk = None
        self.desk = self.machine("desk")
        self.desk.write("/etc/ssh/ssh_config", "KexAlgorithms curve25519-sha256\n")  # the quickest
        self._user_key = self.desk.keygen("/run/home/root/.ssh/id_ed25519")

    def machine(self, name):
        machine = Machine(name, self._logs, self.desk)
        self.callback(machine.shut_down)
        return machine

    def ssh_host(self, name):
        host = self.machine(name)
        host.host_key = host.keygen("/etc/ssh/host_key")
        host.write("/etc/ssh/authorized_keys", self._user_key + "\n")
        host.start_sshd()
        return host
