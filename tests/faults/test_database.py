"""Databases that are damaged, newer, removed or replaced; backups, and the restore as the manual gives it."""

import contextlib
import os
import re
import shutil
import sqlite3
import subprocess
import sys
import time

import pytest

from ballast.common.config import Config
from ballast.common.errors import BallastError
from ballast.server import offline
from ballast.server.store import files
from tests.faults.rig import Load, Patient
from tests.support import run, wait_for

PAGE = 4096


def overwrite(path, offset, data):
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(data)


def execute(path, statement):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as database:
        return database.execute(statement).fetchall()


def contents(path):
    log = path.with_name(path.name + "-wal")
    return path.read_bytes(), log.read_bytes() if log.exists() else b""


DAMAGE = {
    "header": (lambda path: overwrite(path, 0, b"?" * 100), "damaged"),
    "page": (lambda path: overwrite(path, PAGE, b"\xff" * PAGE), "damaged"),
    "cut short": (lambda path: path.write_bytes(path.read_bytes()[: PAGE + 100]), "damaged"),
    "row": (lambda path: execute(path, "UPDATE hosts SET state = x'c1'"), "damaged"),
    "table": (lambda path: execute(path, "DROP TABLE drains"), "damaged"),
    "newer": (lambda path: overwrite(path, 60, (99).to_bytes(4)), "from a newer Ballast (schema 99"),
    "foreign": (lambda path: execute(path, "PRAGMA application_id = 5"), "not a Ballast database"),
    "2.5": (lambda path: path.write_bytes(bytes(12) + b"\x61\x15\x06\0" + bytes(PAGE)), "Berkeley DB"),
}


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    with Patient(tmp_path_factory.mktemp("sound")) as site:
        site.fill()
    return site.database


@pytest.fixture
def site(tmp_path, sound):
    site = Patient(tmp_path / "state", key_file=None, log_file=tmp_path / "log")
    site.key_file = site.key_file.rename(tmp_path / "key")
    site.log_file = tmp_path / "log"
    site.configure(key_file=site.key_file)
    shutil.copy(sound, site.database)
    return site


@pytest.mark.parametrize("kind", DAMAGE)
def test_a_start_refuses_a_bad_database_and_leaves_every_byte(site, kind):
    damage, message = DAMAGE[kind]
    damage(site.database)
    before = contents(site.database)
    for done in (run("ballastd", "--foreground", "-c", site.rc), site.ctl("drain", "n1")):
        assert (done.returncode, message in done.stderr, "left untouched" in done.stderr) == (1, True, True)
    assert contents(site.database) == before


def test_a_newer_database_is_known_even_if_only_its_log_says_so(site):
    upgrade = "import os, sqlite3, sys; c = sqlite3.connect(sys.argv[1]); c.execute('PRAGMA user_version = 2'); os._exit(0)"  # noqa: E501
    subprocess.run([sys.executable, "-c", upgrade, site.database], check=True)
    before = contents(site.database)
    assert before[1]
    assert "newer Ballast" in run("ballastd", "--foreground", "-c", site.rc).stderr
    assert contents(site.database) == before


def test_an_emptied_database_is_not_taken_for_a_new_one(site):
    with site:
        site.command("drain", host="n2")
        site.crash()
    site.database.write_bytes(b"")
    before = contents(site.database)
    assert "damaged" in run("ballastd", "--foreground", "-c", site.rc).stderr
    assert contents(site.database) == before


@pytest.mark.parametrize("kind", ["header", "page", "cut short", "newer"])
def test_damage_under_a_running_server_stays_as_it_is_even_through_a_stop(site, kind):
    damage, message = DAMAGE[kind]
    with site:
        site.command("drain", host="n2")  # so that the log holds changes, which a close would copy in
        damage(site.database)
        before = contents(site.database)
        assert message in wait_for(site.fault)
        site.report("n4", cpu=0)
        assert site.ask("login 8") == "n4"
        with pytest.raises(BallastError, match="not saved yet"):
            site.command("drain", host="n1")
        site.wait_for_log(message)
    assert contents(site.database) == before


def test_another_programs_harmless_use_stops_nothing(site):
    with site:
        site.command("drain", host="n2")
        execute(site.database, "PRAGMA wal_checkpoint(TRUNCATE)")
        site.database.touch()
        site.command("undrain", host="n2")
        site.crash()
        assert site.start().drained() == {"n3"}
        assert "cannot write" not in site.log()


