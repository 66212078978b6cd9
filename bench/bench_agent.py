"""One sample of the real /proc with 5,000 extra processes, against loops that only read the same files.

Then the CPU time of whole agents on that host, today's against the first release's, which git's history supplies.
"""

import contextlib
import os
import resource
import signal
import statistics
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import psutil

from ballast.agent.options import Sampling
from ballast.agent.privileged import Key, gather
from ballast.agent.sampler import Sampler
from ballast.common.config import Config
from ballast.common.report import encode_report
from bench import Result
from tests.agent.trees import Receiver
from tests.client.mocks import Service
from tests.support import ROOT, wait_for

SESSIONS, PER_SESSION, DETACHED = 250, 16, 1000
ROUNDS = 15
FIRST_UID = 50_000
RELEASE = "3655885"
AWAKE = 5  # one process in this many changes between two samples
SETTINGS = "data_alias login\nhost_name bench\n"

READ_LOOP = """
for path in paths:
    try:
        with open(path, "rb") as file:
            file.read()
    except OSError:
        pass
"""


@contextlib.contextmanager
def crowded_host(folder):
    """Shells named sshd stand in for sessions. Every process waits on one pipe, and ends when it closes."""
    (folder / "sshd").symlink_to("/bin/sh")
    folder.chmod(0o755)
    reader, writer = os.pipe()
    heads = []
    try:
        families = [(folder / "sshd", PER_SESSION - 1)] * SESSIONS + [("/bin/sh", DETACHED - 1)]
        for number, (shell, children) in enumerate(families):
            script = "exec 3<&0; " + "cat <&3 & " * children + "echo; wait"
            user = FIRST_UID + number if os.geteuid() == 0 else None
            heads.append(
                subprocess.Popen([shell, "-c", script], stdin=reader, stdout=subprocess.PIPE, user=user)
            )
            with heads[-1].stdout as started:
                started.readline()
        yield heads
    finally:
        os.close(reader)
        os.close(writer)
        for head in heads:
            head.wait()


def files_opened_by(action):
    paths, recording = [], [True]
    sys.addaudithook(lambda event, args: recording and event == "open" and paths.append(args[0]))
    action()
    recording.clear()
    return paths


def read_unbuffered(paths):
    for path in paths:
        try:
            descriptor = os.open(path, os.O_RDONLY)
            try:
                os.read(descriptor, 4096)
            finally:
                os.close(descriptor)
        except OSError:
            pass


def medians(*actions):
    times = [[] for _ in actions]
    for _ in range(ROUNDS):
        for action, taken in zip(actions, times, strict=True):
            started = time.perf_counter()
            action()
            taken.append(time.perf_counter() - started)
    return [1000 * statistics.median(taken) for taken in times]


def sampler():
    options = Sampling.read(Config("bench", SETTINGS))
    sample = Sampler(options).sample

    def take():
        report = sample(gather(options, Key(None)), [])
        assert len(report.sessions) >= SESSIONS
        return encode_report(report)

    take()
    return take


