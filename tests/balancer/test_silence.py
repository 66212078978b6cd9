"""Only an administrator, the host or the policy can refuse a login."""

import pytest

from ballast.balancer.model import Drain
from ballast.server.query.line import parse_query
from ballast.server.query.protocol import format_reply
from tests.balancer.pool import Pool


def quiet_pool(policy="cpu", settings=""):
    pool = Pool(policy, settings)
    for number in (1, 2, 3):
        pool.report(f"n{number}.example.org", cpu=number, addresses=[f"192.0.2.{number}", "172.17.0.1"])
    pool.now += 181
    return pool


def reply(pool, line):
    request, rich = parse_query(line.encode(), "127.0.0.1", ["login"], "-last")
    return format_reply(pool.balancer.pick(request, pool.now), rich).decode()


def test_an_empty_or_silent_pool_is_no_refusal():
    assert reply(Pool(), "login 7:7:2") == "! no host of this pool has reported\n"
    assert reply(quiet_pool(), "login 7:7:2") == (
        "! n1.example.org, like others, is down (no report for over 180 s)\n"
    )


def test_a_plain_query_gets_no_line_to_mistake_for_a_refusal():
    assert reply(quiet_pool(), "login 7:7") == ""
    assert reply(quiet_pool("-1"), "login 7:7") == "\n"


def test_the_hosts_that_did_refuse_are_named_but_not_by_a_shared_address():
    pool = quiet_pool("cpu == 2 ? -1 : 1")
    pool.balancer.set_drain("n1.example.org", Drain("", pool.now))
    assert pool.answer().avoid == ["n1.example.org", "n2.example.org", "192.0.2.1", "192.0.2.2"]
    assert reply(pool, "login 7:7:2").endswith(
        " (avoid: n1.example.org n2.example.org 192.0.2.1 192.0.2.2)\n"
    )


def test_drains_nologin_and_negative_values_refuse_even_when_stale():
    pool = Pool()
    pool.report("n1", cpu=1)
    pool.report("n2", cpu=1, out="/etc/nologin exists")
    pool.report("n3", cpu=-1)
    pool.balancer.set_drain("n1", Drain("", pool.now))
    for _ in range(2):
        assert pool.answer().outcome == "no_host"
        assert "no report" not in pool.answer().notice  # which a client would take for silence
        pool.now += 1000


@pytest.mark.parametrize("out", ["it is shutting down", "sshd is not listening on port 22"])
def test_a_host_may_be_back_from_a_reboot_that_we_never_heard_end(out):
    pool = Pool()
    pool.report("n1", cpu=1, out=out)
    assert pool.answer().outcome == "no_host"
    pool.now += 181
    assert (pool.answer().outcome, pool.answer().avoid) == ("cannot_answer", [])


def test_a_listed_host_that_has_never_reported_has_refused_nothing():
    for listed, outcome in [("n1 n2", "cannot_answer"), ("n1", "no_host"), ("public1 public2", "no_host")]:
        pool = Pool("-1", f"hosts_login {listed}")
        pool.report("n1.example.org")
        assert pool.answer().outcome == outcome


def test_names_that_the_client_cannot_reach_send_it_on_unless_it_might_fall_on_a_drain():
    pool = Pool()
    pool.report("n1", cpu=1)
    assert reply(pool, "login 7:7:2,n1").startswith("! n1 is down (it does not answer)")
    pool.report("n2", cpu=1)
    pool.balancer.set_drain("n2", Drain("", pool.now))
    assert reply(pool, "login 7:7:2,n1").startswith("- ")
    assert reply(pool, "login 7:7:2,n1,avoid=1").endswith("(avoid: n2)\n")
    assert reply(pool, "login 7:7:undo,avoid=1").endswith("(avoid: n2)\n")


def test_a_list_that_does_not_fit_in_a_reply_makes_it_final():
    pool = Pool()
    for number in range(600):
        pool.report(f"{'x' * 50}{number}.example.org", cpu=-1 if number else 1)
    pool.now += 181
    assert reply(pool, "login 7:7:2").startswith("- ")


def test_a_site_can_have_silence_refuse_except_on_a_server_that_is_cut_off():
    pool = quiet_pool(settings="silence_refuses 1")
    assert reply(pool, "login 7:7") == "\n"
    assert reply(pool, "login 7:7:2").startswith("- ")
    pool.balancer.cut_off = lambda: "NATS is away"
    assert reply(pool, "login 7:7:2").startswith("! ")


def test_a_policy_that_ruled_without_the_users_groups_has_refused_nothing():
    pool = Pool("member(q(staff)) ? cpu : -1")
    pool.report("n1", cpu=1)
    assert pool.answer().outcome == "no_host"
    late = pool.answer(account_is_late=True)
    assert (late.outcome, late.notice.split(";")[0]) == (
        "cannot_answer",
        "the user directory does not answer",
    )


def test_a_released_agents_goodbye_changes_nothing():
    pool = Pool()
    pool.report("n1", cpu=1)
    pool.report("n2", cpu=0, out="/etc/nologin exists")
    for host in ("n1", "n2"):
        pool.report(host, cpu=int(host == "n1"), out="its agent was stopped")
    assert pool.pick() == "n1"
