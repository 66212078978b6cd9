import os

import pytest

from ballast.common.files import write_atomically


@pytest.mark.parametrize(("renamed", "kept"), [(False, b"old"), (True, b"new")])
def test_an_interrupt_stays_an_interrupt_and_leaves_one_whole_file(tmp_path, monkeypatch, renamed, kept):
    def interrupted(source, target):
        if renamed:
            os.rename(source, target)
        raise KeyboardInterrupt

    (tmp_path / "file").write_bytes(b"old")
    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write_atomically(tmp_path / "file", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [kept]
