"""What every step of the build needs: its folders, the Pythons to build for, and running programs."""

from __future__ import annotations

import os
import runpy
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent
DIST, WORK = ROOT / "dist", ROOT / "build/packages"
VERSION: str = runpy.run_path(str(ROOT / "common/__init__.py"))["VERSION"]
RELEASE = os.environ.get("RELEASE") or "1"
PACKAGER = os.environ.get("PACKAGER") or "Ballast <ballast@example.org>"
GLIBC_MINOR = 28  # RHEL 8's


@dataclass(frozen=True)
class Python:
    path: str
    minor: int


def find_pythons() -> list[Python]:
    """Those that PYTHONS names, or else this one and each python3.N on the path. One for each version from 3.9."""
    named = os.environ.get("PYTHONS", "").split()
    found: dict[int, Python] = {}
    for name in named or [sys.executable, *(f"python3.{minor}" for minor in range(9, 20))]:
        ask = [name, "-c", "import sys; assert (3, 9) <= sys.version_info; print(sys.version_info[1])"]
        if shutil.which(name) and (minor := subprocess.run(ask, capture_output=True, text=True).stdout):
            found.setdefault(int(minor), Python(str(shutil.which(name)), int(minor)))
        elif named:
            sys.exit(f"PYTHONS names {name}, which is not a Python of version 3.9 or later")
    return [found[minor] for minor in sorted(found)]


def run(*command: object, **environment: str) -> None:
    """Quiet unless it fails."""
    words = list(map(str, command))
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])  # patchelf comes from pip
    done = subprocess.run(
        words, capture_output=True, text=True, env={**os.environ, "PATH": path, **environment}
    )
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}failed: {' '.join(words)}")


def pip(python: Python, *arguments: object, **environment: str) -> None:
    run(sys.executable, "-m", "pip", "--python", python.path, *arguments, **environment)


def empty_folder(path: Path) -> Path:
    shutil.rmtree(path, ignore_errors=True)
    path.mkdir(parents=True)
    return path


def write(path: Path, content: str | bytes, mode: int = 0o644) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    path.chmod(mode)
