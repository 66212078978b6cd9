"""What comes from NATS, and from the settings, is checked like any other input."""

import contextlib
import math
import random

import pytest

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.reader import Reader
from ballast.common.report import encode_report
from ballast.server.cluster.ledger import Base, Entry
from ballast.server.cluster.options import read_options
from ballast.server.cluster.seal import Sealer
from ballast.server.cluster.validate import Refused, pack
from tests.e2e.site import make_report
from tests.server.cluster.simulation import Agent, World
from tests.support import SAVED_FORMS

NOW, ORIGIN = 1_800_000_000 * 10**6, bytes(8)
STAMP = NOW.to_bytes(8)
SEED = "SU" + "A" * 56


def test_a_seal_binds_the_key_the_subject_and_every_byte():
    message = Sealer([b"one"]).seal("a.b", b"the body")
    assert b"the body" not in message
    assert Sealer([b"one"]).open("a.b", message) == (b"the body", True)
    assert Sealer([b"two", b"one"]).open("a.b", message) == (b"the body", False)
    altered = [message[:at] + bytes([message[at] ^ 1]) + message[at + 1 :] for at in range(len(message))]
    cut = [message[:at] for at in range(len(message))]
    attempts = [([b"one"], "a.b", each) for each in (*altered, *cut, Sealer([]).seal("a.b", b"the body"))]
    for keys, subject, each in [
        *attempts,
        ([b"two"], "a.b", message),
        ([], "a.b", message),
        ([b"one"], "a.c", message),
    ]:
        with pytest.raises(Refused):
            Sealer(keys).open(subject, each)


def test_a_later_version_is_named_as_such():
    with pytest.raises(Refused, match="upgrade this server"):
        Sealer([b"one"]).open("a", b"\2\1whatever")


def shared_report(name="n1", **terms):
    report = make_report(name, time=1.0, uptime=1.0, **terms)
    return pack(ORIGIN, NOW, name, report.boot, 1.0, 1.0, encode_report(report))


