"""What a report says of one scenario or one run, whatever the output."""

from __future__ import annotations

from dataclasses import dataclass, field

from ballast.fleet.rebalance.expect import Check
from ballast.fleet.rebalance.model import listing
from ballast.fleet.rebalance.result import Change, Move, Plan


@dataclass(frozen=True)
class Fate:
    """What became of a move."""

    word: str
    tone: str = ""  # a class of the style sheet: good, warn, bad or info
    detail: str = ""


@dataclass
class Attempt:
    """A plan. A run has several if it had to solve again."""

    plan: Plan
    containers: frozenset[str] = frozenset()
    warnings: tuple[str, ...] = ()
    applied: bool = False
    fates: dict[tuple[int, str], Fate] = field(default_factory=dict)  # by step and guest

    def fate(self, step: int, move: Move) -> Fate:
        return self.fates.get((step, move.guest), Fate("not started"))

    @property
    def metrics(self) -> list[str]:
        """Those worth showing, with memory and CPU first."""
        loads = self.plan.loads
        shown = (name for name, nodes in loads.items() if any(load.before for load in nodes.values()))
        return sorted(shown, key=lambda name: (name != "memory", name not in ("cpu", "vcpus")))

    @property
    def nodes(self) -> list[str]:
        return sorted(
            {*self.plan.node_states, *(node for loads in self.plan.loads.values() for node in loads)}
        )

    def remarks(self, move: Move) -> str:
        remarks = [
            f"follows {move.follows}" if move.follows else "",
            f"after {listing(move.after)}" if move.after else "",
            "parking" if move.parking else "",
            "restarts" if move.guest in self.containers else "",
        ]
        return "; ".join(filter(None, remarks))


@dataclass(frozen=True)
class Event:
    time: str
    text: str
    tone: str


@dataclass
class Entry:
    name: str
    source: str  # its file
    verdict: str
    tone: str
    problem: str = ""  # why it counts as a failure, if it does
    from_log: bool = False
    description: str = ""
    seconds: float = 0
    attempts: list[Attempt] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    left: list[str] = field(default_factory=list)  # what was still wrong at the end of a run
    arrived: int | None = None  # in a run with --apply

    @property
    def plan(self) -> Plan | None:
        return self.attempts[0].plan if self.attempts else None

    @property
    def moves(self) -> int:
        return self.arrived if self.arrived is not None else self.plan.moves if self.plan else 0

    @property
    def spread(self) -> tuple[str, Change] | None:
        """Of the leading metric: as the first plan found it, and as the last plan would leave it."""
        for metric, first in self.plan.spreads.items() if self.plan else ():
            return metric, Change(first.before, self.attempts[-1].plan.spreads.get(metric, first).after)
        return None
