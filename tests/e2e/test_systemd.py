"""The units, and the real commands under them. The tests play the service manager, from its manual."""

import contextlib
import json
import os
import shlex
import signal
import socket
import subprocess
import sys
from collections import defaultdict

import pytest

from tests.e2e.machine import Machine
from tests.e2e.site import Site
from tests.support import BIN, program, run, wait_for


class Manager:
    """The receiving end of NOTIFY_SOCKET."""

    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(str(path))
        self.socket.settimeout(90)
        self.pings = 0
        os.chmod(path, 0o777)

    def notice(self):
        """The next that is not the watchdog's."""
        while (text := self.socket.recv(4096).decode()) == "WATCHDOG=1":
            self.pings += 1
        return dict(line.split("=", 1) for line in text.split("\n"))

    def waiting(self):
        self.socket.setblocking(False)
        found = []
        with contextlib.suppress(BlockingIOError):
            while True:
                found.append(self.socket.recv(4096).decode())
        self.socket.settimeout(90)
        return found


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path, policy_login="load_1")
    yield site
    site.stop(signal.SIGKILL)


@pytest.fixture
def manager(tmp_path):
    manager = Manager(tmp_path / "n")
    with manager.socket:
        yield manager


def launch(site, *prefix, **variables):
    """Without --foreground: a server that systemd waits for must stay there by itself."""
    env = os.environ | {"NOTIFY_SOCKET": str(site.folder / "n"), **variables}
    site.process = subprocess.Popen([*prefix, BIN / "ballastd", "-c", site.rc], env=env)


def test_the_units_pass_verification(tmp_path):
    assert (
        run("ballastctl", "install", "server", "agent", "gate", "--host=n1", "--prefix", tmp_path).returncode
        == 0
    )
    units = sorted((tmp_path / "etc/systemd/system").iterdir())
    assert len(units) == 4
    done = subprocess.run(
        [program("systemd-analyze"), "verify", "--man=no", *units], capture_output=True, text=True, check=True
    )
    assert "ballast" not in done.stderr + done.stdout  # an unknown directive is only a warning
    for unit in units:
        for page in directives(unit)["Documentation"][0].split():
            name, section = page.removeprefix("man:").rstrip(")").split("(")
            assert (tmp_path / f"usr/local/share/man/man{section}/{name}.{section}").exists()


def test_ready_reloading_and_stopping(site, manager):
    launch(site)
    assert manager.notice()["READY"] == "1"
    site.report("n1", load_1=1)  # with no wait: ready means listening
    for policy, status in (("cpu", "Reloaded"), ("cpu +", "Reload failed")):
        site.configure(policy_login=policy)
        site.process.send_signal(signal.SIGHUP)
        assert manager.notice()["RELOADING"] == "1"
        after = manager.notice()
        assert after["READY"] == "1" and status in after["STATUS"]
        assert site.ask("login 1") == "n1"
    assert site.stop() == 0
    assert manager.notice() == {"STOPPING": "1"} and manager.pings == 0


def test_a_server_that_cannot_start_is_never_ready(site, manager):
    site.configure(policy_login="cpu +")
    launch(site)
    assert site.process.wait(90) == 1 and manager.waiting() == []


def test_the_watchdog_is_fed_again_and_again(site, manager):
    launch(site, WATCHDOG_USEC="200000")
    manager.notice()
    assert [manager.socket.recv(4096) for _ in range(5)] == [b"WATCHDOG=1"] * 5


def test_a_watchdog_meant_for_another_process_is_left_alone(site, manager):
    launch(site, WATCHDOG_USEC="2000", WATCHDOG_PID="1")
    manager.notice()
    site.report("n1")
    site.stop()
    assert manager.waiting() == ["STOPPING=1"]


def test_the_query_that_activates_the_server_is_answered(site, manager):
    with site:
        site.report("n1")
    site.configure(data_port="192.0.2.1:4411")  # not this machine's, so binding it would fail
    activator = [program("systemd-socket-activate"), f"--listen=127.0.0.1:{site.port}", "--fdname=query"]
    launch(site, *activator, "--setenv=NOTIFY_SOCKET")

    def answer():
        with contextlib.suppress(ConnectionRefusedError):
            return site.ask("login 1")

    assert wait_for(answer) == "n1"
    assert manager.notice()["READY"] == "1"


# What systemd does between fork and exec.
PASS_SOCKET = """
import os, sys
os.dup2(int(sys.argv[1]), 3)
os.execve(sys.argv[2], sys.argv[2:], os.environ | {"LISTEN_PID": str(os.getpid()), "LISTEN_FDS": "1"})
"""


def test_a_query_during_a_restart_waits_for_its_answer(site):
    site.configure(policy_login="client_ip eq q(127.0.0.1) ? 1 : -1")
    # A bare port in a socket unit is dual-stack, so peers come as ::ffff:127.0.0.1.
    with socket.create_server(
        ("::ffff:127.0.0.1", site.port), family=socket.AF_INET6, dualstack_ipv6=True
    ) as held:
        options = {
            "prefix": [sys.executable, "-c", PASS_SOCKET, str(held.fileno())],
            "pass_fds": [held.fileno()],
        }
        site.start(**options)
        site.report("n1")
        site.stop()
        with socket.create_connection(site.address, 90) as early:
            early.sendall(b"login 1\n")
            site.start(**options)
            assert early.recv(100) == b"n1\n"


