import os

import pytest

from ballast.agent import health
from ballast.agent.options import Sampling
from ballast.common.config import Config
from ballast.common.settings.agent import NOLOGIN_FILES


def judge(tree, host="n1", **settings):
    judged = health.Health(Sampling.read(Config.load(str(tree.config(**settings)))))
    return lambda: judged.why_out(host, [])


def test_a_file_takes_the_host_out_while_it_exists(tree):
    own, nologin = tree.root / "out", tree.root / "nologin"
    why_out = judge(tree, out_file=own)
    assert why_out() == ""
    nologin.touch()
    assert why_out() == f"{nologin} exists"
    assert judge(tree, nologin_files="none")() == ""
    nologin.unlink()
    own.write_bytes("\nback at\x1b noon\r\nmore".encode("utf-16"))
    own.chmod(0o644)
    assert why_out() == f"{own} exists: back at\\x1b noon"
    own.chmod(0o600)
    assert why_out() == f"{own} exists"
    own.unlink()
    os.mkfifo(own)
    assert why_out() == f"{own} exists"
    assert "/etc/nologin" in Config("", "").get(NOLOGIN_FILES)


@pytest.mark.parametrize(
    ("setting", "listeners", "is_in"),
    [
        ("22", [], False),
        ("22", [("0.0.0.0", 2222)], False),
        ("22", [("::", 22)], True),
        ("22", [("192.0.2.1", 22)], True),
        ("192.0.2.1:22", [("192.0.2.2", 22)], False),
        ("192.0.2.1:22", [("0.0.0.0", 22)], True),
        ("192.0.2.1:22", [("::ffff:192.0.2.1", 22)], True),
        ("[2001:db8::1]:22", [("0.0.0.0", 22)], False),
        ("[2001:db8::1]:22", [("2001:db8::1", 22)], True),
        ("off", [], True),
        ("auto", [], True),
    ],
)
def test_whether_sshd_listens(setting, listeners, is_in, tree):
    tree.listen(*listeners)
    assert (judge(tree, sshd_port=setting)() == "") == is_in


def test_a_port_that_has_listened_is_expected_to_go_on(tree):
    why_out = judge(tree, "127.0.0.2", relay_port=2222)
    tree.listen(("127.0.0.2", 2222), ("127.0.0.3", 2222))
    assert why_out() == ""
    tree.listen(("127.0.0.3", 2222))
    assert why_out() == "sshd is not listening on port 2222"
    tree.listen(("0.0.0.0", 2222))
    assert why_out() == ""


def test_an_enabled_unit_with_no_listener_takes_the_host_out(tree, monkeypatch):
    monkeypatch.setattr(health, "SYSTEMD_RUNNING", tree.root)
    monkeypatch.setattr(health, "ENABLED_UNITS", tree.root)
    tree.listen()
    tree.process(1, 0, 0, "systemd")
    tree.process(9, 1, 0, "sshd", "sshd: ana [priv]")
    why_out = judge(tree)
    assert why_out() == ""
    (tree.root / "ssh.service").touch()
    assert why_out() == "sshd is not listening on port 22"
    tree.process(5, 1, 0, "sshd", "sshd: /usr/sbin/sshd -p 2222 [listener] 0 of 10-100 startups")
    assert why_out() == ""
