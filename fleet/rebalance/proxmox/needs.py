"""What each key of a guest's configuration needs of the node that it runs on.

Every key of qm.conf and pct.conf is either harmless, or has a reader here. A key that is neither comes from a
later Proxmox, and may tie the guest to its host, so the guest stays.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from ballast.fleet.rebalance.proxmox.api import Row

_HARMLESS = re.compile(
    # Names, notes and bookkeeping. Locks and snapshots are judged with the guest's state.
    "name|hostname|description|tags|digest|meta|lock|parent|snaptime|template|protection|onboot|autostart|startup"
    "|vmgenid|smbios1|vmstatestorage|runningcpu|runningmachine|running-nets-host-mtu|migrate_(downtime|speed)"
    # Sizes and shares, which the plan counts, and the architecture, which no move changes.
    "|memory|balloon|shares|swap|cores|sockets|smp|vcpus|cpulimit|cpuunits|numa|allow-ksm|keephugepages|arch"
    # Emulated hardware. `cpu` and `kvm` are judged in `processors`.
    r"|cpu|kvm|acpi|agent|audio\d+|bios|boot|bootdisk|freeze|hotplug|keyboard|localtime|ostype|reboot|scsihw"
    "|spice_enhancements|startdate|tablet|tdf|watchdog"
    # What goes on inside the guest.
    r"|ci(password|type|upgrade|user)|ipconfig\d+|nameserver|searchdomain|sshkeys|timezone"
    "|cmode|console|debug|entrypoint|env|features|tty|unprivileged"
)
# Raw lines that act inside the container alone. The rest name the host's files, devices, ids or kernel features.
_HARMLESS_RAW = re.compile(
    r"lxc\.((signal|init|start|cap|sysctl)\..+|environment(\.runtime)?|group|uts\.name|[pt]ty\.max|log\.level)"
)
_CONTAINER_VOLUME = re.compile(r"(rootfs|(mp|unused)\d+)( of snapshot .+)?")
_LINKED_CLONE = re.compile(r"base(vol)?-\d+-[^/]+/")
_OWNER = re.compile(r"(?:vm|subvol)-(\d+)-")
_SIZE = re.compile(r"(\d{1,20}(?:\.\d+)?)([KMGT]?)")
_GIB_PER_UNIT = {"": 2.0**-30, "K": 2.0**-20, "M": 2.0**-10, "G": 1.0, "T": 2.0**10}
_CLIPBOARD_MIGRATES_FROM = (10, 1)

Options = dict[str, str]


@dataclass(frozen=True)
class Disk:
    """A volume on local storage, which a move copies."""

    key: str
    pool: str
    gb: float  # an unused disk has no size in the configuration
    replicable: bool


@dataclass
class Needs:
    disks: list[Disk] = field(default_factory=list)
    shared: set[str] = field(default_factory=set)  # storages
    networks: dict[str, Options] = field(default_factory=dict)  # by key
    highest_cpu: int = 0  # of the host's, that it is bound to
    machine: tuple[int, int] | None = None  # the QEMU machine version that it is pinned to
    mapped: bool = False  # it has a mapped device, and only Proxmox knows which nodes have that
    ties: list[str] = field(default_factory=list)  # reasons why it can go nowhere


def split_options(value: object) -> tuple[str, Options]:
    """Splits `local:vm-100-disk-0,size=32G` into its unnamed part and the rest."""
    parts = [part.strip() for part in str(value).split(",")]
    options = dict(part.split("=", 1) for part in parts if "=" in part)
    return next((part for part in parts if "=" not in part), ""), options


def machine_version(name: object) -> tuple[int, int] | None:
    """Of a name such as `pc-q35-9.2+pve1`."""
    match = re.search(r"-(\d{1,3})\.(\d{1,3})", str(name))
    return (int(match[1]), int(match[2])) if match else None


def read_needs(vmid: int, config: Row, shared_pools: Collection[str], trusted: Collection[str] = ()) -> Needs:
    """The administrator vouches that every node has what the `trusted` keys name."""
    reader = _Reader(vmid, config, shared_pools)
    for key in sorted(config):
        if not _HARMLESS.fullmatch(key):
            read = next((read for pattern, read in _READERS if pattern.fullmatch(key)), _Reader.unknown)
            tie = read(reader, key, *split_options(config[key]))
            if tie and key not in trusted:
                reader.needs.ties.append(tie)
    return reader.needs


def volumes_left_behind(config: Row, snapshots: Mapping[str, Row]) -> Row:
    """The volumes that only a container's snapshots still name. Proxmox looks at them once it has stopped it."""

    def volumes(keys: Row) -> dict[str, str]:
        parts = {key: split_options(keys[key]) for key in keys if _CONTAINER_VOLUME.fullmatch(key)}
        return {volume or options.get("volume", ""): key for key, (volume, options) in parts.items()}

    found = {
        volume: (f"{key} of snapshot {name}", snapshot[key])
        for name, snapshot in snapshots.items()
        for volume, key in volumes(snapshot).items()
        if not volume.startswith("/")
    }
    return dict(found[volume] for volume in sorted(found.keys() - volumes(config).keys()))


