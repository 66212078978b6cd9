"""Several real servers around three real nats-server: what sharing costs, how fast it spreads, and catching up.

Every process shares this machine's cores, so on a small one more servers cannot show more throughput. The CPU
time of each server says how it would go with a machine each.
"""

import contextlib
import subprocess
import tempfile
import time
from pathlib import Path
from statistics import mean, median

import psutil

from ballast.common import wire
from ballast.common.report import encode_report
from bench import OUTPUT, Result, rig
from tests.e2e.site import send_report, session
from tests.server.cluster.real import Rig
from tests.support import wait_for

HOSTS, SESSIONS = 500, 10
STEADY_RATE, STEADY_SECONDS = 500, 2
CATCH_UP_USERS, CATCH_UP_HOSTS = 20_000, 1000
SETTINGS = {"policy_login": "cpu + pending_cpu", "host_timeout": "1h", "log_rate": 10**9}


@contextlib.contextmanager
def site():
    OUTPUT.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder, Rig(Path(folder)) as made:
        made.start_nats_cluster()
        yield made


def cpu_seconds(servers):
    return [sum(psutil.Process(each.process.pid).cpu_times()[:2]) for each in servers]


def steady_cost(act, members, nats):
    """Microseconds of CPU for each call of `act`: on each member, and on the NATS servers together."""
    count, before, started = STEADY_RATE * STEADY_SECONDS, cpu_seconds(members + nats), time.monotonic()
    for number in range(count):
        time.sleep(max(0, started + number / STEADY_RATE - time.monotonic()))
        act(number)
    time.sleep(0.5)
    costs = [
        (after - first) / count * 1e6
        for first, after in zip(before, cpu_seconds(members + nats), strict=True)
    ]
    return costs[: len(members)], sum(costs[len(members) :])


def query(number):
    return f"login {rig.FIRST_UID + number * 7919 % 2000}:100:2\n".encode()


def pick_flood(members):
    """A count and the seconds that it took. Every server has eight clients."""
    command = rig.compiled("clients")
    clients = [
        subprocess.Popen([command, str(each.port), "login", "8", "2"], stdout=subprocess.PIPE)
        for each in members
    ]
    return 2 * sum(float(client.communicate()[0]) for client in clients), 2


def report_flood(members, fleet):
    """Until the last report has reached every server. One process sends them, to each server in turn."""
    payloads = [encode_report(fleet.report(number % HOSTS)) for number in range(2 * HOSTS)]
    started = time.monotonic()
    for number, payload in enumerate(payloads):
        assert send_report(members[number % HOSTS % len(members)].address, payload) == wire.ACCEPTED
    name = f"marker{time.monotonic_ns()}"
    for index, member in enumerate(members):
        member.report(f"{name}-{index}", pools=["marker"])

    def markers(member):
        return sum(name in host["host"] for host in member.command("explain", alias="marker")["hosts"])

    wait_for(lambda: all(markers(each) == len(members) for each in members), 120)
    return len(payloads), time.monotonic() - started


def costs(label, members, nats, fleet):
    """The first member gets every pick and report; the others only hear of them."""
    first, count = members[0].address, STEADY_RATE * STEADY_SECONDS
    payloads = [encode_report(fleet.report(number % HOSTS)) for number in range(count)]
    for what, act in (
        ("report", lambda number: send_report(first, payloads[number])),
        ("pick", lambda number: rig.time_pick(first, query(number))),
    ):
        (own, *others), broker = steady_cost(act, members, nats)
        detail = (
            f"{mean(others):.0f} us on each other server; " if others else ""
        ) + f"{broker:.0f} us in NATS"
        yield Result(f"CPU for a {what}, {label}", own, "us", detail=detail if nats else "")
    for what, flood in (
        ("reports", lambda: report_flood(members, fleet)),
        ("picks", lambda: pick_flood(members)),
    ):
        before = sum(cpu_seconds(members))
        count, seconds = flood()
        each = (sum(cpu_seconds(members)) - before) / count / len(members) * 1e6
        yield Result(
            f"{what} a second, {label}", count / seconds, "/s", detail=f"{each:.0f} us on every server"
        )


