"""The policies to compare: those that Ballast ships, and a site's own."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from importlib import resources

from ballast.balancer.rules import read_alias, read_named
from ballast.common.config import Config
from ballast.common.errors import BallastError, Diagnostic, Place
from ballast.common.settings.server import POLICY
from ballast.policy import compile_policy
from ballast.policy.named import NamedTerms
from ballast.simulator.model import Contender
from ballast.simulator.needs import KNOWN

RECOMMENDED, BASELINE, AS_RECORDED = "recommended", "least_connections", "as recorded"
CLASSICS = ("random", "round_robin", "least_users", "least_load")
FRESH = " (fresh data)"
SAMPLES, REPAIRED = "samples.policy", "_repaired"  # a sample whose name ends so runs only when it is named

_NAMED = re.compile(r"([A-Za-z0-9_-]{1,64})=(?![=~])(.*)", re.DOTALL)


def from_config(config: Config) -> list[Contender]:
    named = read_named(config)
    rules = {alias: read_alias(config, alias, named) for alias in config.members(POLICY)}
    if not rules:
        raise BallastError("it sets no policy", "write a line such as: policy_login cpu", Place(config.path))
    return [
        Contender(alias, rule.policy, rule.sticky, returns=rule.returns, pools=rule.pools)
        for alias, rule in rules.items()
    ]


def _samples() -> list[Contender]:
    config = Config(SAMPLES, resources.files("ballast.conf").joinpath(SAMPLES).read_text("utf-8"))
    return [replace(each, pools=frozenset()) for each in from_config(config)]


def shipped() -> dict[str, Contender]:
    """The recommended policy, least-connections, and then the samples."""
    recommended = Contender(RECOMMENDED, compile_policy(RECOMMENDED))
    # As HAProxy's leastconn: it knows of each session the moment it begins or ends, and ties take turns.
    least_connections = Contender(BASELINE, compile_policy("sessions + round_robin"), fresh=True)
    return {each.name: each for each in [recommended, least_connections, *_samples()]}


def as_recorded() -> Contender:
    return Contender(AS_RECORDED, compile_policy("0"), as_recorded=True)


def from_flag(text: str, known: dict[str, Contender], terms: NamedTerms) -> Contender:
    """A shipped policy's name, NAME=TEXT, or TEXT."""
    if text in known:
        return known[text]
    named = _NAMED.fullmatch(text)
    policy = compile_policy(named[2] if named else text, "--policy", named=terms)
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
    twins = [each for each in chosen.values() if fresh and not each.fresh] if own else [known[RECOMMENDED]]
    for name in known if samples or not own else (RECOMMENDED, BASELINE, *CLASSICS):
        if not name.endswith(REPAIRED):
            chosen.setdefault(name, known[name])
    return [*chosen.values(), *map(with_fresh_data, twins)]


def _is_simulated(name: str, is_replay: bool) -> bool:
    if name == "user_groups":
        return is_replay
    return (name in KNOWN and "_io_" not in name) or name == "user_host_detached"


def warnings_for(contenders: Iterable[Contender], is_replay: bool) -> list[Diagnostic]:
    warnings = []
    for each in contenders:
        warnings += each.policy.warnings
        if absent := sorted(name for name in each.policy.terms if not _is_simulated(name, is_replay)):
            message = f"{each.name}: the simulation has no {', '.join(absent)}"
            warnings.append(Diagnostic("warning", message, "such a term is the same on every host"))
    return warnings
