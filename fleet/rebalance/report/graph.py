"""Lays out which moves wait for which: a small drawing for each set of moves that depend on one another."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from ballast.fleet.rebalance.result import Move, Step

BOX_WIDTH, BOX_HEIGHT = 168, 48
COLUMN, ROW = 188, 94  # from one box to the next
MARGIN = 2


@dataclass(frozen=True)
class Box:
    step: int
    move: Move
    x: float
    y: float


@dataclass(frozen=True)
class Arrow:
    start: Box
    end: Box
    kind: str  # "makes way", "moves on" or "takes along"

    @property
    def passes_rows(self) -> bool:
        return self.end.y - self.start.y > ROW

    @property
    def path(self) -> str:
        x1, y1, x2, y2 = self.start.x, self.start.y, self.end.x, self.end.y
        if self.passes_rows:  # round the right, clear of the boxes between
            x1, y1, x2, y2 = x1 + BOX_WIDTH, y1 + BOX_HEIGHT / 2, x2 + BOX_WIDTH + 2, y2 + BOX_HEIGHT / 2
            bend = max(x1, x2) + 44
            return f"M{x1:g} {y1:g}C{bend:g} {y1:g} {bend:g} {y2:g} {x2:g} {y2:g}"
        x1, y1, x2, y2 = x1 + BOX_WIDTH / 2, y1 + BOX_HEIGHT, x2 + BOX_WIDTH / 2, y2 - 2
        return f"M{x1:g} {y1:g}C{x1:g} {y1 + 20:g} {x2:g} {y2 - 30:g} {x2:g} {y2:g}"


@dataclass(frozen=True)
class Drawing:
    boxes: list[Box]
    arrows: list[Arrow]

    @property
    def width(self) -> float:
        bends = 40 * any(arrow.passes_rows for arrow in self.arrows)
        return max(box.x for box in self.boxes) + BOX_WIDTH + bends + MARGIN

    @property
    def height(self) -> float:
        return max(box.y for box in self.boxes) + BOX_HEIGHT + MARGIN


def dependencies(moves: Sequence[tuple[int, Move]]) -> dict[int, dict[int, str]]:
    """For each move, by index, the earlier ones that it waits for, and why."""
    latest: dict[str, int] = {}
    departure: dict[tuple[str, str], int] = {}
    waits: dict[int, dict[int, str]] = {}
    for index, (_, move) in enumerate(moves):
        # A follower waits for whatever its leader does, so one arrow from the leader is enough.
        causes = [
            (departure.get((name, move.target)), "makes way") for name in move.after if not move.follows
        ]
        causes += [(latest.get(move.guest), "moves on"), (latest.get(move.follows or ""), "takes along")]
        waits[index] = {earlier: kind for earlier, kind in causes if earlier is not None}
        latest[move.guest] = departure[move.guest, move.source] = index
    return waits


def drawings(steps: Sequence[Step]) -> list[Drawing]:
    moves = [(number, move) for number, step in enumerate(steps, start=1) for move in step]
    waits = dependencies(moves)
    depth: dict[int, int] = {}
    family: dict[int, list[int]] = {}
    for index, earlier in waits.items():
        depth[index] = 1 + max((depth[other] for other in earlier), default=-1)
        members = sorted({index, *(member for other in earlier for member in family[other])})
        family.update(dict.fromkeys(members, members))
    families = [members for index, members in family.items() if members[0] == index and len(members) > 1]
    return [_draw(members, moves, waits, depth) for members in families]


def _draw(
    members: list[int],
    moves: Sequence[tuple[int, Move]],
    waits: dict[int, dict[int, str]],
    depth: dict[int, int],
) -> Drawing:
    widths = Counter(depth[index] for index in members)
    placed: dict[int, int] = defaultdict(int)
    boxes = {}
    for index in members:
        row = depth[index]
        column = placed[row] + (max(widths.values()) - widths[row]) / 2
        placed[row] += 1
        boxes[index] = Box(*moves[index], MARGIN + column * COLUMN, MARGIN + row * ROW)
    arrows = [
        Arrow(boxes[other], boxes[index], kind) for index in members for other, kind in waits[index].items()
    ]
    return Drawing(list(boxes.values()), arrows)
