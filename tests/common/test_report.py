import msgpack
import pytest

from ballast.common import report as limits
from ballast.common import wire
from ballast.common.report import Report, ReportError, decode_report, encode_report, report_fields
from tests.e2e.site import KEY, make_report, session

REPORT = make_report(
    "n1", cpu=1.5, rack="r7", sessions=[(*session(1, 7),)], detached=[(7, 2)], addresses=["::1"]
)
CHALLENGE, SALT = b"c" * 16, b"s" * 16


def test_a_report_survives_the_wire_and_unknown_fields_are_ignored():
    assert decode_report(encode_report(REPORT)) == REPORT
    assert decode_report(msgpack.packb(report_fields(REPORT) | {"later": 1})) == REPORT


def test_a_frame_of_version_1_still_opens():
    frame = bytes.fromhex(
        "0000004e0173737373737373737373737373737373004625aa56feeacc48ab60474e1d470c0f94403ffdeec5fa"
        "d8e28aee6f7519f06b38b4b5b33e19c263152f8a6885a65620070990a935242a3452c348ca"
    )
    assert decode_report(wire.unseal(frame[4:], [KEY], CHALLENGE)) == Report(
        "n1", ["login"], 5, numbers={"cpu": 7}
    )


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("v", 2),
        ("host", "-oProxyCommand=id"),
        ("host", "n1 n2"),
        ("host", b"n1"),
        ("pools", []),
        ("pools", "login"),
        ("pools", ["a\n"]),
        ("time", float("nan")),
        ("uptime", "1"),
        ("numbers", {"cpu": float("nan")}),
        ("numbers", {"cpu": float("inf"), "ram": float("-inf")}),
        ("numbers", {"cpu": "1"}),
        ("numbers", {"cpu": True}),
        ("numbers", {"a b": 1}),
        ("numbers", {b"cpu": 1}),
        ("numbers", {f"t{n}": 1 for n in range(limits.MAX_TERMS + 1)}),
        ("numbers", []),
        ("texts", {"rack": "x" * (limits.MAX_TEXT + 1)}),
        ("texts", {"rack": None}),
        ("devices", {"sda": {"d_io_ops": None}}),
        ("devices", {"sda": 1}),
        ("sessions", [[1, 7]]),
        ("sessions", [session(1, 7, cpu=-1)]),
        ("sessions", [session(1, 7, cpu=float("nan"))]),
        ("sessions", [session(1, 2**32)]),
        ("sessions", [session(2**53 + 1, 7)]),
        ("sessions", [session(1, 7), session(1, 8)]),
        ("sessions", [session(n, 7) for n in range(limits.MAX_SESSIONS + 1)]),
        ("sessions", [b"twelve bytes"]),
        ("detached", None),
        ("addresses", ["n1"]),
        ("addresses", ["1.2.3.999"]),
        ("out", 1),
        ("machine", None),
        ("faults", {"scan": 1}),
        ("faults", {f"path /{n}": "full" for n in range(limits.MAX_FAULTS + 1)}),
        ("accounts", [[7, "a\nb", 7]]),
        ("accounts", [[7, "", 7]]),
        ("accounts", [[-1, "ana", 7]]),
        ("accounts", [[7, "ana"]]),
        ("usage", [[7, 1, 1, -1]]),
        ("credits", [session(1, 7)]),
    ],
)
def test_a_bad_field_refuses_the_report(field, value):
    with pytest.raises(ReportError):
        decode_report(msgpack.packb(report_fields(REPORT) | {field: value}))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"v": 2, "sessions": "a new shape"}, "version"),
        ({"v": None}, "malformed"),
        ({"pools": ["a"] * (limits.MAX_POOLS + 1)}, "limit"),
        ({"faults": {str(n): "" for n in range(limits.MAX_FAULTS + 1)}}, "limit"),
    ],
)
def test_a_refusal_names_its_cause(change, cause):
    fields = {name: value for name, value in (report_fields(REPORT) | change).items() if value is not None}
    with pytest.raises(ReportError) as caught:
        decode_report(msgpack.packb(fields))
    assert caught.value.cause == cause


def test_any_altered_byte_breaks_the_seal():
    body = wire.seal(b"payload", KEY, CHALLENGE, SALT)[4:]
    assert b"payload" not in body
    assert wire.unseal(body, [b"other", KEY], CHALLENGE) == b"payload"
    for position in range(len(body)):
        altered = body[:position] + bytes([body[position] ^ 1]) + body[position + 1 :]
        for attempt in (altered, body[:position]):
            with pytest.raises(ReportError):
                wire.unseal(attempt, [KEY], CHALLENGE)


@pytest.mark.parametrize(
    ("key", "keys", "challenge", "cause"),
    [
        (KEY, [KEY], b"d" * 16, "seal"),
        (b"other", [KEY], CHALLENGE, "seal"),
        (None, [KEY], CHALLENGE, "unsealed"),
        (KEY, [], CHALLENGE, "key"),
        (None, [], b"d" * 16, "seal"),
    ],
)
def test_refusals(key, keys, challenge, cause):
    with pytest.raises(ReportError) as caught:
        wire.unseal(wire.seal(b"payload", key, CHALLENGE, SALT)[4:], keys, challenge)
    assert caught.value.cause == cause
