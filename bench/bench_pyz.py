"""How soon ballast.pyz has a host, against the start of the system's Python, which it picks to run on."""

import os
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from bench import Result
from bench.bench_client import ROOT, STARTS, medians, start
from tests.e2e.site import Site

PYTHON = "/usr/bin/python3"


def run():
    with (
        tempfile.TemporaryDirectory() as scratch,
        Site(Path(scratch, "site"), policy_login="load_1", host_timeout="1h") as site,
    ):
        site.report("127.0.0.1", load_1=1)
        pyz, plain, rc = (Path(scratch, name) for name in ("ballast.pyz", "plain.pyz", "ballastrc"))
        rc.write_text(f"data_host 127.0.0.1:{site.port}\nhosts_login 127.0.0.1\n")
        subprocess.run(
            [sys.executable, ROOT / "packaging/pyz.py", pyz], env=os.environ | {"PYTHONS": PYTHON}, check=True
        )
        with zipfile.ZipFile(pyz) as whole, zipfile.ZipFile(plain, "w") as copy:
            for name in whole.namelist():
                if not name.startswith("bytecode/"):
                    copy.writestr(name, whole.read(name))
        ways = {
            "ballast.pyz": [pyz],
            "python3 ballast.pyz": [PYTHON, pyz],
            "python3 ballast.pyz, with no bytecode for it": [PYTHON, plain],
        }
        commands = [[*way, "-c", rc, "-l", "login"] for way in ways.values()]
        bare, *ours = medians(STARTS // 3, start, [[PYTHON, "-c", "pass"], *commands])
        for name, seconds in zip(ways, ours, strict=True):
            detail = f"{seconds * 1000:.1f} ms against {bare * 1000:.1f} ms"
            yield Result(f"{name} / python3 -c pass", seconds / bare, detail=detail)
