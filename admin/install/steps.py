"""The kinds of change that `ballastctl install` makes. Each function gives a step, or nothing if it is done."""

from __future__ import annotations

import grp
import itertools
import os
import pwd
import shutil
import stat
import subprocess
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ballast.common.errors import BallastError
from ballast.common.files import write_atomically


@dataclass(frozen=True)
class Step:
    summary: str
    apply: Callable[[], object]


Steps = Iterator[Step]


class Account:
    """The user that Ballast runs as. In a trial under a prefix it is neither made nor given any file."""

    def __init__(self, name: str, is_trial: bool) -> None:
        self.name = name
        self._is_trial = is_trial

    def _entry(self) -> pwd.struct_passwd | None:
        try:
            return pwd.getpwuid(int(self.name)) if self.name.isdecimal() else pwd.getpwnam(self.name)
        except (KeyError, OverflowError):
            return None

    def create(self) -> Steps:
        if not self._is_trial and self._entry() is None:
            group = ["--gid", self.name] if _has_group(self.name) else ["--user-group"]
            home = ["--home-dir", "/var/lib/ballast", "--no-create-home", "--shell", "/usr/sbin/nologin"]
            yield Step(
                f"add the system user {self.name}",
                lambda: run_program("useradd", "--system", *group, *home, "--", self.name),
            )

    def give(self, path: Path, group_only: bool = False) -> None:
        if not self._is_trial and (entry := self._entry()):
            os.chown(path, -1 if group_only else entry.pw_uid, entry.pw_gid)

    def share(self, path: Path) -> Steps:
        """Lets it read a file that stays root's, or that an earlier step has yet to make."""

        def apply() -> None:
            self.give(path, group_only=True)
            path.chmod(stat.S_IMODE(path.stat().st_mode) | stat.S_IRGRP)

        if not self._is_trial and not self._can_read(path):
            yield Step(f"let the group of {self.name} read {path}", apply)

    def _can_read(self, path: Path) -> bool:
        if (entry := self._entry()) is None or not path.exists():
            return False
        found = path.stat()
        in_group = found.st_gid in os.getgrouplist(entry.pw_name, entry.pw_gid)
        return entry.pw_uid in (0, found.st_uid) or bool(
            found.st_mode & (stat.S_IRGRP if in_group else stat.S_IROTH)
        )


def _has_group(name: str) -> bool:
    try:
        return bool(grp.getgrnam(name))
    except KeyError:
        return False


def run_program(program: str, *arguments: str) -> None:
    if (path := shutil.which(program, path=os.environ.get("PATH", os.defpath) + ":/usr/sbin:/sbin")) is None:
        raise BallastError(f"{program} is not installed", "do this step by hand, and run this again")
    done = subprocess.run([path, *arguments], capture_output=True, text=True, errors="replace", check=False)
    if done.returncode:
        raise BallastError(f"{program} failed: {done.stderr.strip()}", "mend that, and run this again")


def make_folder(path: Path) -> None:
    """Open to all whatever root's umask is, since every user runs the client."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir()
        path.chmod(0o755)


def private_folder(path: Path, owner: Account) -> Steps:
    def make() -> None:
        make_folder(path)
        path.chmod(0o750)
        owner.give(path)

    if not path.is_dir():
        yield Step(f"make the folder {path}", make)


def set_aside(path: Path) -> Steps:
    """Keeps what is in the way, such as a command of Ballast 2.5, under a name that is free."""
    names = (path.with_name(f"{path.name}.old{number or ''}") for number in itertools.count())
    spare = next(name for name in names if not os.path.lexists(name))
    yield Step(f"keep {path} as {spare.name}", lambda: path.rename(spare))


def file(path: Path, data: bytes, keep_old: bool = False, mode: int = 0o644) -> Steps:
    def write() -> None:
        make_folder(path.parent)
        if path.is_symlink():  # replace the link, and not what it points to
            path.unlink()
        write_atomically(path, data, mode)

    if path.is_file() and path.read_bytes() == data:
        return
    if keep_old and os.path.lexists(path):
        yield from set_aside(path)
    yield Step(f"write {path}", write)


def link(path: Path, target: Path) -> Steps:
    def make() -> None:
        make_folder(path.parent)
        # In one step, since on an upgrade a login may be starting the client just now.
        scratch = path.with_name(f".{path.name}.new")
        scratch.unlink(missing_ok=True)
        scratch.symlink_to(target)
        scratch.replace(path)

    if path.resolve() == target.resolve():
        return
    if os.path.lexists(path) and not is_our_link(path):
        yield from set_aside(path)
    yield Step(f"link {path} to {target}", make)


def is_our_link(path: Path) -> bool:
    """True for a link into some installation of Ballast, even one that has been deleted."""
    return path.is_symlink() and (not path.exists() or path.readlink().with_name("ballastctl").exists())


def removal(path: Path) -> Steps:
    if os.path.lexists(path):
        yield Step(f"remove {path}", path.unlink)
