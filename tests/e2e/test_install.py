"""What a newcomer does: install, and follow the docs."""

import doctest
import subprocess
import sys

import pytest

from tests.support import ROOT, program

NOT_SHIPPED = (".ci", "bench", "client/bin", "docs", "ext", "packaging", "tests")
COMPILED = ("*.pyx", "*.pxi", "*.pxd", "*.h")


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=500, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_a_wheel_and_the_source_archive_would_have_every_file(tmp_path):
    """`make test-packages` builds and installs real ones."""
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    steps = ["egg_info", "--egg-base", tmp_path, "build_py", "--build-lib", tmp_path]
    call(sys.executable, "setup.py", "--quiet", *steps, cwd=ROOT)

    def tracked(*patterns):
        return call(program("git"), "-C", ROOT, "ls-files", *patterns).split()

    shipped = tracked("*/*", *(f":!{name}" for name in (*NOT_SHIPPED, *COMPILED)))
    pages = [f"man/{page.name}" for page in ROOT.glob("docs/man/*.[1-8]")]
    assert [name for name in shipped + pages if not (tmp_path / "ballast" / name).exists()] == []
    archived = (tmp_path / "ballast_lb.egg-info/SOURCES.txt").read_text().split()
    assert {*shipped, *tracked(*COMPILED, "packaging")} - {*archived} == set()


def test_the_examples_in_the_python_page():
    results = doctest.testfile(str(ROOT / "docs/reference/python.md"), module_relative=False)
    assert results.failed == 0 and results.attempted >= 6
