"""A host's own key speaks for that host alone."""

import json
import os
import time

import pytest

from ballast.balancer.model import Drain, Request
from ballast.common import wire
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.keys import Holder, host_key, key_label, key_warnings, read_key
from ballast.common.report import ReportError, encode_report
from ballast.server.log import Log
from ballast.server.service import Service
from ballast.server.settings import read
from tests.e2e.site import KEY, Site, make_report
from tests.support import SAVED_FORMS, run

N1, N2, OTHER_KEY = "n1.example.org", "n2.example.org", b"another key, which is also long enough"


def key_of(host, number=1, made_from=KEY):
    return host_key(made_from, Holder(host, number))


class Server:
    """The intake and the balancer, with no socket."""

    def __init__(self, folder):
        self.site = Site(folder, policy_login="load_1")
        self.service = Service(self._settings(), Log(True), {})
        self.intake, self.balancer = self.service.intake, self.service.balancer
        self.hosts = self.balancer.hosts.by_name

    def _settings(self):
        return read(Config.load(str(self.site.rc)), {}).settings

    def reload(self, **settings):
        self.site.configure(**settings)
        self.service.apply(self._settings())
        self.intake.forget_revoked_hosts()

    def send(self, host, secret, peer="192.0.2.99", alter=bytes, **fields):
        challenge, report = os.urandom(16), make_report(host, **fields)
        body = wire.seal(encode_report(report), secret, challenge, os.urandom(16))[wire.LENGTH_BYTES :]
        return self.intake.take_frame(alter(body), challenge, peer).decode().strip()

    def key(self, host):
        return tuple(self.intake.describe_key(self.hosts[host].key).values())


@pytest.fixture
def server(tmp_path):
    return Server(tmp_path)


@pytest.mark.parametrize(
    "name", [N2, "n1", "N1.example.org", "n1.example.org.", "n1.example.net", "192.0.2.1"]
)
def test_it_reports_under_no_other_name(server, name):
    assert f"the key of {N1} cannot report as {name}" in server.send(name, key_of(N1))
    assert (server.send(N1, key_of(N1)), list(server.hosts)) == ("+ok", [N1])


def test_without_domains_either_name_will_do(server):
    server.reload(use_fqdn=0)
    assert [server.send(N1, key_of("n1")), server.send(N2, key_of(N2))] == ["+ok"] * 2
    assert "cannot report" in server.send(N2, key_of("n1"))


@pytest.mark.parametrize(
    "forged",
    [b"n2.example.org/1", b"n1.example.org/2", b"n1.example.org/01x", b"", b"/", b"\xff/\xb2", b"x" * 999],
)
def test_the_name_and_number_in_the_frame_cannot_be_changed(server, forged):
    verdict = server.send(N2, key_of(N1), alter=lambda body: body.replace(b"n1.example.org/1", forged))
    assert (verdict[0], server.intake.refused) == ("-", {"seal": 1})


def test_no_key_can_be_made_from_a_host_key_and_none_is_claimed_in_the_report(server):
    assert "made from another key" in server.send(N2, key_of(N2, made_from=key_of(N1)))
    server.reload(host_keys_only=1)
    report = make_report(N2)
    report.key, challenge = key_label(KEY, Holder(N2, 1)), os.urandom(16)
    body = wire.seal(encode_report(report), KEY, challenge, os.urandom(16))[wire.LENGTH_BYTES :]
    assert b"host_keys_only is set" in server.intake.take_frame(body, challenge, "127.0.0.1")


@pytest.mark.parametrize("victims_key", [KEY, key_of(N2)], ids=["shared", "own"])
@pytest.mark.parametrize("first", ["victim", "thief"])
def test_another_hosts_identity_gains_it_nothing(server, victims_key, first):
    """The names are those that would otherwise pass for one machine that was renamed."""
    identity = {"machine": "m2", "boot": "b2", "addresses": ["192.0.2.2"]}
    turns = [
        lambda: server.send(N2, victims_key, "192.0.2.2", load_1=0, **identity),
        lambda: server.send("n2", key_of("n2"), load_1=5, **identity),
    ]
    for turn in (turns if first == "victim" else turns[::-1]) * 2:
        assert turn() == "+ok"
    assert [host.name for host in server.balancer.hosts.find("192.0.2.2")] == [N2]
    server.balancer.set_drain("n2", Drain("taken over", time.monotonic()))
    assert server.balancer.pick(Request("login", 7), time.monotonic()).host == N2
    server.hosts[N2].arrived -= 9999
    assert turns[1]() == "+ok"
    assert (server.hosts.keys(), list(server.hosts["n2"].former_names)) == ({"n2", N2}, [])


def test_a_drained_host_that_is_renamed_and_given_a_new_key_stays_drained(server):
    server.send(N1, key_of(N1), machine="m", boot="b")
    server.balancer.set_drain(N1, Drain("repair", time.monotonic()))
    server.send(N2, key_of(N2), machine="m", boot="b")
    assert server.balancer.hosts.drains.keys() == {N1, N2}


