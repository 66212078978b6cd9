"""Ballast on a Network: two servers, three login hosts with agents, and ssh set up as docs/ssh.md says."""

import json
import os
import re
import subprocess
import termios

from tests.e2e.sshd import DOMAIN, Network
from tests.support import ROOT, program, wait_for

KEY = "a-key-for-this-test-site-only\n"

# `probe` lets a test ask about one host's terms through the same door as a user.
SETTINGS = f"""
data_host     ballast1 ballast2
data_alias    login
data_db       /run/state/ballast.db
pid_file      /run/state/ballastd.pid
log_file      /run/state/log
alias_domain  {DOMAIN}
use_fqdn      0
host_timeout  60
hosts_login   n1 n2 n3
hosts_probe   none
data_alias_probe login
"""


def recipe(heading, page="ssh", block=0):
    """A block of code under a heading of the manual."""
    text = (ROOT / f"docs/{page}.md").read_text().partition(f"# {heading}\n")[2]
    return re.findall(r"(?ms)^```\w*\n(.*?)^```", text)[block]


class Pool(Network):
    interval = 0.25

    def open(self, policy, servers=1, settings=""):
        """`policy` may use `rank`, which a hook reads from /run/terms: 1 on n1, 2 on n2 and 3 on n3."""
        self.settings = SETTINGS + settings
        if servers == 1:
            self.settings += "\ndata_host ballast1\n"
        self.policy = policy
        self.desk.write("/etc/ballastrc", self.settings)
        self.servers = [self.machine(f"ballast{number + 1}") for number in range(servers)]
        self.hosts = {name: self.ssh_host(name) for name in ("n1", "n2", "n3")}
        for server in self.servers:
            self.start_server(server)
        for rank, host in enumerate(self.hosts.values(), 1):
            host.write("/run/terms", f"rank {rank}\n")
            own = f"load_hook cat /run/terms\nhost_addresses {host.address}\nsshd_port {host.address}:22\nrun_user sshd"
            self._configure(host, own)
            self.start_agent(host)
        self.trust(*(f"login {host.host_key}" for host in self.hosts.values()))
        self.use(recipe("Workstation"))
        for name in self.hosts:
            self.wait_until(name, "up")
        return self

    def _configure(self, machine, own):
        machine.write("/etc/ballastrc", f"{self.settings}\n{own}\n")
        machine.write("/etc/ballast.key", KEY, 0o600)

    def start_server(self, server):
        probe = r"""host ne arg0 ? -1 : \
            arg1 eq q(up) ? 0 : \
            arg1 eq q(rank) ? (rank == arg2 ? 0 : -1) : \
            arg1 eq q(missed) ? user_host_misses - 1 : \
            arg1 eq q(sessions) ? (sessions == arg2 ? 0 : -1) : \
            arg1 eq q(burnt) ? (sum(session_i_cpu) >= arg2 ? 0 : -1) : \
            arg1 eq q(users) ? (users == arg2 && user_cpu >= arg3 && user_time >= arg4 ? 0 : -1) : -1"""
        policy = f"policy_login {self.policy}" if self.policy else ""
        self._configure(server, f"data_port {server.address}:4411\n{policy}\npolicy_probe {probe}")
        server.ballastd = server.start("ballastd --foreground")
        wait_for(lambda: server.listens(4411), what=f"ballastd on {server.name}")

    def start_agent(self, host):
        host.agent = host.start(f"ballast-agent --interval {self.interval}")

    def add_gate(self):
        """A bastion set up as docs/gate.md says, through which `ssh login` goes from now on."""
        gate = self.gate = self.ssh_host("gate")
        lines = recipe("Set it up", "gate").replace("192.0.2.2", gate.address).split("\n\n")
        gate.write("/etc/ballastrc", f"{self.settings}\n{lines[0]}\nrun_user sshd\n")
        gate.write("/etc/hosts", f"{gate.path('/etc/hosts').read_text()}{lines[1]}\n")
        gate.sshd.stop()
        gate.start_sshd(f"{lines[2]}\n{recipe('Set it up', 'gate', 1)}")
        self.start_gate()
        self.trust(f"{gate.full_name} {gate.host_key}", *(f"login {h.host_key}" for h in self.hosts.values()))
        self.use(recipe("OpenSSH and Windows", "gate"))
        return self

    def start_gate(self):
        starts = self.gate.log().count("listening for")
        self.gate.daemon = self.gate.start("python -m ballast.gate")
        wait_for(lambda: self.gate.log().count("listening for") > starts, what="the gate")

    def trust(self, *lines):
        self.desk.write("/run/home/root/.ssh/known_hosts", "".join(line + "\n" for line in lines))

    def use(self, ssh_config):
        fixed = "Host *\nUser ana\nBatchMode yes\nStrictHostKeyChecking yes\n"
        self.desk.write("/run/home/root/.ssh/config", f"{ssh_config}\n{fixed}")

    def query(self, line, server=0):
        """A server's reply to one plain query, asked from the desk."""
        asking = self.desk.spawn(
            f"nc -N {self.servers[server].address} 4411", stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        return asking.communicate(line.encode() + b"\n", timeout=60)[0].decode().strip()

    def states(self, server):
        hosts = json.loads(server.run("ballastctl status --json").stdout)["hosts"]
        return {host["host"]: host["state"] for host in hosts}

    def holds(self, host, condition, uid=0, server=0):
        return self.query(f"probe {uid} {host} {condition}", server) == host

    def wait_until(self, host, condition, **options):
        wait_for(lambda: self.holds(host, condition, **options), 60, f"{host}: {condition}")

    def wait_until_out(self, host):
        wait_for(lambda: not self.holds(host, "up"), 40, f"{host} to drop out")

    def ssh(self, target="login"):
        """The host that a login lands on."""
        return self.desk.run(f"ssh {target} hostname").stdout.strip()

    def mosh(self):
        """The host that the manual's mosh command lands on."""
        program("mosh")
        ours, theirs = os.openpty()
        termios.tcsetwinsize(theirs, (24, 80))
        command = (
            f"env LANG=C.UTF-8 TERM=xterm {recipe('mosh').strip()} -- sh -c 'echo on-$(hostname); read _'"
        )
        with open(ours, "r+b", 0) as terminal:
            client = self.desk.spawn(command, stdin=theirs, stdout=theirs)
            os.close(theirs)
            screen = b""
            while not (found := re.search(rb"on-(n\d)", screen)):
                screen += terminal.read(4096)
            terminal.write(b"\n")
            client.wait(60)
        return found[1].decode()

    def session(self, target="login", command=":"):
        """A login that runs `command`, and lasts until its stdin is closed. Its `host` is where it landed."""
        line = f"ssh {target} 'hostname; {command}; cat'"
        session = self.desk.spawn(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        session.host = session.stdout.readline().strip()
        assert session.host, self.desk.log()
        return session
