"""Clean machines to install the packages on: a Debian root in namespaces, and a qemu guest that boots systemd.

Neither has any network but its own loopback. debootstrap makes each root once, in build/roots or in $ROOTS.
"""

import base64
import os
import platform
import shlex
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support import ROOT, need_root, program

DIST = ROOT / "dist"
ROOTS = Path(os.environ.get("ROOTS") or ROOT / "build/roots").absolute()
SSH = "openssh-server,openssh-client"
KINDS = {
    "bookworm": ("bookworm", f"python3.11,{SSH}"),
    "trixie": ("trixie", f"python3.13,{SSH}"),
    "guest": ("bookworm", f"python3.11,{SSH},systemd-sysv,udev,dbus,rpm,linux-image-cloud-amd64"),
}


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-20_000:]
    return done.stdout


def built(pattern):
    found = sorted(DIST.glob(pattern))
    assert found, f"there is no dist/{pattern}; run: make packages"
    return found


def debian_root(kind):
    need_root()
    suite, packages = KINDS[kind]
    if not (ROOTS / kind).exists():
        partial = ROOTS / f"{kind}.partial"
        shutil.rmtree(partial, ignore_errors=True)
        (ROOTS / "debs").mkdir(parents=True, exist_ok=True)
        flags = ["--variant=minbase", f"--cache-dir={ROOTS / 'debs'}", f"--include={packages}"]
        call("unshare", "--mount", program("debootstrap"), *flags, suite, partial)
        partial.rename(ROOTS / kind)
    return ROOTS / kind


class Shell:
    """A root shell at the other end of a pipe. It says "ready" first."""

    def __init__(self, command):
        self.process = subprocess.Popen(
            list(map(str, command)), stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        self.pid, self.count = self.process.pid, 0

    def wait_until_ready(self):
        assert any(b"ready" in line for line in self.process.stdout), "the machine did not start"

    def send(self, line):
        self.process.stdin.write(line.encode() + b"\n")
        self.process.stdin.flush()

    def attempt(self, script):
        """The script's status, and all that it printed."""
        self.count += 1
        name, text = f"/run/script{self.count}", base64.b64encode(script.encode()).decode()
        path = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin"
        running = f"PATH={path} HOME=/root sh -e {name} </dev/null >{name}.out 2>&1"
        self.send(f"echo {text} | base64 -d >{name}; {running}; echo $? $(base64 -w0 {name}.out)")
        status, *output = self.process.stdout.readline().split()
        return int(status), base64.b64decode(b"".join(output)).decode(errors="replace").strip()

    def run(self, script):
        status, output = self.attempt(script)
        assert status == 0, f"{script}\n{output}"
        return output

    def exists(self, path):
        return self.attempt(f"ls -d {path}")[0] == 0

    def wait_for(self, script):
        self.run(f"for n in $(seq 300); do if {script}; then exit; fi; sleep 0.5; done; exit 1")

    def __enter__(self):
        try:
            self.wait_until_ready()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.communicate()


class Root(Shell):
    """Changes go to memory, and every process ends with it. It sees dist/ as /dist, and `shared` as /work."""

    def __init__(self, kind, shared):
        top = shared / "mounts"
        top.mkdir(exist_ok=True)
        lower, dist, shared, top = map(shlex.quote, map(str, (debian_root(kind), DIST, shared, top)))
        script = f"""
            mount -t tmpfs none {top}; cd {top}; mkdir upper work root
            mount -t overlay -o lowerdir={lower},upperdir=upper,workdir=work none root
            mount -t proc none root/proc; mount -t sysfs -o ro none root/sys
            mount --mkdir --bind -o ro {dist} root/dist; mount --mkdir --bind {shared} root/work
            {program("ip")} link set lo up; hostname n1; echo 127.0.0.1 localhost n1 >root/etc/hosts
            echo ready; exec {program("chroot")} root env -i PATH=/usr/bin sh
        """
        super().__init__(
            ["unshare", "--mount", "--net", "--uts", "--pid", "--kill-child", "sh", "-ec", script]
        )


SHELL_UNIT = """\
[Unit]
After=multi-user.target
[Service]
ExecStart=/bin/sh -c 'stty raw -echo; echo ready; cat | sh'
StandardInput=tty
TTYPath=/dev/ttyS1
[Install]
WantedBy=graphical.target
"""


class Guest(Shell):
    """Emulated, so that it needs no KVM. It has a copy of `payload` in /work. Its console goes to `folder`."""

    def __init__(self, folder, payload):
        if platform.machine() != "x86_64":
            pytest.skip("the guest is x86-64")
        tree, disk = folder / "tree", folder / "disk"
        call("cp", "-a", debian_root("guest"), tree)
        call("cp", "-a", payload, tree / "work")
        (tree / "etc/hostname").write_text("n1\n")
        (tree / "etc/hosts").write_text("127.0.0.1 localhost n1\n")
        (tree / "etc/systemd/system/shell.service").write_text(SHELL_UNIT)
        call(program("systemctl"), f"--root={tree}", "enable", "shell.service")
        call(program("mke2fs"), "-q", "-t", "ext4", "-d", tree, disk, "3G")
        shutil.rmtree(tree)
        (kernel,) = debian_root("guest").glob("boot/vmlinuz-*")
        # This kernel has NVMe and ext4 built in, so it needs no initial RAM disk.
        arguments = "root=/dev/nvme0n1 rw console=ttyS0 quiet mitigations=off no_timer_check"
        machine = "-accel tcg -m 2048 -nodefaults -display none -nic none -device nvme,drive=disk,serial=1"
        super().__init__(
            [
                *(program("qemu-system-x86_64"), *machine.split(), "-kernel", kernel, "-append", arguments),
                *("-drive", f"file={disk},format=raw,if=none,id=disk,cache=unsafe"),
                *("-serial", f"file:{folder}/console", "-serial", "stdio"),
            ]
        )

    def reboot(self):
        self.send("systemctl reboot")
        self.wait_until_ready()