@pytest.mark.parametrize("pattern", ["ballast.sqlite", "*-wal", "*-shm", "*.lock", "ballast.sqlite*"])
def test_removed_files_are_written_anew(site, pattern):
    with site:
        site.command("drain", host="n2")
        removed = sorted(site.folder.glob(pattern))
        for file in removed:
            file.unlink()
        wait_for(lambda: all(file.exists() for file in removed))
        site.command("drain", host="n3", reason="later")
        assert site.database.stat().st_mode & 0o077 == 0
        with pytest.raises(files.InUseError), files.locked(str(site.database)):
            pass
        site.crash()
        assert site.start().is_filled()
        assert [host["reason"] for host in site.command("status")["hosts"]] == ["", "", "later"]
        assert site.drained() == {"n2", "n3"}


@pytest.mark.parametrize("put", [shutil.move, shutil.copyfile])
def test_a_backup_put_under_a_running_server_is_not_written_to(site, tmp_path, put):
    with site:
        assert site.ctl("backup", tmp_path / "backup").returncode == 0
        before = (tmp_path / "backup").read_bytes()
        site.command("drain", host="n2")
        put(tmp_path / "backup", site.database)
        wait_for(site.fault)
        assert site.ask("login 8") == "n1"
    assert site.database.read_bytes() == before


def test_backups_under_load_and_a_restore_after_a_crash(site, tmp_path):
    backup, load = tmp_path / "backup", Load(site)
    with site:
        with load.applied():
            for _ in range(3):
                wait_for(lambda: load.ended and load.drains)
                ended, drains = set(load.ended), set(load.drains)
                done = site.ctl("backup", backup)
                assert (done.returncode, done.stderr) == (0, "")
            time.sleep(0.3)
        assert site.fault() is None
        site.command("drain", host="n1")
        site.crash()
        assert [file.name for file in tmp_path.glob("*backup*")] == ["backup"]
        assert backup.stat().st_mode & 0o077 == 0
        assert execute(backup, "PRAGMA integrity_check") == [("ok",)]

        # A plain copy leaves the crashed server's log beside it, which SQLite would apply to the backup.
        shutil.copyfile(backup, site.database)
        before = contents(site.database)
        assert "left over from another database" in run("ballastd", "--foreground", "-c", site.rc).stderr
        assert contents(site.database) == before

        assert site.ctl("restore", backup).returncode == 0
        assert site.start().is_filled()
        assert drains <= site.drained() and "n1" not in site.drained()
        with load.applied():
            wait_for(lambda: load.ended)
        assert ended <= site.history().keys()
        assert set(site.history().values()) == {1}


def test_a_backup_replaces_nothing_but_a_backup(site, sound, tmp_path):
    earlier = tmp_path / "earlier"
    assert site.ctl("backup", earlier).returncode == 0
    for target in (site.database, sound, site.key_file):
        before = target.read_bytes()
        assert site.ctl("backup", target).returncode == 1
        assert target.read_bytes() == before
    before = earlier.read_bytes()
    DAMAGE["page"][0](site.database)
    assert "damaged" in site.ctl("backup", earlier).stderr
    assert earlier.read_bytes() == before


@pytest.mark.parametrize("damage", ["page", "row", "newer", "2.5"])
def test_a_backup_that_the_server_could_not_load_is_not_restored(site, sound, tmp_path, damage):
    shutil.copyfile(sound, backup := tmp_path / "backup")
    DAMAGE[damage][0](backup)
    before = contents(site.database)
    with pytest.raises(BallastError, match=f"backup: .*{re.escape(DAMAGE[damage][1])}.*nothing was changed"):
        offline.restore(Config.load(str(site.rc)), str(backup), pytest.fail)
    assert (contents(site.database), list(tmp_path.glob(".restore*"))) == (before, [])


def test_a_restore_restarts_only_a_server_that_systemd_runs_and_can_be_undone(site, tmp_path):
    backup = tmp_path / "backup"
    assert site.ctl("backup", backup).returncode == 0
    with site:
        site.command("drain", host="n1")
        assert "stop it first" in site.ctl("restore", backup).stderr
        site.stop()
        site.env = {**os.environ, "NOTIFY_SOCKET": str(tmp_path / "systemd")}
        site.start()
        done = site.json("restore", backup)
        assert (done["restarts"], site.process.wait(60)) == (True, os.EX_TEMPFAIL)
        assert site.start().is_filled() and "n1" not in site.drained()
        site.stop()
        assert site.json("restore", done["replaced"])["replaced"] != done["replaced"]
        assert "n1" in site.start().drained()
