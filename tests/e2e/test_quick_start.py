"""The quick start, from this checkout. tests/packages/test_deb.py follows it with the real packages."""

import contextlib
import shlex
import sys

from tests.e2e.quick_start import ADDRESSES, follow_the_page
from tests.e2e.sshd import Machine
from tests.support import BIN, ROOT, need_root, program

# Stands in for apt-get: each package's role is installed from the checkout, with the packages' settings file.
PREAMBLE = f"""
PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin
apt-get() {{
    cp {shlex.quote(str(ROOT))}/packaging/ballastrc /etc
    {shlex.quote(str(BIN))}/ballastctl install $(echo "$@" | grep -oE 'server|client|agent')
}}
"""
# So that nothing is installed on the machine that runs the test.
PRIVATE_FOLDERS = """
for folder in /usr/local /var; do
    mkdir -p /run/layers$folder/upper /run/layers$folder/work
    mount -t overlay -o lowerdir=$folder,upperdir=/run/layers$folder/upper,workdir=/run/layers$folder/work none $folder
done
rm -rf /var/lib/ballast /var/log/ballast /usr/local/*bin/ballast* /etc/gshadow /etc/systemd/system/ballast*
"""


class Checkout:
    def __init__(self, machine):
        self._machine, self.pid = machine, machine.pid
        self.run(PRIVATE_FOLDERS)

    def run(self, script):
        done = self._machine.run(shlex.join(["bash", "-ec", f"exec 2>&1{PREAMBLE}{script}"]), check=False)
        assert done.returncode == 0, f"{script}\n{done.stdout}"
        return done.stdout


def test_the_pages_commands_lead_to_a_working_login(tmp_path):
    need_root()
    for name in ("ssh", "sshd", "unshare", "nsenter", "useradd"):
        program(name)
    with contextlib.ExitStack() as stack:
        machines = {}
        for name in ADDRESSES:
            machine = Machine(name, tmp_path)
            stack.callback(machine.shut_down)
            machines[name] = Checkout(machine)
        follow_the_page(machines, sys.executable, "/run")
