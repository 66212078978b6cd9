"""Whether a guest can go on running on another node's processor."""

from __future__ import annotations

import re
from dataclasses import dataclass

from ballast.fleet.rebalance.model import listing
from ballast.fleet.rebalance.proxmox.api import Row
from ballast.fleet.rebalance.proxmox.needs import split_options

# Features are spelt as in /proc/cpuinfo. A model's list may be too long, since only those that the source
# has are asked of the target.
_V2 = "popcnt pni sse4_1 sse4_2 ssse3"
_V3 = f"{_V2} aes avx avx2 bmi1 bmi2 f16c fma abm movbe xsave"
_V4 = f"{_V3} avx512f avx512bw avx512cd avx512dq avx512vl"
_ANY_VENDOR = {
    **dict.fromkeys(["kvm32", "kvm64", "qemu32", "qemu64"], ""),
    "x86-64-v2": _V2,
    "x86-64-v2-AES": f"{_V2} aes",
    "x86-64-v3": _V3,
    "x86-64-v4": _V4,
}
_BROADWELL = f"{_V3} pclmulqdq rdrand erms invpcid pcid rdseed adx smap"
_ZEN = f"{_V3} pclmulqdq rdrand rdseed adx smap sha_ni clflushopt xsavec sse4a"
_ONE_VENDOR = {  # a model that is not here may use any feature of the source
    "486|pentium[23]?|coreduo|core2duo|Conroe|athlon|Opteron_G[12]": "pni ssse3",
    "Penryn|Nehalem|phenom|Opteron_G3": f"{_V2} sse4a",
    "Westmere": f"{_V2} aes pclmulqdq",
    "SandyBridge|Opteron_G4": f"{_V2} aes pclmulqdq avx xsave fma4 xop",
    "IvyBridge|Opteron_G5": f"{_V2} aes pclmulqdq avx xsave f16c rdrand erms fma4 xop tbm",
    "Haswell": f"{_V3} pclmulqdq rdrand erms invpcid pcid hle rtm",
    "Broadwell": f"{_BROADWELL} hle rtm",
    "Skylake-Client": f"{_BROADWELL} hle rtm xsavec",
    "Skylake-Server": f"{_BROADWELL} {_V4} hle rtm xsavec clwb pku",
    "Cascadelake-Server": f"{_BROADWELL} {_V4} hle rtm xsavec clwb pku avx512_vnni",
    "EPYC": _ZEN,
    "EPYC-Rome": f"{_ZEN} clwb rdpid wbnoinvd umip",
    "EPYC-Milan": f"{_ZEN} clwb rdpid wbnoinvd umip invpcid pcid pku erms fsrm vaes vpclmulqdq",
}
_VARIANT = re.compile(r"(-(noTSX|IBRS|IBPB|v\d+))*$")
_SPELLINGS = {"spec_ctrl": "ibrs", "amd_ssbd": "ssbd", "virt_ssbd": "ssbd", "nested_virt": "vmx svm"}
_VIRTUALISATION = frozenset(["vmx", "svm"])


@dataclass(frozen=True)
class Processor:
    """A field is empty where the node did not say."""

    node: str
    arch: str
    vendor: str
    model: str
    flags: frozenset[str]

    @classmethod
    def read(cls, row: Row, status: Row) -> Processor:
        """From a node's row among the resources, and its status."""
        info, kernel = (
            part if isinstance(part := status.get(key), dict) else {} for key in ("cpuinfo", "current-kernel")
        )
        model = str(info.get("model", ""))
        vendor = re.search("Intel|AMD", f"{info.get('vendor')} {model}")  # older releases give only the model
        return cls(
            str(row.get("node")),
            str(row.get("host-arch") or kernel.get("machine") or "x86_64"),  # Proxmox names only the others
            vendor[0] if vendor else str(info.get("vendor", "")),
            model,
            frozenset(str(info.get("flags", "")).split()),
        )

    def is_like(self, other: Processor) -> bool:
        """Models of one generation differ in name alone. Every x86-64 has `lm`, so a list with it is whole."""
        return bool(self.model and self.model == other.model) or (
            "lm" in self.flags and self.flags == other.flags
        )


def processor_obstacle(is_vm: bool, config: Row, source: Processor, target: Processor) -> str | None:
    if source.arch != target.arch:
        return f"{target.node} is {target.arch}, not {source.arch}"
    if not is_vm or str(config.get("kvm")) == "0":  # a container starts afresh, and emulation needs nothing
        return None
    if source.flags & _VIRTUALISATION and target.flags and not target.flags & _VIRTUALISATION:
        return f"{target.node} has no hardware virtualisation"
    model, options = split_options(config.get("cpu", ""))
    model = model or options.get("cputype", "kvm64")
    if model not in _ANY_VENDOR and not (source.vendor and source.vendor == target.vendor):
        vendors = (
            f"{source.vendor or 'unknown'} on {source.node} and {target.vendor or 'unknown'} on {target.node}"
        )
        return f"its CPU type is {model}, and the processor is {vendors}"
    copies_host = (
        model in ("host", "max") or model.startswith("custom-") or options.get("phys-bits") == "host"
    )
    if copies_host and not source.is_like(target):
        return f"its CPU type is {model}, and {target.node} has another model of processor than {source.node}"
    if lacking := (_features(model, options.get("flags", ""), source) & source.flags) - target.flags:
        return (
            f"its CPU type is {model}, and the processor of {target.node} lacks {listing(sorted(lacking), 4)}"
        )
    return None


def _features(model: str, flags: str, source: Processor) -> set[str]:
    family = _VARIANT.sub("", model)
    known = (names for pattern, names in _ONE_VENDOR.items() if re.fullmatch(pattern, family))
    features = set(_ANY_VENDOR.get(model, next(known, " ".join(source.flags))).split())
    if "noTSX" in model:
        features -= {"hle", "rtm"}
    features |= {name for name in ("ibrs", "ibpb") if name.upper() in model}
    for flag in filter(None, flags.split(";")):
        name = re.sub(r"[-.]", "_", flag[1:])
        names = set(_SPELLINGS.get(name, name).split())
        features = features | names if flag[0] == "+" else features - names
    return features
