"""What the live hosts show about a policy."""

import pytest

from ballast.balancer.advice import advise
from ballast.balancer.model import EndedSession
from tests.balancer.pool import Pool, finish


@pytest.fixture
def pool():
    pool = Pool("load_1")
    for number in (1, 2, 3):
        terms = {"load_1": number, "cpus": 16, "mem": 2**34, "ram_total": 2**26, "gpus": number - 1}
        pool.report(f"n{number}.example.org", rack="r7", home_ok="no", scratch="12G", size="12", **terms)
    return pool


def advice_on(pool, policy, settings=""):
    return finish(advise(pool.balancer, pool.rules(policy, settings), pool.now))


@pytest.mark.parametrize(
    ("policy", "marked", "message", "hint"),
    [
        ("mem / ram_total > .9 ? -1 : load_1", None, "rules out every live host", "n1.example.org is -1"),
        ("load_1 / cpus + mem > 20 ? 100 : 0", None, "ties all 3 live hosts at 100", "recommended"),
        ("int(load_1 / cpus)", None, "ties all 3 live hosts at 0", "random"),
        ("cpus", None, "ties all", ""),
        ("load_1 / sessions", None, "cannot be computed on any live host", "division by zero"),
        ("host eq q(n1) ? -1 : load_1", "q(n1)", "q(n1) matches no host", "q(n1.example.org)"),
        ("load_1 + (q(n9.example.org) ne fqdn)", "q(n9.example.org)", "matches no host", "did you mean"),
        ("load_1 + (host =~ qr(^spare))", "qr(^spare)", "matches no host", "such as n1.example.org"),
        ("load_1 + gpsu", "gpsu", 'no host reports "gpsu"', '"gpus"'),
        ("load_1 + pressure_io", "pressure_io", "no host reports", "too old"),
        ("load_1 + swap_used_bytes", "swap_used_bytes", "no host reports", ""),
        ("home_ok ? load_1 : -1", "home_ok", '"no", which is no number and counts as true', "0 or 1"),
        ("load_1 + (scratch // 0)", "scratch", '"12G", which is no number and counts as 12', "plain number"),
    ],
)
def test_a_warning(pool, policy, marked, message, hint):
    [warning] = advice_on(pool, policy).warnings
    assert message in warning.message and hint in warning.hint
    assert warning.place.excerpt[warning.place.column - 1 :][: warning.place.width] == (marked or policy)


@pytest.mark.parametrize(
    "policy",
    [
        "recommended",
        "random",
        "round_robin",
        "sessions + pending + (load_1 > 9 ? 100 : 0)",
        "load_1 + size + gpus + (rack eq q(r7)) + (host =~ qr(^n3)) + ram_total_bytes",
        "arg0 eq host ? load_1 : -1",
        "member(q(chem)) ? load_1 : -1",
    ],
)
def test_no_warning(pool, policy):
    assert [str(warning) for warning in advice_on(pool, policy).warnings] == []


def test_a_pool_with_no_hosts_shows_nothing():
    advice = advice_on(Pool(), "gpsu - 5")
    assert advice.warnings == advice.lockouts == []


def test_hosts_settle_what_the_compiler_could_only_guess(pool):
    rules = pool.rules("gpus + mine + mem / ram_total", "term_mine size\nterm_rack 1\npolicy_empty gpus")
    advice = finish(advise(pool.balancer, rules, pool.now))
    written = [
        *rules.named.warnings,
        *(each for rule in rules.aliases.values() for each in rule.policy.warnings),
    ]
    assert len(written) == 4
    assert [(each.place.label, each.message[:11]) for each in written if not advice.supersedes(each)] == [
        ("policy_login", "mixed units"),
        ("policy_empty", "unknown ter"),
    ]


def test_a_named_term_that_hides_a_hooks(pool):
    [warning] = advice_on(pool, "load_1 + gpus", "term_gpus 4").warnings
    assert warning.message == 'n1.example.org reports "gpus", but term_gpus is used in its place'


@pytest.mark.parametrize(
    ("policy", "settings", "who"),
    [
        ("mem / ram_total > .9 ? -1 : load_1", "", "an ordinary user"),
        ("user_gid ne q(staff) ? -1 : load_1", "", "an ordinary user"),
        ("load_1", "data_alias_login lgoin", "an ordinary user"),
        ("user_ram_bytes > 8 ? -1 : load_1", "", "users with history"),
        ("user_uid == 1500 ? -1 : load_1", "", None),
        ("user_uid < 1000 || user_uid % 10 == 1 ? -1 : load_1", "", None),
        ("load_1 > 1 || random > 50 ? -1 : 0", "", None),
        ("1 / sessions", "", None),
        ("load_1", "policy_new -1\ndata_alias_new login", None),
    ],
)
def test_lockouts(pool, policy, settings, who):
    pool.balancer.count_session(EndedSession("n1", "", 1, 1500, [100] * 10))
    lockouts = [each.message for each in advice_on(pool, policy, settings).lockouts]
    assert lockouts == (
        [f"this would rule out every live host for {who}, whom login serves now"] if who else []
    )


def test_what_is_refused_already_is_no_lockout(pool):
    pool.balancer.configure(pool.rules("-2"))
    assert advice_on(pool, "-1").lockouts == []


def test_hosts_and_settings_may_change_between_any_two_steps(pool):
    for number, _ in enumerate(
        advise(pool.balancer, pool.rules("gpus - 9", "data_alias_login login b"), pool.now)
    ):
        pool.report(f"new{number}", gpus=1, pools=["b"])
        pool.balancer.forget_host(f"new{number // 2}") if number % 2 else None
        pool.balancer.configure(pool.rules("load_1"))
    assert number > 10
    assert pool.pick() == "n1.example.org"


def test_a_lockout_by_the_pools_says_so(pool):
    [lockout] = advice_on(pool, "load_1", "data_alias_login lgoin").lockouts
    assert lockout.hint.startswith("no live host is in lgoin, so look at data_alias_login")


def test_a_misspelt_named_term_is_guessed(pool):
    [warning] = advice_on(pool, "load_1 + bussy", "term_busy load_1 / cpus").warnings
    assert warning.hint == 'did you mean "busy"?'


@pytest.mark.parametrize("is_held", [True, False])
def test_a_tried_policy_comes_into_force_with_the_hosts_as_they_are_now(pool, is_held):
    rules, table = pool.rules("gpus + (host =~ qr(^n1) ? 5 : 0)"), pool.balancer.table
    policy = rules.aliases["login"].policy
    with table.holding(policy.terms if is_held else ()):
        finish(advise(pool.balancer, rules, pool.now))
        pool.report("n3.example.org", gpus=0)
        program = policy.program_on(table)
    assert (
        bool(program.search.rows_computed) == is_held
    )  # or else its columns are gone, and it is compiled anew
    program.begin([], 0)
    assert list(program.values()) == [5, 1, 0]
