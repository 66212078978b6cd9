"""Warnings about the parts of a request that have no effect."""

from __future__ import annotations

from collections.abc import Iterable

from ballast.common.errors import Diagnostic
from ballast.common.names import some


class Notes(list[Diagnostic]):
    def about(self, names: Iterable[str], message: str, hint: str, severity: str = "warning") -> None:
        """One warning however many `names` it concerns, and none for none."""
        if distinct := list(dict.fromkeys(names)):
            listed = some([name[:100] for name in distinct])
            self.append(Diagnostic(severity, f"{message}: {listed}", hint))
