import asyncio
import contextlib
import signal
import socket
import ssl
import subprocess
import sys

import aiohttp
import pytest
import uvloop
from aiohttp import web

from ballast.common.errors import BallastError
from ballast.common.web import Guard, HttpListener, load_tls, make_app, run_app
from tests.common.web.certificates import make_certificate

loops = pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])


@contextlib.asynccontextmanager
async def listening(**options):
    async def answer(request):
        await asyncio.sleep(float(request.query.get("after", 0)))
        return web.Response(text="done")

    app = make_app(Guard(loopback=True))
    app.router.add_get("/", answer)
    listener, server = HttpListener(app, **options), socket.create_server(("127.0.0.1", 0))
    await listener.start([server])
    serving = asyncio.create_task(listener.run())
    try:
        async with asyncio.timeout(60):
            yield server.getsockname()[1]
    finally:
        serving.cancel()
        await asyncio.wait([serving])
        await listener.stop()


async def get(url):
    async with aiohttp.request("GET", url) as response:
        return await response.text()


async def is_closed(reader):
    with contextlib.suppress(ConnectionError):
        await reader.read()
    return True


@loops
def test_a_silent_peer_is_closed_and_a_slow_handler_is_not(run):
    async def scenario():
        async with listening(idle_timeout=1) as port:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(b"GET / HT")
            assert await get(f"http://127.0.0.1:{port}/?after=2.2") == "done"
            assert await is_closed(reader)

    run(scenario())


@loops
def test_unfinished_handshakes_make_way_for_a_real_client(run, tmp_path):
    certificate, key = make_certificate(tmp_path)

    async def scenario():
        async with listening(tls=load_tls(certificate, key), max_connections=3) as port:
            silent = [await asyncio.open_connection("127.0.0.1", port) for _ in range(6)]
            trust = ssl.create_default_context(cafile=certificate)
            for _ in range(5):
                async with aiohttp.ClientSession() as client:
                    assert await (await client.get(f"https://127.0.0.1:{port}/", ssl=trust)).text() == "done"
            async with asyncio.timeout(30):  # sooner than asyncio's own limit on a handshake
                assert all([await is_closed(reader) for reader, _ in silent[:4]])

    run(scenario())


@loops
def test_a_malformed_request_is_not_logged(run, caplog):
    async def scenario():
        async with listening() as port:
            reader, writer = await asyncio.open_connection("127.0.0.1", port)
            writer.write(b"\x00nonsense\r\n\r\n")
            assert b" 400 " in await reader.readline()

    run(scenario())
    assert not caplog.records


def test_tls_faults_name_the_file(tmp_path):
    certificate, key = make_certificate(tmp_path)
    other = make_certificate(tmp_path, "other")[1]
    locked = make_certificate(tmp_path, "locked", b"passphrase")
    damaged = tmp_path / "damaged.crt"
    damaged.write_text("-----BEGIN CERTIFICATE-----\nAAAA\n")
    for files, culprit, words in [
        ((key, certificate), key, "no PEM certificate"),
        ((certificate,), certificate, "no PEM private key"),
        ((certificate, other), other, "not the key of"),
        (locked, locked[1], "passphrase"),
        ((str(damaged), key), str(damaged), "cannot use it"),
        ((certificate, key + "x"), key + "x", "cannot read it"),
    ]:
        with pytest.raises(BallastError, match=words) as caught:
            load_tls(*files)
        assert caught.value.place.file == culprit


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_foreground_app_cleanly(number):
    code = "from ballast.common.web import *; run_app(make_app(Guard(loopback=True)), '127.0.0.1', 0, ready=print)"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-uc", code], **pipes) as process:
        url = process.stdout.readline().strip()
        try:
            assert "not found" in asyncio.run(get(url))
        finally:
            process.send_signal(number)
        assert (process.wait(60), process.stderr.read()) == (0, "")


def test_a_port_in_use():
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(BallastError, match="already in use"):
        run_app(make_app(Guard(loopback=True)), *taken.getsockname())
