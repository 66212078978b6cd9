"""Makes ballast.pyz, the client as one file: `python3 packaging/pyz.py`. It needs only the standard library."""

from __future__ import annotations

import ast
import json
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path

from tools import DIST, HERE, ROOT, Python, find_pythons

# Run as a program, the file is a shell script. That picks the system's Python over a slow shim on the path, and
# over RHEL 8's python3, which is too old. It also spares the login `site` and `runpy`.
SHELL_LINES = """\
#!/bin/sh
# The Ballast client: these lines, and then a zip archive that Python 3.9 or later can run.
for python in {candidates} python3; do [ -x "$python" ] && break; done
start='import sys, zipimport; del sys.argv[0]; exec(zipimport.zipimporter(sys.argv[0]).get_data("__main__.py"))'
# Read through a descriptor, it stays one release even if it is replaced meanwhile.
exec 9<"$0"
if [ -r /proc/self/fd/9 ]; then self=/proc/self/fd/9; else self=$0; fi
exec "$python" -IS -c "$start" "$self" "$@"
"""
NEWEST_MINOR = 16
COMPILER = """
import json, marshal, sys
modules = {
    name: (member.endswith("/__init__.py"), marshal.dumps(compile(source, member, "exec")))
    for name, (member, source) in json.load(sys.stdin).items()
}
sys.stdout.buffer.write(marshal.dumps(modules))
"""


def source_of(module: str) -> Path | None:
    stem = ROOT.joinpath(*module.split(".")[1:])
    return next((path for path in (stem / "__init__.py", stem.with_suffix(".py")) if path.is_file()), None)


def imported_by(source: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(source.read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def client_modules() -> dict[str, tuple[str, str]]:
    """The client and all of Ballast that it imports: each name, with its path in the archive and its source."""
    found = {"ballast": ("ballast/__init__.py", "")}
    wanted = ["ballast.client.main", "ballast.client.api"]
    while wanted:
        name = wanted.pop()
        if name.startswith("ballast.") and name not in found:
            wanted.append(name.rpartition(".")[0])
            if source := source_of(name):
                found[name] = f"ballast/{source.relative_to(ROOT)}", source.read_text(encoding="utf-8")
                wanted += imported_by(source)
    return dict(sorted(found.items()))


def write_pyz(path: Path, pythons: list[Python]) -> None:
    modules = client_modules()
    members = {member: source.encode() for member, source in modules.values()}
    members["__main__.py"] = (HERE / "pyz_main.py").read_bytes()
    members["modules.txt"] = "".join(f"{name} {member}\n" for name, (member, _) in modules.items()).encode()
    for python in pythons:
        members[f"bytecode/cpython-3{python.minor}"] = subprocess.check_output(
            [python.path, "-IS", "-c", COMPILER], input=json.dumps(modules).encode()
        )
    compiled = {python.minor for python in pythons}
    minors = sorted(range(NEWEST_MINOR, 8, -1), key=lambda minor: minor not in compiled)
    candidates = " ".join(f"/usr/bin/python3.{minor}" for minor in minors)
    path.write_text(SHELL_LINES.format(candidates=candidates))
    with zipfile.ZipFile(path, "a") as archive:  # not compressed, which would make each login load zlib
        for name, data in members.items():
            entry = zipfile.ZipInfo(name)
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, data)
    path.chmod(0o755)


if __name__ == "__main__":
    target = Path(sys.argv[1]) if sys.argv[1:] else DIST / "ballast.pyz"
    target.parent.mkdir(parents=True, exist_ok=True)
    write_pyz(target, find_pythons())
