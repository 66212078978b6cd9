"""An id for this machine that owes nothing to its name.

Hardware comes first: clones of one image share a machine-id, and stateless nodes draw a new one at each boot.
A container has no hardware of its own, so it is known by its machine-id and its pid namespace. Agents that see
the very same machine are told apart by the path of their settings.
"""

from __future__ import annotations

import contextlib
import hmac
import os

from ballast.agent.sources.devices import physical_interfaces
from ballast.agent.sources.procfs import names_in, read
from ballast.agent.sources.system import boot_id

MACHINE_ID = "/etc/machine-id"
_KEY = b"ballast machine 1"  # systemd asks that a machine-id leave the host only under a keyed hash


def machine_id(proc: str, sys: str, settings_path: str) -> str:
    hardware = [read(f"{sys}/class/dmi/id/product_uuid").strip(), _built_in_address(sys)]
    software = b"" if hardware[1] else read(MACHINE_ID).strip()
    if not any(hardware) and not software and not (software := boot_id(proc).encode()):
        return ""
    parts = [*hardware, software, _pid_namespace(proc), os.fsencode(os.path.abspath(settings_path))]
    return hmac.new(_KEY, b"\0".join(parts), "sha256").hexdigest()[:32]


def _built_in_address(sys: str) -> bytes:
    """The lowest address that a network card came with. USB ones come and go, and many share an address."""
    addresses = []
    for name in physical_interfaces(names_in(f"{sys}/class/net"), sys):
        folder = f"{sys}/class/net/{name}"
        if "/usb" not in os.path.realpath(folder).removeprefix(sys):
            is_own = read(f"{folder}/addr_assign_type").strip() == b"0"
            addresses.append(read(f"{folder}/address" if is_own else f"{folder}/bonding_slave/perm_hwaddr"))
    return min(filter(None, map(bytes.strip, addresses)), default=b"")


def _pid_namespace(proc: str) -> bytes:
    """The same in every boot, except in a container."""
    for process in ("1", "self"):
        with contextlib.suppress(OSError):
            return os.fsencode(os.readlink(f"{proc}/{process}/ns/pid"))
    return b""
