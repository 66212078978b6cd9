"""The gate's log, which is standard error."""

from __future__ import annotations

import contextlib
import os
import select

from ballast.common.names import printable

ERROR, WARNING, INFO = 3, 4, 6  # syslog's priorities
MAX_LINE = 1000
_WORDS = {ERROR: "error: ", WARNING: "warning: ", INFO: ""}


def log(priority: int, text: str) -> None:
    """One write for each line, since every login's process shares the stream. A stuck reader loses lines."""
    # journald takes the priority from a prefix.
    prefix = f"<{priority}>" if "JOURNAL_STREAM" in os.environ and not os.isatty(2) else ""
    with contextlib.suppress(OSError):
        if select.select([], [2], [], 0)[1]:
            os.write(2, f"{prefix}{_WORDS[priority]}{printable(text, MAX_LINE)}\n".encode())
