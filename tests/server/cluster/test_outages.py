"""Real ballastd and real nats-server, killed and restored while logins go on."""

import asyncio
import contextlib
import random
import signal
import threading
import time
from collections import Counter

import nats
import pytest

from ballast import client
from ballast.agent.send import deliver
from tests.e2e.site import KEY, make_report, session
from tests.support import run, wait_for

HOSTS = [f"n{index}" for index in range(4)]


class Traffic(threading.Thread):
    """Logins through the real client, and sessions through the agent's own sending."""

    def __init__(self, members):
        super().__init__(daemon=True)
        self.addresses, self.rc = [each.address for each in members], members[0].folder / "client-rc"
        self.rc.write_text(f"data_host {' '.join(f'{host}:{port}' for host, port in self.addresses)}\n")
        self.rng, self.open, self.begun = random.Random(0), {host: [] for host in HOSTS}, Counter()
        self.logins, self.failures, self.stopping, self.turn = 0, [], threading.Event(), threading.Lock()
        for host in HOSTS:
            self.report(host, everywhere=True)

    def report(self, host, everywhere):
        order = self.rng.sample(self.addresses, len(self.addresses))
        outcomes = deliver(
            make_report(host, sessions=self.open[host], load_1=1), order, KEY, 20, not everywhere
        )
        assert None in outcomes.values(), outcomes

    def run(self):
        while not self.stopping.wait(0.02):
            with self.turn:
                try:
                    self.log_in(1000 + self.rng.randrange(10))
                except Exception as error:
                    self.failures.append(error)

    def log_in(self, uid):
        host = client.pick("login", uid=uid, config=str(self.rc))
        self.logins += 1
        self.begun[uid] += 1
        self.open[host] = [*self.open[host][-2:], session(self.logins, uid, cpu=self.logins)]
        self.report(host, everywhere=host == "n0")  # the others move from server to server

    def go_on(self, logins=15):
        goal = self.logins + logins
        wait_for(lambda: self.failures or self.logins >= goal, 120, "more logins")

    def crash(self, member):
        """A crash may cost what arrived in its last second. Saving first lets the test demand exact counts."""
        with self.turn:
            member.command("save")
            member.stop(signal.SIGKILL)

    def finish(self):
        self.stopping.set()
        self.join()
        for host in HOSTS:
            self.open[host] = []
            self.report(host, everywhere=False)


def agreed(members, view):
    def same():
        first, *others = (getattr(each, view)() for each in members)
        return all(other == first for other in others) and [first]

    return wait_for(same, 120, f"the same {view}")[0]


def counts(member):
    return {uid: user["sessions"] for uid, user in member.users().items()}


def test_no_login_fails_and_all_agree_after_each_server_and_all_of_nats_die(rig):
    rig.start_nats_cluster()
    members = [rig.add_member(log_level=1) for _ in range(3)]
    rig.wait_in_step()
    traffic = Traffic(members)
    traffic.start()
    rig.callback(traffic.stopping.set)

    for index, member in enumerate(members):
        member.command("drain", host="n3", reason=f"from {index}")
        traffic.crash(member)
        traffic.go_on()
        member.start()
        assert agreed(members, "drains") == {"n3": f"from {index}"}
    for index, each in enumerate(rig.nats):
        each.kill()
        members[index].command("drain", host="n3", reason=f"without NATS {index}")
        assert agreed(members, "drains") == {"n3": f"without NATS {index}"}
        traffic.go_on()
        each.start()

    for each in rig.nats:
        each.kill()
    for member in members:
        member.fault("cut off from NATS")
    members[0].command("undrain", host="n3")
    members[1].command("drain", host="n2", reason="while cut off")
    traffic.go_on(50)
    traffic.crash(members[1])
    members[1].start()
    traffic.go_on()
    assert not members[1].cluster()["connected"] and members[1].cluster()["backlog"]
    for each in rig.nats:
        each.start()
    traffic.go_on()
    traffic.finish()

    assert traffic.failures == []
    rig.wait_in_step()
    rig.add_member()
    assert agreed(rig.members, "drains") == {"n2": "while cut off"}
    wait_for(lambda: counts(members[0]) == traffic.begun, 60, "each session to be counted once")
    assert agreed(rig.members, "users").keys() == traffic.begun.keys()
    assert len(agreed(rig.members, "last_hosts")) == len(traffic.begun)
    assert [each.cluster()["fault"] for each in members] == [None] * 3


def test_steady_traffic_never_breaks_the_connection(rig):
    """NATS drops a pull silently if it expires just as a message arrives."""
    rig.add_nats().start()
    first, second = rig.add_member(), rig.add_member()
    rig.wait_in_step()
    end = time.monotonic() + 8
    while time.monotonic() < end:
        first.report("n1", load_1=1)
        time.sleep(0.04)
    assert "cut off" not in first.log() + second.log()


def test_a_cut_off_server_that_knows_no_host_passes_the_login_on(rig):
    server = rig.add_nats()  # not started
    blind, informed = rig.add_member(), rig.add_member()
    informed.report("n1", load_1=1)
    servers = [f"127.0.0.1:{each.port}" for each in rig.members]
    assert client.pick("login", uid=7, servers=servers) == "n1"
    server.start()
    wait_for(blind.hosts, 60)
    blind.command("drain", host="n1")
    server.kill()
    blind.fault("cut off")
    with pytest.raises(client.NoHostError, match="drained"):  # what it does know stays final
        client.pick("login", uid=7, servers=servers)


