"""The routes, on loopback."""

import contextlib
import datetime
import json
import re
import shutil
import ssl
import subprocess
import urllib.error
import urllib.request

import pytest
from aiohttp import test_utils
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import pkcs12

from ballast.common.web import Guard
from ballast.fleet.rank import server
from ballast.fleet.rank.factors import METRIC_DEFAULTS, SLA_DEFAULTS
from ballast.fleet.rank.rules import Rules
from ballast.fleet.rank.store import METRIC_CUSTOM, SLA_CUSTOM, FactorStore
from tests.fleet.rank.builders import metrics, sla, target
from tests.support import BIN, ROOT, run, wait_for

TOKEN = "a-made-up-token-for-tests"
REQUEST = {"sla": [sla("a", target())], "monitoring": [metrics("a", ("OCCI CreateVM Result", 1))]}
SERVICES = ROOT / "conf/rank/services.json"
FILES = ["sla_priorities.json", "paasmetric_normalization.json"]


def client_of(folder, loopback=True, token=None, form="auto"):
    """It always listens on loopback; `loopback` is only what the guard is told."""
    stores = (
        FactorStore(SLA_DEFAULTS, str(folder / SLA_CUSTOM)),
        FactorStore(METRIC_DEFAULTS, str(folder / METRIC_CUSTOM)),
    )
    app = server.ranker_app(Guard(loopback=loopback, token=token), *stores, Rules(), form)
    return test_utils.TestClient(test_utils.TestServer(app, host="127.0.0.1"))


async def rank_of(client):
    answer = await client.post("/rank", data=json.dumps(REQUEST))
    assert answer.status == 200
    return (await answer.json())[0]["rank"]


async def test_posted_factors_merge_apply_and_can_be_taken_back(tmp_path):
    async with client_of(tmp_path) as client:
        assert await rank_of(client) == 3001
        answer = await client.post("/custom-sla-parameters", data='{"public_ip": "2"}')
        assert (answer.status, await answer.read()) == (200, b"")
        await client.post("/custom-sla-parameters", json={"infinityValue": 10})
        await client.post("/custom-paas-parameters", json={"OCCI_CreateVM_Result": 0.5})
        assert await rank_of(client) == 60.5
        await client.post("/custom-sla-parameters", json={"publicIp": None})
        assert await rank_of(client) == 30.5
    assert json.loads((tmp_path / SLA_CUSTOM).read_text()) == {"ballast_format": 1, "infinity_value": 10}


@pytest.mark.parametrize(
    ("kind", "key", "defaults"),
    [("sla", "computingTime", SLA_DEFAULTS), ("paas", "occiCreatevmResponseTime", METRIC_DEFAULTS)],
)
async def test_what_is_got_can_be_posted_back(tmp_path, kind, key, defaults):
    async with client_of(tmp_path) as client:
        got = await (await client.get(f"/get-{kind}-parameters")).json()
        assert key in got
        await client.post(f"/custom-{kind}-parameters", json=dict.fromkeys(got, 7))
        again = await (await client.get(f"/get-{kind}-parameters?keys=file")).json()
    assert again == dict.fromkeys(defaults.values, 7)


