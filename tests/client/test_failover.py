"""Which hosts a login tries and when, against scripted servers."""

import pytest

from ballast.client.avoid import meant_by, usable
from ballast.client.query import Query
from tests.client.world import NEVER, Sshd, World

LAST = Query("login", True, 1001, 100)


def at(number):
    return f"10.0.0.{number}"


def world_of(*sshds, **options):
    """Hosts n1, n2 and so on, which also answer to n1.example.org and public1."""
    forms = ("n{}", "n{}.example.org", "public{}")
    numbers = range(1, len(sshds) + 1)
    names = {form.format(number): at(number) for number in numbers for form in forms}
    return World(dict(zip(map(at, numbers), sshds, strict=True)), names, **options)


class Server:
    """Offers its hosts in order, and then gives `finally_`."""

    def __init__(self, *hosts, finally_="! no host is left", to_undo=None):
        self.hosts, self.finally_, self.to_undo = hosts, finally_, to_undo or finally_
        self.undone = []

    def __call__(self, line):
        mode, *words = line.decode().split()[1].split(":", 2)[2].split(",")
        if mode == "undo":
            self.undone.append([word for word in words if word != "avoid=1"])
            return self.to_undo.encode()
        return next((f"+ {host}" for host in self.hosts if host not in words), self.finally_).encode()


def test_a_healthy_login_asks_once_and_says_nothing():
    server = Server("n1", "n2")
    done = world_of(Sshd(), Sshd(), servers=[server]).log_in(["n2"])
    assert (done.address, done.told, done.accepted, server.undone) == (at(1), [], [at(1)], [])


def test_a_server_that_cannot_answer_leads_to_the_next_and_then_to_the_fallback():
    world = world_of(Sshd(), Sshd(), servers=[Server(), Server("n1")])
    assert (world.log_in(["n2"]).address, world.log_in(["n2"]).told) == (at(1), [])
    world.servers = [deaf := Server(finally_="! all are stale"), world.time_out]
    done = world.log_in(["n2"])
    assert (done.address, deaf.undone) == (at(2), [["reached=n2"]])
    [notice] = done.told
    assert "all are stale" in notice and "timed out" in notice


@pytest.mark.parametrize("written", ["n1", "N1", "n1.example.org", "N1.Example.ORG.", "public1", at(1)])
def test_a_host_to_avoid_is_never_dialled_however_it_is_written(written):
    world = world_of(Sshd(), Sshd(refuses=True), servers=[Server(finally_=f"! stale (avoid: n1 {at(1)})")])
    done = world.log_in([written, "n2"])
    assert (done.address, done.accepted) == (None, [])
    assert "stale" in done.reason


def test_a_drain_that_only_the_first_server_knows_holds_at_the_second():
    world = world_of(Sshd(), Sshd(), servers=[Server(finally_="! stale (avoid: n1)"), Server("n1", "n2")])
    assert world.log_in(["n1"]).accepted == [at(2)]


@pytest.mark.parametrize(
    ("names", "hosts", "meant"),
    [
        ("n1", "n1.a.org n10 n1-ib N1", "n1.a.org N1"),
        ("n1.a.org", "n1 n1.a n1.a.org n1.b.org", "n1 n1.a n1.a.org"),
        ("n1 n1.a.org", "n1.a.org n1.b.org", "n1.a.org"),
        ("n1 n1.internal", "n1.a.org n2.a.org", "n1.a.org"),
        ("10.0.0.1", "10.0.0.10 10.1.1.1 10.0.0.1 ::ffff:10.0.0.1", "10.0.0.1 ::ffff:10.0.0.1"),
        ("2001:db8::1", "2001:DB8:0::01 2001:db8::2", "2001:DB8:0::01"),
    ],
)
def test_names_are_matched_as_people_write_them(names, hosts, meant):
    assert meant_by(names.split(), hosts.split()) == set(meant.split())


def test_one_barred_address_bars_its_host_but_not_a_round_robin_name():
    assert usable([at(1), "2001:db8::1"], {at(1)}) == []
    assert usable([at(1), at(2)], {at(1)}) == [at(2)]


STALE = "is down (no report for over 180 s)"


