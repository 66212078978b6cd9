"""The reference pages against the code, and --help and --version everywhere."""

import os
import re
import subprocess
import sys

import pytest

from ballast.admin.main import SUBCOMMANDS
from ballast.common import VERSION
from ballast.common.settings.catalogue import all_settings
from ballast.policy.catalogue import TERMS
from tests.support import ROOT, program, run

DOCS = ROOT / "docs"
PAGES = {
    "ballast": "ballast.1",
    **{name: f"{name}.8" for name in ("ballastd", "ballast-agent", "ballast-gate", "ballastctl")},
}


def rendered(page):
    text = subprocess.check_output(
        [program("mandoc"), "-Tascii", "-Owidth=1000", DOCS / "man" / page], text=True
    )
    return re.sub(".\b", "", text)


def test_the_committed_pages_are_up_to_date():
    done = subprocess.run([sys.executable, DOCS / "generate.py", "--check"], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", [*PAGES.values(), "ballastrc.5"])
def test_a_man_page_is_clean(page):
    done = subprocess.run([program("mandoc"), "-Tlint", DOCS / "man" / page], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "")


def test_every_setting_is_there_with_its_default():
    table, page = (DOCS / "reference/settings.md").read_text(), rendered("ballastrc.5")
    for setting in all_settings():
        unset = setting.default is None
        assert f"| `{setting.name}` | " + ("none" if unset else f"`{setting.default}`") in table
        stated = "No default." if unset else f"Default: {setting.default}."
        assert re.search(rf"(?m)^ +{setting.name}\s+.*{re.escape(stated)}", page), setting.name


def test_no_setting_escapes_the_catalogue():
    sources = [
        path
        for path in ROOT.glob("[!.]*/**/*.py")
        if path.relative_to(ROOT).parts[0] not in ("build", "tests")
    ]
    written = {name for path in sources for name in re.findall(r'\bSetting\(\s*"(\w+)"', path.read_text())}
    assert "data_host" in written and written <= {setting.name for setting in all_settings()}


def test_every_term_is_there_with_its_unit():
    page = (DOCS / "reference/terms.md").read_text()
    assert [term.name for term in TERMS.values() if f"| `{term.name}` | {term.unit} |" not in page] == []


@pytest.mark.parametrize("command", [*PAGES, *(f"ballastctl {name}" for name in SUBCOMMANDS)])
def test_help_and_version_and_each_flag_in_the_man_page(command):
    name, *subcommand = command.split()
    assert run(name, *subcommand, "--version").stdout == f"{name} {VERSION}\n"
    done = run(name, *subcommand, "--help", env=os.environ | {"COLUMNS": "80"})
    assert (done.returncode, done.stderr) == (0, "") and done.stdout.startswith(f"usage: {command}")
    page = rendered(PAGES[name])
    if subcommand:
        page = (
            "".join(re.findall(rf"(?ms)^   {subcommand[0]}\b.*?(?=^ {{0,3}}\S)", page)) + "--help --version"
        )
    flags = re.findall(r"(?m)^  (?:-\w(?: \S+)?, )?(--[\w-]+)", done.stdout)
    assert "--help" in flags and [flag for flag in flags if flag not in page] == []
