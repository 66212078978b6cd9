import asyncio
import contextlib

import psutil
import pytest
import uvloop

from ballast.common.config import Config
from ballast.common.reader import Reader
from ballast.common.web import load_tls
from ballast.server.cluster.link import Broken, Link
from ballast.server.cluster.options import read_options
from tests.server.cluster.test_credentials import certificate


def test_a_connection_that_dies_with_a_write_waiting_leaves_no_task_behind(rig):
    server = rig.add_nats().start()

    async def die():
        link = Link(read_options(Reader(Config("rc", f"cluster_url {server.url}"))))
        await link.connect(server.url, "test")
        await link.listen("a", None)
        link._client._transport._io_writer.transport.abort()
        link._client._flusher_task.cancel()  # as when it meets the closed socket first
        await link.publish("a", b"waiting")
        with pytest.raises(Broken):
            await asyncio.wait_for(link.watch(), 5)
        await link.close()
        await asyncio.sleep(0.1)
        assert asyncio.all_tasks() == {asyncio.current_task()}

    uvloop.run(die())


def test_closing_a_link_to_a_stopped_nats_drops_the_socket_and_its_unsent_writes(rig):
    server = rig.add_nats().start()

    async def close():
        link, _ = await connected(server.url)
        with rig.frozen(server):
            with pytest.raises(TimeoutError):
                async with asyncio.timeout(0.3):
                    while True:
                        await link.publish("a", bytes(500_000))
            await link.close()
            await asyncio.sleep(0)
            assert not [
                each for each in psutil.Process().net_connections() if each.raddr[1:] == (server.port,)
            ]

    uvloop.run(close())


async def connected(url, settings=""):
    link = Link(read_options(Reader(Config("rc", f"cluster_url {url}\n{settings}"))))
    return link, await link.connect(url, "test")


async def test_an_account_that_demands_max_bytes_gets_streams_that_fit_and_a_full_one_is_noticed(rig):
    limits = "max_file: 100M, max_mem: 64M, max_bytes_required: true"
    users = "users: [{user: u, password: p}]"
    server = rig.add_nats(
        f"accounts {{ A {{ jetstream {{ {limits} }}, {users} }} }}\nno_auth_user: u"
    ).start()
    link, _ = await connected(server.url)
    try:
        await link.ensure_stream("a", "a.>", 60, 99)
        await link.ensure_stream("b", "b.>", 60, 99)
        for number in range(15):
            await link.store("b", [(f"b.{number}", bytes(1_040_000))])
        assert ([await link.count(stream) for stream in "ab"], link.nearly_full) == ([0, 15], {"b"})
        with pytest.raises(Broken, match="room for three streams"):
            for stream in "cde":
                await link.ensure_stream(stream, f"{stream}.>", 60, 99)
    finally:
        await link.close()


async def test_a_nats_that_wants_tls_before_its_greeting(rig):
    """Debian's nats-server is too old for handshake_first, so a front that speaks TLS at once stands in for it."""
    server, folder = rig.add_nats().start(), rig.folder
    certificate(folder, "server", certificate(folder, "ca"))

    async def carry(source, sink):
        with contextlib.closing(sink), contextlib.suppress(OSError):
            while data := await source.read(65536):
                sink.write(data)

    async def front(reader, writer):
        behind = await asyncio.open_connection("127.0.0.1", server.port)
        await asyncio.gather(carry(reader, behind[1]), carry(behind[0], writer))

    tls = load_tls(f"{folder}/server.pem", f"{folder}/server.key")
    async with await asyncio.start_server(front, "127.0.0.1", 0, ssl=tls) as listening:
        url = f"tls://127.0.0.1:{listening.sockets[0].getsockname()[1]}"
        link, tls_first = await connected(url, f"cluster_ca_file {folder}/ca.pem")
        await link.ensure_stream("a", "a.>", 60, 99)
        assert (tls_first, await link.count("a")) == (True, 0)
        await link.close()
