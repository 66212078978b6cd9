"""A plan, and its JSON form."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import Any

from ballast.fleet.rebalance.model import listing
from ballast.fleet.rebalance.objective import Cost

MAX_NAMED = 12


class Status(StrEnum):
    OPTIMAL = "OPTIMAL"
    FEASIBLE = "FEASIBLE"
    UNREACHABLE = "UNREACHABLE"
    INFEASIBLE = "INFEASIBLE"
    RULE_CONFLICT = "RULE_CONFLICT"
    UNKNOWN = "UNKNOWN"


@dataclass(frozen=True)
class Move:
    guest: str
    source: str
    target: str
    follows: str | None = None  # Proxmox moves it along with this guest, so it needs no request of its own
    parking: bool = False  # the guest moves again later
    after: tuple[str, ...] = ()  # guests whose earlier move off the target makes way for it

    def as_json(self) -> dict[str, object]:
        extras = {"follows": self.follows, "parking": self.parking, "after": list(self.after)}
        given = {key: value for key, value in extras.items() if value}
        return {"guest": self.guest, "from": self.source, "to": self.target, **given}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Move:
        extras = data.get("follows"), data.get("parking", False), tuple(data.get("after", ()))
        return cls(data["guest"], data["from"], data["to"], *extras)


Step = tuple[Move, ...]  # moves that may run at once


@dataclass(frozen=True)
class Change:
    before: float
    after: float


@dataclass(frozen=True)
class Plan:
    """Unless it is `executable`, there are no steps, and `conflicts` or `notes` say why."""

    status: Status
    placements: Mapping[str, str]  # for UNREACHABLE the valid placement; with no answer, where guests are now
    steps: tuple[Step, ...] = ()
    moves: int = 0  # guests that end on another node
    moved_gb: float = 0  # RAM and local disks copied, parking included
    loads: Mapping[str, Mapping[str, Change]] = field(default_factory=dict)  # metric -> node -> percent
    spreads: Mapping[str, Change] = field(default_factory=dict)  # metric -> points, without priorities
    cost: Cost | None = None
    lower_bound: int | None = None  # no plan costs less
    conflicts: tuple[str, ...] = ()  # facts that cannot all hold
    notes: tuple[str, ...] = ()
    staying: Mapping[str, str] = field(default_factory=dict)  # guest -> why it can go nowhere
    node_states: Mapping[str, str] = field(default_factory=dict)  # of nodes that are not in normal service

    @property
    def executable(self) -> bool:
        return self.status in (Status.OPTIMAL, Status.FEASIBLE)

    @property
    def gap(self) -> float | None:
        """The largest share of the cost that a better plan could save."""
        if self.cost is None or self.lower_bound is None:
            return None
        return (self.cost.total - self.lower_bound) / max(1, self.cost.total)

    @property
    def reasons_for_staying(self) -> list[str]:
        """`staying` in sentences, one for each reason."""
        guests: dict[str, list[str]] = {}
        for name, reason in self.staying.items():
            guests.setdefault(reason, []).append(name)
        return [f"{listing(names, MAX_NAMED)}: {reason}" for reason, names in guests.items()]

    def as_json(self) -> dict[str, Any]:
        return {
            "status": self.status.value,
            "placements": dict(self.placements),
            "steps": [[move.as_json() for move in step] for step in self.steps],
            "moves": self.moves,
            "moved_gb": self.moved_gb,
            "loads": {metric: _plain(nodes) for metric, nodes in self.loads.items()},
            "spreads": _plain(self.spreads),
            "cost": self.cost and {"total": self.cost.total, **asdict(self.cost)},
            "lower_bound": self.lower_bound,
            "gap": self.gap and round(self.gap, 6),
            "conflicts": list(self.conflicts),
            "notes": list(self.notes),
            "staying": dict(self.staying),
            "node_states": dict(self.node_states),
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> Plan:
        """Reads `as_json` back. Other data raises KeyError, TypeError, ValueError or AttributeError."""
        cost = data["cost"]
        return cls(
            status=Status(data["status"]),
            placements=dict(data["placements"]),
            steps=tuple(tuple(map(Move.from_json, step)) for step in data["steps"]),
            moves=int(data["moves"]),
            moved_gb=float(data["moved_gb"]),
            loads={metric: _changes(nodes) for metric, nodes in data["loads"].items()},
            spreads=_changes(data["spreads"]),
            cost=Cost(cost["balance"], cost["migration"], cost["soft_rules"]) if cost else None,
            lower_bound=data["lower_bound"],
            conflicts=tuple(data["conflicts"]),
            notes=tuple(data["notes"]),
            staying=dict(data.get("staying", {})),
            node_states=dict(data.get("node_states", {})),
        )


def _plain(changes: Mapping[str, Change]) -> dict[str, dict[str, float]]:
    return {name: asdict(change) for name, change in changes.items()}


def _changes(data: Mapping[str, Any]) -> dict[str, Change]:
    return {name: Change(float(change["before"]), float(change["after"])) for name, change in data.items()}


@dataclass(frozen=True)
class Progress:
    """What the planner is doing. `cost` is that of the best safe plan so far."""

    stage: str
    cost: int | None = None
    lower_bound: int | None = None
