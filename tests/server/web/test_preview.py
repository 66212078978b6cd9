import asyncio
import random

from hypothesis import given
from hypothesis import strategies as st

from ballast.balancer.balancer import Balancer
from ballast.balancer.model import Request
from ballast.balancer.rules import AliasRule, Rules
from ballast.policy import compile_policy
from ballast.server.web.preview import by_offset, preview
from tests.e2e.site import make_report


def previewed(present, trial, hosts):
    balancer = Balancer(
        Rules({"login": AliasRule(compile_policy(present), frozenset(["login"]))}), random.Random(1)
    )
    for number, terms in enumerate(hosts):
        balancer.take_report(make_report(f"fe{number:04}", **terms), 0)
    return asyncio.run(preview(balancer, Request("login"), compile_policy(trial, locate=by_offset), 0))


def test_ranks_ties_last_resorts_and_hosts_that_are_ruled_out():
    hosts = [{"load_1": load, "cpus": cpus} for load, cpus in enumerate([-1, 0, 1, 2, 2])]
    result = previewed("load_1", "1 / cpus", [*hosts, {"out": "down"}, {"pools": ["other"]}])
    ranks = [(host["before"]["rank"], host["after"]["rank"]) for host in result["hosts"]]
    assert ranks == [(4, 1), (5, 1), (3, 3), (2, 4), (1, None)]
    assert "zero" in result["hosts"][3]["after"]["error"]
    assert [result[key] for key in ("up", "moved", "ruled_out", "failed")] == [5, 4, 1, 1]


def test_a_large_pool_shows_its_best_and_where_the_old_best_went():
    result = previewed("load_1", "9999 - load_1", [{"load_1": load} for load in range(1200)])
    assert [host["after"]["rank"] for host in result["hosts"]] == [*range(1, 13), 1198, 1199, 1200]
    assert result["moved"] == 1200


@given(st.lists(st.integers(-2, 5), max_size=20), st.sampled_from(["load_1", "random", "1 / load_1"]))
def test_the_same_policy_moves_nothing(loads, policy):
    assert previewed(policy, policy, [{"load_1": load} for load in loads])["moved"] == 0


def test_only_a_term_that_no_host_reports_draws_a_warning():
    (warning,) = previewed("cpu", "scratch +\n rma", [{}, {"scratch": 1}])["warnings"]
    assert (warning["column"], warning["width"]) == (12, 3)
