import base64
import json
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ballast.common.report import ReportError, check_report
from ballast.server.legacy import envelope
from ballast.server.legacy.storable import thaw
from tests.server.legacy.old import LISTENER, OldPool, fields, frozen, perl_line, plain_line, process
from tests.support import program, reference

SECRET = b"any text will do"
SAMPLE = frozen(
    fields(processes=[LISTENER, process(20, 10, 1001, "sshd"), process(21, 20, 1001, "sh")], d_cpu=5)
)


def open_line(line, keys):
    return envelope.open_line(line, keys)[0]


def by_perl(code):
    return subprocess.check_output([program("perl"), "-MStorable=nfreeze,freeze", "-e", f"print {code}"])


def refusal(action, *args):
    with pytest.raises(ReportError) as caught:
        action(*args)
    return caught.value


def test_every_listed_tag_as_perl_writes_it():
    data = by_perl(
        'nfreeze({byte => -128, top => 127, int => -70000, big => 5000000000, part => 0.25, none => undef, "" => "",'
        ' long => "x" x 300, wide => "\\x{263a}", longwide => "\\x{263a}" x 100})'
    )
    assert thaw(data) == {
        **{b"byte": -128, b"top": 127, b"int": -70000, b"big": b"5000000000", b"part": b"0.25", b"": b""},
        **{b"long": b"x" * 300, b"wide": "☺".encode(), b"longwide": "☺".encode() * 100},
    }


@pytest.mark.parametrize(
    "written, value",
    [
        (b"\x0a\x040.25", b"0.25"),
        (b"\x17\x02\xc3\xa9", b"\xc3\xa9"),
        (b"\x01\0\0\0\x02n1", b"n1"),
        (b"\x18\0\0\0\x02\xc3\xa9", b"\xc3\xa9"),
        (b"\x08\x7f", -1),
        (b"\x09\xff\xff\xfe\0", -512),
        (b"\x05", None),
        (b"\x0e", None),
    ],
)
def test_every_listed_tag_by_the_documented_layout(written, value):
    plain = b"\x05\x0b\x03\0\0\0\x01" + written + b"\0\0\0\x01k"
    with_flags = b"\x05\x0b\x19\0\0\0\0\x01" + written + b"\0\0\0\0\x01k"
    assert thaw(plain) == thaw(with_flags) == ({} if value is None else {b"k": value})


def test_a_hash_with_flags():
    data = by_perl('nfreeze({"\\x{263a}" => 1, a => "b"})')
    assert data[2] == 0x19
    assert thaw(data) == {"☺".encode(): 1, b"a": b"b"}
    assert thaw(b"\x05\x0b\x03\0\0\0\x01\x0e\0\0\0\x01a") == {}


@pytest.mark.parametrize(
    "code",
    [
        "nfreeze([1])",
        "nfreeze({a => {}})",
        "nfreeze({a => \\1})",
        "nfreeze(bless {}, 'X')",
        "freeze({a => 1})",
    ],
)
def test_nothing_else_is_built(code):
    assert refusal(thaw, by_perl(code)).cause == "malformed"


def test_a_payload_of_any_other_length_is_refused():
    for data in [*(SAMPLE[:length] for length in range(len(SAMPLE))), SAMPLE + b"\0"]:
        assert refusal(thaw, data).cause == "malformed"


def test_a_huge_count_or_length_costs_nothing():
    assert refusal(thaw, b"\x05\x0b\x03\xff\xff\xff\xff").cause == "limit"
    assert "cut short" in refusal(thaw, b"\x05\x0b\x03\0\0\0\x01\x01\xff\xff\xff\xffabc").message


@given(st.dictionaries(st.integers(0, len(SAMPLE) - 1), st.integers(0, 255), max_size=4))
def test_a_damaged_payload_is_refused_or_sound(changes):
    data = bytes(changes.get(index, byte) for index, byte in enumerate(SAMPLE))
    try:
        report = OldPool().take(b"#" + base64.b64encode(b"#ballast#" + data))
    except ReportError as error:
        assert error.cause in ("malformed", "limit")
    else:
        check_report(report)


@pytest.mark.parametrize("filler", [0, 1, 7, 15, 16])
def test_encrypted_and_plain_lines_hold_the_same(filler):
    entries = fields(note="x" * filler)
    assert thaw(open_line(perl_line(entries, SECRET), [b"a newer key", SECRET])) == thaw(
        open_line(perl_line(entries), [])
    )


def test_an_agent_that_kept_its_key_files_cr_is_understood():
    assert thaw(open_line(perl_line({"a": 1}, SECRET + b"\r"), [SECRET])) == {b"a": 1}


def test_each_refusal_names_its_remedy():
    sealed, plain = perl_line(fields(), SECRET), plain_line(fields())
    for line, keys, cause, words in [
        (plain, [SECRET], "unsealed", "key file"),
        (sealed, [], "key", "key_file"),
        (sealed, [b"another"], "seal", "set data_cipher XXTEA_PP"),
        (sealed[:-16], [SECRET], "seal", "data_cipher"),  # as from a cipher with 8-byte blocks
        (sealed[:-32], [SECRET], "malformed", "cut short"),
        (sealed[:-1], [SECRET], "malformed", "hexadecimal"),
        (b"# a comment", [], "malformed", "base64"),
        (b"#", [], "malformed", "begin"),
    ]:
        error = refusal(open_line, line, keys)
        assert (error.cause, words in str(error)) == (cause, True), error


def test_without_the_extra_the_refusal_names_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "xxtea", None)
    assert "pip install '.[legacy]'" in refusal(open_line, perl_line(fields(), SECRET), [SECRET]).hint


def test_the_captured_lines_hold_their_reports():
    key = reference("login/legacy/example.key").read_bytes().rstrip(b"\n")
    for capture in map(json.loads, reference("login/legacy/story.jsonl").read_text().splitlines()):
        expected = {name: str(value) for name, value in capture["report"].items()}
        for line, keys in ((capture["plain"], []), (capture["xxtea"], [key])):
            found = thaw(open_line(line.encode(), keys))
            assert {
                k.decode(): str(v) if isinstance(v, int) else v.decode() for k, v in found.items()
            } == expected
