"""What a newcomer does: install, and follow the docs."""

import doctest
import os
import re
import subprocess
import sys

import pytest

from tests.support import BIN, ROOT, free_port, program

NOT_SHIPPED = (".ci", "bench", "client/bin", "docs", "ext", "packaging", "tests")


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=500, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_wheel_would_have_every_file(tmp_path):
    """`make test-packages` builds and installs a real one."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    call(sys.executable, "setup.py", "--quiet", "build_py", "--build-lib", tmp_path, cwd=ROOT)
    tracked = call(
        program("git"), "-C", ROOT, "ls-files", "*/*", *(f":!{name}" for name in NOT_SHIPPED)
    ).split()
    tracked += [f"man/{page.name}" for page in ROOT.glob("docs/man/*.[1-8]")]
    assert [name for name in tracked if not (tmp_path / "ballast" / name).exists()] == []


def test_the_walk_through_in_the_set_up_page(tmp_path):
    script = re.search(r"```sh\n(.*?)```", (ROOT / "docs/quick-start.md").read_text(), re.S)[1]
    guard = "trap 'kill $(cat ballastd.pid) 2>/dev/null || true' EXIT\n"
    environment = {"PATH": f"{BIN}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
    output = call(
        "sh", "-ec", guard + script.replace("4411", str(free_port())), env=environment, cwd=tmp_path
    )
    assert "it has the lowest value" in output


def test_the_examples_in_the_python_page():
    results = doctest.testfile(str(ROOT / "docs/reference/python.md"), module_relative=False)
    assert results.failed == 0 and results.attempted >= 6


def test_links_in_the_docs_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        prose = re.sub(r"```.*?```|`[^`]*`(?!\])", "", page.read_text(), flags=re.S)
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", prose):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
