"""What each package holds, laid out as it will be installed. The .deb and the .rpm are made from the same tree."""

from __future__ import annotations

import gzip
import shutil
import subprocess
import sys
import tomllib
import zipfile
from dataclasses import dataclass, field
from pathlib import Path

import licences
from tools import DIST, HERE, ROOT, WORK, Python, empty_folder, run, write
from wheels import install_for_each, wheel_for

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SETTINGS = "/etc/ballastrc"
COMPLETIONS = {"bash": "bash-completion/completions/ballastctl", "zsh": "zsh/vendor-completions/_ballastctl"}


@dataclass(frozen=True)
class Package:
    role: str
    summary: str
    pages: list[str]
    commands: list[str] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)  # of Ballast's own code, where it carries only some
    requirements: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return f"ballast-{self.role}"

    @property
    def tree(self) -> Path:
        return WORK / "trees" / self.name

    @property
    def home(self) -> str:
        return f"usr/lib/ballast/{self.role}"

    @property
    def libraries(self) -> Path:
        return self.tree / self.home / "packages"

    @property
    def is_compiled(self) -> bool:
        return bool(self.requirements)


def _required(*names: str) -> list[str]:
    return [text for text in PROJECT["dependencies"] if text.startswith(names)]


COMMON = Package("common", "settings file", ["ballastrc.5"])
CLIENT = Package("client", "client, which ssh runs", ["ballast.1"], ["ballast"])
AGENT = Package(
    "agent",
    "agent, which reports a login host's load",
    ["ballast-agent.8"],
    ["ballast-agent"],
    ["ballast-agent.service"],
    ["agent", "common"],
    _required("cryptography", "msgspec", "psutil"),
)
SERVER = Package(
    "server",
    "server, with ballastctl",
    ["ballastd.8", "ballastctl.8"],
    ["ballastd", "ballastctl"],
    ["ballastd.service", "ballastd.socket"],
    requirements=["ballast-lb[http,dns,cluster,legacy,rank]"],
)
GATE = Package(
    "gate",
    "gate, which picks a host for each ssh -J",
    ["ballast-gate.8"],
    ["ballast-gate"],
    ["ballast-gate.service"],
    ["gate", "client", "common"],
)
PACKAGES = [COMMON, CLIENT, GATE, AGENT, SERVER]

# The Python is chosen at each start, so that the package outlasts an upgrade of the distribution.
LAUNCHER = """\
#!/bin/sh
for python in /{home}/bin/python3.*; do
    [ -x "$python" ] && exec "$python" -IB /{home}/bin/{command} "$@"
done
echo "{command} needs one of: {pythons}" >&2
exit 1
"""
ENTRY = """\
import contextlib
import sys

from {module} import {function}

with contextlib.suppress(OSError), open("/proc/self/comm", "w") as name:  # what ps and pgrep show
    name.write("{command}")
sys.exit({function}())
"""


def lay_out(package: Package, pythons: list[Python]) -> None:
    tree = empty_folder(package.tree)
    if package is COMMON:
        write(tree / SETTINGS[1:], (HERE / "ballastrc").read_bytes())
        _add_manual(tree / "usr/share/doc/ballast")
    elif package is CLIENT:
        write(tree / "usr/bin/ballast", (DIST / "ballast.pyz").read_bytes(), 0o755)
    else:
        _add_environment(package, pythons)
    if package is SERVER:
        for shell, name in COMPLETIONS.items():
            script = subprocess.check_output(
                [Path(sys.executable).with_name("ballastctl"), "completion", shell]
            )
            write(tree / "usr/share" / name, script)
    for unit in package.units:
        _, _, text = (ROOT / "conf/systemd" / unit).read_text().partition("\n")
        heading = f"# From the package {package.name}. Make changes with: systemctl edit {unit}\n"
        write(tree / "usr/lib/systemd/system" / unit, heading + text.replace("/usr/local/bin/", "/usr/bin/"))
    for page in package.pages:
        text = (ROOT / "docs/man" / page).read_text()
        write(tree / f"usr/share/man/man{page[-1]}/{page}.gz", gzip.compress(text.encode(), mtime=0))
    write(tree / f"usr/share/doc/{package.name}/copyright", f"{licences.HEADING}\n{licence_list(package)}")


def licence_list(package: Package) -> str:
    return licences.listing(package.name, licences.bundled(package.libraries))


def _add_manual(folder: Path) -> None:
    """With conf/ beside docs/, so that the pages' links hold."""
    code = shutil.ignore_patterns("*.py", "__pycache__", "man")
    for name in ("docs", "conf"):
        shutil.copytree(ROOT / name, folder / name, ignore=code)
    shutil.copy(ROOT / "README.md", folder)


def _add_environment(package: Package, pythons: list[Python]) -> None:
    """A virtualenv over the system's Python, which shares nothing with the system's libraries or another package."""
    home, libraries = package.tree / package.home, package.libraries
    write(home / "pyvenv.cfg", "include-system-site-packages = false\n")
    if package.requirements:
        install_for_each(pythons, package.requirements, libraries)
    with zipfile.ZipFile(wheel_for(pythons[0])) as wheel:
        own = tuple(f"ballast/{folder}/" for folder in package.folders)
        wheel.extractall(
            libraries, [name for name in wheel.namelist() if name.startswith(own) and "/web/" not in name]
        )
    for command in package.commands:
        module, function = PROJECT["scripts"][command].split(":")
        write(home / "bin" / command, ENTRY.format(module=module, function=function, command=command))
        names = ", ".join(f"/usr/bin/python3.{python.minor}" for python in pythons)
        launcher = LAUNCHER.format(home=package.home, command=command, pythons=names)
        write(package.tree / "usr/bin" / command, launcher, 0o755)
    for python in pythons:
        name = f"python3.{python.minor}"
        (home / "bin" / name).symlink_to(f"/usr/bin/{name}")
        (home / "lib" / name).mkdir(parents=True)
        (home / "lib" / name / "site-packages").symlink_to("../../packages")
        flags = ["-q", "--invalidation-mode=unchecked-hash", "-s", package.tree, "-p", "/"]
        run(python.path, "-I", "-m", "compileall", *flags, libraries)
    for path in libraries.rglob("*"):
        path.chmod(0o755 if path.is_dir() else 0o644)


def script(package: Package, body: str) -> str:
    """A script for the package manager, with the functions of steps.sh."""
    names = {
        "package": [package.name],
        "commands": package.commands,
        "units": package.units,
        "pages": package.pages,
    }
    variables = "".join(f"{name}='{' '.join(words)}'\n" for name, words in names.items())
    return f"{variables}{(HERE / 'steps.sh').read_text()}\n{body}\n"
