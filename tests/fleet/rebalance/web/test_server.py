import json
import os
import pty
import subprocess

import pytest
import urllib3

from ballast.common.errors import BallastError
from ballast.fleet.rebalance.loader import load_cluster
from ballast.fleet.rebalance.web import Desk
from tests.common.web.certificates import make_certificate
from tests.fleet.rebalance.command import rebalance
from tests.fleet.rebalance.proxmox.lab import open_lab
from tests.fleet.rebalance.proxmox.mock_server import SECRET, TOKEN
from tests.fleet.rebalance.web.serving import PAGE_TOKEN, serving
from tests.support import BIN, run

BEARER = {"Authorization": f"Bearer {PAGE_TOKEN}"}


def post(url, call, headers=(), **body):
    return urllib3.request("POST", f"{url}api/{call}", json=body, headers=dict(headers), timeout=60)


def test_the_preview_is_what_recommend_prints(site):
    printed = rebalance("recommend", site.cluster, "--json", "--preset", "historical")
    view = post(site.url, "preview", weights={"periods": "historical"}).json()
    assert view["recommendations"] == json.loads(printed.stdout) != []


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({}, 401),
        ({"Authorization": "Bearer another-token-entirely"}, 401),
        ({**BEARER, "Origin": "https://elsewhere.example"}, 403),
        ({**BEARER, "Host": "rebound.example"}, 403),
        (BEARER, 200),
    ],
)
def test_who_may_save(site, headers, status):
    assert post(site.url, "settings", headers, weights={}, revision="").status == status
    assert site.weights.exists() == (status == 200)


def test_looking_through_a_proxy_needs_the_token(site):
    proxied = {"X-Forwarded-For": "192.0.2.1"}
    assert post(site.url, "preview", proxied, weights={}).status == 401
    assert urllib3.request("GET", f"{site.url}api/settings", headers=proxied).status == 401
    assert post(site.url, "preview", proxied | BEARER, weights={}).status == 200


@pytest.mark.parametrize(
    ("weights", "label"),
    [
        (None, None),
        ({"periods": {"current": 0.9}}, "periods"),
        ({"weights": {"cpu_weight": ""}}, "weights.cpu_weight"),
        ({"penalties": {"mine": "cpu +"}}, "penalties.mine"),
        ({"penalties": {"mine": "1 / guests"}}, "penalties.mine"),
        ({"version": 2}, "version"),
    ],
)
def test_bad_weights_are_not_saved(site, weights, label):
    answer = post(site.url, "settings", BEARER, weights=weights, revision="")
    assert (answer.status, answer.json()["error"].get("label")) == (400, label)
    assert not site.weights.exists()


def test_an_edit_by_someone_else_is_not_overwritten(site):
    site.weights.write_text("min_suitability: 10\n")
    assert post(site.url, "settings", BEARER, weights={}, revision="").status == 409
    assert site.weights.read_text() == "min_suitability: 10\n"


def test_the_cluster_is_read_sparingly_and_kept_when_a_reading_fails(site):
    now, answers = [0], [load_cluster(str(site.cluster))]

    def read():
        if not answers:
            raise BallastError("no answer")
        return answers.pop()

    desk = Desk(read, None, lambda: now[0])
    now[0] = 5
    assert desk.preview({}, "", refresh=False)["stale"] == ""
    view = desk.preview({}, "", refresh=True)
    assert (view["stale"], len(view["recommendations"])) == ("no answer", 1)


def test_a_live_cluster_over_tls(tmp_path):
    certificate, key = make_certificate(tmp_path)
    with open_lab(tmp_path) as lab:
        lab.pve.add_node("A", hastate="maintenance")
        lab.pve.add_node("B")
        lab.pve.add_guest(100, "A")
        flags = ["--url", lab.server.url, "--tls-cert", certificate, "--tls-key", key]
        with serving(*flags, env={**os.environ, "BALLAST_PROXMOX_TOKEN": TOKEN}) as url:
            client = urllib3.PoolManager(ca_certs=certificate, timeout=60)
            answer = client.request("POST", f"{url}api/preview", json={"weights": {}})
            assert client.request("POST", f"{url}api/settings", json={"weights": {}}).status == 403
    assert [(entry["guest"], entry["to"]) for entry in answer.json()["recommendations"]] == [("g100", "B")]
    assert SECRET not in url + answer.data.decode()
    assert "token" not in url


def test_on_a_terminal_a_token_is_made_for_the_run(site):
    screen, terminal = pty.openpty()
    command = [
        BIN / "ballastctl",
        "rebalance",
        "serve",
        site.cluster,
        "--weights",
        site.weights,
        "--listen",
        "0",
    ]
    with subprocess.Popen(command, stdout=terminal) as process, open(screen) as output:
        os.close(terminal)
        try:
            url, token = output.readline().split()[-1].split("#token=")
            assert (
                post(url, "settings", {"Authorization": f"Bearer {token}"}, weights={}, revision="").status
                == 200
            )
        finally:
            process.terminate()


def test_it_does_not_start_on_newer_weights_or_unguarded(site):
    site.weights.write_text("version: 2\n")
    for flags, message in [
        (["--weights", site.weights], "version 2"),
        (["--listen", "0.0.0.0:1"], "needs a token"),
    ]:
        done = run("ballastctl", "rebalance", "serve", site.cluster, "--listen", "0", *flags)
        assert (done.returncode, message in done.stderr) == (1, True)
