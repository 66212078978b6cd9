"""kill -9, at random moments under load and at every step of a write."""

import random
import shutil
import signal
import subprocess
import sys
import time

from tests.e2e.site import session
from tests.faults.rig import Load, Patient
from tests.support import wait_for

KILLS = 8


def test_repeated_kills_under_load(tmp_path):
    rng, checked = random.Random(1), 0
    with Patient(tmp_path) as site:
        load = Load(site)
        for number in range(KILLS):
            with_drains = number % 2 == 0
            with load.applied(drains=with_drains):
                wait_for(lambda: load.ended)
                time.sleep(rng.uniform(0.1, 0.6) if with_drains else rng.uniform(1.2, 1.8))
                killed = time.monotonic()
                site.crash()
            history = site.start().history()
            assert load.drains <= site.drained()
            due = {uid for uid, when in load.ended.items() if when < killed - 1}
            assert due <= history.keys()
            assert set(history.values()) <= {1}
            checked += len(due)
    assert checked and load.drains


def test_a_session_that_ends_around_a_crash_counts_once(tmp_path):
    with Patient(tmp_path) as site:
        for uid, saved in ((7, False), (8, True)):
            site.report("n1", sessions=[session(uid, uid)])
            site.command("save")
            site.report("n1")
            if saved:
                site.command("save")
            site.crash()
            site.start().report("n1")
        assert site.history() == {7: 1, 8: 1}


# Forks a writer for each call that changes the disk, and has it die there. It prints what is then stored.
AT_EVERY_STEP = """
import itertools, os, pathlib, shutil, sys
from ballast.server.store import files, schema
from ballast.server.store.connection import WriteConnection

switch, seed = pathlib.Path(os.environ["DISK_FAULT"]), sys.argv[2:]
for step in itertools.count(1):
    path = f"{sys.argv[1]}/{step}.sqlite"
    for backup in seed:
        shutil.copy(backup, path)
    switch.write_text(f"kill {step}")
    if not os.fork():
        writer = WriteConnection(path)
        writer.write({"drains": {("a",): ("", 0, None)}, "extras": {("a", "a"): (bytes(9000),)}})
        print("acknowledged", end=" ", flush=True)
        writer.close()
        os._exit(0)
    status = os.wait()[1]
    switch.write_text("")
    database = files.open_to_read(path)
    query = "SELECT count(*) FROM (SELECT host FROM drains UNION ALL SELECT part FROM extras) WHERE host = 'a'"
    print(database.execute(query).fetchone()[0] if database else 0, os.waitstatus_to_exitcode(status), flush=True)
    database and database.close()
    writer = WriteConnection(path)
    writer.write({"drains": {("b",): ("", 0, None)}})
    writer.close()
    if status != 9:
        break
"""


def test_a_kill_at_every_step_of_making_or_adopting_a_database(tmp_path, disk_fault):
    with Patient(tmp_path / "site") as site:
        site.fill()
        assert site.ctl("backup", tmp_path / "backup").returncode == 0
    for seed in ([], [tmp_path / "backup"]):
        (folder := tmp_path / "steps").mkdir()
        command = [sys.executable, "-c", AT_EVERY_STEP, folder, *seed]
        lines = subprocess.check_output(command, env=disk_fault.environment, text=True).splitlines()
        killed = -signal.SIGKILL
        assert lines.pop() == "acknowledged 2 0"
        assert set(lines) == {f"0 {killed}", f"2 {killed}", f"acknowledged 2 {killed}"}
        shutil.rmtree(folder)
