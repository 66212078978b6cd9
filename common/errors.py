"""Errors and warnings that say what is wrong, where, and what to do next."""

from __future__ import annotations

import os
import sys

from ballast.common.names import printable

__all__ = ["BallastError"]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

_PRIORITIES = {"error": 3, "warning": 4, "note": 5, "info": 6}  # as syslog numbers them
EXCERPT_WIDTH = 74  # with its indent, an excerpt fits an 80-column terminal


class Place:
    """Where in the input a fault lies. `column` counts from 1 in `excerpt`, the text of that line."""

    __slots__ = ("column", "excerpt", "file", "label", "line", "width")

    def __init__(
        self,
        file: str = "",
        line: int = 0,
        label: str = "",
        column: int = 0,
        width: int = 1,
        excerpt: str = "",
    ) -> None:
        self.file = file
        self.line = line
        self.label = label
        self.column = column
        self.width = width
        self.excerpt = excerpt

    def __str__(self) -> str:
        source = f"{self.file}:{self.line}" if self.file and self.line else self.file
        line = f"line {self.line}" if self.line and not self.file else ""
        column = f"column {self.column}" if self.column else ""
        return ": ".join(filter(None, [source, ", ".join(filter(None, [self.label, line, column]))]))

    def caret_lines(self) -> list[str]:
        """The excerpt, cut to a window around the fault, and the carets under it."""
        if not self.excerpt or not self.column:
            return []
        text = "".join(char if char.isprintable() else " " for char in self.excerpt)
        offset = self.column - 1
        if len(text) > EXCERPT_WIDTH and offset > EXCERPT_WIDTH // 2:
            cut = min(offset - EXCERPT_WIDTH // 2, len(text) - EXCERPT_WIDTH)
            text, offset = "..." + text[cut + 3 :], offset - cut
        if len(text) > EXCERPT_WIDTH:
            text = text[: EXCERPT_WIDTH - 3] + "..."
        return ["    " + text, "    " + " " * offset + "^" * max(1, min(self.width, len(text) - offset))]


class Diagnostic:
    """An "error", a "warning" or a "note"."""

    __slots__ = ("hint", "message", "place", "severity")

    def __init__(self, severity: str, message: str, hint: str = "", place: Place | None = None) -> None:
        self.severity = severity
        self.message = message
        self.hint = hint
        self.place = place or Place()

    def _headline(self) -> str:
        return printable(": ".join(filter(None, [str(self.place), self.message])))

    def __str__(self) -> str:
        """One line, for a log."""
        return self._headline() + (f" (hint: {printable(self.hint)})" if self.hint else "")

    def render(self) -> str:
        """Several lines, for a terminal."""
        lines = [f"{self.severity}: {self._headline()}", *self.place.caret_lines()]
        if self.hint:
            lines += map(printable, f"hint: {self.hint}".split("\n"))
        return "\n".join(lines)

    def show(self) -> None:
        print(for_journal(self.render(), self.severity), file=sys.stderr)

    def pack(self) -> dict[str, Any]:
        """Everything that `render` needs, as JSON-ready data for another process to `unpack`."""
        place = {name: getattr(self.place, name) for name in Place.__slots__}
        return {"severity": self.severity, "message": self.message, "hint": self.hint, "place": place}

    @classmethod
    def unpack(cls, packed: dict[str, Any]) -> Diagnostic:
        return cls(packed["severity"], packed["message"], packed["hint"], Place(**packed["place"]))

    def as_json(self) -> dict[str, object]:
        place = self.place
        return {
            "severity": self.severity,
            "message": self.message,
            "hint": self.hint,
            "file": place.file or None,
            "label": place.label or None,
            "line": place.line or None,
            "column": place.column or None,
            "width": place.width if place.column else None,
        }


class BallastError(Exception):
    """A fault that the user can mend. Commands print it without a traceback and exit with status 1."""

    def __init__(self, message: str, hint: str = "", place: Place | None = None) -> None:
        self.diagnostic = Diagnostic("error", message, hint, place)
        self.message = message
        self.hint = hint
        self.place = self.diagnostic.place
        super().__init__(message)

    def __str__(self) -> str:
        return str(self.diagnostic)

    def render(self) -> str:
        return self.diagnostic.render()


class MachineError(BallastError):
    """A fault of this machine, such as a missing file, and not of the settings that name it."""


def closest(word: str, known: Iterable[str], cutoff: float = 0.7) -> str | None:
    """The known word that `word` is most likely a misspelling of."""
    import difflib

    candidates = list(known)
    folded = word.lower()
    # difflib rates swapped letters in a short word poorly, and they are the commonest slip.
    rearranged = [name for name in candidates if sorted(name.lower()) == sorted(folded)]
    matches = rearranged or difflib.get_close_matches(folded, candidates, n=1, cutoff=cutoff)
    return matches[0] if matches else None


def did_you_mean(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A hint that names the closest known word, or `otherwise`."""
    match = closest(word, known)
    return f'did you mean "{match}"?' if match else otherwise


def stderr_is_journal() -> bool:
    """Children of a service inherit systemd's variable, so it counts only if it names this very stream."""
    try:
        stream = os.fstat(2)
    except OSError:
        return False
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


def for_journal(text: str, severity: str) -> str:
    """Text for standard error. Under systemd each line gets the mark by which `journalctl -p` selects it."""
    if not stderr_is_journal():
        return text
    return "\n".join(f"<{_PRIORITIES[severity]}>{line}" for line in text.split("\n"))


def run_command(body: Callable[[], int]) -> int:
    """Runs a command, turning the faults a user can cause into a message and an exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the locale cannot show is no crash
    try:
        status = body()
        sys.stdout.flush()
    except BallastError as error:
        error.diagnostic.show()
        return 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the flush at exit from failing again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        cause = BallastError(error.strerror or str(error), place=Place(str(error.filename or "")))
        cause.diagnostic.show()
        return 1
    except Exception:
        if not stderr_is_journal():
            raise
        import traceback

        print(for_journal(traceback.format_exc().rstrip(), "error"), file=sys.stderr)
        return 1
    return status
