"""Fills dist/. `make packages` runs this; docs/dev/development.md says what it needs."""

from __future__ import annotations

import argparse
import hashlib
import os
import shutil
import sys

import licences
from contents import PACKAGES, lay_out, licence_list
from deb import build_deb
from pyz import write_pyz
from rpm import build_rpm
from tools import DIST, HERE, empty_folder, find_pythons, write
from wheels import build_wheels

FORMATS = {"deb": (build_deb, "dpkg-deb", "dpkg"), "rpm": (build_rpm, "rpmbuild", "rpm (rpm-build on RHEL)")}


def main() -> None:
    parser = argparse.ArgumentParser(description="Build the wheels, the one-file client and the packages.")
    parser.add_argument("--formats", nargs="*", choices=FORMATS, default=list(FORMATS), help="default: all")
    formats = {name: FORMATS[name] for name in parser.parse_args().formats}
    for name, (_, program, source) in formats.items():
        if not shutil.which(program):
            others = " ".join(other for other in formats if other != name)
            sys.exit(
                f"the .{name} needs {program}: install {source}, or run: make packages FORMATS='{others}'"
            )
    everyone = find_pythons()
    pythons = [python for python in everyone if python.minor >= 11]
    if not pythons:
        sys.exit("PYTHONS must name a Python of version 3.11 or later")

    os.umask(0o022)
    empty_folder(DIST)
    print("wheels for Python", *(f"3.{python.minor}" for python in pythons), flush=True)
    build_wheels(pythons)
    write_pyz(DIST / "ballast.pyz", everyone)
    shutil.copy(HERE / "Containerfile", DIST)
    if formats:
        for package in PACKAGES:
            print(package.name, flush=True)
            lay_out(package, pythons)
            for build, _, _ in formats.values():
                build(package, pythons)
        write(DIST / "BUNDLED-LICENCES.txt", "\n".join([licences.HEADING, *map(licence_list, PACKAGES)]))
    made = sorted(DIST.iterdir())
    write(
        DIST / "SHA256SUMS",
        "".join(f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}\n" for path in made),
    )
    for path in made:
        print(f"{path.stat().st_size / 1e6:6.1f} MB  dist/{path.name}")


if __name__ == "__main__":
    main()
