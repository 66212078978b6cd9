"""A report as text, for --stdout and --stdin: the wire's fields as JSON, with each row's figures named."""

from __future__ import annotations

import json
import re
from typing import Any

import msgspec

from ballast.common.errors import BallastError, Place
from ballast.common.report import (
    CREDIT_FIELDS,
    REPORT_VERSION,
    SESSION_FIELDS,
    USAGE_FIELDS,
    Report,
    check_report,
    report_fields,
)

_ROWS = {
    "sessions": SESSION_FIELDS,
    "detached": ("uid", "processes"),
    "accounts": ("uid", "name", "gid"),
    "usage": USAGE_FIELDS,
    "credits": CREDIT_FIELDS,
}
_HINT = "give it the output of: ballast-agent --stdout"


def format_report(report: Report) -> str:
    fields = report_fields(report)
    fields.pop("key", None)  # a server fills it in
    for name, columns in _ROWS.items():
        if fields[name] is not None:
            fields[name] = [dict(zip(columns, row, strict=True)) for row in fields[name]]
    return msgspec.json.format(json.dumps(fields), indent=2)  # json's own indenting is five times slower


def parse_reports(text: str, source: str) -> list[Report]:
    """Every report in `text`. Other lines are skipped, since a remote shell may print a greeting."""
    reports = []
    position = 0
    opening = re.compile(r'(?m)^[ \t]*(?=\{\s*")')
    while start := opening.search(text, position):
        try:
            fields, position = json.JSONDecoder().raw_decode(text, start.end())
            reports.append(_report(fields))
        except json.JSONDecodeError as error:
            message = f"the report is cut short or damaged: {error.msg}"
            raise BallastError(message, _HINT, Place(source, error.lineno)) from None
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError):
            raise BallastError("this is not a report", _HINT, _line(text, start.end(), source)) from None
        except BallastError as error:
            raise BallastError(error.message, error.hint, _line(text, start.end(), source)) from None
    if not reports:
        raise BallastError("there is no report here", f"{_HINT} (version 3 or later)", Place(source))
    return reports


def _line(text: str, offset: int, source: str) -> Place:
    return Place(source, text.count("\n", 0, offset) + 1)


def _report(fields: dict[str, Any]) -> Report:
    for name, columns in _ROWS.items():
        if fields.get("v") == REPORT_VERSION and fields.get(name) is not None:
            fields[name] = [[row[column] for column in columns] for row in fields[name]]
    return check_report(fields)
