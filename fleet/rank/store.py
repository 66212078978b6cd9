"""Factors that clients post, kept in a file beside the factor file that they override."""

from __future__ import annotations

import json
import os

from ballast.common.files import write_atomically
from ballast.fleet.rank.document import Json
from ballast.fleet.rank.factors import FORMAT, FORMAT_KEY, Factors, check_factors, fold, read_factor_file

SLA_CUSTOM = "sla_priorities-custom.json"
METRIC_CUSTOM = "paasmetric_normalization-custom.json"


def custom_path(factor_file: str, name: str) -> str:
    return os.path.join(os.path.dirname(factor_file), name)


class FactorStore:
    """Only what was posted is stored, so later edits to the factor file still apply to the rest.

    With an empty `path`, nothing can be posted.
    """

    def __init__(self, base: Factors, path: str) -> None:
        self.path = path
        self._base = base
        self.posted = read_factor_file(path) if os.path.lexists(path) else {}
        self.current = base.merged(self.posted)

    def with_changes(self, changes: Json) -> dict[str, float]:
        """The posted factors as `changes` would leave them. A null takes one back. Raises BallastError."""
        given = check_factors({name: value for name, value in changes.items() if value is not None})
        changed = set(map(fold, changes))
        kept = {name: value for name, value in self.posted.items() if fold(name) not in changed}
        return check_factors(kept | {self.current.spelling(name): value for name, value in given.items()})

    def save(self, posted: dict[str, float]) -> None:
        """They take effect only once they are safely on disk."""
        text = json.dumps({FORMAT_KEY: FORMAT, **posted}, indent=2, ensure_ascii=False)
        write_atomically(self.path, text.encode() + b"\n")
        self.posted, self.current = posted, self._base.merged(posted)
