"""What the kernel says about the other end of a connection, in each state that it can be in."""

import os
import select
import socket
import struct
import subprocess

import pytest

from ballast.gate.owner import PeerGone, owner_of
from tests.support import need_root, program


@pytest.fixture
def listener():
    with socket.create_server(("127.0.44.1", 0)) as listener:
        yield listener


def test_the_owner_is_the_other_ends_and_not_ours(listener):
    need_root()
    command = [program("bash"), "-c", "exec 3<>/dev/tcp/{}/{}; read".format(*listener.getsockname())]
    with subprocess.Popen(command, user=4321, stdin=subprocess.PIPE), listener.accept()[0] as connection:
        assert owner_of(connection) == 4321


@pytest.mark.parametrize(("ours", "dialled"), [("::1", "::1"), ("127.0.44.1", "::ffff:127.0.44.1")])
def test_ipv6_and_a_half_closed_peer(ours, dialled):
    with (
        socket.create_server(
            (ours, 0), family=socket.AF_INET6 if ":" in ours else socket.AF_INET
        ) as listener,
        socket.create_connection((dialled, listener.getsockname()[1])) as peer,
        listener.accept()[0] as connection,
    ):
        peer.shutdown(socket.SHUT_WR)
        assert owner_of(connection) == os.geteuid()


@pytest.mark.parametrize("how", ["closes", "resets"])
def test_a_peer_that_has_gone_is_not_taken_for_root(how, listener):
    with socket.create_connection(listener.getsockname()) as peer:
        connection = listener.accept()[0]
        if how == "resets":
            peer.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    with connection, pytest.raises(PeerGone):
        select.select([connection], [], [], 30)
        owner_of(connection)
