"""Plain tables. A row is always one line, so that grep finds it, and 100,000 of them print in a moment."""

from __future__ import annotations

import shutil
from collections.abc import Collection, Iterable, Sequence

from ballast.common import cli
from ballast.common.errors import Diagnostic
from ballast.common.names import printable


def table_lines(
    headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: Collection[str] = ()
) -> list[str]:
    """The headings named in `numeric` align right."""
    cells = [list(headings), *([printable(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    gap = "  " if sum(widths) + 2 * (len(widths) - 1) <= shutil.get_terminal_size().columns else " "
    form = gap.join(
        f"{{:{'>' if heading in numeric else '<'}{width}}}"
        for heading, width in zip(headings, widths, strict=True)
    )
    return [form.format(*row).rstrip() for row in cells]


def print_table(
    headings: Sequence[str], rows: Iterable[Sequence[str]], numeric: Collection[str] = ()
) -> None:
    print("\n".join(table_lines(headings, rows, numeric)))


def print_notes(sentences: Iterable[str]) -> None:
    """On standard error, so that they stay out of a pipe."""
    cli.print_diagnostics(Diagnostic("note", sentence) for sentence in sentences)


def cpus(number: float | None) -> str:
    return "-" if number is None else f"{number:.2f}"


def memory(number: float | None) -> str:
    return "-" if number is None else cli.size(number)
