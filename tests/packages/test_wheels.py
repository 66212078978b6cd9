"""What a newcomer installs with pip: a wheel, or a git URL."""

import re
import subprocess
import sys
import zipfile

import pytest

from tests.packages.machines import built, call
from tests.support import ROOT, program

PLANNERS_NEED = ("ortools", "yaml", "kubernetes", "boto3", "aiohttp", "numpy", "nats", "dns")


def assert_demo_runs(requirement, folder, *flags):
    call(sys.executable, "-m", "venv", folder / "venv")
    python = folder / "venv/bin/python"
    call(python, "-m", "pip", "install", "--quiet", *flags, requirement)
    assert "$ ballast -l least-cpu\n" in call(folder / "venv/bin/ballastctl", "demo", cwd=folder)
    finder = f"import importlib.util as u; print([name for name in {PLANNERS_NEED} if u.find_spec(name)])"
    assert call(python, "-c", finder, cwd=folder) == "[]\n"


def test_a_wheel_runs_the_demo_with_no_compiler_and_no_extra(tmp_path):
    (wheel,) = built(f"*-cp3{sys.version_info.minor}-*manylinux_2_28*.whl")
    assert_demo_runs(wheel, tmp_path, "--only-binary=:all:")
    command = [tmp_path / "venv/bin/ballastctl", "rebalance", "plan", ROOT / "README.md"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, "[rebalance]" in done.stderr) == (1, True)


def test_no_extension_needs_a_newer_glibc_or_the_builders_folders(tmp_path):
    for wheel in built("*.whl"):
        zipfile.ZipFile(wheel).extractall(tmp_path)
    libraries = list(tmp_path.rglob("*.so"))
    headers = call(program("objdump"), "-p", *libraries)
    assert max(map(int, re.findall(r"GLIBC_2\.(\d+)", headers))) <= 28
    assert not re.search("RUNPATH|RPATH", headers)


def test_an_install_from_git_runs_the_demo(tmp_path):
    """This takes the committed state, so a file that nobody added is missed here as it would be by a user."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    call(program("git"), "clone", "--quiet", ROOT, tmp_path / "clone")
    assert_demo_runs(f"git+file://{tmp_path}/clone", tmp_path)
