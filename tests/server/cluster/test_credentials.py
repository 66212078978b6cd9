"""Each way of proving who we are, and TLS, against a real nats-server."""

import base64
import datetime
import ipaddress
import json
import os
import shutil

import nkeys
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.support import ROOT, free_port, wait_for

SECRET = "correct-horse-battery"


def key_pair(prefix):
    return nkeys.from_seed(bytearray(nkeys.encode_seed(os.urandom(32), prefix)))


def jwt(issuer, subject, **claims):
    def encode(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    body = {"iat": 1, "iss": issuer.public_key.decode(), "sub": subject.public_key.decode()}
    parts = {"typ": "JWT", "alg": "ed25519-nkey"}, {**body, "nats": {**claims, "version": 2}}
    signed = b".".join(encode(json.dumps(part).encode()) for part in parts)
    return (signed + b"." + encode(issuer.sign(signed))).decode()


def password():
    settings = {"cluster_user": "me"}
    return (
        f'authorization {{ user: me, password: "{SECRET}" }}',
        settings,
        "cluster_password_file",
        SECRET,
        "wrong",
    )


def token():
    return f'authorization {{ token: "{SECRET}" }}', {}, "cluster_token_file", SECRET, "wrong"


def nkey():
    user, other = key_pair(nkeys.PREFIX_BYTE_USER), key_pair(nkeys.PREFIX_BYTE_USER)
    config = f"authorization {{ users: [{{ nkey: {user.public_key.decode()} }}] }}"
    return config, {}, "cluster_nkey_file", user.seed.decode(), other.seed.decode()


def creds():
    operator, user = key_pair(nkeys.PREFIX_BYTE_OPERATOR), key_pair(nkeys.PREFIX_BYTE_USER)
    account, system, unknown = (key_pair(nkeys.PREFIX_BYTE_ACCOUNT) for _ in range(3))
    free = dict.fromkeys(("subs", "data", "payload"), -1)
    limits = {**free, "conn": -1, "wildcards": True, "mem_storage": -1, "disk_storage": -1, "streams": -1}
    accounts = {
        account.public_key.decode(): jwt(operator, account, type="account", limits=limits),
        system.public_key.decode(): jwt(operator, system, type="account"),
    }
    config = f'operator: "{jwt(operator, operator, type="operator")}"\nsystem_account: {system.public_key.decode()}\n'
    good, bad = (
        f"-----BEGIN NATS USER JWT-----\n{jwt(issuer, user, type='user', **free)}\n------END NATS USER JWT------\n\n"
        f"-----BEGIN USER NKEY SEED-----\n{user.seed.decode()}\n------END USER NKEY SEED------"
        for issuer in (account, unknown)
    )
    return (
        config + f"resolver: MEMORY\nresolver_preload: {json.dumps(accounts)}",
        {},
        "cluster_creds_file",
        good,
        bad,
    )


@pytest.mark.parametrize("method", [password, token, nkey, creds])
def test_wrong_credentials_are_named_and_a_reload_takes_the_right_ones(rig, method):
    config, settings, setting, good, bad = method()
    rig.add_nats(config).start()
    path = rig.folder / "secret"
    path.write_text(bad + "\n")
    member = rig.add_member(**settings, **{setting: path})
    said = member.fault("check the cluster_ credentials")
    path.write_text(good + "\n")
    assert member.reload()
    member.report("n1", load_1=1)
    rig.wait_in_step()
    said += member.log() + str(member.cluster()) + (member.folder / "stderr").read_text()
    assert not [word for word in (good + " " + bad).split() if len(word) > 20 and word in said]


def certificate(folder, name, issuer=None):
    """Writes NAME.pem and NAME.key. Without an issuer, it is an authority."""
    key, subject = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string(f"CN={name}")
    issuer_name, issuer_key = issuer or (subject, key)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(1)
    builder = x509.CertificateBuilder(
        issuer_name, subject, key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    for extension, critical in (
        (x509.BasicConstraints(issuer is None, None), True),
        (x509.KeyUsage(True, False, False, False, False, issuer is None, False, False, False), True),
        (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key()), False),
        (x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]), False),
    ):
        builder = builder.add_extension(extension, critical)
    pem = serialization.Encoding.PEM
    (folder / f"{name}.pem").write_bytes(builder.sign(issuer_key, hashes.SHA256()).public_bytes(pem))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return subject, key


def test_tls_checks_both_ends_and_never_falls_back(rig):
    folder, authority = rig.folder, certificate(rig.folder, "ca")
    certificate(folder, "other-ca")
    for name in ("server", "client"):
        certificate(folder, name, authority)
    plain = rig.add_nats().start()
    files = f'cert_file: "{folder}/server.pem", key_file: "{folder}/server.key", ca_file: "{folder}/ca.pem"'
    secure = rig.add_nats(f"tls {{ {files}, verify: true, timeout: 10 }}").start()

    member = rig.add_member(cluster_url=f"tls://127.0.0.1:{plain.port}")
    member.fault("does not offer TLS")
    assert member.reload(
        cluster_url=f"tls://127.0.0.1:{secure.port}", cluster_ca_file=folder / "other-ca.pem"
    )
    member.fault("certificate is not trusted")
    assert member.reload(cluster_ca_file=folder / "ca.pem")
    member.fault("cluster_cert_file")
    client = {"cluster_cert_file": folder / "client.pem", "cluster_cert_key_file": folder / "client.key"}
    assert member.reload(cluster_url=f"tls://localhost:{secure.port}", **client)
    member.fault("mismatch")
    assert member.reload(cluster_url=f"tls://127.0.0.1:{secure.port}")
    rig.wait_in_step()


def test_the_example_configuration_works_with_only_its_paths_and_addresses_changed(rig):
    folder = rig.folder
    for authority, names in (("ca", ("server", "client")), ("route-ca", ("route",))):
        issuer = certificate(folder, authority)
        for name in names:
            certificate(folder, name, issuer)
    (folder / "password").write_text(SECRET)
    ports = [free_port() for _ in range(3)]
    for route_port in ports:
        server = rig.add_nats()
        text = (ROOT / "conf/nats/nats-server.conf").read_text()
        for old, new in {
            "server_name: nats1": f"server_name: n{route_port}",
            "0.0.0.0:4222": f"127.0.0.1:{server.port}",
            "0.0.0.0:6222": f"127.0.0.1:{route_port}",
            "/var/lib/nats": str(server.folder),
            "/etc/nats": str(folder),
            **{f"nats{index}.example.org:6222": f"127.0.0.1:{port}" for index, port in enumerate(ports, 1)},
        }.items():
            assert old in text
            text = text.replace(old, new)
        (server.folder / "conf").write_text(text)
        shutil.copy(ROOT / "conf/nats/accounts.conf", server.folder)
        server.run(server.folder / "conf", env={"BALLAST_NATS_PASSWORD": SECRET})
    settings = {
        "cluster_user": "ballast",
        "cluster_password_file": folder / "password",
        "cluster_ca_file": folder / "ca.pem",
        "cluster_cert_file": folder / "client.pem",
        "cluster_cert_key_file": folder / "client.key",
    }
    first, second = rig.add_member(**settings), rig.add_member(**settings)
    rig.wait_in_step()
    first.report("n1.example.org", load_1=1)
    wait_for(lambda: second.ask("login 7") == "n1.example.org")
    assert "violation" not in first.log().lower()
