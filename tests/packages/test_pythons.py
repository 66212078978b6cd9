"""The core of the suite, on each Python in $PYTHONS, against the wheel or the one-file client in dist/."""

import os
import sys

import pytest

from tests.e2e.test_pyz import assert_picks_relays_and_falls_back
from tests.packages.machines import built, call
from tests.support import ROOT

PYTHONS = os.environ.get("PYTHONS", "").split() or [sys.executable]
CORE = [f"tests/{name}" for name in ("policy", "balancer", "common", "agent", "client", "e2e/test_server.py")]
TOOLS = ["hypothesis", "pytest", "pytest-asyncio", "pytest-timeout"]


@pytest.mark.parametrize("python", PYTHONS)
def test_the_one_file_client(python, tmp_path):
    assert_picks_relays_and_falls_back([python, *built("ballast.pyz")], tmp_path)


@pytest.mark.parametrize("python", PYTHONS)
def test_the_core(python, tmp_path):
    minor = int(call(python, "-c", "import sys; print(sys.version_info.minor)"))
    if minor < 11:
        pytest.skip("only the client runs on it")
    (wheel,) = built(f"*-cp3{minor}-*.whl")
    call(python, "-m", "venv", "--without-pip", tmp_path)
    own = tmp_path / "bin/python"
    call(sys.executable, "-m", "pip", "--python", own, "install", f"{wheel}[http,dns,cluster,legacy]", *TOOLS)
    print(call(own, "-m", "pytest", "-q", "--tb=short", "-p", "no:cacheprovider", *CORE, cwd=ROOT)[-200:])
