import os

from ballast.server.audit import schema
from ballast.server.audit.limits import Limits
from ballast.server.audit.writer import Writer


def test_an_index_removed_just_as_the_record_opens_is_made_anew_and_then_kept(tmp_path, monkeypatch):
    path, real_open, opened = str(tmp_path / "record"), schema.open_to_write, []

    def open_and_lose_the_first_index(name):
        opened.append(real_open(name))
        if len(opened) == 1:
            os.unlink(name + "-shm")
        return opened[-1]

    monkeypatch.setattr(schema, "open_to_write", open_and_lose_the_first_index)
    writer = Writer(path, Limits(age=86400, size=1 << 26))
    writer.start()
    try:
        for _ in range(4):
            writer.flush().result(60)
        assert (len(opened), os.path.exists(path + "-shm"), writer.fault) == (2, True, None)
    finally:
        writer.stop().result(60)
