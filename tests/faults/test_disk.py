"""A disk that is full, read-only, locked, failing or stuck: picks go on, and writing resumes by itself."""

import contextlib
import errno
import sqlite3
import subprocess
import time

import pytest

from ballast.common.errors import BallastError
from tests.e2e.site import session
from tests.faults.rig import Patient, SmallDisk, namespace
from tests.support import BIN, wait_for


@pytest.fixture
def disk(tmp_path):
    with namespace("mount") as (pid, prefix):
        yield SmallDisk(tmp_path / "disk", pid, prefix)


def site_on(disk, **settings):
    site = Patient(disk.path.parent, disk.prefix, data_db=disk.path / "db", **settings)
    site.reached_at = disk.outside / "db"
    return site


def rides_out(site, cause, mend):
    """The fault is in place. What happens meanwhile must be served at once, and be on disk after `mend`."""
    site.report("n4", cpu=0, sessions=[session(1, 8)])
    site.report("n4", cpu=0)
    assert site.ask("login 8") == "n4"
    with pytest.raises(BallastError, match=f"in force, but is not saved yet: .*{cause}"):
        site.command("drain", host="n4")
    assert site.ask("login 9") != "n4"
    assert cause in site.fault()
    site.wait_for_log(f"{cause}; picks go on from memory")
    mend()
    wait_for(lambda: site.fault() is None)
    site.wait_for_log(" again\n")
    site.crash()
    assert site.start().history()[8] == 1
    assert "n4" in site.drained()


def test_a_disk_that_fills(disk):
    with site_on(disk) as site:
        site.fill()
        disk.fill()
        rides_out(site, "the disk is full", disk.free)
        assert site.is_filled()


@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_a_start_on_a_full_disk(disk, ending):
    with site_on(disk) as site:
        site.fill()
        getattr(site, ending)()
        disk.fill()
        (disk.outside / "db-shm").unlink(missing_ok=True)  # so that SQLite finds no room for its index
        disk.fill()
        assert site.start().is_filled()
        rides_out(site, "the disk is full", disk.free)


def test_a_first_start_on_a_full_disk_that_holds_the_pid_file_too(disk):
    disk.fill()
    with site_on(disk, pid_file=disk.path / "pid") as site:
        site.report("n1", cpu=1)
        rides_out(site, "full", disk.free)


@pytest.mark.parametrize("ending", ["stop", "crash"])
def test_a_start_on_a_read_only_disk(disk, ending):
    with site_on(disk, log_file=disk.path / "log") as site:
        site.fill()
        getattr(site, ending)()
        disk.remount("ro")
        assert site.start().ask("login-last 7:7:2") == "+ n1"
        site.report("n4", cpu=0)
        assert site.ask("login 8") == "n4"
        command = [*disk.prefix, BIN / "ballastctl", "status", "-c", site.rc]
        status = subprocess.run(command, capture_output=True, text=True)
        assert (status.returncode, "running, but its disk is read-only" in status.stderr) == (1, True)
        stderr = site.folder / "stderr"
        wait_for(lambda: "the disk is read-only; picks go on from memory" in stderr.read_text())
        assert "logging here until a reload" in stderr.read_text()

        disk.remount("rw")
        wait_for(lambda: subprocess.run(command, capture_output=True).returncode == 0)
        wait_for(lambda: site.fault() is None)
        site.crash()
        assert site.start().is_filled()
        assert site.ask("login-last 8:8:2") == "+ n4"


@pytest.mark.parametrize("number", [errno.EROFS, errno.EIO])
def test_a_disk_that_turns_read_only_or_fails(tmp_path, disk_fault, number):
    with Patient(tmp_path, env=disk_fault.environment) as site:
        site.fill()
        disk_fault.set(f"errno {number}")
        rides_out(site, "disk I/O error", lambda: disk_fault.set(""))
        assert site.is_filled()


@pytest.mark.parametrize("at_start", [False, True])
def test_a_database_that_another_program_has_locked(tmp_path, at_start):
    with Patient(tmp_path) as site:
        site.fill()
        if at_start:
            site.stop()
        with contextlib.closing(sqlite3.connect(site.database, isolation_level=None)) as other:
            other.execute("BEGIN EXCLUSIVE")
            if at_start:
                site.start()
            site.ask("login 70")  # a new user, so there is something to write
            wait_for(site.fault)
            assert "The database is not being written: database is locked" in site.ctl("status").stdout
            rides_out(site, "database is locked", other.close)
        assert site.is_filled()


def test_a_stuck_disk_holds_up_neither_picks_nor_a_stop(tmp_path, disk_fault):
    with Patient(tmp_path, env=disk_fault.environment, pid_file=None) as site:
        site.fill()
        for recovers in (True, False):
            disk_fault.set("stuck")
            site.ask(f"login {90 + recovers}")  # a new user, so there is something to write
            assert (
                wait_for(lambda: site.ask("login 9") == "n1" and site.fault()) == "a write has not finished"
            )
            site.wait_for_log("a write has not finished; picks go on from memory")
            if recovers:
                disk_fault.set("")
                wait_for(lambda: site.fault() is None)
        started = time.monotonic()
        assert site.stop() == 0
        assert time.monotonic() - started < 20
        assert "stopping with changes unsaved" in site.log()
        disk_fault.set("")
        assert site.start().is_filled()


def test_a_full_log_says_afterwards_how_much_it_lost(disk):
    site = Patient(disk.path.parent, disk.prefix, log_file=disk.path / "log")
    site.log_file = disk.outside / "log"
    with site:
        site.report("n1")
        disk.fill()
        assert {site.ask("login 7") for _ in range(300)} == {"n1"}
        time.sleep(0.5)
        disk.free()
        site.ask("login 8")
        site.wait_for_log("login/8:-1 returns")
    lines = site.log().splitlines()
    whole = sum(line.endswith('login/7:-1 returns "n1" to 127.0.0.1') for line in lines)
    (notice,) = [line for line in lines if line.endswith("(the log could not be written)")]
    assert notice.count("ballast[") == 1
    assert int(notice.split(": ")[-1].split()[0]) + whole in (300, 301)  # a line may lack only its end