def directives(unit):
    found = defaultdict(list)
    for line in unit.read_text().splitlines():
        if "=" in line and not line.startswith("#"):
            key, _, value = line.partition("=")
            found[key].append(value)
    return found


def confinement(unit):
    """A command prefix that applies the unit's user, capabilities, NoNewPrivileges and ProtectSystem."""

    def capabilities(key, sign):
        return [
            sign + name.removeprefix("CAP_").lower()
            for line in unit[key]
            for name in line.lstrip("~").split()
        ]

    denying = unit["CapabilityBoundingSet"][0].startswith("~")
    bounds = capabilities("CapabilityBoundingSet", "-" if denying else "+")
    command = ["setpriv", "--bounding-set=" + ",".join(bounds if denying else ["-all", *bounds])]
    command += ["--no-new-privs"] * (unit["NoNewPrivileges"] == ["yes"])
    for user in unit["User"]:
        ambient = ",".join(["-all", *capabilities("AmbientCapabilities", "+")])
        command += [f"--reuid={user}", f"--regid={user}", "--init-groups"]
        command += [f"--inh-caps={ambient}", f"--ambient-caps={ambient}"]
    writable = [f"/var/lib/{name}" for name in unit["StateDirectory"]]
    writable += [f"/var/log/{name}" for name in unit["LogsDirectory"]]
    read_only = {"full": ["/etc", "/usr/local"], "strict": ["/etc", "/usr/local", "/var", "/run"]}
    mounts = [f"mount --bind {path} {path}" for path in writable]
    mounts += [f"mount -o remount,bind,ro {path}" for path in read_only[unit["ProtectSystem"][0]]]
    return ["unshare", "--mount", "sh", "-ec", "; ".join([*mounts, 'exec "$@"']), "sh", *command]


def start_unit(machine, name):
    unit = directives(machine.path(f"/etc/systemd/system/{name}.service"))
    manager = Manager(machine.path(f"/run/{name}"))
    command = [*confinement(unit), *shlex.split(unit["ExecStart"][0])]
    process = machine.start("env", f"NOTIFY_SOCKET=/run/{name}", *command)
    assert manager.notice()["READY"] == "1"

    def reload():
        commands = [shlex.split(line) for line in unit["ExecReload"]]
        done = [machine.run(*confinement(unit), *command, check=False) for command in commands]
        assert manager.notice()["RELOADING"] and manager.notice()["READY"]
        return not any(each.returncode for each in done)

    return process, manager, reload


def test_a_system_install_works_as_its_units_confine_it():
    with contextlib.closing(Machine()) as machine:
        install = [
            BIN / "ballastctl",
            "install",
            "server",
            "agent",
            "client",
            "--server=127.0.0.1",
            "--host=n9",
        ]
        done = machine.run("sh", "-c", 'umask 077; exec "$@"', "sh", *install)
        assert done.stderr == "" and machine.run(*install).stdout == "nothing to do\n"
        assert machine.run("stat", "-c", "%U:%G %a", "/etc/ballast.key", "/var/lib/ballast").stdout.split(
            "\n"
        ) == [*("root:ballast 640", "ballast:ballast 750", "")]
        with machine.path("/etc/ballastrc").open("a") as rc:
            rc.write(
                "host_name n1\nsshd_port off\ndata_port 411\ndata_timeout 30\nlog_file /var/log/ballast/log\n"
                "pid_file /var/run/ballastd.pid\n"
                "root_hook echo root_uid $(id -u)\nload_hook touch /var/tmp/probe && echo load_user $(id -un)\n"
            )
        machine.run("sh", "-c", "echo 'last_login_5 = n1' | ballastctl import -")
        machine.run("cp", "/bin/sleep", "/run/sshd")
        machine.start("setpriv", "--reuid=54321", "/run/sshd", "300")

        server, _, reload = start_unit(machine, "ballastd")
        agent, agent_manager, _ = start_unit(machine, "ballast-agent")
        assert "1 of 1" in agent_manager.notice()["STATUS"]
        terms = json.loads(machine.run("ballastd", "--jsondump").stdout)["active_hosts"]["n1"]
        assert (terms["root_uid"], terms["load_user"]) == ("0", "ballast")
        (session,) = [text for text in terms.values() if text.startswith("uid:54321 ")]
        assert " io_reads:0 " not in session
        assert machine.run("setpriv", "--reuid=54321", "ballast", "-l", "login").stdout == "n1\n"

        machine.path("/etc/ballast.key").write_text("a new key, long enough to pass\n")
        assert reload()
        agent.send_signal(signal.SIGHUP)
        assert "1 of 1" in agent_manager.notice()["STATUS"]
        with machine.path("/etc/ballastrc").open("a") as rc:
            rc.write("policy_login cpu +\n")
        assert not reload()
        for process in (agent, server):
            process.terminate()
            assert process.wait(60) == 0