async def test_refusals(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MAX_BYTES", 1000)

    async def chunks():
        yield b" " * 2000

    async with client_of(tmp_path) as client:
        for method, path, body, status, words in [
            ("POST", "/rank", '{"sla": [{"id": "x"}]}', 400, "sla[0].provider"),
            ("POST", "/rank", "{", 400, "not valid JSON"),
            ("POST", "/rank", " " * 1001, 413, "limit"),
            ("POST", "/rank", chunks(), 413, "large"),
            ("GET", "/rank", None, 405, ""),
            ("POST", "/nowhere", "{}", 404, ""),
            ("POST", "/custom-sla-parameters", '{"num_cpus": 2, "public_ip": "x"}', 400, "public_ip"),
        ]:
            answer = await client.request(method, path, data=body)
            assert (answer.status, words in (await answer.json())["error"]["message"]) == (status, True), (
                words
            )
        assert await rank_of(client) == 3001
    assert list(tmp_path.iterdir()) == []


async def test_memory_for_bodies_is_bounded_and_given_back(tmp_path, monkeypatch):
    monkeypatch.setattr(server, "MAX_HELD", 500)
    async with client_of(tmp_path) as client:
        assert (await client.post("/rank", data=" " * 501)).status == 503
        assert [await rank_of(client) for _ in range(3)] == [3001] * 3


async def test_factors_that_cannot_be_stored_do_not_apply(tmp_path):
    async with client_of(tmp_path / "absent") as client:
        assert (await client.post("/custom-sla-parameters", json={"public_ip": 2})).status == 500
        assert await rank_of(client) == 3001


@pytest.mark.parametrize(
    ("loopback", "token", "headers", "status"),
    [
        (True, None, {}, 200),
        (True, None, {"Origin": "http://example.org"}, 403),
        (True, None, {"X-Forwarded-For": "192.0.2.1"}, 403),
        (True, TOKEN, {}, 401),
        (False, None, {}, 403),
        (False, TOKEN, {"Authorization": "Bearer wrong"}, 401),
        (False, TOKEN, {"Authorization": f"Bearer {TOKEN}"}, 200),
    ],
)
async def test_who_may_change_factors(tmp_path, loopback, token, headers, status):
    async with client_of(tmp_path, loopback, token) as client:
        assert (
            await client.post("/custom-sla-parameters", json={"public_ip": 2}, headers=headers)
        ).status == status
        assert await rank_of(client) == (6001 if status == 200 else 3001)
        assert (await client.get("/get-sla-parameters")).status == 200


async def test_the_log_is_bounded(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(server, "LINES_PER_HOUR", 3)
    async with client_of(tmp_path) as client:
        for kind in "xxxyzw":
            await client.post("/rank", json={"sla": [sla("a", target(kind))]})
    assert re.findall(r'type "(.)" has no factor', caplog.text) == ["x", "y", "z"]
    assert caplog.text.count("over 3 warnings in an hour") == 1


async def test_each_request_is_answered_in_its_own_form(tmp_path):
    async with client_of(tmp_path) as client:
        await client.post("/custom-sla-parameters", json={"public_ip": 2})
        best = (await (await client.post("/rank", data=SERVICES.read_bytes())).json())[0]
        assert (best["service_id"], best["rank"], best["total_score"]) == ("south-nova", 1, 70)
        assert await rank_of(client) == 6001
        assert (await (await client.get("/info")).json())["form"] == "auto"


@pytest.mark.parametrize(
    ("form", "key"), [("auto", "name"), ("providers", "name"), ("services", "service_id")]
)
async def test_empty_monitoring_needs_the_flag(tmp_path, caplog, form, key):
    async with client_of(tmp_path, form=form) as client:
        answer = await client.post("/rank", json={"sla": [sla("a", target(total_limit=1))], "monitoring": []})
        assert key in (await answer.json())[0]
    assert ("needs --form services" in caplog.text) == (form == "auto")


@pytest.fixture
def folder(tmp_path):
    for name in FILES:
        shutil.copy(ROOT / "conf/rank" / name, tmp_path)
    return tmp_path


@contextlib.contextmanager
def serving(folder, *flags, files=FILES):
    """Yields the URL of the installed command."""
    with open(folder / "log", "wb") as log:
        command = [BIN / "ballastctl", "rank", "serve", *files, "--port", "0", *flags]
        process = subprocess.Popen(command, cwd=folder, stderr=log)
    try:
        yield wait_for(lambda: re.search(r"serving on (\S+)\n", (folder / "log").read_text()), 90)[1]
    finally:
        process.terminate()
        assert process.wait(60) == 0, (folder / "log").read_text()


def post(url, body, context=None):
    handlers = urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context)
    with urllib.request.build_opener(*handlers).open(url, json.dumps(body).encode(), 60) as answer:
        return json.loads(answer.read() or "null")


def test_posted_factors_outlive_a_restart_and_edits_to_the_file_still_apply(folder):
    with serving(folder) as url:
        assert url.startswith("http://127.0.0.1:")
        post(url + "custom-sla-parameters", {"public_ip": 2})
    (folder / FILES[0]).write_text('{"public_ip": 5, "infinity_value": 1}')
    (folder / METRIC_CUSTOM).write_text(
        '{"occiCreatevmResult": 3}'
    )  # with the original's names, and no format
    with serving(folder) as url:
        assert post(url + "rank", REQUEST) == [{"name": "a", "rank": 9, "ranked": True, "errorReason": ""}]


@pytest.fixture
def trust(folder):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=localhost"), datetime.timedelta(1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate, pem = builder.sign(key, hashes.SHA256()), serialization.Encoding.PEM
    (folder / "cert").write_bytes(certificate.public_bytes(pem))
    (folder / "key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    secret = serialization.BestAvailableEncryption(b"made-up")
    (folder / "p12").write_bytes(pkcs12.serialize_key_and_certificates(b"x", key, certificate, None, secret))
    (folder / "jks").write_bytes(b"\xfe\xed\xfe\xed\0\0\0\2")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.load_verify_locations(folder / "cert")
    context.check_hostname = False
    return context


@pytest.mark.parametrize(
    "flags", [["--tls-cert", "cert", "--tls-key", "key"], ["-k", "p12", "-P", "made-up"]]
)
def test_tls(folder, trust, flags):
    with serving(folder, *flags) as url:
        assert (url[:6], post(url + "rank", REQUEST, trust)[0]["rank"]) == ("https:", 3001)


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["absent", FILES[1]], "absent: cannot read it"),
        (FILES[::-1], "swap the two"),
        ([*FILES, "-k", "p12"], "needs its password"),
        ([*FILES, "-k", "p12", "-P", "wrong"], "password is wrong"),
        ([*FILES, "-k", "jks", "-P", "made-up"], "keytool"),
        ([*FILES, "--state-dir", "later"], "a later release"),
    ],
)
def test_faults_stop_the_start(folder, trust, args, words):
    (folder / "later").mkdir()
    (folder / "later" / SLA_CUSTOM).write_text('{"ballast_format": 2}')
    done = run("ballastctl", "rank", "serve", *args, "--port", "0", cwd=folder)
    assert (done.returncode, words in done.stderr) == (1, True), done.stderr


def test_ranking_services_needs_no_factor_files(tmp_path):
    with serving(tmp_path, "--form", "services", files=[]) as url:
        assert (
            json.load(urllib.request.urlopen(f"{url.rstrip('/')}/rank", SERVICES.read_bytes()))[0]["rank"]
            == 1
        )
        with pytest.raises(urllib.error.HTTPError, match="409"):
            urllib.request.urlopen(f"{url.rstrip('/')}/custom-sla-parameters", b"{}")
    assert [path.name for path in tmp_path.iterdir()] == ["log"]


@pytest.mark.parametrize("words", [[], [FILES[0]], [FILES[0], "--form", "services"]])
def test_otherwise_both_files_are_needed(folder, words):
    done = run("ballastctl", "rank", "serve", "--port", "0", *words, cwd=folder)
    assert (done.returncode, "give SLA_FILE and METRIC_FILE" in done.stderr) == (2, True)
