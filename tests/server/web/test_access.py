import socket
import ssl

import pytest

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.reader import Reader
from ballast.server.web import part
from tests.common.web.certificates import make_certificate
from tests.server.web.sites import BEARER, TOKEN, WebSite, WideSite
from tests.support import free_port, wait_for

PUBLIC = ["/", "/healthz", "/readyz", "/metrics", "/api/v1/hosts", "/api/v1/aliases", "/ui/snapshot"]
PRIVATE = {
    "/api/v1/pick": {"alias": "login"},
    "/api/v1/explain": {"alias": "login", "uid": 1000},
    "/api/v1/status": None,
    "/ui/preview": {"alias": "login", "policy": "sum(user_i_cpu)"},
}


def test_a_bare_port_binds_loopback(site):
    assert site.api("status").json["parts"]["http"]["urls"] == [site.url]


def test_beyond_loopback_what_concerns_users_needs_the_token(tmp_path):
    with WideSite(tmp_path, data_host="ballast1.example.org") as site:
        site.report_three()
        assert {site.call(path).status for path in PUBLIC} == {200}
        assert {site.call(path, body).status for path, body in PRIVATE.items()} == {401}
        assert {site.call(path, body, BEARER).status for path, body in PRIVATE.items()} == {200}
        assert site.api("hosts/fe1.example.org").json["terms"] is None
        assert site.api("hosts/fe1.example.org", None, BEARER).json["terms"]["cpus"] == 4
        assert site.call("/metrics", None, {"Host": "ballast1.example.org:4480"}).status == 200
        wait_for(lambda: "cross the network in clear" in site.log())


def test_with_no_token_file_nothing_can_be_changed(tmp_path):
    with WebSite(tmp_path, http_token_file=None) as site:
        site.report_three()
        assert {site.call(path, body).status for path, body in PRIVATE.items()} == {200}
        refused = site.api("drain", {"host": "fe1"}, BEARER)
        assert refused.status == 403
        assert "http_token_file" in refused.json["error"]["hint"]


def test_other_sites_names_and_peers_are_refused_and_logged(site):
    named = {"Host": "ballast.example.org"}
    assert site.api("drain", {"host": "fe1"}, BEARER | {"Origin": "https://example.net"}).status == 403
    assert site.call("/metrics", None, named).status == 403
    wait_for(
        lambda: 'GET /metrics from 127.0.0.1: this server does not answer to the name "ballast' in site.log()
    )
    assert site.reload(http_names="ballast.example.org")
    assert site.call("/metrics", None, named).status == 200
    assert site.reload(tcp_deny=r"127\..*")
    assert "tcp_deny" in site.api("drain", {"host": "fe1"}).message  # and it cannot try tokens


def test_a_reload_rotates_the_token_and_keeps_one_that_it_cannot_read(site):
    def accepts(token):
        return site.api("undrain", {"host": "fe1"}, {"Authorization": f"Bearer {token}"}).status == 200

    site.token_file.write_text("another-token-for-the-tests")
    assert site.reload()
    assert (accepts(TOKEN), accepts("another-token-for-the-tests")) == (False, True)
    site.token_file.unlink()
    assert site.reload()
    wait_for(lambda: "keeping the token" in site.log())
    assert not site.reload(http_token_file=site.folder / "elsewhere")
    assert accepts("another-token-for-the-tests")
    assert site.metrics()["ballast_reload_successful",] == 0
    assert "token-for-the-tests" not in site.log()


def test_tls_and_a_renewed_certificate(tmp_path):
    certificate, key = make_certificate(tmp_path)
    with WebSite(tmp_path, http_tls_cert=certificate, http_tls_key=key) as site:
        with pytest.raises(ConnectionError):
            site.call("/healthz")
        site.trust = ssl.create_default_context(cafile=certificate)
        assert site.call("/healthz").json == {"alive": True}
        make_certificate(tmp_path)
        assert site.reload()
        with pytest.raises(ssl.SSLCertVerificationError):
            site.call("/healthz")
        site.trust = ssl.create_default_context(cafile=certificate)
        assert site.call("/healthz").status == 200


def test_silent_connections_are_bounded_and_lock_nobody_out(tmp_path):
    with WebSite(tmp_path, http_max_connections=4, http_idle_timeout="1h") as site:
        silent = [socket.create_connection(("127.0.0.1", site.http_port), 30) for _ in range(8)]
        silent[-1].sendall(b"POST /api/v1/pick HTTP/1.1\r\nHost: localhost\r\n")
        silent[-1].sendall(b"Content-Type: application/json\r\nContent-Length: 99\r\n\r\n{")
        assert site.call("/healthz").status == 200
        assert [each.recv(1) for each in silent[:5]] == [b""] * 5
        assert site.reload(http_idle_timeout=1)
        assert [each.recv(1) for each in silent[5:]] == [b""] * 3
        for each in silent:
            each.close()


def test_check_finds_faults_without_binding(tmp_path):
    def check(text):
        part.WebPart.read(reader := Reader(Config("rc", f"http_port {free_port()}\n{text}")))
        return [warning.message for warning in reader.found]

    token = tmp_path / "token"
    token.write_text(TOKEN)
    token.chmod(0o644)
    assert check("") == []
    assert check(f"http_token_file {token}") == ["others can read this token file"]
    assert "in clear" in check(f"http_port [::]:4480\nhttp_token_file {token}")[1]
    for text, words in [
        ("http_tls_key /key", "without a certificate"),
        (f"http_token_file {tmp_path}/none", "cannot read it"),
        (f"http_tls_cert {token}", "no PEM certificate"),
        ("http_names https://ballast", "expected host names"),
        ("http_port web", "expected a whole number"),
    ]:
        with pytest.raises(BallastError, match=words):
            check(text)


def test_a_socket_from_systemd_is_used_in_place_of_the_port():
    options = part.WebPart.read(Reader(Config("rc", "http_port 1")))
    with socket.create_server(("127.0.0.1", 0)) as passed:
        assert part.WebPart(options, [passed]).status()["summary"].endswith(f":{passed.getsockname()[1]}/")
    with socket.socket(type=socket.SOCK_DGRAM) as wrong, pytest.raises(BallastError, match="no TCP listener"):
        part.WebPart(options, [wrong])