def agent_commands(folder, server):
    """Both run from a plain folder of compiled sources. Every user has a slice, in a made-up cgroup tree."""
    for name in ("block", "class", "devices"):
        (folder / "sys").mkdir(exist_ok=True)
        (folder / "sys" / name).symlink_to(f"/sys/{name}")
    for uid in range(FIRST_UID, FIRST_UID + SESSIONS + 1):
        (user := folder / f"sys/fs/cgroup/user.slice/user-{uid}.slice").mkdir(parents=True)
        (user / "cpu.stat").write_text("usage_usec 50000\nuser_usec 40000\nsystem_usec 10000\n")
        (user / "memory.stat").write_text("anon 4000000\nshmem 0\n" + "another_figure 12345\n" * 50)
    (folder / "rc").write_text(
        f"{SETTINGS}data_host {server.endpoint}\nkey_file {folder}/none\nsys_root {folder}/sys\n"
        f"state_dir {folder}/state\n"
    )
    sources = {
        "today": ["tar", "-c", "agent", "common"],
        "released": ["git", "archive", RELEASE, "agent", "common"],
    }
    for name, archive in sources.items():
        (package := folder / name / "ballast").mkdir(parents=True)
        (package / "__init__.py").touch()
        subprocess.run(["tar", "-xC", package], input=subprocess.check_output(archive, cwd=ROOT), check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", package], check=True)
        # Without `site`, no installed copy of Ballast can take the folder's place.
        path = [str(folder / name), sysconfig.get_path("purelib"), sysconfig.get_path("platlib")]
        start = f"import sys; sys.path[:0] = {path}; from ballast.agent.main import main; sys.exit(main())"
        yield [sys.executable, "-IS", "-c", start, "-c", folder / "rc"]


def cpu_of_run(command):
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run(command, check=True, stderr=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def cpu_so_far(agent):
    """Its helper's too. The clock of a process covers all its threads, to the nanosecond."""
    return sum(time.clock_gettime(~pid << 3 | 2) for pid in agent.pids)  # as clock_getcpuclockid(3) makes it


def cpu_of_sample(agent, receiver):
    before, count = cpu_so_far(agent), len(receiver.reports)
    agent.send_signal(signal.SIGHUP)
    wait_for(lambda: len(receiver.reports) > count)
    return cpu_so_far(agent) - before


def stirred(processes):
    """Before each round, changes the stat file of each of these."""
    for number in range(ROUNDS):
        for process in processes:
            os.kill(
                process.pid, signal.SIGCONT if process.status() == psutil.STATUS_STOPPED else signal.SIGSTOP
            )
        yield number


def against_the_release(folder, heads):
    receiver = Receiver()
    pids = {head.pid for head in heads}
    awake = [each for each in psutil.process_iter(["ppid"]) if each.info["ppid"] in pids][::AWAKE]
    with contextlib.closing(Service(receiver)) as server, contextlib.ExitStack() as running:
        commands = list(agent_commands(folder, server))
        running.callback(lambda: [process.resume() for process in awake])
        single = [[cpu_of_run(command) for command in commands] for _ in stirred(awake)]
        assert all(len(report.sessions) >= SESSIONS for report in receiver.reports)
        assert [report.usage is not None for report in receiver.reports[:2]] == [True, False]
        receiver.reports.clear()
        agents = []
        for command in commands:
            agents.append(running.enter_context(subprocess.Popen([*command, "--interval", "3600"])))
            running.callback(agents[-1].terminate)
        wait_for(lambda: len(receiver.reports) == 2)
        for agent in agents:
            agent.pids = [agent.pid, *(child.pid for child in psutil.Process(agent.pid).children())]
        resident = [[cpu_of_sample(agent, receiver) for agent in agents] for _ in stirred(awake)]
    for name, rounds in (("a resident agent's sample", resident), ("a single run", single)):
        ours, released = (1000 * statistics.median(times) for times in zip(*rounds, strict=True))
        detail = f"{ours:.0f} ms against {released:.0f} ms"
        yield Result(f"CPU of {name} / the release's", ours / released, at_most=1, detail=detail)


def run():
    with tempfile.TemporaryDirectory() as scratch, crowded_host(folder := Path(scratch)) as heads:
        if subprocess.run(["git", "cat-file", "-e", RELEASE], cwd=ROOT, capture_output=True).returncode:
            print(f"skipped the comparison with the release: this checkout lacks commit {RELEASE}")
        else:
            yield from against_the_release(folder, heads)
        # An audit hook cannot be removed and slows every open, so list the files in another process.
        listing = subprocess.check_output([sys.executable, "-m", __name__], text=True)
        paths = listing.split()
        ours, plain, raw = medians(
            sampler(), lambda: exec(READ_LOOP, {"paths": paths}), lambda: read_unbuffered(paths)
        )
        (folder / "rc").write_text(f"{SETTINGS}state_dir {folder}/state\n")
        agent = [Path(sys.executable).parent / "ballast-agent", "-c", folder / "rc", "--stdout"]
        loop = [sys.executable, "-c", "paths = open(0).read().split()" + READ_LOOP]
        whole, whole_loop = medians(
            lambda: subprocess.run(agent, stdout=subprocess.DEVNULL, check=True),
            lambda: subprocess.run(loop, input=listing, text=True, check=True),
        )
    detail = f"{ours:.0f} ms against {plain:.0f} ms; {len(paths)} files"
    yield Result("sample of 5,000 processes / open().read() loop", ours / plain, at_most=2, detail=detail)
    yield Result("  the same / os.open, os.read loop", ours / raw, detail=f"{raw:.0f} ms")
    detail = f"{whole:.0f} ms against {whole_loop:.0f} ms"
    yield Result("  whole --stdout process / whole loop process", whole / whole_loop, detail=detail)


if __name__ == "__main__":
    print("\n".join(files_opened_by(sampler())))
