import pytest

from ballast.common import settings, values
from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.common.keys import exposure_warnings, read_key
from ballast.common.names import is_host
from ballast.common.settings import server
from tests.support import SAVED_FORMS

CLEAN = "data_host a b\npolicy_login cpu + \\\n  ram\ndata_port 99\n"
MEANING = {"data_host": "a b", "policy_login": "cpu + ram", "data_port": "99"}


def meaning(tmp_path, data):
    (tmp_path / "rc").write_bytes(data)
    return {key: entry.value for key, entry in Config.load(str(tmp_path / "rc")).entries.items()}


@pytest.mark.parametrize("form", SAVED_FORMS)
def test_a_file_as_people_save_it(tmp_path, form):
    assert meaning(tmp_path, SAVED_FORMS[form](CLEAN)) == MEANING


@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(" a", "\t\ta").replace("  ram", "\tram"),
        CLEAN.replace("\\", "\\  "),
        CLEAN.replace("\\", "\\ # and\n\n# more\n"),
        CLEAN.replace("99\n", "99 \\"),
        CLEAN.replace("data_port ", "data_port = ").replace("data_host ", "data_host="),
        CLEAN.replace("data_port ", "data_port \\\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("data_port ", "data_port\N{NO-BREAK SPACE}"),
        "data_port 1\n" + CLEAN,
    ],
)
def test_a_file_as_people_type_it(tmp_path, text):
    assert meaning(tmp_path, text.encode()) == MEANING


def test_a_key_with_no_value_is_unset_and_says_so_if_it_is_needed():
    config = Config("rc", "data_port\ndata_db\n")
    assert config.get(settings.DATA_PORT) == (None, 4411)
    with pytest.raises(BallastError, match="rc:2: data_db has no value"):
        config.get(server.DATA_DB)


def test_a_bad_value_is_shown_in_place():
    with pytest.raises(BallastError) as caught:
        Config("rc", "\nhost_timeout  3 min\n").get(server.HOST_TIMEOUT)
    assert caught.value.render() == (
        'error: rc:2: host_timeout, column 15: expected seconds, or a duration such as 15m, 2h or 1d, not "3 min"\n'
        "    host_timeout  3 min\n"
        "                  ^^^^^\n"
        "hint: for example: host_timeout 180"
    )


def test_a_binary_file_is_named_as_such(tmp_path):
    with pytest.raises(BallastError, match="rc:2: holds a NUL byte"):
        meaning(tmp_path, b"data_port 1\n\x7fELF\0\0")


def test_values():
    assert [values.seconds(text) for text in ("90", "0.5", "1h30m", "2d")] == [90, 0.5, 5400, 172800]
    assert values.endpoints("a a:1 ::1 [::1]:2") == [("a", None), ("a", 1), ("::1", None), ("::1", 2)]
    for parse, text in [
        (values.seconds, "-1"),
        (values.seconds, "nan"),
        (values.port, "0"),
        (values.listener, "::1"),
    ]:
        with pytest.raises(ValueError, match="expected"):
            parse(text)


@pytest.mark.parametrize(
    "name", ["-oProxyCommand=x", "a b", "a;b", "$(id)", "a\n", "", ".", "a..b", "é", "1:2", "a" * 254]
)
def test_what_is_not_a_host(name):
    assert not is_host(name)


@pytest.mark.parametrize(
    "data",
    [
        b"se#cret \n",
        b"se#cret \r\n",
        b"se#cret ",
        b"\xef\xbb\xbfse#cret \nmore",
        "se#cret \r\n".encode("utf-16"),
    ],
)
def test_the_key_is_the_first_line(tmp_path, data):
    (tmp_path / "key").write_bytes(data)
    assert read_key(str(tmp_path / "key")) == b"se#cret "


def test_an_empty_or_unreachable_key_never_passes_for_no_key(tmp_path):
    (tmp_path / "empty").write_text("\n")
    (tmp_path / "link").symlink_to("gone")
    assert read_key(str(tmp_path / "gone")) is None
    for name in ("empty", "link"):
        with pytest.raises(BallastError):
            read_key(str(tmp_path / name))


@pytest.mark.parametrize(("mode", "verbs"), [(0o600, []), (0o640, []), (0o644, ["read"]), (0o620, ["write"])])
def test_exposure(tmp_path, mode, verbs):
    (tmp_path / "key").touch()
    (tmp_path / "key").chmod(mode)
    assert [
        warning.message.split()[2] for warning in exposure_warnings(str(tmp_path / "key"), "key file")
    ] == verbs
