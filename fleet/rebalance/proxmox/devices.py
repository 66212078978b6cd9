"""What a guest's configuration says about its disks, and about devices that tie it to its node."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, field

from ballast.fleet.rebalance.proxmox.api import Row

_DISK = re.compile(r"(ide|sata|scsi|virtio|efidisk|tpmstate|unused|mp)\d+|rootfs")
_PASSTHROUGH = re.compile(r"(hostpci|usb|serial|parallel|dev|virtiofs)\d+")
_LINKED_CLONE = re.compile(r"base(vol)?-\d+-[^/]+/")
_SIZE = re.compile(r"(\d{1,20}(?:\.\d+)?)([KMGT]?)")
_GIB_PER_UNIT = {"": 2.0**-30, "K": 2.0**-20, "M": 2.0**-10, "G": 1.0, "T": 2.0**10}


@dataclass
class Devices:
    local: dict[str, float] = field(default_factory=dict)  # pool -> GiB; an unused disk has no size here
    shared: set[str] = field(default_factory=set)
    blockers: list[str] = field(default_factory=list)
    unreplicated: bool = False  # some local disk opts out of replication


def _options(value: object) -> tuple[str, dict[str, str]]:
    """Splits `local:vm-100-disk-0,size=32G` into its volume and the rest."""
    parts = str(value).split(",")
    options = dict(part.split("=", 1) for part in parts if "=" in part)
    unnamed = next((part for part in parts if "=" not in part), "")
    return unnamed or options.get("file") or options.get("volume", ""), options


def uses_mappings(config: Row) -> bool:
    """Only Proxmox knows which nodes have a mapped device."""
    return any(_PASSTHROUGH.fullmatch(key) and "mapping" in _options(config[key])[1] for key in config)


def read_devices(config: Row, shared_pools: Collection[str]) -> Devices:
    devices = Devices()
    for key in sorted(config):
        volume, options = _options(config[key])
        if _DISK.fullmatch(key):
            _add_disk(devices, key, volume, options, shared_pools)
        elif _PASSTHROUGH.fullmatch(key):
            virtual = (volume or options.get("host")) in ("socket", "spice")
            if not virtual and "mapping" not in options:
                devices.blockers.append(f"{key} passes through a device or folder of the host")
    return devices


def _add_disk(
    devices: Devices, key: str, volume: str, options: dict[str, str], shared_pools: Collection[str]
) -> None:
    pool, _, name = volume.partition(":")
    if volume in ("", "none") or options.get("shared") == "1":
        return
    if volume.startswith("/") or volume == "cdrom":
        devices.blockers.append(f"{key} is {volume} on the host")
    elif pool in shared_pools:
        devices.shared.add(pool)
    elif options.get("media") == "cdrom" and "cloudinit" not in name:
        devices.blockers.append(f"{key} holds an ISO on the local storage {pool}")
    else:
        if _LINKED_CLONE.search(name):
            devices.blockers.append(f"{key} is a linked clone on the local storage {pool}")
        size = _SIZE.fullmatch(options.get("size", ""))
        devices.local[pool] = devices.local.get(pool, 0) + (
            float(size[1]) * _GIB_PER_UNIT[size[2]] if size else 0
        )
        devices.unreplicated |= options.get("replicate") == "0"
