"""Draws a study's results: a column for each case, with contention above and peak load below."""

from __future__ import annotations

import io
from collections.abc import Collection, Sequence
from statistics import fmean

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from ballast.common.names import printable
from ballast.simulator.lineup import FRESH
from ballast.simulator.study import Outcome

ACCENT, PLAIN, GRID = "#0b62c4", "#59636e", "#e4e8ec"
LEAST_SHOWN = 0.01  # percent; a logarithmic axis has no zero
LONGEST_LABEL = 44

_STYLE = {"text.parse_math": False, "font.size": 9, "axes.edgecolor": GRID}  # a $ in a policy is text


def draw(outcomes: Sequence[Outcome], seeds: int, stressed: Collection[str], kind: str) -> bytes:
    """`stressed` names the policies to draw in colour, and `kind` is png, svg or pdf."""
    places: dict[str, list[int]] = {}
    for outcome in outcomes:
        for place, name in enumerate(outcome.ranked()):
            places.setdefault(name, []).append(place)
    names = sorted(places, key=lambda name: fmean(places[name]))
    with rc_context(_STYLE):  # type: ignore[arg-type]
        figure = Figure((2.9 + 2.3 * max(len(outcomes), 2), 2 + 0.42 * len(names)), layout="constrained")
        grid = figure.subplots(2, len(outcomes), sharex="row", sharey=True, squeeze=False)
        for outcome, (above, below) in zip(outcomes, grid.T, strict=True):
            above.set_title(
                f"{printable(outcome.case.name, 30)}\n{printable(outcome.case.pool.label, 30)}", size=10
            )
            _dots(above, outcome, names, stressed, "contention")
            _dots(below, outcome, names, stressed, "peak_load")
            above.set(xscale="log", xlabel="contention (log scale)")
            above.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}%"))
            above.xaxis.set_minor_formatter(NullFormatter())
            below.set_xlabel("peak load per CPU")
            below.xaxis.set_major_locator(MaxNLocator(5))
        lowest, highest = grid[0, 0].get_xlim()
        grid[0, 0].set_xlim(min(lowest, highest / 20), highest)  # so that at least one power of ten is marked
        grid[1, 0].set_xlim(left=0)
        labels = [printable(name, LONGEST_LABEL) + _caveat(outcomes, name) for name in names]
        grid[0, 0].set_yticks(range(len(names)), labels)
        grid[0, 0].set_ylim(len(names) - 0.4, -0.6)
        spread = f"means of {seeds} seeds, with 95% intervals" if seeds > 1 else "one seed"
        figure.suptitle(f"Simulated pools: {spread}. Lower is better.", size=11)
        image = io.BytesIO()
        figure.savefig(image, format=kind, dpi=110)
    return image.getvalue()


def _caveat(outcomes: Sequence[Outcome], name: str) -> str:
    refuses = any(name in each.runs and each.mean(name, "refused").mean for each in outcomes)
    return " (refuses logins)" if refuses else ""


def _dots(
    axes: Axes, outcome: Outcome, names: Sequence[str], stressed: Collection[str], measure: str
) -> None:
    scale, floor = (100, LEAST_SHOWN) if measure == "contention" else (1, 0)
    for position, name in enumerate(names):
        if name not in outcome.runs:
            continue
        estimate = outcome.mean(name, measure)
        colour = ACCENT if name.removesuffix(FRESH) in stressed else PLAIN
        if estimate.low is not None and estimate.high is not None:
            ends = [max(end * scale, floor) for end in (estimate.low, estimate.high)]
            axes.plot(ends, [position] * 2, color=colour, linewidth=1.4)
        fill = "white" if name.endswith(FRESH) else colour
        axes.plot(max(estimate.mean * scale, floor), position, "o", color=colour, mfc=fill, markersize=4.5)
    axes.grid(color=GRID, linewidth=0.7)
    axes.tick_params(which="both", length=0)