class _Reader:
    """Each method notes what a key needs. It returns the reason, if the key ties the guest to its node."""

    def __init__(self, vmid: int, config: Row, shared_pools: Collection[str]) -> None:
        self.vmid, self.config, self.shared_pools = vmid, config, shared_pools
        self.needs = Needs(machine=machine_version(config.get("machine", "")))

    def disk(self, key: str, volume: str, options: Options) -> str | None:
        volume = volume or options.get("file") or options.get("volume", "")
        pool, _, name = volume.partition(":")
        if volume in ("", "none"):
            return None
        if volume.startswith("/") or volume == "cdrom":
            return None if options.get("shared") == "1" else f"{key} is {volume} on the host"
        if pool in self.shared_pools:
            self.needs.shared.add(pool)
            return None
        if (key == "cdrom" or options.get("media") == "cdrom") and "cloudinit" not in name:
            return f"{key} holds an ISO on the local storage {pool}"
        if options.get("shared") == "1" and not _CONTAINER_VOLUME.fullmatch(key):
            return None  # a VM's disk may be declared present everywhere, but a container's is copied anyway
        size = _SIZE.fullmatch(options.get("size", ""))
        gb = float(size[1]) * _GIB_PER_UNIT[size[2]] if size else 0
        self.needs.disks.append(Disk(key, pool, gb, options.get("replicate") != "0"))
        if _LINKED_CLONE.search(name):
            return f"{key} is a linked clone on the local storage {pool}"
        if (owner := _OWNER.search(name)) and owner[1] != str(self.vmid):
            return f"{key} is a local volume that belongs to guest {owner[1]}"
        return None

    def snippets(self, key: str, volume: str, options: Options) -> str | None:
        """Proxmox copies none, and a file of the same name on another node may differ."""
        pools = {name.partition(":")[0] for name in (volume, *options.values()) if name}
        self.needs.shared |= pools.intersection(self.shared_pools)
        local = sorted(pools.difference(self.shared_pools))
        return f"{key} is a file on the local storage {local[0]}" if local else None

    def network(self, key: str, _: str, options: Options) -> None:
        if "bridge" in options:
            self.needs.networks[key] = options

    def device(self, key: str, name: str, options: Options) -> str | None:
        if "mapping" in options:
            self.needs.mapped = True
        elif (name or options.get("host", "")).lower() not in ("socket", "spice"):
            return f"{key} passes through a device or folder of the host"
        return None

    def display(self, key: str, kind: str, options: Options) -> str | None:
        if (kind or options.get("type")) == "virtio-gl":
            return f"{key} draws with the host's GPU"
        if options.get("clipboard") == "vnc" and (self.needs.machine or (0, 0)) < _CLIPBOARD_MIGRATES_FROM:
            return f"{key} has clipboard=vnc, which moves live only with a machine version of 10.1 or later"
        return None

    def entropy(self, key: str, source: str, options: Options) -> str | None:
        return (
            f"{key} reads the host's /dev/hwrng" if "/dev/hwrng" in (source, options.get("source")) else None
        )

    def affinity(self, key: str, *_: object) -> None:
        self.needs.highest_cpu = max(map(int, re.findall(r"\d{1,6}", str(self.config[key]))), default=0)

    def numa(self, key: str, _: str, options: Options) -> str | None:
        return f"{key} is bound to NUMA nodes of the host" if "hostnodes" in options else None

    def raw_lines(self, key: str, *_: object) -> str | None:
        lines = self.config[key] if isinstance(self.config[key], list) else [self.config[key]]
        for line in lines:
            name = str(line[0]) if isinstance(line, list) and line else re.split("[:= ]", str(line))[0]
            if not _HARMLESS_RAW.fullmatch(name):
                return f"its raw line {name} may need something of the host"
        return None

    def unknown(self, key: str, *_: object) -> str:
        return f"Ballast does not know what its setting {key} needs of a node"


def _always(reason: str) -> Callable[..., str]:
    return lambda _, key, *__: f"{key} {reason}"


_BY_KEY: dict[str, Callable[..., str | None]] = {
    r"(ide|sata|scsi|virtio|efidisk|tpmstate)\d+|cdrom|vmstate": _Reader.disk,
    _CONTAINER_VOLUME.pattern: _Reader.disk,
    "hookscript|cicustom": _Reader.snippets,
    r"net\d+": _Reader.network,
    r"(hostpci|usb|serial|parallel|dev|virtiofs)\d+": _Reader.device,
    "vga": _Reader.display,
    r"rng\d+": _Reader.entropy,
    "affinity": _Reader.affinity,
    r"numa\d+": _Reader.numa,
    "machine": lambda *_: None,  # read at the start, since `vga` depends on it
    "lxc": _Reader.raw_lines,
    "args": _always("passes raw arguments to QEMU, which may name something of the host"),
    "hugepages": _always("needs huge pages, and no node reports how many it has"),
    "ivshmem": _always("shares memory with the host"),
    "amd-sev|intel-tdx": _always("encrypts its memory with a key of the host"),
}
_READERS = [(re.compile(pattern), read) for pattern, read in _BY_KEY.items()]
