"""The rows of the table that shows where each rank comes from."""

from __future__ import annotations

import math
from collections.abc import Iterator

from ballast.fleet.rank.ranking import Ranking
from ballast.fleet.rank.scoring import Sheet
from ballast.fleet.rank.services import ServiceRanking

NUMERIC = ("RANK", "WEIGHT", "FACTOR", "SCORE")
Table = tuple[list[str], list[list[str]]]  # headings, rows


def _figure(value: float | None) -> str:
    return "none" if value is None or math.isnan(value) else f"{value + 0.0:.10g}"


def unranked(ranking: Ranking | ServiceRanking) -> list[tuple[str, str]]:
    if isinstance(ranking, ServiceRanking):
        return [(entry.id, entry.reason) for entry in ranking.entries if entry.reason]
    return [(entry.name, entry.reason) for entry in ranking.entries if entry.reason]


def as_table(ranking: Ranking | ServiceRanking, detail: int) -> Table:
    """The ranked entries. The best `detail` show their parts."""
    return _services(ranking, detail) if isinstance(ranking, ServiceRanking) else _providers(ranking, detail)


def _parts(sheets: tuple[Sheet, Sheet], candidate: int) -> Iterator[tuple[str, str, str]]:
    for kind, sheet in zip(("target", "metric"), sheets, strict=True):
        for row in sheet.rows(candidate):
            name = sheet.names[row]
            factor = _figure(sheet.factors[name]) if name in sheet.factors else ""
            yield f"  {kind} {name}", factor, _figure(sheet.scores[row])


def _providers(ranking: Ranking, detail: int) -> Table:
    ranked = [entry for entry in ranking.entries if not entry.reason]
    rows = []
    if ranking.sheets is None:
        for entry in ranked:
            sla_id, weight = ranking.preferences[entry.source]
            rows.append([entry.name, _figure(entry.rank), _figure(weight), sla_id])
        return ["PROVIDER", "RANK", "WEIGHT", "PREFERRED SLA"], rows
    for position, entry in enumerate(ranked):
        rows.append([entry.name, "", "", _figure(entry.rank)])
        if position < detail:
            rows += [[*part, ""] for part in _parts(ranking.sheets, entry.source)]
    return ["PROVIDER", "FACTOR", "SCORE", "RANK"], rows


def _services(ranking: ServiceRanking, detail: int) -> Table:
    rows = []
    for entry in ranking.entries:
        if entry.reason:
            continue
        rows.append(
            [entry.id, entry.provider, "", _figure(entry.total), _figure(entry.weight), str(entry.rank)]
        )
        if entry.rank <= detail:
            parts = list(_parts(ranking.sheets, entry.row))
            if entry.inherited:
                parts.append((f"  parent {entry.inherited[0]}", "", _figure(entry.inherited[1])))
            rows += [[name, "", factor, score, "", ""] for name, factor, score in parts]
    return ["SERVICE", "PROVIDER", "FACTOR", "SCORE", "WEIGHT", "RANK"], rows
