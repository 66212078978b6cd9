"""Names become accounts off the event loop: with a stand-in directory, and then through real NSS."""

import asyncio
import socket
import subprocess
import threading

import pytest

from ballast.balancer.accounts import Accounts, stand_in_uid
from ballast.balancer.model import Account, Request
from ballast.server import directory
from ballast.server.directory import Directory
from tests.e2e.site import Site
from tests.support import need_root, program, wait_for

ANA = Account("ana", 2001, 100, frozenset({"users", "staff"}))


class StandIn:
    def __init__(self):
        self.known, self.asked, self.unstuck = {"ana": ANA, 2001: ANA}, [], threading.Event()
        self.directory = Directory(Accounts(), self.look_up)

    def look_up(self, who):
        self.asked.append(who)
        if who == "stuck":
            self.unstuck.wait(60)
        return self.known[who]


@pytest.fixture
def nss(monkeypatch):
    monkeypatch.setattr(directory, "WAIT_SECONDS", 30)
    stand_in = StandIn()
    yield stand_in
    stand_in.unstuck.set()


async def test_the_first_question_waits_and_later_ones_are_answered_from_memory(nss):
    assert await asyncio.gather(*(nss.directory.account("ana") for _ in range(3))) == [ANA] * 3
    assert (nss.directory.wait_for("ana"), nss.asked) == (None, ["ana"])
    assert [await nss.directory.account(who) for who in ("2001", 5)] == [ANA, Account("", 5)]


async def test_a_name_that_sticks_delays_only_itself_and_only_once(nss, monkeypatch):
    monkeypatch.setattr(directory, "WAIT_SECONDS", 0.01)
    assert await nss.directory.account("stuck") == Account("stuck", stand_in_uid("stuck"))
    monkeypatch.setattr(directory, "WAIT_SECONDS", 30)
    assert (nss.directory.wait_for("stuck"), await nss.directory.account("ana")) == (None, ANA)
    request = Request("login", 501, 20, name="stuck")
    nss.directory.identify(request)
    assert (request.account_is_late, request.uid, request.gid) == (True, stand_in_uid("stuck"), -1)
    assert "has not answered for 1 " in nss.directory.status()


async def test_an_account_outlasts_an_outage_of_the_directory(nss, monkeypatch):
    monkeypatch.setattr(directory, "FRESH_SECONDS", 0)
    await nss.directory.account("ana")
    nss.known.clear()
    while len(nss.asked) < 2 or nss.directory._under_way:
        assert await nss.directory.account("ana") == ANA
        nss.directory.refresh()
        await asyncio.sleep(0.01)
    assert await nss.directory.account("ana") == ANA


async def test_past_the_limit_of_lookups_a_name_waits_for_nothing(nss, monkeypatch):
    monkeypatch.setattr(directory, "MAX_LOOKUPS", 1)
    assert nss.directory.wait_for("stuck") is not None
    assert nss.directory.wait_for("ana") is None


def test_the_directory_outranks_agents_and_the_oldest_account_makes_room(monkeypatch):
    monkeypatch.setattr("ballast.balancer.accounts.MAX_ACCOUNTS", 2)
    accounts = Accounts()
    accounts.put("ana", ANA, from_directory=True)
    assert not accounts.put("ana", Account("ana", 7), from_directory=False)
    accounts.put("local", Account("local", 2001), from_directory=False)
    assert accounts.name_of(2001) == "ana"
    accounts.put("bo", Account("bo", 2002), from_directory=False)
    assert (accounts.find("ana"), accounts.name_of(2002)) == (None, "bo")


def test_laptops_with_one_uid_are_told_apart_and_agents_accounts_outlive_a_restart(tmp_path):
    with Site(tmp_path, policy_login="user_uid == 2001 ? -1 : pending") as site:
        site.report("n1")
        site.report("n2")
        first = [site.ask(f"login 501:20:2,user={name}") for name in ("no-ana", "no%20bo")]
        site.report("n1", accounts=[(2001, "no-cy", 100)])
        site.report("n1")
        site.restart()
        assert sorted(first) == ["+ n1", "+ n2"]
        assert [site.ask(f"login-last 501:20:2,user={name}") for name in ("no-ana", "no%20bo")] == first
        assert site.ask("login 501:20:2,user=no-cy").startswith("- ")
        assert site.ask("login 501:20:2,user=a%0Ab") == ""


def test_supplementary_groups_come_from_nss_and_a_hung_one_holds_up_no_other_pick(tmp_path):
    need_root()
    passwd, group = tmp_path / "passwd", tmp_path / "group"
    passwd.write_text("root:x:0:0::/:/bin/sh\nana:x:2001:100::/:/bin/sh\nbo:x:2002:100::/:/bin/sh\n")
    group.write_text("root:x:0:\nusers:x:100:\ngpu:x:300:ana\n")
    mounts = f'mount --bind {passwd} /etc/passwd && mount --bind {group} /etc/group && exec "$@"'
    site = Site(tmp_path, policy_login="member(q(gpu)) == (host eq q(g1)) ? 0 : -1")
    try:
        site.start([program("unshare"), "-m", "sh", "-c", mounts, "sh"])
        site.report("g1")
        site.report("n1")
        with socket.create_connection(site.address, 30) as link:  # in order, and after a half close
            link.sendall(b"login 501:20:2,user=ana\nlogin 501:20:2,user=bo\nlogin 2001")
            link.shutdown(socket.SHUT_WR)
            assert link.makefile().read() == "+ g1\n+ n1\ng1\n"

        subprocess.run(["mkfifo", tmp_path / "hung"], check=True)
        enter = [program("nsenter"), "-t", str(site.process.pid), "-m"]
        subprocess.run([*enter, "mount", "--bind", tmp_path / "hung", "/etc/group"], check=True)
        with socket.create_connection(site.address, 30) as link:
            link.sendall(b"login 0:0:2,user=root\n")
            assert site.ask("login 501:20:2,user=ana") == "+ g1"
            assert link.recv(99) == b"+ n1\n"
        wait_for(lambda: site.json("status")["server"]["directory_fault"])
    finally:
        assert site.stop() == 0
