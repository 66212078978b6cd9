"""Follows docs/quick-start.md on three machines, each with its own network address and a real sshd.

A machine has a `pid` in its namespaces, and `run(script)`, which returns what the script printed. None runs
systemd, so a stand-in for systemctl starts the command that the unit names. `make test-system` has the real one.
"""

import re
import shlex
import subprocess

from tests.support import ROOT, program, wait_for

ADDRESSES = {"ballast1": "192.0.2.1", "n1": "192.0.2.11", "n2": "192.0.2.12"}
PAGE = (ROOT / "docs/quick-start.md").read_text()

SYSTEMCTL = r"""
import os, re, socket, subprocess, sys

verb, flag, name = sys.argv[1:]
assert (verb, flag) == ("enable", "--now")
paths = (f"{folder}/systemd/system/{name}.service" for folder in ("/etc", "/usr/lib"))
command = re.search("(?m)^ExecStart=(.*)", open(next(filter(os.path.exists, paths))).read())[1]
with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, open(f"/run/{name}.log", "w") as log:
    manager.bind(f"\0{name}")
    manager.settimeout(60)
    streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
    subprocess.Popen(command.split(), env={"NOTIFY_SOCKET": f"@{name}"}, start_new_session=True, **streams)
    while b"READY=1" not in manager.recv(4096):
        pass
"""

# What the page takes for granted: names that resolve, and an sshd that lets in root from the server.
BEFORE = """
hostname {name}
rm -rf /etc/hosts /etc/ssh; mkdir -p /etc/ssh/ssh_config.d /run/sshd /usr/local/sbin
printf %s {hosts} >/etc/hosts
printf %s {systemctl} >/usr/local/sbin/systemctl; chmod +x /usr/local/sbin/systemctl
cd /etc/ssh
ssh-keygen -q -t ed25519 -N '' -f ssh_host_ed25519_key
ssh-keygen -q -t ed25519 -N '' -f root_key
printf '%s\\n' 'Include ssh_config.d/*.conf' 'BatchMode yes' 'IdentityFile /etc/ssh/root_key' >ssh_config
printf '%s\\n' 'AuthorizedKeysFile /etc/ssh/authorized_keys' 'Subsystem sftp internal-sftp' >sshd_config
echo KexAlgorithms curve25519-sha256 >>ssh_config
/usr/sbin/sshd -E /run/sshd.log
"""


def steps():
    """Each block of commands, with the machines that its first line names."""
    for block in re.findall(r"(?ms)^```sh\n(.*?)^```", PAGE):
        yield re.match(r"# On (.*)\n", block)[1].split(" and "), block


def _wire_up(machines):
    def ip(name, *commands):
        enter = [program("nsenter"), f"--net=/proc/{machines[name].pid}/ns/net"]
        subprocess.run([*enter, program("ip"), "-batch", "-"], input="\n".join(commands).encode(), check=True)

    ip("ballast1", "link add eth0 type bridge")
    for name in ("n1", "n2"):
        cable = f"link add {name} type veth peer name eth0 netns {machines[name].pid}"
        ip("ballast1", cable, f"link set {name} master eth0 up")
    for name, address in ADDRESSES.items():
        ip(name, f"address add {address}/24 dev eth0", "link set eth0 up")


def _prepare(machines, python):
    _wire_up(machines)
    names = "".join(f"{address} {name}.example.org {name}\n" for name, address in ADDRESSES.items())
    texts = {"hosts": f"127.0.0.1 localhost\n{names}", "systemctl": f"#!{python}{SYSTEMCTL}"}
    for name, machine in machines.items():
        machine.run(BEFORE.format(name=name, **{key: shlex.quote(text) for key, text in texts.items()}))
    server = machines["ballast1"]
    for name in ("n1", "n2"):
        machines[name].run(
            f"echo {server.run('cat /etc/ssh/root_key.pub').strip()} >/etc/ssh/authorized_keys"
        )
        key = machines[name].run("cat /etc/ssh/ssh_host_ed25519_key.pub").strip()
        server.run(f"echo {name}.example.org {key} >>/etc/ssh/ssh_known_hosts")


def follow_the_page(machines, python, folder):
    """Runs each block as written, in `folder`, and checks what the page says will happen."""
    _prepare(machines, python)
    server, printed = machines["ballast1"], []
    for names, block in steps():
        for name in names:
            printed.append(machines[name].run(f"cd {folder}\n{block}").strip())
        if "ballast-agent\n" in block:
            wait_for(lambda: server.run("ballastctl status --json").count('"up"') >= 2, what="both hosts")
    *_, picked, doctor = printed
    assert picked in ("n1", "n2")  # with no warning, so it was the server's pick and no fallback
    assert f"`{doctor.splitlines()[-1]}`" in PAGE, doctor
    assert server.run("ssh login-last hostname").strip() == picked
    assert "it has the lowest value" in server.run("ballastctl explain login")
    server.run(f"ballastctl drain {picked}")
    assert {picked, server.run("ssh login hostname").strip()} == {"n1", "n2"}