@pytest.mark.parametrize(
    ("kind", "key", "body", "cause"),
    [
        ("user", "7", Base(0, 0, (math.nan,) * 11).pack(), "malformed"),
        ("user", "7", Base(0, 0, (-1.0,) * 11).pack(), "malformed"),
        ("user", "7", Base(0, 0, (1e30,) * 10 + (1e-300,)).pack(), "malformed"),
        ("user", "7", Base(2 * NOW, 0, (1.0,) * 11).pack(), "clock"),
        ("user", "-1", Base(0, 0, (1.0,) * 11).pack(), "malformed"),
        ("user", "4294967296", Base(0, 0, (1.0,) * 11).pack(), "malformed"),
        ("session", "x", Entry(1, NOW, 7, (0,) * 10).pack(), "malformed"),
        ("session", "x", Entry(1, 2 * NOW, 7, (1,) * 10).pack(), "clock"),
        ("drain", "-oProxyCommand=x", STAMP + pack(ORIGIN, "", NOW, 0), "malformed"),
        ("drain", "n1", STAMP + pack(ORIGIN, "x" * 301, NOW, 0), "malformed"),
        ("drain", "n1", b"\xff" * 8, "clock"),
        ("landing", "login.7", STAMP + pack(ORIGIN, "n1; id", "", NOW, NOW), "malformed"),
        ("landing", "log in.7", STAMP + pack(ORIGIN, "n1", "", NOW, NOW), "malformed"),
        ("report", "n1", shared_report(load=math.inf), "malformed"),
        ("report", "n1", shared_report("$(id)"), "malformed"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_values_are_refused_and_change_nothing(tmp_path, kind, key, body, cause):
    server = World(tmp_path).server()
    with pytest.raises(Refused) as refusal:
        server.replica.receive(kind, key, body)
    assert refusal.value.cause == cause
    assert not any(server.unsaved.take().values())


def test_damaged_messages_raise_nothing_but_a_refusal(tmp_path):
    world, rng = World(tmp_path), random.Random(1)
    source, target = world.server(), world.server()
    world.heal()
    Agent(world, "n1").whole_session(7, source)
    source.core.set_user(8, [1.0] * 11)
    source.pick(7)
    source.drain("n1", seconds=5)
    source.core.forget_host("n1")
    Agent(world, "n2").report(source)
    source.replica.live.ping_soon()
    source.step()
    stored = [(*name, body) for stream in world.streams.values() for name, (_, body) in stream.items()]
    live = [(kind, None, body) for kind, body in target.inbox]
    assert len({kind for kind, _, _ in stored + live}) >= 8
    for kind, key, body in (stored + live) * 600:
        at = rng.randrange(len(body))
        damaged = body[:at] + rng.randbytes(rng.randrange(3)) + body[at + rng.choice([0, 1, 1, 1, 2, 999]) :]
        with contextlib.suppress(Refused):
            target.replica.receive(kind, key, damaged) if key else target.replica.live.receive(kind, damaged)
    target.restart()
    assert all(math.isfinite(total) for totals in target.history().values() for total in totals)


def options(text):
    return read_options(Reader(Config("rc", text)))


def test_urls_get_their_defaults_and_choose_replicas_and_tls():
    plain = options("cluster_url a, nats://b:1/ [::1]")
    assert (plain.urls, plain.replicas, plain.tls) == (
        ["nats://a:4222", "nats://b:1", "nats://[::1]:4222"],
        3,
        None,
    )
    secure = options("cluster_url tls://a")
    assert secure.replicas == 1 and secure.tls.check_hostname


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("cluster_url nats://me:hunter2@a", "rc:1: cluster_url: a URL must not hold credentials"),
        ("cluster_url http://a", "expected nats://"),
        ("cluster_url a\ncluster_name a.b", "rc:2"),
        ("cluster_url a\ncluster_user me", "cluster_user needs cluster_password_file"),
        ("cluster_url a\ncluster_token_file {0}\ncluster_nkey_file {0}", "are both set"),
        ("cluster_url a\ncluster_token_file {0}.none", "No such file"),
        ("cluster_url a\ncluster_nkey_file {0}", "no NKey seed"),
        ("cluster_url a\ncluster_creds_file {0}", "no user JWT"),
        ("cluster_url a\ncluster_ca_file {0}", "no PEM certificate"),
        ("cluster_url a\ncluster_cert_file {0}", "cannot use the client certificate"),
        ("cluster_url a\ncluster_cert_key_file {0}", "needs cluster_cert_file"),
    ],
)
def test_bad_settings_are_explained_without_the_secret(tmp_path, text, words):
    (tmp_path / "secret").write_text("hunter2\n")
    with pytest.raises(BallastError) as error:
        options(text.format(tmp_path / "secret"))
    assert words in error.value.render() and "hunter2" not in error.value.render()


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_secrets_read_the_same_however_they_were_saved(tmp_path, form):
    path = tmp_path / "secret"
    path.write_bytes(SAVED_FORMS[form](f"-----BEGIN NATS USER JWT-----\neyJa.b.c\n\n# seed\n{SEED}\n"))
    assert options(f"cluster_url a\ncluster_nkey_file {path}").credentials == {"nkeys_seed_str": SEED}
    creds = options(f"cluster_url a\ncluster_creds_file {path}")
    assert "\neyJa.b.c\n" in creds.credentials["user_credentials"] and SEED not in repr(creds)


def test_a_reload_keeps_a_secret_that_is_out_of_reach(tmp_path):
    (tmp_path / "token").write_text("hunter2")
    config = Config("rc", f"cluster_url tls://a\ncluster_token_file {tmp_path}/token")
    first = read_options(reader := Reader(config))
    (tmp_path / "token").unlink()
    assert read_options(Reader(config, reader.secrets)) == first


def test_check_warns_of_what_is_exposed(tmp_path):
    (tmp_path / "token").write_text("hunter2")
    (tmp_path / "token").chmod(0o644)
    config = Config("rc", f"cluster_url a\ncluster_token_file {tmp_path}/token\nkey_file {tmp_path}/none")
    read_options(reader := Reader(config))
    said = " ".join(map(str, reader.found))
    assert all(words in said for words in ("others can read", "unencrypted", "can forge"))
