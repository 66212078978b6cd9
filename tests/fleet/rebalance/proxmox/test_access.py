"""The connection, the token and the settings file."""

import socket

import pytest

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.proxmox import api as api_module
from ballast.fleet.rebalance.proxmox.access import TOKEN_VARIABLE, base_urls, load_token, tls_context
from ballast.fleet.rebalance.proxmox.site import load_site
from tests.common.web.certificates import make_certificate
from tests.fleet.rebalance.proxmox.lab import api_for, open_lab
from tests.fleet.rebalance.proxmox.mock_cluster import MockCluster
from tests.fleet.rebalance.proxmox.mock_server import SECRET, TOKEN, MockServer
from tests.support import ROOT, SAVED_FORMS

CALL = "/cluster/ha/resources"


@pytest.fixture
def lab(tmp_path):
    with open_lab(tmp_path) as lab:
        yield lab


@pytest.fixture
def closed_url():
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{unheard.getsockname()[1]}"


def test_the_token_goes_only_to_a_certificate_that_is_trusted_for_that_name(tmp_path):
    certificate, stranger = make_certificate(tmp_path), make_certificate(tmp_path, "stranger")
    with MockServer(MockCluster(), certificate) as server:
        misnamed = server.url.replace("127.0.0.1", "localhost")
        for url, authority in [(server.url, None), (server.url, stranger[0]), (misnamed, certificate[0])]:
            with pytest.raises(BallastError, match=r"certificate is not trusted.*--ca-file"):
                api_for(url, tls=tls_context(authority)).rows(CALL)
        assert not server.calls
        assert api_for(server.url, tls=tls_context(certificate[0])).rows(CALL) == []


def test_a_spare_address_takes_over(lab, closed_url):
    api = api_for(closed_url, lab.server.url)
    assert api.rows(CALL) == []
    assert api.urls[0] == lab.server.url
    with pytest.raises(BallastError, match="cannot connect: Connection refused"):
        api_for(closed_url).rows(CALL)


def test_a_silent_server_is_given_up_on():
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(BallastError, match="no answer in time"),
    ):
        api_for(f"http://127.0.0.1:{silent.getsockname()[1]}", timeout=0.2).rows(CALL)


@pytest.mark.parametrize("body", [b"<html>", b"[]", b'{"data": 5}', b'{"data": [5]}', b"[" * 100_000])
def test_an_answer_from_something_else(lab, body):
    lab.server.on(".*", lambda _: body)
    with pytest.raises(BallastError, match="not one that Proxmox VE gives"):
        lab.api.rows(CALL)


def test_an_endless_answer_is_cut_off(lab, monkeypatch):
    monkeypatch.setattr(api_module, "MAX_ANSWER", 1 << 20)
    lab.server.on(".*", lambda _: ["x" * (2 << 20)])
    with pytest.raises(BallastError, match="over 1 MiB"):
        lab.api.rows(CALL)


def test_a_redirect_is_not_followed(lab):
    lab.server.fail(".*", 302, "Found")
    with pytest.raises(BallastError, match="status 302"):
        lab.api.rows(CALL)
    assert len(lab.server.calls) == 1


def test_errors_never_repeat_the_secret(lab):
    with pytest.raises(BallastError, match=r"401 authentication failure.*check the token"):
        api_for(lab.server.url, token="a@pve!b=wrong").rows(CALL)
    lab.server.fail(".*", 500, f"cannot parse {TOKEN}")
    with pytest.raises(BallastError, match=r"rebalance=\[secret\]"):
        lab.api.rows(CALL)
    assert SECRET not in repr(lab.api.token)


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("pve1", "https://pve1:8006"),
        ("pve1:443", "https://pve1:443"),
        ("https://pve1:8006/#v1:0:18:4", "https://pve1:8006"),
        ("https://[2001:db8::1]/api2/json/", "https://[2001:db8::1]:8006 https://[2001:db8::1]:443"),
        ("http://127.0.0.1:9", "http://127.0.0.1:9"),
    ],
)
def test_addresses(text, url):
    assert base_urls(text) == url.split()


@pytest.mark.parametrize(
    "text", ["http://pve1", "ftp://pve1", "", "pve1:x", "a b", f"https://u:{SECRET}@pve1", TOKEN]
)
def test_bad_addresses(text):
    with pytest.raises(ValueError, match="expected") as caught:
        base_urls(text)
    assert SECRET not in str(caught.value)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_files_as_people_save_them(tmp_path, form):
    def saved(text):
        (path := tmp_path / "file").write_bytes(SAVED_FORMS[form](text))
        return str(path)

    assert load_token(saved(f" PVEAPIToken={TOKEN} \n")).secret == SECRET
    with open(make_certificate(tmp_path)[0]) as pem:
        assert tls_context(saved(pem.read())).cert_store_stats()["x509"] == 1
    site = load_site(saved((ROOT / "conf/proxmox/proxmox.yaml").read_text()))
    assert (site.warnings, site.migration.timeout, site.balancing["guest_types"]) == ((), 7200, ["vm"])


def test_a_misplaced_or_malformed_token_is_not_echoed(tmp_path, monkeypatch):
    monkeypatch.setenv(TOKEN_VARIABLE, SECRET)
    (path := tmp_path / "token").write_text(SECRET)
    for source in (None, str(path), TOKEN, SECRET):
        with pytest.raises(BallastError, match="token") as caught:
            load_token(source)
        assert SECRET not in caught.value.render()


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("version: 2", 1, "this is version 2"),
        (TOKEN, 1, "not a settings file"),
        (f"url: pve1\ntoken: {TOKEN}", 2, "a secret does not belong"),
        (f"token_file: {TOKEN}", 1, "not a token"),
        ("url:\n- pve1\n- http://pve2", 3, "expected https"),
        ("balancing:\n  mode: used\n  method: memroy", 3, 'unknown value "memroy"'),
        ("migration:\n  timeout: soon", 2, "expected seconds"),
        ("nodes:\n  pve1:\n    reserve: {memory_gb: 8GB}", 3, "expected a number"),
        ("vms:\n  100: {priority: 4}", 2, "from 1 to 3"),
    ],
)
def test_bad_settings_are_reported_with_their_line(tmp_path, text, line, message):
    (path := tmp_path / "site.yaml").write_text(text)
    with pytest.raises(BallastError, match=message) as caught:
        load_site(str(path))
    assert (caught.value.place.file, caught.value.place.line) == (str(path), line)
    assert SECRET not in caught.value.render()


def test_unknown_keys_draw_warnings_and_paths_are_relative_to_the_file(tmp_path):
    (path := tmp_path / "site.yaml").write_text("ca_file: ca.pem\nulr: x\nbalancing:\n  balancyness: 2\n")
    site = load_site(str(path))
    assert [(w.place.line, w.hint) for w in site.warnings] == [
        (2, 'did you mean "url"?'),
        (4, 'did you mean "balanciness"?'),
    ]
    assert (site.ca_file, site.balancing) == (str(tmp_path / "ca.pem"), {})
