"""What the live hosts show to be wrong with a policy. Nothing here changes a pick."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice

from ballast.balancer.balancer import Balancer
from ballast.balancer.choice import Chooser
from ballast.balancer.model import Host, Request
from ballast.balancer.rules import AliasRule, Rules
from ballast.balancer.trial import Steps, Survey, batches, catch_up, follow_hosts, ready_chooser, survey
from ballast.common.errors import Diagnostic, closest
from ballast.common.names import counted
from ballast.policy import Policy, patterns, perl
from ballast.policy.analysis import TESTS
from ballast.policy.catalogue import TERMS, Scope, find_term, source_of
from ballast.policy.slips.kinds import Use, uses
from ballast.policy.slips.names import unknown_term
from ballast.policy.slips.slip import meaning
from ballast.policy.tree import FOLDS, NAMES, Node, descend

# An ordinary request has no arguments, and comes from a newcomer or from a user with history. Several of each are
# tried, with uids that are unlike, so that a rule about one user or a draw of `random` is not taken for a lockout.
NEWCOMERS = (1201, 2302, 3403, 4504, 10_605, 20_706, 30_807, 40_908, 51_009, 52_110)
REGULARS = 10
USERS_LOOKED_AT = 1000
MAX_CHECKED = 50  # names and terms in one policy, since each may take a pass over all hosts
MAX_GUESSED_FROM = 50

_SAME_ALL_DAY = ("cpus", "ram_total", "swap_total", "boot_time")
_NAMES_OF_HOSTS = ("host", "fqdn", "alias")
_CALLER = ("user_groups", "user_name", "user_gid", "user_uid", "client_ip")


@dataclass
class Advice:
    warnings: list[Diagnostic] = field(default_factory=list)
    lockouts: list[Diagnostic] = field(default_factory=list)  # errors, for which a reload is refused
    _settled: set[tuple[str, str]] = field(default_factory=set)
    _said: set[str] = field(default_factory=set)

    def supersedes(self, warning: Diagnostic) -> bool:
        """The compiler cannot know whether a hook reports a term, but the hosts have shown it."""
        return (warning.place.label, warning.message) in self._settled

    def settle(self, term: Node) -> None:
        self._settled.add((term.place.label, unknown_term(term.name)))

    def warn(self, node: Node, message: str, hint: str) -> None:
        warning = Diagnostic("warning", message, hint, node.place)
        if str(warning) not in self._said:  # a named term may serve several aliases
            self._said.add(str(warning))
            self.warnings.append(warning)


def advise(balancer: Balancer, rules: Rules, now: float) -> Steps[Advice]:
    """On the rules in force, or on new ones, which are also compared with those."""
    advice, tried, is_new = Advice(), {}, rules is not balancer.rules
    with balancer.table.holding({term for rule in rules.aliases.values() for term in rule.policy.terms}):
        for alias, rule in rules.aliases.items():
            chooser = yield from ready_chooser(balancer, alias, rule)
            if is_new:
                tried[rule.policy] = chooser.program
            chooser.begin(_ordinary(alias, NEWCOMERS[0], now), 0)
            found = yield from survey(balancer, chooser, now)
            # A policy may well be meant only for some users, or for those who give an argument.
            is_selective = any(name in _CALLER or name.startswith("arg") for name in chooser.program.inputs)
            yield from advise_on(advice, balancer, rule, found, is_ordinary=not is_selective)
            if who := (yield from _locked_out(balancer, alias, chooser, now)):
                advice.lockouts.append(_lockout(alias, rule, found, who))
        for policy, program in tried.items():
            yield from catch_up(program)
            policy.hand_over(program)
    balancer.drop_unused_columns()
    return advice


def _lockout(alias: str, rule: AliasRule, found: Survey, who: str) -> Diagnostic:
    hint = f"see why with: ballastctl explain {alias} --policy 'TEXT'"
    if not found.live:
        hint = f"no live host is in {' or '.join(sorted(rule.pools))}, so look at data_alias_{alias}"
    message = f"this would rule out every live host for {who}, whom {alias} serves now"
    return Diagnostic("error", message, f"{hint}. To take it anyway: reload --force", rule.policy.tree.place)


def advise_on(
    advice: Advice, balancer: Balancer, rule: AliasRule, found: Survey, is_ordinary: bool = True
) -> Steps[None]:
    """Without `is_ordinary`, the surveyed values say nothing of other requests, and draw no warning."""
    if not found.hosts:
        return
    root, everyone = rule.policy.tree, list(balancer.hosts.by_name.values())
    if is_ordinary:
        yield from _judge_values(advice, root, found)
    checks = list(islice(_checks(advice, rule.policy), MAX_CHECKED))
    for node, check in checks:
        # A named term may be meant for the hosts of another alias too.
        yield from check(found.hosts if node.source is root.source else everyone)


def _ordinary(alias: str, uid: int, now: float) -> Request:
    return Request(alias, uid, uid, client_ip="127.0.0.1", now=now)


def _locked_out(balancer: Balancer, alias: str, chooser: Chooser, now: float) -> Steps[str]:
    history = balancer.history
    regulars = [uid for uid in islice(history.user_rows, USERS_LOOKED_AT) if history.totals(uid)][:REGULARS]
    for who, uids in (("an ordinary user", NEWCOMERS), ("users with history", regulars)):
        lost = 0
        for uid in uids:
            yield
            present = balancer.choosers.get(alias)
            if present is None or present is chooser:
                return ""
            request = _ordinary(alias, uid, now)
            if account := balancer.accounts.find_uid(uid):
                request.act_for(account)
            follow_hosts(balancer, alias, chooser)
            if _serves(chooser, request):
                break
            lost += _serves(present, replace(request))
        else:
            # A ban on the only user with history is a ban, and no lockout.
            if lost > (uids is regulars and not {"user_uid", "user_name"}.isdisjoint(chooser.program.inputs)):
                return who
    return ""


def _serves(chooser: Chooser, request: Request) -> bool:
    chooser.begin(request, request.uid)
    return chooser.program.choose(chooser.members, request.now)[0] >= 0


def _first(hosts: Sequence[Host], test: Callable[[Host], object]) -> Steps[Host | None]:
    for batch in batches(hosts):
        for host in filter(test, batch):
            return host
        yield
    return None


def _judge_values(advice: Advice, root: Node, found: Survey) -> Steps[None]:
    if not found.live or "random" in _names_in(root):
        return
    values, first = found.values, found.live[0]
    value = values[first.row]
    if not (yield from _first(found.live, lambda host: not values[host.row] < 0)):
        hint = f"a negative value rules a host out, and that of {first.name} is {perl.text(value)}"
        advice.warn(root, "this rules out every live host", hint)
    elif not (yield from _first(found.live, lambda host: values[host.row] == values[host.row])):
        hint = f"on {first.name} the cause is: {perl.failure_cause(value)}"
        advice.warn(root, "this cannot be computed on any live host, so picks are random", hint)
    elif len(found.live) > 1:
        differs = yield from _first(found.live, lambda host: values[host.row] != value)
        if not differs and not (yield from _is_fair_tie(root, found)):
            message = f"this ties all {counted(len(found.live), 'live host')} at {perl.text(value)}"
            hint = "add a measure of load, such as recommended; or, if that is meant, write random"
            advice.warn(root, f"{message}, so picks are random", hint)


def _names_in(root: Node) -> set[str]:
    return {node.name for node in descend(root) if node.op == "term"}


def _is_fair_tie(root: Node, found: Survey) -> Steps[bool]:
    """Whether the value rests on a measure of use in which the hosts simply are equal just now."""
    seen, waiting, table = set(), [root], found.program.table
    while waiting:
        node = waiting.pop()
        if node in seen or node.op in TESTS:
            continue
        seen.add(node)
        waiting += node.operands[node.op == "?:" :]
        term = find_term(node.name) if node.op == "term" else None
        if node.op in FOLDS or (term and term.scope is Scope.PICK):
            return True
        if node.op != "term" or node.name in _SAME_ALL_DAY or (term and term.scope is not Scope.HOST):
            continue
        value = table.host_term(found.live[0].row, node.name)
        differs = partial(
            lambda name, value, host: table.host_term(host.row, name) != value, node.name, value
        )
        if value is not None and not isinstance(value, str) and not (yield from _first(found.live, differs)):
            return True
    return False


_Check = Callable[[Sequence[Host]], Steps[None]]


def _checks(advice: Advice, policy: Policy) -> Iterator[tuple[Node, _Check]]:
    """For what the site wrote; the built-in policy allows for what hosts may lack."""
    done: set[object] = set()
    for node, use in uses(policy.tree):
        if node.source.builtin:
            continue
        term = find_term(node.name) if node.op in NAMES else None
        if node.op == "named" and not term and (node.name, "hidden") not in done:
            done.add((node.name, "hidden"))
            yield node, partial(_check_hidden, advice, node)
        elif node.op in ("term", "derived") and (term is None or term.scope is Scope.HOST):
            if (node.source, node.name) not in done:
                done.add((node.source, node.name))
                yield node, partial(_check_reported, advice, node, policy.known_names)
            if term is None and use is not Use.TEXT and (node.name, use) not in done:
                done.add((node.name, use))
                yield node, partial(_check_kind, advice, node, use)
        elif node.op in ("eq", "ne", "=~", "!~") and node not in done:
            done.add(node)
            for subject, name in [node.operands, node.operands[::-1]][: 2 if node.op in ("eq", "ne") else 1]:
                subject, quote = meaning(subject), meaning(name)
                if subject.op == "term" and subject.name in _NAMES_OF_HOSTS and quote.op == "literal":
                    yield node, partial(_check_name, advice, subject.name, quote, node.op in ("=~", "!~"))


def _reports(name: str, host: Host) -> bool:
    return name in host.numbers or name in host.texts


def _check_reported(advice: Advice, node: Node, named: Collection[str], hosts: Sequence[Host]) -> Steps[None]:
    name = node.name
    advice.settle(node)
    if (yield from _first(hosts, lambda host: _reports(source_of(name), host) or _reports(name, host))):
        return
    if find_term(name):
        hint = "these agents may be too old for it, or these kernels may lack it"
    else:
        guess = closest(name, {*hosts[0].numbers, *hosts[0].texts, *named}) or closest(name, TERMS)
        hint = f'did you mean "{guess}"?' if guess else "correct the name, or have a load_hook print it"
    advice.warn(node, f'no host reports "{name}"', hint)


def _check_hidden(advice: Advice, node: Node, hosts: Sequence[Host]) -> Steps[None]:
    if host := (yield from _first(hosts, partial(_reports, node.name))):
        message = f'{host.name} reports "{node.name}", but term_{node.name} is used in its place'
        advice.warn(node, message, "give one of them another name")


def _check_kind(advice: Advice, node: Node, use: Use, hosts: Sequence[Host]) -> Steps[None]:
    def is_word(host: Host) -> bool:
        text = host.texts.get(node.name)
        return text is not None and not perl.is_number(text) and (bool(text) or use is Use.NUMBER)

    if host := (yield from _first(hosts, is_word)):
        text = host.texts.get(node.name, "")
        counts = "true" if use is Use.TRUTH else perl.text(perl.number(text))
        message = (
            f'{host.name} reports {node.name} as "{text:.40}", which is no number and counts as {counts}'
        )
        wanted = "0 or 1" if use is Use.TRUTH else "a plain number"
        advice.warn(node, message, f"have the hook print {wanted}, or test the text with eq")


def _check_name(
    advice: Advice, term: str, quote: Node, is_pattern: bool, hosts: Sequence[Host]
) -> Steps[None]:
    wanted = perl.text(quote.value)
    pattern = patterns.compile_pattern(wanted) if is_pattern else None

    def matches(host: Host) -> object:
        text = host.texts.get(term, "")
        return patterns.match(text, pattern) if is_pattern else text == wanted

    if (yield from _first(hosts, matches)):
        return
    names = [host.texts.get(term, "") for host in hosts[:MAX_GUESSED_FROM]]
    longer = yield from _first(hosts, lambda host: host.texts.get(term, "").startswith(wanted + "."))
    guess = longer.texts.get(term) if longer else None if is_pattern else closest(wanted, names)
    hint = f"did you mean q({guess})?" if guess else f"{term} has values such as {names[0]}"
    advice.warn(quote, f"{quote.written:.80} matches no host", hint)
