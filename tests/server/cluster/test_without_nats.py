"""Several servers with no extra parts: agents report to every one, and clients fail over."""

import signal

from ballast import client
from ballast.agent.send import deliver
from tests.e2e.site import KEY, make_report, session


def test_each_server_counts_each_session_and_any_one_will_do(rig):
    members = [rig.add_member() for _ in range(2)]
    addresses = [each.address for each in members]

    def report(*sessions):
        outcomes = deliver(make_report("n1", sessions=sessions, load_1=1), addresses, KEY, 20)
        return [outcomes[address] is None for address in addresses]

    assert report(session(1, 7)) == report(session(2, 7)) == [True, True]
    for member in members:
        member.command("save")
        member.stop(signal.SIGKILL)
        assert report() == [each is not member for each in members]
        for _ in range(5):
            assert client.pick("login", uid=7, servers=[f"{host}:{port}" for host, port in addresses]) == "n1"
        member.start()
    assert [each.users()[7]["sessions"] for each in members] == [2, 2]
