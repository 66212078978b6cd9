"""Ballast on a Network: two servers, three login hosts with agents, and ssh set up as docs/ssh.md says."""

import re
import subprocess

from tests.e2e.sshd import DOMAIN, Network
from tests.support import ROOT, wait_for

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


def recipe(heading):
    """The ssh_config block under a heading of docs/ssh.md."""
    page = (ROOT / "docs/ssh.md").read_text()
    return re.search(rf"(?ms)^#+ {heading}\n.*?^```sshconfig\n(.*?)^```", page)[1]


class Pool(Network):
    def open(self, policy, servers=1, settings=""):
        """`policy` may use `rank`, which a hook sets to 1 on n1, 2 on n2 and 3 on n3."""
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
            own = f"load_hook echo rank {rank}\nsshd_port {host.address}:22\nrun_user sshd"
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
            arg1 eq q(sessions) ? (sessions == arg2 ? 0 : -1) : \
            arg1 eq q(burnt) ? (sum(session_i_cpu) >= arg2 ? 0 : -1) : \
            arg1 eq q(users) ? (users == arg2 && user_cpu >= arg3 && user_time >= arg4 ? 0 : -1) : -1"""
        self._configure(
            server, f"data_port {server.address}:4411\npolicy_login {self.policy}\npolicy_probe {probe}"
        )
        server.ballastd = server.start("ballastd --foreground")
        wait_for(lambda: server.listens(4411), what=f"ballastd on {server.name}")

    def start_agent(self, host):
        host.agent = host.start("ballast-agent --interval 0.25")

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

    def holds(self, host, condition, uid=0, server=0):
        return self.query(f"probe {uid} {host} {condition}", server) == host

    def wait_until(self, host, condition, **options):
        wait_for(lambda: self.holds(host, condition, **options), 60, f"{host}: {condition}")

    def wait_until_out(self, host):
        wait_for(lambda: not self.holds(host, "up"), 40, f"{host} to drop out")

    def ssh(self, target="login"):
        """The host that a login lands on."""
        return self.desk.run(f"ssh {target} hostname").stdout.strip()

    def session(self, target="login", command=":"):
        """A login that runs `command`, and lasts until its stdin is closed. Its `host` is where it landed."""
        line = f"ssh {target} 'hostname; {command}; cat'"
        session = self.desk.spawn(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        session.host = session.stdout.readline().strip()
        assert session.host, self.desk.log()
        return session
