"""The .rpms: unpacked onto glibc 2.28, which is RHEL 8's, and installed by rpm in a Debian root."""

import platform
import subprocess

from tests.packages.machines import ROOTS, Root, built, call
from tests.packages.sites import ADD_A_USER, LOG_IN, SETTINGS, refusing_no_login
from tests.packages.test_deb import KEPT, START, STOP
from tests.support import need_root, program

RPM = "rpm --nodeps"  # its database in a Debian root knows no Python


def old_root(folder):
    """Only glibc 2.28, a static shell, and conda-forge's Python 3.11 as /usr/bin/python3.11."""
    conda = (ROOTS / "glibc-2.28").resolve()
    if not conda.exists():
        packages = [
            "python=3.11",
            "libstdcxx",
            f"sysroot_linux-{platform.machine().removeprefix('x86_')}=2.28",
        ]
        call(program("micromamba"), "create", "-qy", "-p", conda, "-c", "conda-forge", *packages)
    for name in ("bin", "usr/bin", "opt", "tmp", "dev", "proc", "etc", "run"):
        (folder / name).mkdir(parents=True)
    (libraries,) = conda.glob("*/sysroot/lib64")
    call("cp", "-a", libraries, folder / "lib64")
    (folder / "lib").symlink_to("lib64")
    call("cp", "-a", conda, folder / "opt/python")
    # In place of RHEL's packages libgcc and libstdc++.
    call("cp", "-L", conda / "lib/libgcc_s.so.1", conda / "lib/libstdc++.so.6", folder / "lib64")
    call("cp", program("busybox"), folder / "bin/sh")
    (folder / "usr/bin/python3.11").symlink_to("/opt/python/bin/python3.11")
    (folder / "etc/passwd").write_text("root:x:0:0::/:/bin/sh\nballast:x:900:900::/:/bin/sh\n")
    (folder / "etc/group").write_text("root:x:0:\nballast:x:900:\n")
    (folder / "etc/hosts").write_text("127.0.0.1 localhost\n")


ON_OLD_GLIBC = """
export PATH=/usr/bin:/bin
python3.11 -c 'import os; print(os.confstr("CS_GNU_LIBC_VERSION"))'
for role in agent server; do
    /usr/lib/ballast/$role/bin/python3.11 -B -c '
import ctypes, pathlib, sys
for library in pathlib.Path(sys.prefix, "packages").rglob("*.so"):
    if "cpython-3" not in library.name or "cpython-311" in library.name:
        ctypes.CDLL(library)'
done
printf 'hosts_login none\\nhost_name n1\\nsshd_port off\\nhttp_port 4480\\npid_file /run/pid\\n' >>/etc/ballastrc
echo data_timeout 60 >>/etc/ballastrc
ballastctl install server >&2
ballastd
ballast-agent
ballast -l login
"""


def test_it_serves_a_pick_on_glibc_2_28(tmp_path):
    need_root()
    old_root(tmp_path)
    for package in built("*.rpm"):
        archive = subprocess.check_output([program("rpm2cpio"), package])
        subprocess.run([program("cpio"), "-idum", "--quiet"], input=archive, cwd=tmp_path, check=True)
    tmp_path.chmod(0o755)
    script = f"""
        mount -t proc none proc; {program("ip")} link set lo up
        mknod -m 666 dev/null c 1 3; mknod -m 666 dev/urandom c 1 9
        exec {program("chroot")} . /bin/sh -ec "$0"
    """
    namespaces = ["unshare", "--mount", "--net", "--pid", "--kill-child"]
    assert call(*namespaces, "sh", "-ec", script, ON_OLD_GLIBC, cwd=tmp_path) == "glibc 2.28\nn1\n"


def test_install_reinstall_and_erase(work):
    with Root("guest", work) as root:
        root.run(f"{RPM} --install /dist/*.rpm\n{ADD_A_USER}\n{SETTINGS}; {START}")
        assert root.run("stat -c '%U:%G %a' /etc/ballast.key") == "root:ballast 640"
        before = root.run(KEPT)
        with refusing_no_login(root):
            root.run(f"{RPM} --reinstall /dist/*.rpm")
        assert root.run(KEPT) == before
        root.run(f"{STOP}; {RPM} --erase $(rpm -qa 'ballast-*')")
        assert root.run("find /usr -name '*ballast*'") == ""
        root.run("ls /etc/ballast.key /etc/ballastrc.rpmsave /var/lib/ballast/ballast.sqlite")


def test_moving_over_from_ballastctl_install(work):
    with Root("guest", work) as root:
        root.run(f"""
            cp -a /work/ballast /opt; /opt/ballast/bin/ballastctl install server agent client --host n1
            {ADD_A_USER}
            {SETTINGS}; {START}
        """)
        before = root.run(KEPT)
        with refusing_no_login(root):
            root.run(f"{RPM} --install /dist/*.rpm")
        root.run(f"{STOP}; rm -r /opt/ballast; ballastd; ballast-agent")
        assert (root.run(KEPT), root.run(LOG_IN)) == (before, "n1")