@pytest.mark.parametrize("written", [N1, "n1", "N1.Example.Org.", "n0, n1/1", f"{N1}/2 {N1}/1"])
def test_a_revoked_key_is_refused_and_its_host_forgotten(server, written):
    assert [server.send(host, key_of(host)) for host in (N1, N2)] == ["+ok"] * 2
    server.reload(revoked_keys=written)
    assert f"the key {N1}/1 is revoked" in server.send(N1, key_of(N1))
    assert list(server.hosts) == [N2]
    assert (server.send(N1, key_of(N1, 3)) == "+ok") == ("/" in written)


def test_reports_from_other_servers_are_judged_by_this_ones_settings(server):
    server.reload(host_keys_only=1, revoked_keys="n1")
    for host, label, cause in [
        (N1, key_label(KEY, Holder(N1, 1)), "revoked"),
        (N2, key_label(KEY, Holder(N1, 1)), "name"),
        (N2, key_label(OTHER_KEY, Holder(N2, 1)), "seal"),
        (N2, key_label(KEY), "shared"),
        (N2, "", "shared"),  # through a server that knows nothing of host keys
    ]:
        with pytest.raises(ReportError) as refusal:
            server.balancer.take_report(make_report(host, key=label), time.monotonic())
        assert (refusal.value.cause, server.hosts) == (cause, {})


def test_each_step_of_a_rotation_shows_at_once(server, tmp_path):
    server.send(N1, key_of(N1))
    server.send(N2, KEY)
    assert [server.key(N1), server.key(N2)] == [("host", 1, "key_file"), ("shared", None, "key_file")]
    (new := tmp_path / "new").write_bytes(OTHER_KEY)
    server.reload(key_file=new, old_key_file=server.site.key_file)
    assert [server.key(N1), server.key(N2)] == [("host", 1, "old_key_file"), ("shared", None, "old_key_file")]
    assert [server.send(N1, key_of(N1)), server.send(N2, key_of(N2, made_from=OTHER_KEY))] == ["+ok"] * 2
    server.reload(old_key_file=None)
    assert [server.key(N1), server.key(N2)] == [("host", 1, "retired"), ("host", 1, "key_file")]
    assert server.send(N1, key_of(N1))[0] == "-"


@pytest.mark.parametrize("form", [form for form in SAVED_FORMS if "comment" not in form])
@pytest.mark.parametrize("line", ["{}\n", " {} \n", "{}\t\n\n"])
def test_a_host_key_reads_the_same_however_it_was_saved(tmp_path, form, line):
    (tmp_path / "key").write_bytes(SAVED_FORMS[form](line.format(key_of(N1).decode())))
    assert read_key(str(tmp_path / "key")) == key_of(N1)


def test_a_host_key_that_is_cut_short_is_named(tmp_path):
    (tmp_path / "key").write_bytes(key_of(N1)[:-1])
    with pytest.raises(BallastError, match="cut short"):
        read_key(str(tmp_path / "key"))


def test_a_shared_key_with_stray_white_space_works_or_is_named(server):
    assert "white space" in server.send(N1, KEY + b" ")
    assert "white space" in key_warnings("/no/key", KEY + b" ")[0].message
    server.site.key_file.write_bytes(KEY + b" \n")
    server.reload()
    assert [server.send(N1, key) for key in (KEY, KEY + b" ", key_of(N1))] == ["+ok"] * 3


def test_from_keygen_to_revocation_with_the_real_commands(tmp_path):
    def keygen(name):
        return site.ctl("keygen", "--host", N1, "--output", tmp_path / name)

    def report(name):
        (rc := tmp_path / "agent").write_text(
            f"data_host 127.0.0.1:{site.port}\ndata_timeout 60\nkey_file {tmp_path / name}\n"
        )
        fields = {"v": 1, "host": N1, "pools": ["login"], "time": time.time()}
        return run("ballast-agent", "-c", rc, "--stdin", input=json.dumps(fields)).stderr

    with Site(tmp_path, policy_login="1", host_keys_only=1) as site:
        assert "host_keys_only is set" in report("key")
        assert keygen("first").returncode == 0 and (tmp_path / "first").stat().st_mode & 0o077 == 0
        assert (report("first"), site.ask("login 7")) == ("", N1)
        site.stop()
        site.configure(revoked_keys="n1")
        assert site.start().ask("login 7") == ""
        assert "every key of n1.example.org is revoked" in keygen("second").stderr
        assert site.reload(revoked_keys="n1/1") and f"{N1}/2" in keygen("second").stdout
        assert ("is revoked" in report("first"), report("second")) == (True, "")
        assert not site.reload(key_file=tmp_path / "second")


def test_a_server_that_is_also_a_login_host_has_one_settings_file(tmp_path):
    own = tmp_path / "own"
    with Site(tmp_path, policy_login="1", host_keys_only=1, host_key_file=own) as site:
        assert site.ctl("keygen", "--host", N1, own).returncode == 0
        fields = {"v": 1, "host": N1, "pools": ["login"], "time": time.time()}
        assert run("ballast-agent", "-c", site.rc, "--stdin", input=json.dumps(fields)).stderr == ""
        assert site.ask("login 7") == N1
