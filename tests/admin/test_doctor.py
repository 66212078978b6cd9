"""doctor: each check passes on a sound site, and fails with a fix on one that has its fault."""

import contextlib
import os
import socket
import threading
import time

import pytest

from ballast.admin.doctor import checks, probes
from tests.admin.desk import Desk, ballastctl
from tests.e2e.site import KEY, make_report, send_report
from tests.support import free_port, wait_for

HOST = "127.0.0.1"


class Greeter:
    """Stands in for sshd."""

    def __init__(self):
        self.listener, self.greeting = socket.create_server((HOST, 0)), b""
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                with self.listener.accept()[0] as link:
                    link.sendall(self.greeting)
                    if not self.greeting:
                        link.recv(1)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    sshd = Greeter()
    settings = {"policy_login": "load_1", "hosts_login": HOST, "relay_port": sshd.port, "connect_timeout": 30}
    with sshd.listener, Desk(tmp_path_factory.mktemp("site"), **settings) as site:
        site.sshd, site.sound = sshd, dict(site.settings)
        yield site
        sshd.listener.shutdown(socket.SHUT_RDWR)


@pytest.fixture
def site(shared, monkeypatch):
    def resolve(name):
        if name != HOST:
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(probes, "resolve", resolve)  # so that no name server is asked
    shared.clear()
    shared.settings, shared.sshd.greeting = dict(shared.sound), b"Welcome\r\nSSH-2.0-test\r\n"
    shared.key_file.write_bytes(KEY)
    shared.key_file.chmod(0o600)
    reload(shared)
    shared.report(HOST, load_1=1)
    return shared


def reload(site, **settings):
    site.configure(**settings)
    assert site.ctl("reload", "--force").returncode == 0


def failures(site):
    done, answer = site.ctl("doctor"), site.json("doctor")
    failed = [check for check in answer["checks"] if check["status"] == "failed"]
    assert all(check["fix"] for check in answer["checks"] if check["status"] in ("failed", "warning"))
    assert (done.returncode, answer["ok"]) == ((1, False) if failed else (0, True))
    return {check["name"]: f"{check['message']} {check['fix']}" for check in failed}


def test_a_sound_site_passes_every_check_and_is_left_as_it_was(site):
    answer = site.json("doctor")
    assert [(each["name"], each["status"]) for each in answer["checks"]] == [
        (name, "ok") for name in checks.CHECKS
    ]
    assert (site.command("why")["picks"], failures(site)) == ([], {})


FAULTS = [
    ("settings", "polcy_gpu", lambda site: site.configure(polcy_gpu="1")),
    ("keys", "others can read", lambda site: site.key_file.chmod(0o644)),
    ("keys", "another key", lambda site: site.key_file.write_bytes(KEY[::-1])),
    ("servers", "connection refused", lambda site: site.configure(data_host=f"{HOST} {HOST}:{free_port()}")),
    ("servers", "Ballast 3 server", lambda site: site.configure(data_host=f"{HOST}:{site.sshd.port}")),
    ("hosts", "scan: it hung", lambda site: site.report(HOST, load_1=1, faults={"scan": "it hung"})),
    ("aliases", "No host is up for: gpu", lambda site: reload(site, policy_gpu="1")),
    (
        "terms",
        'no host reports "laod_1" did you mean "load_1"',
        lambda site: reload(site, policy_login="laod_1"),
    ),
    ("policies", "rules out every live host", lambda site: reload(site, policy_login="-load_1")),
    ("pools", "pool lgin", lambda site: site.report("n2", pools=["lgin"])),
    ("fallbacks", "never reported: n9", lambda site: reload(site, hosts_login=f"{HOST} n9")),
    ("names", "No address for n2", lambda site: site.report("n2", load_1=1)),
    ("sshd", "connection refused", lambda site: site.configure(relay_port=free_port())),
    ("sshd", 'it says "HTTP/1.1 400"', lambda site: setattr(site.sshd, "greeting", b"HTTP/1.1 400\r\n")),
    ("clocks", "s behind", lambda site: site.report(HOST, load_1=1, time=time.time() - 600)),
]


@pytest.mark.parametrize(
    ("name", "words", "spoil"), FAULTS, ids=[f"{name}: {words}" for name, words, _ in FAULTS]
)
def test_each_fault_fails_its_check(site, name, words, spoil):
    spoil(site)
    assert words in failures(site)[name]


def test_a_silent_sshd_fails_unless_its_host_is_drained(site):
    site.sshd.greeting = b""
    site.configure(connect_timeout=0.2)
    assert "sends no SSH banner" in failures(site)["sshd"]
    site.ctl("drain", HOST)
    assert "sshd" not in failures(site)


def test_a_silent_agent_and_a_full_disk_fail(site, monkeypatch):
    reload(site, host_timeout=0.01)
    wait_for(lambda: site.states()[HOST] == "stale")
    monkeypatch.setattr(
        os, "statvfs", lambda _: os.statvfs_result((4096, 4096, 10**6, 9, 9, 9, 9, 9, 0, 255))
    )
    failed = failures(site)
    assert ("1 host silent" in failed["hosts"], "only 36 KiB free" in failed["disk"]) == (True, True)
    assert "skipped  clocks     no host is reporting" in site.ctl("doctor").stdout


def test_a_lookup_that_sticks_does_not_hold_up_the_rest(monkeypatch):
    monkeypatch.setattr(probes, "ALL_SECONDS", 1)
    free = threading.Event()
    outcome = probes.probe_all(
        lambda name: "bad" if name == "b" or (name == "a" and free.wait(60)) else None, "abc"
    )
    free.set()
    assert outcome == ({"b": "bad"}, ["a"])


def test_a_refused_agent_and_then_a_stopped_server(site):
    """It comes last, since a refusal shows for some minutes."""
    send_report(site.address, make_report("n2"), key=KEY[::-1])
    assert "another key" in failures(site)["agents"]
    site.stop()
    assert list(failures(site)) == ["servers"]
    assert "skipped  terms      it needs ballastd" in site.ctl("doctor").stdout
    assert ballastctl("doctor", "-c", site.folder / "none", "--json").returncode == 1
