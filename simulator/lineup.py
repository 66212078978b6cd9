"""The policies to compare: those that Ballast ships, and a site's own."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import resources

from ballast.balancer.pending import TERMS as PENDING_TERMS
from ballast.balancer.rules import read_alias
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.settings.server import POLICY
from ballast.policy import compile_policy
from ballast.policy.catalogue import Scope, find_term
from ballast.simulator.host import NEW_TERMS
from ballast.simulator.model import Contender

RECOMMENDED, BASELINE = "recommended", "least_load"
CLASSICS = ("random", "round_robin", "least_users", BASELINE)
FRESH = " (fresh data)"

_NAMED = re.compile(r"([A-Za-z0-9_-]{1,64})=(?![=~])(.*)", re.DOTALL)


def from_config(config: Config) -> list[Contender]:
    rules = {alias: read_alias(config, alias) for alias in config.members(POLICY)}
    if not rules:
        raise BallastError("it sets no policy", "write a line such as: policy_login cpu", Place(config.path))
    return [Contender(alias, rule.policy, rule.sticky) for alias, rule in rules.items()]


def _packaged(file: str) -> list[Contender]:
    return from_config(Config(file, resources.files("ballast.conf").joinpath(file).read_text("utf-8")))


def shipped() -> dict[str, Contender]:
    """The recommended policy, and then the samples."""
    recommended = replace(_packaged("recommended.policy")[0], name=RECOMMENDED)
    return {each.name: each for each in [recommended, *_packaged("samples.policy")]}


def from_flag(text: str, known: dict[str, Contender]) -> Contender:
    """A shipped policy's name, NAME=TEXT, or TEXT."""
    if text in known:
        return known[text]
    named = _NAMED.fullmatch(text)
    policy = compile_policy(named[2] if named else text, "--policy")
    return Contender(named[1] if named else " ".join(text.split()), policy)


def with_fresh_data(contender: Contender) -> Contender:
    return replace(contender, name=contender.name + FRESH, fresh=True)


def line_up(
    own: Sequence[Contender], known: dict[str, Contender], samples: bool, fresh: bool
) -> list[Contender]:
    """With none of the site's own, the whole comparison that the manual shows."""
    chosen: dict[str, Contender] = {}
    for each in own:
        if each.name in known and each.policy.text != known[each.name].policy.text:
            each = replace(each, name=f"your {each.name}")
        if chosen.setdefault(each.name, each).policy.text != each.policy.text:
            raise BallastError(f'two policies are named "{each.name}"', "name one with --policy NAME=TEXT")
    twins = [*chosen.values()] if own and fresh else [] if own else [known[RECOMMENDED]]
    for name in known if samples or not own else (RECOMMENDED, *CLASSICS):
        chosen.setdefault(name, known[name])
    return [*chosen.values(), *map(with_fresh_data, twins)]


def _is_simulated(name: str) -> bool:
    term = find_term(name)
    if term is None or term.scope is Scope.HOST:
        return name in NEW_TERMS or name in PENDING_TERMS
    return "_io_" not in name and term.name not in ("arg0", "client_ip")


def warnings_for(contenders: Iterable[Contender]) -> list[Diagnostic]:
    warnings = []
    for each in contenders:
        warnings += each.policy.warnings
        if absent := sorted(name for name in each.policy.terms if not _is_simulated(name)):
            message = f"{each.name}: the simulation has no {', '.join(absent)}"
            warnings.append(Diagnostic("warning", message, "such a term is the same on every host"))
    return warnings
