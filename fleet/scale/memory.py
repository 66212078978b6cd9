"""What one scan of a group hands to the next. `state` stores it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ballast.fleet.scale.needs import Label, Taint
from ballast.fleet.scale.quantity import NOTHING, Resources
from ballast.fleet.scale.requests import Extras


class Template(NamedTuple):
    """What a new node will be like besides its size, once its daemonsets have started."""

    labels: tuple[Label, ...]
    taints: tuple[Taint, ...]
    extras: Extras
    slots: int


class Order(NamedTuple):
    """The first enlargement since a node last came into service, and the group as it was then."""

    at: float
    newest: float  # the latest creation time, so that no two clocks are compared
    working: int


class Batch(NamedTuple):
    """Machines that have been without a Node since one moment."""

    since: float
    machines: int


@dataclass(frozen=True)
class Memory:
    node_size: Resources | None = None
    overhead: Resources = NOTHING  # of daemonsets, on one node
    enlarged_at: float | None = None
    unmet: int = 0  # enlargements since the cloud last delivered
    template: Template | None = None
    emptied_at: float | None = None  # when the last node went
    order: Order | None = None
    awaited: tuple[Batch, ...] = ()  # oldest first
    first_enlarged_at: float | None = None  # machines that are older are not of our buying
