"""The controller's log, with Escalator's levels and the keys of its JSON lines."""

from __future__ import annotations

import json
import logging
from collections.abc import Iterable
from datetime import UTC, datetime

from ballast.common.errors import Diagnostic

_LEVELS = (logging.CRITICAL, logging.CRITICAL, logging.ERROR, logging.WARNING, logging.INFO, logging.DEBUG)
_SEVERITIES = {"error": logging.ERROR, "warning": logging.WARNING}
log = logging.getLogger("ballast")


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
        return json.dumps({"level": record.levelname.lower(), "msg": record.getMessage(), "time": time})


def configure(level: int, as_json: bool, timed: bool) -> None:
    handler = logging.StreamHandler()
    plain = "%(asctime)s %(levelname)s %(message)s" if timed else "%(message)s"
    handler.setFormatter(_JsonLines() if as_json else logging.Formatter(plain))
    # The libraries say no more than warnings, since their debugging lines hold credentials.
    logging.basicConfig(handlers=[handler], level=max(logging.WARNING, _LEVELS[level]))
    log.setLevel(_LEVELS[level])


def log_diagnostics(diagnostics: Iterable[Diagnostic]) -> None:
    for entry in diagnostics:
        log.log(_SEVERITIES.get(entry.severity, logging.INFO), "%s", entry)
