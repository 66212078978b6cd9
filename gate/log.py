"""The gate's log, which is standard error."""

from __future__ import annotations

import contextlib
import os
import select

from ballast.common.errors import for_journal
from ballast.common.names import printable

ERROR, WARNING, INFO = "error", "warning", "info"
MAX_LINE = 1000


def log(severity: str, text: str) -> None:
    """One write for each line, since every login's process shares the stream. A stuck reader loses lines."""
    line = printable(text if severity == INFO else f"{severity}: {text}", MAX_LINE)
    with contextlib.suppress(OSError):
        if select.select([], [2], [], 0)[1]:
            os.write(2, f"{for_journal(line, severity)}\n".encode())
