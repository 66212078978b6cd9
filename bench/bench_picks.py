"""Picks from the real server over TCP, against the floor, while reports arrive and the store is written."""

import random
import subprocess
from statistics import median

from bench import Result, rig

PICKS = 2000
SUBSET_SIZE = 8
PATTERNS = {
    "client pattern": r"client_ip =~ qr(^127\.0\.\d+.\d+) ? cpu : ram",
    "host subset": "arg0 =~ (qr(^|,) . host . qr(,|$)) ? cpu : -1",
    "recommended": rig.policies_in("recommended.policy")["login"],
}


def medians(hosts, sessions, policies, target, tail=False, interval=10):
    fleet, rng = rig.Fleet(hosts, sessions), random.Random(2)

    def subset():
        return " " + ",".join(map(rig.host_name, rng.sample(range(hosts), SUBSET_SIZE)))

    with rig.server(policies.values()) as site, rig.floor() as floor:
        fleet.populate(site.address)
        with fleet.reporting(site.address, 120, interval) as pace:
            for number, name in enumerate(policies):
                options = {"argument": subset} if name == "host subset" else {}
                picks = 15 * PICKS if tail else PICKS
                ours, base = rig.interleaved(site.address, floor, f"p{number}", picks, **options)
                label = f"{hosts:,} x {sessions}, {name}" + (f", every {interval} s" if hosts > 1000 else "")
                detail = rig.micros(median(ours), median(base))
                yield Result(
                    f"median pick, {label}", median(ours) / median(base), at_most=target, detail=detail
                )
                if tail:
                    slow, base_slow = rig.percentile(ours, 99) * 1e3, rig.percentile(base, 99) * 1e3
                    detail = f"floor {base_slow:.2f} ms; worst {max(ours) * 1e3:.0f} ms"
                    yield Result(
                        f"99th percentile, {label}", slow, "ms", at_most=max(5, 10 * base_slow), detail=detail
                    )
            if tail:
                yield Result("share of the due reports that were sent", pace(), "", at_least=0.95)
        assert site.json("status")["server"]["store"]["fault"] is None


def throughput():
    fleet, clients = rig.Fleet(100, 50), rig.compiled("clients")
    with rig.server([rig.OVERLAP]) as site, rig.floor() as floor:
        fleet.populate(site.address)
        with fleet.reporting(site.address):
            rates = [
                [
                    float(subprocess.check_output([clients, str(port), "p0", "32", "1"]))
                    for port in (site.port, floor[1])
                ]
                for _ in range(5)
            ]
        site.stop()
        assert site.log().count(" returns ") >= sum(ours for ours, _ in rates), "not every pick was logged"
    ours, base = map(median, zip(*rates, strict=True))
    detail = f"{ours:,.0f} against {base:,.0f} a second"
    yield Result("picks a second, 32 clients, 100 x 50, overlap", ours / base, at_least=0.5, detail=detail)


def run():
    yield from medians(100, 50, rig.SAMPLES | PATTERNS, 1.5)
    yield from medians(1000, 50, rig.SAMPLES | PATTERNS, 3)
    cached = {"cpu": "cpu", "predictive_least_load": rig.PREDICTIVE}
    yield from medians(10_000, 10, cached, 2, interval=60)
    yield from medians(10_000, 10, cached, 2, tail=True)
    yield from throughput()
