"""Named terms, sizes and byte terms; and that no addition takes a name away from a hook."""

import random

import pytest

from ballast.balancer.model import Request
from ballast.common.errors import BallastError
from ballast.policy import compile_policy
from ballast.policy.catalogue import IN_BYTES, TERMS, YIELDING, Scope
from ballast.policy.program import Program
from ballast.policy.table import Table
from ballast.policy.tree import MAX_DEPTH
from tests.balancer.pool import Pool
from tests.e2e.site import session
from tests.policy.walk import walk

WORDS = ["min", "max", "int", "sqrt", "log", "exp", "and", "or", "not", "defined", "member", "nothing"]


def value(pool, host, alias="login"):
    chooser = pool.balancer.choosers[alias]
    chooser.begin(Request(alias, 1001), 0)
    return chooser.program.value(pool.balancer.hosts.by_name[host].row)


def policy_of(text, settings):
    return Pool.rules(text, settings).aliases["login"].policy


@pytest.mark.parametrize("name", [*WORDS, *sorted(YIELDING), "user_groups", "user_among_missers"])
def test_a_hooks_term_keeps_its_meaning_whatever_its_name(name):
    pool = Pool(f"({name} eq q(Mon)) * 100 + {name} - 1 + {name} * 2 + ({name} .5) * 0")
    pool.report("n1")
    pool.pick()
    pool.report("n1", **{name: 7})
    pool.report("n2", **{name: "Mon"})
    assert (value(pool, "n1"), value(pool, "n2")) == (20, 99)


def test_a_hook_wins_only_on_its_host_and_not_inside_the_recommended_policy():
    terms = {"ram_total": 1024, "ram_available": 256, "cpus": 8}
    pool, plain = Pool("ram_total_bytes", "policy_b recommended\ndata_alias_b login"), Pool("recommended")
    pool.report("n1", ram_total_bytes=5, recommended_cpu=9, **terms)
    pool.report("n2", **terms)
    plain.report("n1", **terms)
    assert value(pool, "n1", "b") == value(plain, "n1")
    assert (value(pool, "n1"), value(pool, "n2")) == (5, 2**20)


def test_sizes():
    sizes = {"1K": 2**10, "512M": 2**29, "1.5G": 1.5 * 2**30, ".5T": 2**39, "2P": 2**51, "1_024K": 2**20}
    assert {text: compile_policy(text).evaluate() for text in sizes} == sizes


@pytest.mark.parametrize(("source", "name"), IN_BYTES.items())
def test_a_byte_term_follows_its_source_and_has_no_value_without_it(source, name):
    factor = {"bytes": 1, "kB": 1024, "pages": 4096}[TERMS[source].unit]
    form = "sum({})" if TERMS[name].scope is Scope.SESSION else "{}"
    assert compile_policy(form.format(name)).evaluate({source: 3}, [{}]) == 3 * factor
    assert compile_policy(form.format(f"{name} + ({name} // 50)")).evaluate({}, [{}]) == 51


def test_what_has_a_value_on_a_live_table():
    pool = Pool("(weight // 10) + (user_cpu // 200) + (arg0 // 3000) + sum(user_i_cpu // 40_000)")
    pool.report("n1", sessions=[session(1, 1001, cpu=2)])
    assert value(pool, "n1") == 43_210
    pool.report("n1", weight=1, sessions=[session(2, 1001)])
    assert value(pool, "n1") == 3005


def test_named_terms_use_each_other_in_any_order_and_inside_sums():
    settings = (
        "term_a b * sum(young)\nterm_young session_i_time < 60\nterm_b (weight // 3) + 1\nterm_w weight"
    )
    policy = policy_of("a + b + (w // 100)", settings)
    sessions = [{"session_i_time": seconds} for seconds in (5, 6, 70)]
    assert policy.evaluate({}, sessions) == walk(policy.tree, {}, sessions) == 112
    assert (policy.terms, policy.named) == ({"weight", "session_i_time"}, {"a", "b", "w", "young"})


