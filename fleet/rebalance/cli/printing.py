"""What the rebalance subcommands show to a person."""

from __future__ import annotations

import contextlib
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from ballast.common import cli
from ballast.common.names import counted, printable

if TYPE_CHECKING:
    from ballast.fleet.rebalance.proxmox.runlog import Record
    from ballast.fleet.rebalance.recommend import Advice
    from ballast.fleet.rebalance.result import Change, Move, Plan, Progress
    from ballast.fleet.rebalance.scoring import Score

_VERDICTS = {
    "OPTIMAL": "no safe plan costs less",
    "FEASIBLE": "the plan is safe, but not proved to be the cheapest",
    "UNREACHABLE": "a valid placement exists, but no safe path to it was found",
    "INFEASIBLE": "no placement meets every limit and rule",
    "RULE_CONFLICT": "the rules contradict one another",
    "UNKNOWN": "there was no answer in time",
}


def _say(text: str, indent: str = "", hanging: str = "  ") -> None:
    print(
        textwrap.fill(
            printable(text), 80, initial_indent=indent, subsequent_indent=hanging, break_on_hyphens=False
        )
    )


def _notes(notes: Iterable[str]) -> None:
    for note in notes:
        _say(f"note: {note}")


def _figure(value: float) -> str:
    return f"{value:,.1f}".removesuffix(".0")


def print_scores(scores: Sequence[Score]) -> None:
    if not scores:
        print("There is no other online node.")
    else:
        parts = [
            ", ".join(f"{name} {_figure(n)}" for name, n in entry.parts.items() if n) for entry in scores
        ]
        rows = [
            (s.node, f"{s.suitability:.0f}%", _figure(s.penalty), text)
            for s, text in zip(scores, parts, strict=True)
        ]
        cli.console().print(
            cli.table(["node", "suitability", "penalty", "parts"], rows, ["suitability", "penalty"])
        )


def print_advice(advice: Advice) -> None:
    entries = advice.recommendations
    rows = [
        (
            e.guest,
            e.source,
            e.target.node,
            f"{e.target.suitability:.0f}%",
            f"with {e.follows}" if e.follows else e.reason,
        )
        for e in entries
    ]
    headings = ["guest", "from", "to", "suitability", "reason"]
    cli.console().print(
        cli.table(headings, rows, ["suitability"]) if rows else "No migration is recommended."
    )
    for entry in entries:
        for warning in () if entry.follows else entry.warnings:
            _say(f"warning: {entry.guest}: {warning}")
    _notes(advice.notes)


@contextlib.contextmanager
def progress_line(time_limit: float) -> Iterator[Callable[[Progress], None] | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress

    clock = progress.TextColumn(f"of {time_limit:g} s")
    columns = (
        progress.SpinnerColumn(),
        progress.TimeElapsedColumn(),
        clock,
        progress.TextColumn("{task.description}"),
    )
    with progress.Progress(
        *columns, console=cli.console(stderr=True), transient=True, refresh_per_second=4
    ) as line:
        task = line.add_task("starting")

        def show(state: Progress) -> None:
            gap = 1 - (state.lower_bound or 0) / state.cost if state.cost else None
            line.update(task, description=state.stage + ("" if gap is None else f", gap {gap:.1%}"))

        yield show


def _remark(move: Move) -> str:
    from ballast.fleet.rebalance.model import listing

    if move.follows:
        return f"follows {move.follows}"
    waits = f"after {listing(move.after, 3)}" if move.after else ""
    return ", ".join(filter(None, ["parking" if move.parking else "", waits]))


def _print_steps(plan: Plan) -> None:
    console = cli.console()
    rows = [
        ("" if index else str(number), move.guest, move.source, move.target, _remark(move))
        for number, step in enumerate(plan.steps, start=1)
        for index, move in enumerate(step)
    ]
    console.print("", cli.table(["step", "guest", "from", "to", ""], rows, ["step"]))
    shown = [metric for metric, nodes in plan.loads.items() if any(load.before for load in nodes.values())]
    for start in range(0, len(shown), 2):  # two side by side fit in 80 columns
        _print_loads(plan, shown[start : start + 2])
    guests, steps = counted(plan.moves, "guest"), counted(len(plan.steps), "step")
    print(f"\n{guests} to move in {steps}, copying {_figure(plan.moved_gb)} GiB.")


def _print_loads(plan: Plan, metrics: list[str]) -> None:
    def cells(changes: Iterable[Change], unit: str) -> list[str]:
        return [f"{value:.1f}{unit}" for change in changes for value in (change.before, change.after)]

    rows = [
        [node, *cells((plan.loads[metric][node] for metric in metrics), "%"), plan.node_states.get(node, "")]
        for node in plan.loads[metrics[0]]
    ]
    rows.append(["spread", *cells((plan.spreads[metric] for metric in metrics), ""), ""])
    figures = [heading for metric in metrics for heading in (metric, "after")]
    cli.console().print("", cli.table(["node", *figures, ""], rows, figures))


def print_plan(plan: Plan) -> None:
    _say(f"{plan.status}: {_VERDICTS[plan.status]}")
    if plan.conflicts:
        print("\nThese cannot all hold:")
        for fact in plan.conflicts:
            _say(fact, "- ")
    if plan.steps:
        _print_steps(plan)
    elif plan.executable:
        print("\nNothing to do.")
    if plan.cost and plan.cost.total:
        print(f"Cost {plan.cost.total:,}, lower bound {plan.lower_bound:,}, gap {plan.gap:.2%}.")
    if plan.notes or plan.staying:
        print()
    for label, texts in (("note", plan.notes), ("stays", plan.reasons_for_staying)):
        for text in texts:
            _say(f"{label}: {text}")


def recorder(log: str | None, as_json: bool, notify: Callable[[Record], None]) -> Callable[[Record], None]:
    """Where the log has standard output, the words go to standard error."""
    from ballast.fleet.rebalance.proxmox.narration import narrate
    from ballast.fleet.rebalance.proxmox.runlog import LogFile, encode

    file = LogFile(log) if log and log != "-" else None
    as_json = as_json or log == "-" or not (file or sys.stdout.isatty())
    stream = sys.stderr if as_json else sys.stdout

    def record(event: Record) -> None:
        if file:
            file.write(event)
        elif as_json:
            print(encode(event), flush=True)
        # With the log safe, a terminal that has hung up is no reason to stop watching a step.
        with contextlib.suppress(OSError):
            if file and as_json:
                print(encode(event), flush=True)
            for line in map(printable, narrate(event)):
                wrapped = textwrap.fill(line, 80, subsequent_indent="    ", break_on_hyphens=False)
                print(wrapped if stream.isatty() else line, file=stream, flush=True)
        notify(event)

    return record
