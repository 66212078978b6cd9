"""Recognises the original ranker's Drools files, and translates those shaped like its default rule."""

from __future__ import annotations

import re
import textwrap

_SCOPE = "(total|user|instance)"
# The one loop over the first service's targets: some declarations, then one addition to the rank.
_LOOP = re.compile(
    r"when ?\$sla ?: ?Sla ?\( ?\) ?then for ?\( ?Target (\w+) ?: ?\$sla\.services\.get\(0\)\.targets ?\) ?\{"
    r"((?: ?(?:float|double) \w+ ?=[^;{}]*;){0,8}) ?\$sla\.rank ?\+=([^;{}]*); ?\} ?end ?$"
)
_LONGEST = 8000  # characters; the default rule has 900, and declarations can multiply when put in place


def is_drools(text: str) -> bool:
    return any(
        re.match(r"""rule\s+["'\w]|package\s+\w+\.|import\s+\w+\.""", line.strip())
        for line in text.split("\n")
    )


def translate(text: str) -> str:
    """The rule's sum as an expression for `target`, which may not compile. Empty for any other shape."""
    if len(text) > _LONGEST:
        return ""
    code = " ".join(re.sub(r"//[^\n]*|/\*.*?\*/", " ", text, flags=re.DOTALL).split())
    if len(re.findall(r"\bwhen\b", code)) != 1 or not (loop := _LOOP.search(code)):
        return ""
    target, declarations, total = loop.groups()
    for name, value in reversed(re.findall(r"(\w+) ?= ?([^;]*);", declarations)):
        value = _terms(value.strip(), target)
        value = value if value.isidentifier() else f"({value})"
        total = value.join(re.split(rf"(?<![.\w]){name}\b", total))
        if len(total) > _LONGEST:
            return ""
    total = _terms(total, target)
    limit = rf"\( ?{_SCOPE}Limit ?< ?Double\.POSITIVE_INFINITY ?\? ?\1Limit ?: ?"
    total = re.sub(limit + r"infinity_value ?\)", r"\1_limit", total)
    total = re.sub(limit + r"([\w.]+) ?\)", r"(\1_unlimited ? \2 : \1_limit)", total)
    return total.replace("( ", "(").replace(" )", ")").strip()


def _terms(code: str, target: str) -> str:
    code = code.replace(f"$sla.slaNormalizations.getByName({target}.type)", "factor")
    code = code.replace("$sla.slaNormalizations.getInfinityValue()", "infinity_value")
    code = re.sub(rf"{_SCOPE}Guaranteed", r"\1_guaranteed", code.replace(f"{target}.restrictions.", ""))
    return re.sub(r"\b([0-9.]+)[fFdD]\b", r"\1", code)


def as_rule(expression: str) -> str:
    lines = textwrap.wrap(expression, 66, break_long_words=False, break_on_hyphens=False)
    return "  target " + " \\\n         ".join(lines)
