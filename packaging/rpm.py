"""Makes an .rpm from a package's tree."""

from __future__ import annotations

import platform

from contents import CLIENT, COMMON, SETTINGS, Package, script
from tools import DIST, GLIBC_MINOR, PACKAGER, RELEASE, VERSION, WORK, Python, empty_folder, run, write

SCRIPTS = {
    "post": 'if [ "$1" = 1 ]; then after_install first; else after_install upgrade; fi',
    "preun": 'if [ "$1" = 0 ]; then before_removal; fi',
    "postun": 'if [ "$1" = 0 ]; then after_removal; fi',
}
SPEC = """\
# The tree is finished: rpmbuild must not strip, compile or scan it. xz and SHA-256 suit every RHEL from 8.
%global __os_install_post %{{nil}}
%global _build_id_links none
%global debug_package %{{nil}}
%global _binary_payload w2.xzdio
%global _binary_filedigest_algorithm 8
%global _rpmfilename %%{{NAME}}-%%{{VERSION}}-%%{{RELEASE}}.%%{{ARCH}}.rpm

Name: {package.name}
Version: {version}
Release: {release}
Summary: SSH load balancer: the {package.summary}
License: Not yet chosen; see /usr/share/doc/{package.name}/copyright
Packager: {packager}
BuildArch: {machine}
AutoReqProv: no
{requires}
%description
Ballast picks a host for each SSH login.

%install
cp -a "{package.tree}/." "%{{buildroot}}"
cd "%{{buildroot}}/usr/share"
if [ -d zsh ]; then mv zsh/vendor-completions zsh/site-functions; fi

%files
%defattr(-,root,root,-)
{files}
"""


def requires(package: Package, pythons: list[Python]) -> list[str]:
    if package is COMMON:
        return []
    minors = range(9, 15) if package is CLIENT else [python.minor for python in pythons]
    # By its file, since the package that has /usr/bin/python3.12 is python3.12 on RHEL 9 and python3 on RHEL 10.
    needs = [COMMON.name, "(" + " or ".join(f"/usr/bin/python3.{minor}" for minor in minors) + ")"]
    return (
        needs
        + ["shadow-utils"] * bool(package.units)
        + [f"glibc >= 2.{GLIBC_MINOR}", "libgcc", "libstdc++"] * package.is_compiled
    )


def files(package: Package) -> list[str]:
    """It owns its own folders whole, and single files in the system's."""
    whole = [*package.tree.glob("usr/lib/ballast"), *package.tree.glob("usr/share/doc/*")]
    single = [
        path for path in package.tree.rglob("*") if path.is_file() and not set(whole) & set(path.parents)
    ]
    names = [f"/{path.relative_to(package.tree)}" for path in sorted([*whole, *single])]
    names = [name.replace("zsh/vendor-completions", "zsh/site-functions") for name in names]
    return [f"%config(noreplace) {name}" if name == SETTINGS else name for name in names]


def build_rpm(package: Package, pythons: list[Python]) -> None:
    top = empty_folder(WORK / "rpm")
    spec = SPEC.format(
        package=package,
        version=VERSION,
        release=RELEASE,
        packager=PACKAGER,
        machine=platform.machine() if package.is_compiled else "noarch",
        requires="".join(
            f"Requires: {need}\nRequires(post): {need}\n" for need in requires(package, pythons)
        ),
        files="\n".join(files(package)),
    )
    for name, body in SCRIPTS.items():
        spec += f"\n%{name}\n" + script(package, body).replace("%", "%%")
    write(top / "package.spec", spec)
    folders = {"_topdir": top, "_dbpath": top / "db", "_rpmdir": DIST}
    run(
        "rpmbuild",
        "-bb",
        *(f"--define={name} {path}" for name, path in folders.items()),
        top / "package.spec",
    )
