"""Makes a .deb from a package's tree."""

from __future__ import annotations

import gzip
import hashlib
import os
import shutil
import subprocess
from email.utils import formatdate

from contents import CLIENT, COMMON, SETTINGS, Package, script
from tools import DIST, GLIBC_MINOR, PACKAGER, RELEASE, VERSION, WORK, Python, run, write

SCRIPTS = {
    "postinst": 'if [ "$1" = configure ]; then after_install "${2:+upgrade}"; fi',
    "prerm": 'if [ "$1" = remove ]; then before_removal; fi',
    "postrm": 'if [ "$1" = remove ]; then after_removal; fi',
}

# A site's settings are often there before the package is. dpkg would stop to ask about them, which fails where
# nobody can answer, and moving them aside would stop logins meanwhile. So on that first install the package's
# file is diverted, and dpkg then takes the site's for an edited copy of it.
DIVERSION = f"dpkg-divert --quiet --no-rename --package ballast-site-settings --divert {SETTINGS}.dpkg-dist"
COMMON_SCRIPTS = {
    "preinst": f'if [ "$1" = install ] && [ -z "$2" ] && [ -e {SETTINGS} ]; then {DIVERSION} --add {SETTINGS}; fi',
    "postinst": f"{DIVERSION} --remove {SETTINGS}",
    "postrm": f"{DIVERSION} --remove {SETTINGS}",
}


def depends(package: Package, pythons: list[Python]) -> list[str]:
    if package is COMMON:
        return []
    if package is CLIENT:
        return [COMMON.name, "python3 (>= 3.9) | " + " | ".join(f"python3.{minor}" for minor in range(9, 14))]
    libraries = [f"libc6 (>= 2.{GLIBC_MINOR})", "libgcc-s1", "libstdc++6"] * package.is_compiled
    return [COMMON.name, " | ".join(f"python3.{python.minor}" for python in pythons), "passwd", *libraries]


def build_deb(package: Package, pythons: list[Python]) -> None:
    tree = WORK / "deb"
    shutil.rmtree(tree, ignore_errors=True)
    shutil.copytree(package.tree, tree, symlinks=True, copy_function=os.link)
    version = f"{VERSION}-{RELEASE}"
    entry = f"ballast ({version}) stable; urgency=medium\n\n  * Ballast {VERSION}.\n\n -- {PACKAGER}  {formatdate()}\n"
    changelog = entry.replace(" -0000\n", " +0000\n").encode()
    write(tree / f"usr/share/doc/{package.name}/changelog.Debian.gz", gzip.compress(changelog, mtime=0))
    files = [path for path in sorted(tree.glob("usr/**/*")) if path.is_file() and not path.is_symlink()]
    machine = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    fields = {
        "Package": package.name,
        "Version": version,
        "Architecture": machine if package.is_compiled else "all",
        "Maintainer": PACKAGER,
        "Installed-Size": sum(path.stat().st_size // 1024 + 1 for path in files),
        "Depends": ", ".join(depends(package, pythons)),
        "Section": "net",
        "Priority": "optional",
        "Description": f"SSH load balancer: the {package.summary}\n Ballast picks a host for each SSH login.",
    }
    control = tree / "DEBIAN"
    write(control / "control", "".join(f"{name}: {value}\n" for name, value in fields.items() if value))
    sums = (f"{hashlib.md5(path.read_bytes()).hexdigest()}  {path.relative_to(tree)}\n" for path in files)
    write(control / "md5sums", "".join(sums))
    scripts = dict(SCRIPTS)
    if package is COMMON:
        write(control / "conffiles", f"{SETTINGS}\n")
        scripts |= {name: f"{body}\n{SCRIPTS.get(name, '')}" for name, body in COMMON_SCRIPTS.items()}
    for name, body in scripts.items():
        write(control / name, "#!/bin/sh\nset -e\n" + script(package, body), 0o755)
    run("dpkg-deb", "--root-owner-group", "-Zxz", "-z2", "--build", tree, DIST)
