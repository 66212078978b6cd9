import pytest

from ballast.common.errors import BallastError
from ballast.fleet.yamlfile import from_plain, parse_documents, parse_yaml, read_yaml
from tests.support import SAVED_FORMS


def refusal(text, use=lambda value: value):
    with pytest.raises(BallastError) as caught:
        use(parse_yaml(text, "f.yaml"))
    return str(caught.value)


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_saved_forms_read_alike(tmp_path, form):
    path = tmp_path / "f.yaml"
    path.write_bytes(SAVED_FORMS[form]("a:\n  b: [1, 2.5, x, true, ~, '3']\n"))
    assert read_yaml(str(path)).plain() == {"a": {"b": [1, 2.5, "x", True, None, "3"]}}


def test_windows_punctuation_is_read(tmp_path):
    (tmp_path / "f.yaml").write_bytes("# wait\u2026 b: 2\na: it\u2019s\n".encode("cp1252"))
    assert read_yaml(str(tmp_path / "f.yaml")).plain() == {"a": "it\u2019s"}


def test_scalars_stay_as_written():
    entries = parse_yaml("100: 010\nno: 1.10\n010: null\n1:30: on").entries()
    assert {key: value.text() for key, value in entries.items()} == {
        "100": "010", "no": "1.10", "010": "null", "1:30": "on",
    }  # fmt: skip
    assert entries["100"].whole() == 10
    assert entries["1:30"].flag() is True


def test_a_wrong_value_is_named_with_its_line_and_path():
    message = refusal("a:\n  - 1\n  - b: 4G\n", lambda top: top.require("a").items()[1].require("b").number())
    assert message.startswith('f.yaml:3: a[2].b: expected a number, not "4G"')


@pytest.mark.parametrize("text", [".nan", ".inf", "1e999", "1,5", "[1]", "0x10", "true", "-1", "11"])
def test_numbers_are_finite_decimal_and_in_range(text):
    assert "expected a number" in refusal(text, lambda value: value.number(0, 10))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\nb: 2\na: 3", 'f.yaml:3: the key "a" is repeated (hint: it is also on line 1'),
        ("a:\n\tb: 1", "f.yaml:2: indented with a tab"),
        ("a:\n  b: 1\n\tc: 1", "f.yaml:3: indented with a tab"),
        ("a: [1,\nb: 2", "not valid YAML"),
        ("a: 1\n---\nb: 2", "f.yaml:3: a second YAML document"),
        ("a: !!python/object:os.system x", "is not supported"),
        ("a: &x [*x]", "no finished anchor"),
        ("a: 1\nb: \x07", "f.yaml:2: holds a control character"),
        ("[" * 100 + "]" * 100, "nested more than 64"),
        ("a:\xa0b\nc: 1", "f.yaml:1: a no-break space"),
        ("```yaml\na: 1\n```", "f.yaml:1: this is a Markdown fence"),
        ("? [a]\n: 1", "expected text"),
    ],
    ids=range(12),
)
def test_bad_files_name_the_cause(text, message):
    assert message in refusal(text)


def test_aliases_cannot_multiply_or_nest_without_bound():
    wide = "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 10}]\n" for n in range(12))
    assert "aliases expand" in refusal("a0: &a0 x\n" + wide)
    deep = "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(100))
    assert "nested more than" in refusal("a0: &a0 x\n" + deep)


def test_merge_keys_give_way_to_own_and_earlier_keys():
    top = parse_yaml("x: &x {a: 1, b: 1}\ny: &y {b: 2, c: 2}\nz: {a: 3, <<: [*x, *y]}")
    assert top.plain()["z"] == {"a": 3, "b": 1, "c": 2}


def test_unknown_keys_warn_and_a_decimal_comma_is_refused():
    warnings = []
    assert list(parse_yaml("size: 1\nsiez: 2\nx-own: 3\nname:", "f").fields(["size", "name"], warnings)) == [
        "size"
    ]
    assert list(map(str, warnings)) == [
        'f:2: siez: unknown key "siez" has no effect (hint: did you mean "size"?)'
    ]
    assert "decimals with a point" in refusal("{size: 1,5}", lambda value: value.fields(["size"], []))


def test_parsed_data_is_checked_the_same_way():
    top = from_plain({100: {"on": True, "size": 1e-7, "tags": ["null"], "gone": None}})
    fields = top.require("100").fields(["on", "size", "tags", "gone"], [])
    assert (fields["on"].flag(), fields["size"].number(), fields["tags"].plain()) == (True, 1e-7, ["null"])
    assert "gone" not in fields
    assert fields["size"].path == "100.size"


def test_documents_and_size_limit(tmp_path):
    assert [document.plain() for document in parse_documents("---\na: 1\n---\n---\nb: 2")] == [
        {"a": 1},
        {"b": 2},
    ]
    assert parse_yaml("# nothing").entries() == {}
    (tmp_path / "big").write_text("a: " + "x" * 200)
    with pytest.raises(BallastError, match="larger than the limit"):
        read_yaml(str(tmp_path / "big"), limit=100)
