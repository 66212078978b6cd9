"""Warnings about what compiles but is unlikely to be meant. Each points at the place and gives the corrected text."""

from __future__ import annotations

from collections.abc import Collection
from itertools import chain, islice

from ballast.common.errors import Diagnostic
from ballast.policy.slips.grouping import grouping_slips
from ballast.policy.slips.kinds import kind_slips
from ballast.policy.slips.names import name_slips, stray_slips
from ballast.policy.slips.signs import sign_slips
from ballast.policy.slips.units import unit_slips
from ballast.policy.tree import Node, room_to_recurse

MAX_WARNINGS = 100  # for one text


def slips_in(root: Node, named: Collection[str], is_policy: bool = True) -> list[Diagnostic]:
    """Those in the root's own text, from left to right. `named` holds the site's named terms."""
    checks = [
        name_slips(root, named),
        kind_slips(root, is_policy),
        unit_slips(root),
        grouping_slips(root, is_policy),
    ]
    if is_policy:
        checks += [sign_slips(root), stray_slips(root)]
    with room_to_recurse():
        slips = list(islice(chain(*checks), MAX_WARNINGS))
    return [slip.diagnostic() for slip in sorted(slips, key=lambda slip: slip.span)]