def test_a_name_costs_nothing():
    named = policy_of("busy + (busy > user_cpu)", "term_busy (load_1 + pending) / cpus")
    plain = compile_policy("(load_1 + pending) / cpus + ((load_1 + pending) / cpus > user_cpu)")
    assert Program(named.tree, Table()).disassemble() == Program(plain.tree, Table()).disassemble()


def test_a_site_may_replace_a_part_of_the_recommended_policy():
    assert policy_of("recommended", "term_recommended_cpu 50").evaluate() == pytest.approx(
        compile_policy("recommended - recommended_cpu + 50").evaluate()
    )


def test_terms_that_double_at_each_level_take_no_longer():
    settings = "".join(f"term_t{n} t{n + 1} + t{n + 1}\n" for n in range(100)) + "term_t100 cpu * user_cpu"
    assert policy_of("t0", settings).evaluate({"cpu": 3}) == 3 * 2**100


CHAIN = "".join(f"term_t{n} t{n + 1}\n" for n in range(3 * MAX_DEPTH))


@pytest.mark.parametrize(
    ("settings", "place", "message"),
    [
        ("term_a b + 1\nterm_b 2 * c\nterm_c b", "rc:4: term_c, column 8", "named terms: b -> c -> b"),
        ("term_a a // 1", "rc:2: term_a, column 8", "a circle of named terms: a -> a"),
        ("term_recommended_cpu recommended", "rc:2", "recommended_cpu -> recommended -> recommended_cpu"),
        ("term_a 1 +\\\n  2 * * 3", "rc:3: term_a, column 7", 'unexpected "*"'),
        ("term_a 2 * user_i_cpu", "rc:2: term_a, column 12", "only inside sum()"),
        ("term_unused host =~ qr([)", "rc:2: term_unused", "bad pattern"),
        ("term_cpu 1", "rc:2", '"cpu" is built in'),
        ("term_recommended 1", "rc:2", '"recommended" is built in'),
        ("term_sum 1", "rc:2", '"sum" is built in'),
        ("term_a-b 1", "rc:2", "cannot be the name of a term"),
        pytest.param(CHAIN, "rc:", "nests more than", id="chain"),
    ],
)
def test_an_error_points_into_the_definition(settings, place, message):
    with pytest.raises(BallastError) as caught:
        Pool.rules("a", settings)
    assert str(caught.value.place).startswith(place) and message in caught.value.message


RELEASED = """(cpu_percent / 100 + load_1 / cpus) / 2
    + (user_cpu / user_time / 100 + 0.5 + pending_load + pending / 5
       + sum(session_i_time < 60 ? user_i_cpu / user_i_time / 200 + 0.1 : 0) + sessions / 50) / cpus
    + (((ram_available != 1 ? mem / 1024 : 4 * sum(session_i_ram)) + 4 * (user_ram + pending_ram)) / ram_total) ** 12"""


def test_within_its_bounds_the_recommended_policy_is_the_released_one():
    rng, recommended, released = random.Random(1), compile_policy("recommended"), compile_policy(RELEASED)
    for _ in range(40):
        terms = {name: rng.uniform(0, 3) for name in ("pending", "pending_load", "user_cpu")}
        terms |= {
            "cpu_percent": rng.uniform(0, 100),
            "load_1": rng.uniform(0, 40),
            "cpus": rng.choice([8, 64]),
        }
        terms |= {"ram_total": 2**26, "mem": rng.uniform(0, 0.8) * 2**36, "user_time": rng.uniform(1, 99)}
        terms |= {name: rng.randrange(2**20) for name in ("user_ram", "pending_ram")}
        terms |= {"user_host_pending": 0, "user_host_misses": 0, "other_host_misses": rng.randrange(2)}
        terms |= rng.choice([{}, {"ram_available": 2**24}])
        session_terms = ("session_i_time", "user_i_cpu", "user_i_time", "session_i_ram")
        sessions = [{name: rng.uniform(1, 120) for name in session_terms} for _ in range(rng.randrange(6))]
        value = recommended.evaluate(terms, sessions)
        assert value == walk(recommended.tree, terms | {"sessions": len(sessions)}, sessions)
        assert value == pytest.approx(released.evaluate(terms, sessions), rel=1e-12)
