"""What an administrator and a user do on one of those machines, which plays every role."""

import contextlib
import re
import sys

from tests.packages.machines import ROOTS, Root, built, call
from tests.support import ROOT, program

RELEASE_COMMIT = "3655885"
ROLES = ("common", "client", "gate", "agent", "server")

ADD_A_USER = """
useradd --create-home --password '*' ana
su ana -c 'ssh-keygen -q -t ed25519 -N "" -f ~/.ssh/id_ed25519 && cp ~/.ssh/id_ed25519.pub ~/.ssh/authorized_keys'
echo "login $(cat /etc/ssh/ssh_host_ed25519_key.pub)" >/etc/ssh/ssh_known_hosts
printf 'Host login\\nProxyCommand ballast %%h\\nHostKeyAlias login\\nBatchMode yes\\n' >/etc/ssh/ssh_config.d/b.conf
"""
LOG_IN = "su - ana -c 'ssh login hostname'"
# No such host exists, so a login that works was answered by the server.
SETTINGS = "printf 'hosts_login nowhere.invalid\\ndata_timeout 120\\nuse_fqdn 0\\n' >>/etc/ballastrc"


def install(*roles, folder="/dist"):
    return "dpkg -i " + " ".join(f"{folder}/ballast-{role}_*.deb" for role in roles)


@contextlib.contextmanager
def refusing_no_login(machine, login=LOG_IN):
    """Logs in again and again, from before the block until after it."""
    machine.run(f"""
        rm -f /run/stop /run/stopped; : >/run/logins
        (for n in $(seq 5000); do
            [ ! -e /run/stop ] || break
            {login} >>/run/logins 2>&1 || echo refused >>/run/logins
        done; touch /run/stopped) &
    """)
    machine.wait_for("[ -s /run/logins ]")
    try:
        yield
    finally:
        machine.run("touch /run/stop")
        machine.wait_for("[ -e /run/stopped ]")
    results = machine.run(f"{login} >>/run/logins 2>&1; cat /run/logins").splitlines()
    assert set(results) == {"n1"} and len(results) > 2, [line for line in results if line != "n1"]


def write_next_release(folder):
    """The same packages under a higher version."""
    folder.mkdir()
    for package in built("*.deb"):
        tree = folder / "tree"
        call("dpkg-deb", "--raw-extract", package, tree)
        control = tree / "DEBIAN/control"
        control.write_text(re.sub(r"(?m)^Version: .*", r"\g<0>+next", control.read_text()))
        call("dpkg-deb", "-Znone", "--build", tree, folder)
        call("rm", "-r", tree)


def released_wheel():
    """Release 3.0.0, built once from this checkout's history."""
    folder = ROOTS / RELEASE_COMMIT
    if not any(folder.glob("*.whl")):
        folder.mkdir(parents=True, exist_ok=True)
        call(
            program("git"), "-C", ROOT, "archive", "--prefix=source/", "-o", folder / "s.tar", RELEASE_COMMIT
        )
        pip = [sys.executable, "-m", "pip", "--python", program("python3.11")]
        call(*pip, "wheel", "--no-deps", "--wheel-dir", folder, folder / "s.tar")
    return next(folder.glob("*.whl"))


def write_virtualenv(folder):
    """Leaves in folder/ballast what pip makes of /opt/ballast, with release 3.0.0 in it."""
    wheel = released_wheel()
    flags = ["--python-version=3.11", "--only-binary=:all:", "--dest", folder / "wheels"]
    call(sys.executable, "-m", "pip", "download", *flags, "pip", wheel)
    with Root("bookworm", folder) as root:
        root.run("""
            python3.11 -m venv --without-pip /opt/ballast
            /opt/ballast/bin/python $(echo /work/wheels/pip-*)/pip install --no-index -f /work/wheels ballast-lb
            cp -a /opt/ballast /work; rm -r /work/wheels
        """)
