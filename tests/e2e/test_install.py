"""What a newcomer does: install from a wheel or a git URL, and follow the docs."""

import doctest
import os
import re
import subprocess
import sys
import zipfile

import pytest

from tests.support import BIN, ROOT, free_port, program

FOLDERS = ("admin", "agent", "client", "common", "conf", "fleet", "policy", "server")
PLANNERS_NEED = ("ortools", "yaml", "kubernetes", "boto3", "aiohttp", "numpy", "nats", "dns")


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=500, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    """The committed state, so that a file nobody added is missed here as it would be by a user."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    folder = tmp_path_factory.mktemp("clone") / "ballast"
    call(program("git"), "clone", "--quiet", ROOT, folder)
    return folder


def assert_demo_runs(requirement, folder):
    call(sys.executable, "-m", "venv", folder / "venv")
    python = folder / "venv/bin/python"
    call(python, "-m", "pip", "install", "--quiet", requirement)
    assert "$ ballast -l least-cpu\n" in call(folder / "venv/bin/ballastctl", "demo", cwd=folder)
    finder = f"import importlib.util as u; print([name for name in {PLANNERS_NEED} if u.find_spec(name)])"
    assert call(python, "-c", finder, cwd=folder) == "[]\n"


def test_a_wheel_has_every_file_and_runs_the_demo(clone, tmp_path):
    call(sys.executable, "-m", "build", "--outdir", tmp_path, clone)  # by way of the source archive
    [wheel] = tmp_path.glob("*.whl")
    tracked = call("git", "-C", clone, "ls-files", *FOLDERS, "docs/man").split()
    expected = {"ballast/" + name.removeprefix("docs/") for name in tracked} - {"ballast/client/bin/ballast"}
    assert expected - set(zipfile.ZipFile(wheel).namelist()) == set()
    assert_demo_runs(wheel, tmp_path)
    done = subprocess.run(
        [tmp_path / "venv/bin/ballastctl", "rebalance", "plan", ROOT / "README.md"],
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "pip install '.[rebalance]'" in done.stderr) == (1, True)


def test_an_install_from_git_runs_the_demo(clone, tmp_path):
    assert_demo_runs(f"git+file://{clone}", tmp_path)


def test_the_walk_through_in_the_set_up_page(tmp_path):
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/setup.md").read_text(), re.S)[1]
    guard = "trap 'kill $(cat ballastd.pid) 2>/dev/null || true' EXIT\n"
    environment = {"PATH": f"{BIN}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
    output = call(
        "sh", "-ec", guard + script.replace("4411", str(free_port())), env=environment, cwd=tmp_path
    )
    assert "it has the lowest value" in output


def test_the_examples_in_the_python_page():
    results = doctest.testfile(str(ROOT / "docs/python.md"), module_relative=False)
    assert (results.failed, results.attempted) == (0, 6)


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```|`[^`]*`(?!\])", "", page.read_text(), flags=re.S)
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