def spread(first, second):
    def delay(change, has_arrived):
        started = time.perf_counter()
        change()
        while not has_arrived():
            assert time.perf_counter() < started + 60
            time.sleep(0.002)
        return (time.perf_counter() - started) * 1e3

    def winner():
        return second.command("explain", alias="probe", detail=0)["winner"]

    def last():
        return second.command("explain", alias="probe-last", uid=uid, detail=0)["outcome"] == "last"

    changes = {
        "report": (lambda: first.report("probe", pools=["probe"], sessions=[session(uid, uid)]), winner),
        "last host": (lambda: first.ask(f"probe {uid}"), last),
        "drain": (lambda: first.command("drain", host="probe"), lambda: not winner()),
        "ended session": (
            lambda: first.report("probe", pools=["probe"], out="done"),
            lambda: (
                not second.command("explain", alias="probe", uid=uid, policy="user_cpu")["hosts"][0][
                    "missing"
                ]
            ),
        ),
    }
    times = {name: [] for name in changes}
    for uid in range(1, 21):
        for name, steps in changes.items():
            time.sleep(uid % 20 / 1000)  # so as not to fall into step with the servers' timers
            times[name].append(delay(*steps))
        first.command("undrain", host="probe")
        wait_for(lambda: second.command("explain", alias="probe")["hosts"][0]["state"] == "out")
    for name, found in times.items():
        yield Result(f"spread: {name}", median(found), "ms", detail=f"median; worst {max(found):.0f} ms")


def growth():
    with site() as made:
        settings = SETTINGS | {"policy_probe": "1", "policy_marker": "1"}
        plain, fleet = made.add_member(cluster_url=None, **settings), rig.Fleet(HOSTS, SESSIONS)
        made.members.clear()
        fleet.populate(plain.address)
        yield from costs("1 server, no NATS", [plain], [], fleet)
        for count in (1, 2, 3):
            made.add_member(**settings)
            if count == 1:
                fleet.populate(made.members[0].address)
            made.wait_in_step()
            yield from costs(f"{count} with NATS", made.members, made.nats, fleet)
        made.wait_in_step()
        yield from spread(*made.members[:2])
        ours, base = rig.interleaved(made.members[0].address, plain.address, "login", 3000)
        detail = rig.micros(median(ours), median(base))
        yield Result(
            "median pick, 3 with NATS against none", median(ours) / median(base), at_most=1.25, detail=detail
        )
        slow = [rig.percentile(times, 99) for times in (ours, base)]
        yield Result("99th percentile of the same", slow[0] * 1e3, "ms", detail=rig.micros(*slow))


def histories(member):
    """Without names, which each server learns for itself, from its directory and the hosts' reports."""
    return {uid: user | {"user": ""} for uid, user in member.users().items()}


def catch_up():
    with site() as made:
        first, fleet = made.add_member(**SETTINGS), rig.Fleet(CATCH_UP_HOSTS, 10, users=CATCH_UP_USERS)
        fleet.populate(first.address)
        history = [(rig.FIRST_UID + index, [5.0] * 11) for index in range(CATCH_UP_USERS)]
        first.command("import_users", items=history)
        made.wait_in_step(600)
        expected = histories(first)
        first.stop()

        second, times = made.add_member(**SETTINGS), []
        started = time.monotonic()
        wait_for(lambda: second.ask("login 1"))
        usable = time.monotonic() - started
        while "caught up" not in second.log():
            assert time.monotonic() < started + 600
            for number in range(20):
                times.append(rig.time_pick(second.address, query(number)))
                time.sleep(0.005)
        elapsed, used = time.monotonic() - started, cpu_seconds([second])[0]
        assert histories(second) == expected
        detail = f"first pick after {usable:.1f} s; {used:.1f} s of CPU"
        yield Result(
            f"catching up: {CATCH_UP_USERS:,} users, {CATCH_UP_HOSTS:,} hosts", elapsed, "s", detail=detail
        )
        detail = f"median {median(times) * 1e3:.2f} ms; worst {max(times) * 1e3:.0f} ms"
        yield Result(
            "99th percentile of picks meanwhile", rig.percentile(times, 99) * 1e3, "ms", detail=detail
        )


def run():
    yield from growth()
    yield from catch_up()
