"""Becomes run_user and run_group."""

from __future__ import annotations

import codecs
import grp
import importlib
import os
import pwd
import sys
from dataclasses import dataclass

from ballast.common.config import Config
from ballast.common.errors import MachineError
from ballast.common.settings import RUN_GROUP, RUN_USER


@dataclass(frozen=True)
class Identity:
    uid: int
    gid: int
    groups: list[int]


def configured_identity(config: Config, as_root: bool = False) -> Identity | None:
    """Who to become, or None if neither setting is given or this process is not root, and never was."""
    user, group = config.find(RUN_USER), config.find(RUN_GROUP)
    if (user is None and group is None) or not (as_root or os.geteuid() == 0):
        return None
    try:
        account = pwd.getpwuid(int(user or 0)) if user is None or user.isdecimal() else pwd.getpwnam(user)
    except (KeyError, OverflowError):
        hint = f"create it (useradd --system {user}), or change run_user"
        raise MachineError(f'there is no user "{user}"', hint, config.place(RUN_USER)) from None
    gid = account.pw_gid
    if group is not None:
        try:
            gid = (grp.getgrgid(int(group)) if group.isdecimal() else grp.getgrnam(group)).gr_gid
        except (KeyError, OverflowError):
            hint = f"create it (groupadd --system {group}), or change run_group"
            raise MachineError(f'there is no group "{group}"', hint, config.place(RUN_GROUP)) from None
    return Identity(account.pw_uid, gid, os.getgrouplist(account.pw_name, gid))


def become(identity: Identity | None) -> None:
    """Gives up root for good."""
    if identity is not None:
        _import_ahead()
        os.setgroups(identity.groups)
        os.setresgid(identity.gid, identity.gid, identity.gid)
        os.setresuid(identity.uid, identity.uid, identity.uid)


def _import_ahead() -> None:
    """Loads what would load on first use: by then, run_user may be unable to read the installation."""
    importlib.import_module("difflib")
    for codec in ("ascii", "idna", "latin-1", "utf-16", "utf-16-be", "utf-16-le", "utf-32"):
        codecs.lookup(codec)
    if wire := sys.modules.get("ballast.common.wire"):  # the gate seals nothing, and has no cryptography
        wire.seal(b"", b"unused", bytes(wire.CHALLENGE_BYTES), bytes(wire.SALT_BYTES))
