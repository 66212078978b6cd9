"""A whole `ssh login true` against `ssh n1 true`: real sshd, agents and server, in private namespaces.

It needs root. The policy is the recommended one, and ssh and sshd use their default algorithms.
"""

import contextlib
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

from bench import Result
from bench.bench_client import ROOT, medians
from tests.e2e.ssh_pool import Pool, recipe

LOGINS = 60


@contextlib.contextmanager
def real_pool():
    with tempfile.TemporaryDirectory() as logs, Pool(Path(logs)) as pool:
        pool.interval = 10
        pool.desk.write("/etc/ssh/ssh_config", "")
        yield pool.open(None, settings=(ROOT / "conf/recommended.policy").read_text())


def seconds_for(pool, command):
    started = time.perf_counter()
    done = pool.desk.run(command)
    assert not done.stderr, done.stderr  # a fallback says so there
    return time.perf_counter() - started


def install_client(folder):
    """The client's files as a wheel lays them out. An editable install starts more slowly than a user's."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", folder], check=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": folder}))
    for name in ("client", "common"):
        shutil.copytree(ROOT / name, packages / "ballast" / name)
    subprocess.run([folder / "bin/python", "-m", "compileall", "-q", packages], check=True)
    script = folder / "bin/ballast"
    script.write_text((ROOT / "client/bin/ballast").read_text().replace("python", f"{folder}/bin/python", 1))
    script.chmod(0o755)
    return script


def run():
    with tempfile.TemporaryDirectory() as scratch, real_pool() as pool:
        ballast = install_client(Path(scratch))
        pool.trust(*(f"login,{name} {host.host_key}" for name, host in pool.hosts.items()))
        for way in ("Workstation", "Descriptor passing"):
            pool.use(recipe(way).replace("ballast", str(ballast)) + "Host n1\nUpdateHostKeys no\n")
            ours, plain = medians(
                LOGINS, lambda each: seconds_for(pool, each), ["ssh login true", "ssh n1 true"]
            )
            detail = f"{ours * 1000:.0f} ms against {plain * 1000:.0f} ms"
            yield Result(
                f"ssh login true / ssh n1 true, {way.lower()}", ours / plain, at_most=1.1, detail=detail
            )