@pytest.mark.parametrize(
    ("reason", "may_reach"),
    [
        ("no host of this pool has reported", {1, 2}),
        (f"n1, like others, {STALE}", {1, 2}),
        ("n1 is down (its agent was stopped); n2 is down (it does not answer)", {1, 2}),
        (f"n1 is drained (new disks); n2 {STALE}", {2}),
        (f"n2 {STALE}; n1 is down (/etc/nologin exists)", {2}),
        (f"n1, like others, is drained; n2 {STALE}", set()),
        (f"n7 is drained; n2 {STALE}", set()),  # n7 may be in hosts_X under another name
        (f"n1 is drained; n2 {STALE}; n3 is down (it does not answer)", set()),  # a fourth may be left out
        (f"n1 is drained (disks; fans); n2 {STALE}", set()),
        (f"n1, like others, {STALE}; silence_refuses is set", set()),
        ("n1 is down (the policy rules it out)", set()),
        ("the server has no policy for this alias", set()),
    ],
)
def test_the_first_releases_refusal_is_passed_only_where_that_is_safe(reason, may_reach):
    world = world_of(Sshd(), Sshd(), servers=[Server(finally_=f"- {reason}")])
    reached = {world.log_in(["n1.example.org", "n2"]).address for _ in range(20)}
    assert reached == (set(map(at, may_reach)) or {None})


@pytest.mark.parametrize(("lookup", "greets"), [(0, 4), (0, 19), (5, 0), (10, 9)])
@pytest.mark.parametrize("count", [1, 2, 40])
def test_slowness_everywhere_costs_no_more_than_plain_ssh(lookup, greets, count):
    server = Server(*(f"n{number + 1}" for number in range(count)))
    world = world_of(*[Sshd(greets=greets)] * count, servers=[server], lookup_seconds=lookup)
    done = world.log_in(["n1", "public1"])
    assert done.address == at(1) and done.seconds < lookup + greets + 0.1
    assert len(set(done.accepted)) == len(done.accepted)
    assert lookup or len(done.accepted) <= 1 + greets // 3
    assert count == 1 or server.undone[-1][-1] == "reached=n1"


def test_a_slow_host_is_waited_for_when_the_rest_are_drained():
    world = world_of(Sshd(greets=8), Sshd(), servers=[Server("n1", finally_="- n2 is drained")])
    assert world.log_in(["n1", "n2"]).accepted == [at(1)]


def test_a_host_that_greets_while_a_server_is_being_asked_wins_alone():
    world = world_of(Sshd(greets=4), Sshd())
    replies = iter([lambda _: b"+ n1", world.time_out])
    world.servers = [lambda line: next(replies)(line), second := Server("n2")]
    assert (world.log_in(["n1"]).accepted, second.undone) == ([at(1)], [["n2", "reached=n1"]])


def test_a_dead_rack_is_passed_in_time():
    server = Server(*(f"n{number + 1}" for number in range(31)), to_undo="- the client gave up")
    assert world_of(*[Sshd(accepts=NEVER)] * 30, Sshd(), servers=[server]).log_in(["n1"]).address == at(31)


@pytest.mark.parametrize("inside", ["node{}.internal", "192.168.0.{}"])
@pytest.mark.parametrize("count", [2, 500])
def test_a_servers_names_that_lead_nowhere_give_way_to_the_fallback(inside, count):
    server = Server(*map(inside.format, range(count)), finally_=f"! none left (avoid: node900 {at(1)})")
    done = world_of(Sshd(), Sshd(), servers=[server]).log_in(["public1", "public2"])
    assert done.accepted == [at(2)]


def test_the_fallback_stays_shut_while_a_server_will_not_say_what_to_avoid():
    server = Server(*(f"node{number}" for number in range(50)), to_undo="- the client gave up")
    done = world_of(Sshd(), servers=[server]).log_in(["public1"])
    assert (done.accepted, done.reason) == ([], "gave up after 32 failed")


def test_the_last_host_gets_longer_and_stays_the_last_if_it_was_only_slow():
    world = world_of(Sshd(greets=9), Sshd(), servers=[server := Server("n1", "n2")])
    assert (world.log_in(["n1"], LAST).accepted, server.undone) == ([at(1)], [])
    world.sshds[at(1)].greets = 15
    done = world.log_in(["n1"], LAST)
    assert (done.address, server.undone) == (at(2), [["n2"]])
    assert "your last host does not change" in done.told[-1]


def test_a_guess_does_not_replace_the_last_host():
    world = world_of(Sshd(), servers=[deaf := Server()])
    assert (world.log_in(["n1"], LAST).address, deaf.undone) == (at(1), [])


def test_ballast_2_5_is_never_sent_an_undo_which_it_would_take_for_a_pick():
    lines = []
    world = world_of(Sshd(refuses=True), Sshd(), servers=[lambda line: lines.append(line) or b"n1"])
    assert world.log_in(["n1", "n2"]).address == at(2)
    assert not any(b"undo" in line for line in lines)


def test_giving_up_names_every_host_and_takes_the_pick_back():
    world = world_of(Sshd(greets=NEVER), Sshd(accepts=NEVER), servers=[server := Server("n1", "n2")])
    done = world.log_in(["n1"])
    assert (done.reason, server.undone) == ("gave up after 20 s", [["n1", "n2"]])
    assert done.told[-2:] == [
        "n1 port 22: it accepted the connection but has not greeted",
        "n2 port 22: it does not answer",
    ]
