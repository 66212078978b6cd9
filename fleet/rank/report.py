"""The rows of the table that shows where each rank comes from."""

from __future__ import annotations

import math

from ballast.fleet.rank.ranking import Ranking
from ballast.fleet.rank.request import Request

NUMERIC = ("RANK", "WEIGHT", "FACTOR", "SCORE")


def _figure(value: float | None) -> str:
    return "none" if value is None or math.isnan(value) else f"{value + 0.0:.10g}"


def as_table(ranking: Ranking, request: Request, detail: int) -> tuple[list[str], list[list[str]]]:
    """The headings and the rows, for the ranked providers. The best `detail` show their parts."""
    ranked = [entry for entry in ranking.entries if not entry.reason]
    rows = []
    if ranking.sheets is None:
        for entry in ranked:
            sla_id, weight = request.preferences[entry.source]
            rows.append([entry.name, _figure(entry.rank), _figure(weight), sla_id])
        return ["PROVIDER", "RANK", "WEIGHT", "PREFERRED SLA"], rows
    for position, entry in enumerate(ranked):
        rows.append([entry.name, "", "", _figure(entry.rank)])
        if position >= detail:
            continue
        for kind, sheet in zip(("target", "metric"), ranking.sheets, strict=True):
            for row in sheet.rows(entry.source):
                name = sheet.names[row]
                rows.append(
                    [f"  {kind} {name}", _figure(sheet.factors[name]), _figure(sheet.scores[row]), ""]
                )
    return ["PROVIDER", "FACTOR", "SCORE", "RANK"], rows
