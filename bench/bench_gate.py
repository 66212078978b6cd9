"""`ssh -J gate login` against a plain `ssh -J gate n1`, while the gate carries 500 other logins.

It needs root and about 4 GB of memory. The open logins are real, and idle. They share one connection to the
bastion, which halves the number of processes and makes no difference to the gate.
"""

import subprocess

import psutil

from bench import Result
from bench.bench_client import medians
from bench.bench_login import real_pool, seconds_for
from tests.support import wait_for

OPEN_LOGINS = 500
AT_ONCE = 5  # under sshd's MaxStartups
LOGINS = 40
TRANSFERS = 7
MEGABYTES = 500
FORWARDED_PORT = 2200


def hold_logins(pool):
    desk = pool.desk
    desk.start(f"ssh -N -L {desk.address}:{FORWARDED_PORT}:login:22 bo@{pool.gate.full_name}")
    wait_for(lambda: desk.listens(FORWARDED_PORT))
    options = "-N -o HostKeyAlias=login -o UpdateHostKeys=no -o KexAlgorithms=curve25519-sha256"
    login = f"ssh -f {options} -p {FORWARDED_PORT} bo@{desk.address}"  # -f returns once it has logged in
    script = f"seq {OPEN_LOGINS} | xargs -P {AT_ONCE} -n 1 sh -c '{login}'"
    assert desk.spawn(f'sh -c "{script}"', stdin=subprocess.DEVNULL).wait() == 0, desk.log()


def run():
    with real_pool() as pool:
        gate = pool.add_gate().gate
        gate.sshd.stop()
        gate.start_sshd()  # which allows a jump to n1 too
        keys = (f"login,{name} {host.host_key}" for name, host in pool.hosts.items())
        pool.trust(f"{gate.full_name} {gate.host_key}", *keys)
        hold_logins(pool)
        both = [f"ssh -J {gate.full_name} -o UpdateHostKeys=no {name}" for name in ("login", "n1")]

        ours, plain = medians(LOGINS, lambda ssh: seconds_for(pool, f"{ssh} true"), both)
        detail = f"{ours * 1000:.0f} ms against {plain * 1000:.0f} ms"
        yield Result("login time, -J to the gate / to a named host", ours / plain, at_most=1.1, detail=detail)

        zeros = f"head -c {MEGABYTES}000000 /dev/zero"
        for direction, line in (
            ("up", f"{zeros} | {{}} dd of=/dev/null bs=1M status=none"),
            ("down", f"{{}} {zeros} >/dev/null"),
        ):
            times = medians(
                TRANSFERS, lambda each: seconds_for(pool, f"sh -c '{each}'"), list(map(line.format, both))
            )
            fast, usual = (
                MEGABYTES / (whole - login) for whole, login in zip(times, (ours, plain), strict=True)
            )
            detail = f"{fast:.0f} MB/s against {usual:.0f} MB/s"
            yield Result(
                f"throughput {direction}, the gate / a named host", fast / usual, at_least=0.8, detail=detail
            )

        carriers = psutil.Process(gate.daemon.process.pid).children()
        assert len(carriers) >= OPEN_LOGINS
        memory = sum(each.memory_full_info().pss for each in carriers[:OPEN_LOGINS]) / OPEN_LOGINS
        yield Result("the gate's memory for each open login", memory / 1e6, unit="MB")
