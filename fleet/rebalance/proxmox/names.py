"""Matches the names in the settings to what the cluster has, and keeps track of those that match nothing."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from ballast.common.errors import Diagnostic, closest, did_you_mean
from ballast.fleet.rebalance.proxmox.survey import GUEST_KINDS, Survey
from ballast.fleet.yamlfile import Value

MAX_HINTS = 20  # each compares a name with every guest's


class Names:
    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.warnings: list[Diagnostic] = []
        self.doubts: list[Diagnostic] = []  # those of the warnings that may leave a guest unprotected
        counts = Counter(str(row.get("name", "")) for row in survey.guests.values())
        self.labels: dict[
            int, str
        ] = {}  # a guest's name, or NAME/VMID where that is missing or not its alone
        self.vmids: dict[str, list[int]] = defaultdict(list)
        for vmid, row in survey.guests.items():
            name = str(row.get("name", ""))
            label = name if name and counts[name] == 1 else f"{name or GUEST_KINDS[row['type']]}/{vmid}"
            self.labels[vmid] = label
            for text in {str(vmid), name, label} - {""}:
                self.vmids[text].append(vmid)

    def doubt(self, warning: Diagnostic) -> None:
        self.warnings.append(warning)
        self.doubts.append(warning)

    def guests(self, names: Sequence[Value], binding: bool = True) -> list[int]:
        """By vmid or by name. A name that several guests have means them all.

        Guests come and go, so a name that matches none is in doubt only if it may be a slip for one that the
        rule leaves out. A guest on an offline node has no name, so while there is one, no name is in doubt.
        """
        found = dict.fromkeys(vmid for name in names for vmid in self.vmids.get(name.text(), ()))
        for name in (name for name in names if name.text() not in self.vmids):
            others = (text for text, vmids in self.vmids.items() if found.keys().isdisjoint(vmids))
            crowded = len(self.warnings) >= MAX_HINTS
            near = None if crowded else closest(name.text(), others)
            warning = name.warning(
                f'unknown guest "{name.text()}"', f'did you mean "{near}"?' if near else ""
            )
            if (
                binding
                and (near or crowded)
                and all(row["node"] in self.survey.online for row in self.survey.guests.values())
            ):
                self.doubt(warning)
            else:
                self.warnings.append(warning)
        return list(found)

    def nodes(self, names: Iterable[Value]) -> list[str]:
        found = []
        for name in names:
            if (text := name.text()) in self.survey.nodes:
                found.append(text)
            else:
                known = f"the nodes are {', '.join(self.survey.nodes)}"
                hint = did_you_mean(text.partition(".")[0], self.survey.nodes, known)
                self.doubt(name.warning(f'unknown node "{text}"', hint))
        return found

    def pool(self, name: Value) -> list[int]:
        if (text := name.text()) not in self.survey.pools:
            hint = did_you_mean(text, self.survey.pools, "the token needs Pool.Audit to see a pool")
            self.doubt(name.warning(f'unknown pool "{text}"', hint))
        return [vmid for vmid, row in self.survey.guests.items() if row.get("pool") == text]

    def storages(self, names: Iterable[str]) -> None:
        known = {str(row.get("storage")) for row in self.survey.storages}
        for name in (name for name in names if name not in known):
            self.doubt(
                Diagnostic(
                    "warning", f'a reserve names the unknown storage "{name}"', did_you_mean(name, known)
                )
            )
