"""Warnings about what compiles but is unlikely to be meant. Each points at the place and gives the corrected text."""

from __future__ import annotations

from collections.abc import Callable, Collection
from itertools import chain, islice

from ballast.common.errors import Diagnostic
from ballast.policy.slips.caps import cap_slips
from ballast.policy.slips.grouping import grouping_slips
from ballast.policy.slips.kinds import kind_slips
from ballast.policy.slips.names import name_slips, stray_slips
from ballast.policy.slips.signs import sign_slips
from ballast.policy.slips.slip import Correction, Slip
from ballast.policy.slips.units import unit_slips
from ballast.policy.tree import Node, PolicyError, room_to_recurse

MAX_WARNINGS = 100  # for one text
# A correction is itself checked, since mending one slip can bare another. Each check parses the text again.
MAX_RECHECKS = 8
MAX_RECHECKED_LENGTH = 2000


def slips_in(
    root: Node, named: Collection[str], parse: Callable[[str], Node], is_policy: bool = True
) -> list[Diagnostic]:
    """Those in the root's own text, from left to right. `named` holds the site's named terms."""
    slips = _find(root, named, is_policy)
    rechecks = MAX_RECHECKS if len(root.source.text) <= MAX_RECHECKED_LENGTH else 0
    known = set(map(_identity, slips)) if rechecks else set()
    standing = {slip.message for slip in slips}
    warnings = []
    for slip in slips:
        if slip.message not in standing:  # an earlier correction mends it too
            continue
        correction = Correction.of(slip) if slip.edits else None
        while correction and rechecks:
            rechecks -= 1
            try:
                left = _find(parse(correction.text), named, is_policy)
            except PolicyError:  # the edit has taken it past a limit
                break
            bared = next((each for each in left if each.edits and _identity(each) not in known), None)
            if bared is None:
                standing &= {each.message for each in left}
                break
            correction = Correction.of(bared, correction)
        warnings.append((slip.span, slip.diagnostic(correction)))
    return [warning for _, warning in sorted(warnings, key=lambda pair: pair[0])]


def _identity(slip: Slip) -> tuple[str, str, bool]:
    return slip.message, slip.node.written, bool(slip.edits)


def _find(root: Node, named: Collection[str], is_policy: bool) -> list[Slip]:
    """Causes come before their effects: a wrong grouping gives operators the wrong operands."""
    checks = [
        name_slips(root, named),
        grouping_slips(root, is_policy),
        kind_slips(root, is_policy),
        unit_slips(root),
        cap_slips(root),
    ]
    if is_policy:
        checks += [sign_slips(root), stray_slips(root)]
    with room_to_recurse():
        return list(islice(chain(*checks), MAX_WARNINGS))
