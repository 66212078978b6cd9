"""The source archive, a manylinux wheel for each Python, and the libraries that the packages bundle."""

from __future__ import annotations

import filecmp
import platform
import re
import shutil
import sys
from importlib.metadata import distributions
from pathlib import Path

from tools import DIST, GLIBC_MINOR, ROOT, VERSION, WORK, Python, empty_folder, pip, run

MACHINE = platform.machine()
# pip takes only the tags that it is given, and without them would take this machine's newer glibc.
TAGS = ["manylinux2014", *(f"manylinux_2_{minor}" for minor in range(GLIBC_MINOR, 4, -1))]
PURE_WITHOUT_A_WHEEL = ["nkeys"]


def build_wheels(pythons: list[Python]) -> None:
    run(sys.executable, "-m", "build", "--sdist", "--outdir", DIST, ROOT)
    for python in pythons:
        plain = empty_folder(WORK / "plain")
        # Some Pythons link with their own folder as the RUNPATH, or with a compiler of their own.
        compiler = {"CC": "cc", "LDSHARED": "cc -shared"}
        pip(python, "wheel", "--no-deps", "-w", plain, DIST / f"ballast_lb-{VERSION}.tar.gz", **compiler)
        tag = f"manylinux_2_{GLIBC_MINOR}_{MACHINE}"
        run("auditwheel", "repair", "--strip", "--plat", tag, "-w", DIST, *plain.iterdir())


def wheel_for(python: Python) -> Path:
    (wheel,) = DIST.glob(f"ballast_lb-{VERSION}-cp3{python.minor}-*.whl")
    return wheel


def install_for_each(pythons: list[Python], requirements: list[str], target: Path) -> None:
    """Fills one folder for all of them: the names of compiled modules differ by version, and the rest is shared."""
    pure, pins = WORK / "pure", WORK / "pins.txt"
    if not pure.exists():
        pip(pythons[0], "wheel", "--no-deps", "-w", pure, *PURE_WITHOUT_A_WHEEL)
    flags = ["--no-compile", "--only-binary=:all:", f"--find-links={pure}", f"--constraint={pins}"]
    flags += [f"--platform={tag}_{MACHINE}" for tag in TAGS]
    for python in pythons:
        pins.write_text(
            "".join(f"{each.name}=={each.version}\n" for each in distributions(path=[str(target)]))
        )
        own = empty_folder(WORK / "one-python")
        wanted = [text.replace("ballast-lb", str(wheel_for(python))) for text in requirements]
        pip(python, "install", "--target", own, *flags, *wanted)
        _drop_what_never_runs(own)
        shutil.copytree(own, target, copy_function=_copy_unless_there, dirs_exist_ok=True)


def _drop_what_never_runs(folder: Path) -> None:
    # pcre2's wheel has 22 MB of C in src/, with the licences of what it compiled in.
    for record in folder.glob("pcre2-*.dist-info"):
        for text in folder.glob("src/**/LICEN[CS]E*"):
            shutil.copy(text, record / f"{text.parent.name}-{text.name}")
    # Scripts and data files, which pip lists as lying outside the folder and then puts inside it.
    records = [
        line for record in folder.glob("*.dist-info/RECORD") for line in record.read_text().splitlines()
    ]
    for name in {re.split("[/,]", line)[2] for line in records if line.startswith("../../")}:
        shutil.rmtree(folder / name) if (folder / name).is_dir() else (folder / name).unlink()
    for path in list(folder.rglob("*")):
        if path.suffix in (".c", ".h", ".pyx", ".pxd", ".pxi", ".pyi") or path.name == "direct_url.json":
            path.unlink()
        elif path.suffix == ".so" and b".libs" not in path.read_bytes():  # strip can break a patched library
            run("strip", "--strip-unneeded", path)


def _copy_unless_there(source: str, target: str) -> None:
    if not Path(target).exists():
        shutil.copy(source, target)
    elif ".dist-info/" not in target and not filecmp.cmp(source, target, shallow=False):
        sys.exit(f"{target} differs between versions of Python; build for one at a time, with PYTHONS")
