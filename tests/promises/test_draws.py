"""Both promises, over many combinations of faults. For a longer run, set PROMISE_DRAWS=20000."""

import os
from collections import Counter
from dataclasses import replace

import pytest

from tests.promises.draws import HEARING, Draw, HostDraw, draw
from tests.promises.site import Site, number_at

SEEDS = range(int(os.environ.get("PROMISE_DRAWS", 600)))


def breaches(drawn, done):
    landed = done.address and number_at(done.address)
    dialled = [number_at(address) for address in done.accepted]
    if drawn.must_get_in() and not landed:
        yield "plain ssh would have worked"
    if drawn.forbidden().intersection(dialled):
        yield "it went to a host that said no"
    if landed in drawn.too_sick():
        yield "a sick host beat a well one"
    if len(set(dialled)) < len(dialled):
        yield "one sshd got two connections"
    if landed and not any(server in HEARING for server in drawn.servers) and not done.told:
        yield "it fell back without a notice"


def test_both_promises_hold():
    found, tested = [], Counter()
    for seed in SEEDS:
        drawn = draw(seed)
        done = Site(drawn).log_in(drawn.asks_for_last)
        found += [f"seed {seed}: {breach}\n{drawn}\n{done}" for breach in breaches(drawn, done)]
        tested.update(
            must_get_in=drawn.must_get_in(), forbidden=bool(drawn.forbidden()), sick=bool(drawn.too_sick())
        )
    assert not found, f"{len(found)} breaches, the simplest being {min(found, key=len)}"
    assert min(tested.values()) > len(SEEDS) / 10, tested


def test_the_last_host_is_where_the_login_really_landed():
    checked = 0
    for seed in SEEDS[: len(SEEDS) // 4]:
        drawn = draw(seed, most_servers=1)
        site = Site(drawn)
        done = site.log_in(last=False)
        if drawn.servers[0] in HEARING and done.address and drawn.names_resolve:
            host = drawn.hosts[number_at(done.address) - 1]
            if host.agent != "never heard":
                assert (
                    site.balancers[0].last_hosts.get("login", 1001).host == f"n{host.number}.example.org"
                ), seed
                checked += 1
    assert checked > 20


def test_silence_refuses_keeps_the_client_off_hosts_x():
    refused = 0
    for seed in SEEDS[: len(SEEDS) // 4]:
        drawn = draw(seed, most_servers=1)
        if drawn.servers[0] in ("deaf", "empty"):
            assert Site(drawn, "silence_refuses 1").log_in(drawn.asks_for_last).accepted == [], seed
            refused += 1
    assert refused > 20


def tries_past_holes(holes, pause, rounds, users=(1001,), agent="well", settings=""):
    """Where the first user lands each time, while hosts 1 and up greet but let nobody in, and 9 works."""
    hole = HostDraw(1, "well", "lets nobody in", "", load=0.1)
    hosts = [
        *(replace(hole, number=number + 1) for number in range(holes)),
        HostDraw(9, agent, "well", "", 12),
    ]
    site = Site(Draw(("well",), tuple(hosts), "n{}.example.org", False, False), settings)
    for _ in range(rounds):
        landed = [site.log_in(False, uid).address for uid in users]
        yield number_at(landed[0])
        site.pass_time(pause)


@pytest.mark.parametrize(("pause", "tries_for_each"), [(3, 2), (30, 1)])
@pytest.mark.parametrize("holes", [1, 2])
def test_another_try_gets_past_hosts_that_let_nobody_in(holes, pause, tries_for_each):
    assert 9 in list(tries_past_holes(holes, pause, holes * tries_for_each + 1))


@pytest.mark.parametrize("options", [{"settings": "sticky_login 10m"}, {"agent": "hung hook"}])
def test_once_three_users_are_shut_out_neither_a_window_nor_a_fault_elsewhere_holds_them(options):
    """One user's misses alone could be a loop of short commands, which must move nobody."""
    assert list(tries_past_holes(1, 30, 2, users=(1001, 1002, 1003), **options)) == [1, 9]
