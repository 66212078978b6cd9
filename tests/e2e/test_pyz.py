"""ballast.pyz, built from this checkout. `make test-pythons` runs the same on other versions of Python."""

import os
import shutil
import socketserver
import subprocess
import sys
import threading
import zipfile

import pytest

from tests.support import ROOT, free_port


class Answer(socketserver.StreamRequestHandler):
    """A server to a query, and an sshd to anything else."""

    def handle(self):
        if self.server.is_sshd:
            self.wfile.write(b"SSH-2.0-test\r\n")
            self.wfile.write(self.rfile.read())
        elif self.rfile.readline():
            self.wfile.write(b"127.0.0.1\n")


def serve(is_sshd):
    server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Answer)
    server.is_sshd = is_sshd
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    return server


def assert_picks_relays_and_falls_back(command, home):
    def ballast(*args, **options):
        environment = {"HOME": str(home), "PATH": os.environ["PATH"]}
        done = subprocess.run(
            [*command, *args], capture_output=True, env=environment, cwd=home, timeout=60, **options
        )
        assert b"Traceback" not in done.stderr, done.stderr.decode()
        return done.stdout

    with serve(is_sshd=False) as server, serve(is_sshd=True) as sshd:
        common = (
            f"data_host 127.0.0.1\ndata_timeout 30\nhosts_login spare\nrelay_port {sshd.server_address[1]}\n"
        )
        (home / "rc").write_text(f"{common}data_port {server.server_address[1]}\n")
        try:
            assert ballast("-c", "rc", "-l", "login") == b"127.0.0.1\n"
            assert ballast("-c", "rc", "login", input=b"SSH-2.0-me\r\n") == b"SSH-2.0-test\r\nSSH-2.0-me\r\n"
        finally:
            server.shutdown()
            sshd.shutdown()
    (home / "rc").write_text(f"{common}data_port {free_port()}\n")
    assert ballast("-c", "rc", "-l", "login") == b"spare\n"
    assert ballast("-c", "missing", "login") == b""


@pytest.fixture(scope="module")
def pyz(tmp_path_factory):
    path = tmp_path_factory.mktemp("a folder") / "ballast.pyz"
    command = [sys.executable, ROOT / "packaging/pyz.py", path]
    subprocess.run(command, env=os.environ | {"PYTHONS": sys.executable}, check=True)
    return path


def test_as_a_program(pyz, tmp_path):
    assert_picks_relays_and_falls_back([pyz], tmp_path)


def test_from_source_and_the_standard_library_alone(pyz, tmp_path):
    """As on a Python for which it has no bytecode."""
    with zipfile.ZipFile(pyz) as whole, zipfile.ZipFile(tmp_path / "plain.pyz", "w") as plain:
        for name in whole.namelist():
            if not name.startswith("bytecode/"):
                plain.writestr(name, whole.read(name))
    assert_picks_relays_and_falls_back([sys.executable, "-IS", tmp_path / "plain.pyz"], tmp_path)


def test_it_holds_the_python_api(pyz, tmp_path):
    shutil.copy(pyz, tmp_path / "ballast")  # as the package installs it
    code = "import sys; sys.path.append(sys.argv[1]); from ballast.client import api"
    subprocess.run([sys.executable, "-IS", "-c", code, tmp_path / "ballast"], check=True)
