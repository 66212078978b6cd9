"""Every Python name, flag and setting of a release still works, and the Python page names just what is public."""

import doctest
import importlib
import re
from pathlib import Path

import pytest

from ballast.client.main import Arguments
from tests.promises.surface import PYTHON, SAMPLES, surface
from tests.support import ROOT

PAGE = ROOT / "docs/reference/python.md"
LISTS = sorted(Path(__file__).parent.glob("surface-*.txt"))


def breaks(released, today):
    """Anything may be added, and what was required may become optional."""
    found = []
    for name, facts in released.items():
        if name not in today:
            found.append(f"{name} is gone")
            continue
        kept = {"required", *today[name]}
        if "takes any" in kept and not name.startswith("setting "):
            kept.update(fact for fact in facts if fact.startswith("takes "))
        elif "takes any" in kept:
            kept.update(f"takes {sample}" for sample in SAMPLES)
        found += [f"{name} has lost: {fact}" for fact in facts if fact not in kept]
    for name, facts in today.items():
        if (
            "required" in facts
            and "required" not in released.get(name, ())
            and name.rpartition(" ")[0] in released
        ):
            found.append(f"{name} is now required")
    return found


def test_the_comparison_notices_each_kind_of_break():
    released = {"go": [], "go -a": ["takes 0", "takes 1"], "go -b": [], "go -c": ["default 1"]}
    today = {
        "go": [],
        "go -a": ["takes 1"],
        "go -c": ["default 2"],
        "go -d": ["required"],
        "new -e": ["required"],
    }
    assert breaks(released, today) == [
        "go -a has lost: takes 0",
        "go -b is gone",
        "go -c has lost: default 1",
        "go -d is now required",
    ]


def test_nothing_that_was_released_is_lost():
    assert LISTS
    for path in LISTS:
        released = {
            name: facts for name, *facts in (line.split(" | ") for line in path.read_text().splitlines())
        }
        settings = [facts for name, facts in released.items() if name.startswith("setting ")]
        examples = {fact[6:] for facts in settings for fact in facts if fact.startswith("takes ")} - {"any"}
        assert breaks(released, surface(examples)) == [], path.name


@pytest.mark.parametrize(
    ("flags", "name", "value"),
    [
        *((flags, "config", "rc") for flags in ("-c rc", "-crc", "--config rc", "--config=rc", "-lc rc")),
        *((flags, "verbose", True) for flags in ("-v", "--verbose", "-lv")),
        ("-l", "list_only", True),
        ("--fdpass", "fdpass", True),
        ("--", "config", None),
    ],
)
def test_the_flags_of_client_3_0_0(flags, name, value):
    """It parses them by hand, so the list cannot hold them."""
    arguments = Arguments([*flags.split(), "login", "-x"])
    assert (getattr(arguments, name), arguments.words) == (value, ["login", "-x"])


def test_the_page_and_each_all_name_the_same():
    rows = re.findall(r"(?m)^\| `(ballast\.[\w.]+)` \| (.*) \|$", PAGE.read_text())
    listed = {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}
    assert listed == {module: set(importlib.import_module(module).__all__) for module in PYTHON}
    described = PAGE.read_text().partition("\n## ")[2]
    for module, names in listed.items():
        assert names <= {name.partition(".")[0] for name in PYTHON[module].split()}
        assert [name for name in names if not re.search(rf"`{name}\b", described)] == []


def test_the_page_gives_true_signatures():
    today, checked = surface(), 0
    functions = {name: f"{module}.{name}" for module, names in PYTHON.items() for name in names.split()}
    for name, arguments in re.findall(r"`([\w.]+)\(([^`]*)\)`", PAGE.read_text()):
        if name in functions:
            real = [key.partition(" ")[2] for key in today if key.startswith(functions[name] + " ")]
            real = [argument for argument in real if argument != "self"]
            shown = re.findall(r"(?:^|, )\*?(\w+)", arguments)
            assert shown == real[: len(shown)], name
            checked += 1
    assert checked >= 12


def test_the_examples_on_the_page(monkeypatch):
    monkeypatch.chdir(ROOT)
    results = doctest.testfile(str(PAGE), module_relative=False)
    assert (results.failed, results.attempted >= 10) == (0, True)
