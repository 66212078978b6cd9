"""Names that Ballast does not define."""

from __future__ import annotations

from collections.abc import Collection, Iterator

from ballast.common.errors import closest
from ballast.policy.analysis import TEXT_TESTS
from ballast.policy.catalogue import TERMS, find_term
from ballast.policy.lowering import is_stray
from ballast.policy.slips.slip import Slip, own_nodes, replaced
from ballast.policy.tree import FOLDS, NAMES, Node, descend

MAX_GUESSES = 20  # guessing is slow
NEAR_ENOUGH = 0.85  # to doubt a name even though the policy allows for its having no value


def unknown_term(name: str) -> str:
    return f'unknown term "{name}"'


def name_slips(root: Node, named: Collection[str]) -> Iterator[Slip]:
    nodes = list(own_nodes(root))
    # Whoever writes `weight // 1` or defined(weight) knows that it comes from a hook.
    optional = {node.operands[0].name for node in nodes if node.op in ("//", "defined")}
    optional |= {
        node.operands[0].operands[1].name for node in nodes if node.op == "//" == node.operands[0].op
    }
    as_text = {node.operands[-1] for node in nodes if node.op in TEXT_TESTS or _wants_a_name(node)}
    known, seen = [*TERMS, *named], set()
    for node in nodes:
        if _wants_a_name(node) and (group := node.operands[-1]).op == "term" and group.name == "users":
            yield Slip(group, "users is a count here, and not the group", [replaced(group, "q(users)")])
        if node.op != "term" or find_term(node.name) or node.name in seen:
            continue
        name = node.name
        seen.add(name)
        cutoff = NEAR_ENOUGH if name in optional or node in as_text else 0.7
        guess = closest(name, known, cutoff) if len(seen) <= MAX_GUESSES else None
        if name in optional and not guess:
            continue
        otherwise = f'If a hook reports "{name}", nothing needs to change.'
        if name == "not":
            yield Slip(node, unknown_term(name), advice=f"before a sign, write not(...). {otherwise}")
        elif guess:
            yield Slip(node, unknown_term(name), advice=f'did you mean "{guess}"? {otherwise}')
        elif node in as_text:
            yield Slip(
                node,
                unknown_term(name),
                [replaced(node, f"q({name})")],
                "unless a hook reports it, it is text",
            )
        else:
            yield Slip(
                node, unknown_term(name), advice=f"where no host reports it, it counts as 1. {otherwise}"
            )


def _wants_a_name(node: Node) -> bool:
    """Whether a bare word as its last operand is likely to be the name of a group, a user or a day."""
    if node.op in ("==", "!=", "eq", "ne"):
        return node.operands[0].op == "term" and node.operands[0].name in ("user_gid", "user_uid", "weekday")
    return node.op == "member"


def stray_slips(root: Node) -> Iterator[Slip]:
    """A session's term outside a fold is an error, unless an older policy could have meant a hook's by it."""
    for node in descend(root, skip=(*FOLDS, "derived")):
        if node.op in NAMES and is_stray(node):
            message = f'"{node.name}" has no value outside sum() and product()'
            yield Slip(node, message, [replaced(node, f"sum({node.name})")])