def fill(member):
    member.report("n1", sessions=[session(uid, uid, cpu=uid) for uid in range(1, 301)], load_1=1)
    member.report("n1", load_1=1)
    member.report("n2", load_1=2)
    assert member.ask("login 7") == "n1"
    member.command("drain", host="n2", reason="new disk")


def test_a_new_server_catches_up_from_nats_alone_even_after_nats_lost_everything(rig):
    server = rig.add_nats().start()
    first = rig.add_member(cluster_url=None)
    fill(first)
    first.configure(cluster_url=server.url)
    first.restart()
    rig.wait_in_step()
    server.kill()
    server.wipe()
    first.fault("cut off")
    first.report("n1", load_1=1)
    first.report("n2", load_1=2)
    server.start()
    rig.wait_in_step()
    expected = first.users(), first.drains(), first.last_hosts()
    first.stop()

    second = rig.add_member()
    rig.wait_in_step()
    assert len(expected[0]) == 300
    assert (second.users(), second.drains(), second.last_hosts()) == expected


def test_changes_to_a_stopped_server_and_purges_spread(rig):
    rig.add_nats().start()
    first, second = rig.add_member(), rig.add_member()
    fill(first)
    assert len(agreed(rig.members, "users")) == 300
    assert agreed(rig.members, "drains") == {"n2": "new disk"}
    second.stop()
    assert second.ctl("undrain", "n2").returncode == 0
    for member, pattern in ((second, "^uid_1$"), (first, "^uid_2$"), (first, "^n1:")):
        assert run("ballastd", "-c", member.rc, "--purge", pattern).returncode == 0
    second.start()
    assert min(agreed(rig.members, "users")) == 3
    assert agreed(rig.members, "drains") == {}
    wait_for(lambda: list(second.hosts()) == ["n2"])


def test_a_silent_nats_delays_no_pick_and_is_noticed(rig):
    server = rig.add_nats().start()
    first, second = rig.add_member(), rig.add_member()
    rig.wait_in_step()
    first.report("n1", load_1=1)
    wait_for(second.hosts)
    assert first.ask("login 7") == "n1"
    wait_for(lambda: second.hosts().get("n1", {}).get("pending") == 1)
    with rig.frozen(server):
        first.report("n2", load_1=0)
        started = time.monotonic()
        assert all(first.ask(f"login {uid}") for uid in range(20))
        assert time.monotonic() - started < 4  # less than one wait for NATS
        first.fault("cut off")
        assert "cut off" in first.ctl("status").stdout
    wait_for(lambda: "n2" in second.hosts(), 60)
    assert second.hosts()["n2"]["age"] >= 4


def use_nats(server, action):
    async def connected():
        async with await nats.connect(server.url) as connection:
            return await action(connection.jetstream())

    return asyncio.run(connected())


def test_a_purged_or_deleted_stream_is_filled_again(rig):
    server = rig.add_nats().start()
    fill(rig.add_member())

    def stored():
        with contextlib.suppress(nats.js.errors.NotFoundError):
            return use_nats(server, lambda js: js.stream_info("ballast_users")).state.messages

    wait_for(stored)
    use_nats(server, lambda js: js.delete_stream("ballast_users"))
    wait_for(stored, 60)
    rig.wait_in_step()
    use_nats(server, lambda js: js.purge_stream("ballast_users"))
    wait_for(stored, 60)


def test_nats_access_alone_reads_nothing_and_forges_nothing(rig):
    server = rig.add_nats().start()
    member = rig.add_member()
    fill(member)
    rig.wait_in_step()
    drain = use_nats(server, lambda js: js.get_last_msg("ballast_hosts", "ballast.hosts.drain.n2")).data
    assert b"new disk" not in drain
    for count, forged in enumerate((drain, b"\1\0" + bytes(8)), 1):  # moved to another host; unsealed
        use_nats(server, lambda js, forged=forged: js.publish("ballast.hosts.drain.n1", forged))
        wait_for(lambda count=count: member.cluster()["refused"] == {"seal": count})
    assert member.drains() == {"n2": "new disk"}
    member.fault("see who else can publish")


def test_keys_rotate_and_a_server_with_another_key_is_told_so(rig):
    rig.add_nats().start()
    first, new_key = rig.add_member(), rig.folder / "new-key"
    new_key.write_text("the key that replaces the other\n")
    fill(first)
    rig.wait_in_step()
    second = rig.add_member(key_file=new_key)
    second.fault("another key")
    assert second.users() == {}
    assert first.reload(key_file=new_key, old_key_file=first.key_file)
    assert len(agreed(rig.members, "users")) == 300
    assert agreed(rig.members, "last_hosts") == {"last_login_7": "n1"}


def test_set_up_faults_name_their_cause(rig):
    plain = rig.add_nats(jetstream=False).start()
    member = rig.add_member()
    member.fault("start NATS with -js")
    small = rig.add_nats("max_payload: 8KB").start()
    plain.kill()
    member.fault("connection refused")
    assert member.reload(cluster_url=small.url, cluster_replicas=3)
    member.fault("set cluster_replicas 1")
    assert member.reload(cluster_replicas=None)
    member.report("n1", sessions=[session(uid, uid) for uid in range(1000)])
    member.fault("raise max_payload")
    assert member.cluster()["connected"]
