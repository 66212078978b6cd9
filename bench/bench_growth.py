"""How pick time and memory grow with hosts x sessions, and whether memory stays flat. Draws growth.png."""

from pathlib import Path
from statistics import median

from bench import OUTPUT, Result, rig

SIZES = (10, 100, 1000, 10_000)
POLICIES = {
    "cpu": "cpu",
    "recommended": "recommended",
    "predictive overlap": rig.OVERLAP,
}
ROUNDS = 12


def megabytes(site, field="VmRSS"):
    status = Path(f"/proc/{site.process.pid}/status").read_text()
    return int(status.split(field + ":")[1].split()[0]) * 1024 / 1e6


def growth():
    times, memory = {name: [] for name in [*POLICIES, "floor"]}, []
    for hosts in SIZES:
        fleet, floors = rig.Fleet(hosts, 50), []
        with rig.server(POLICIES.values()) as site, rig.floor() as floor:
            fleet.populate(site.address)
            with fleet.reporting(site.address, 60):
                for number, name in enumerate(POLICIES):
                    ours, base = rig.interleaved(site.address, floor, f"p{number}", 1500)
                    times[name].append(median(ours))
                    floors += base
            memory.append(megabytes(site))
        times["floor"].append(median(floors))
    for name in POLICIES:
        detail = ", ".join(f"{seconds * 1e6:.0f}" for seconds in times[name]) + " us"
        # A pick that is as quick as the floor would make any growth look endless, so 1 us is the least.
        before, after = (max(1e-6, times[name][size] - times["floor"][size]) for size in (-2, -1))
        yield Result(
            f"pick time above the floor for 10 x hosts, {name}", after / before, at_most=10, detail=detail
        )
    detail = ", ".join(f"{size:.0f}" for size in memory) + " MB"
    yield Result("memory for 10 x hosts", memory[-1] / memory[-2], at_most=10, detail=detail)
    plot(times)


def plot(times):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for name, seconds in reversed(times.items()):
        style = {"color": "grey", "linestyle": "--"} if name == "floor" else {"marker": "o"}
        axes.loglog(SIZES, [each * 1e3 for each in seconds], label=name, **style)
    axes.set(
        xlabel="hosts, with 50 sessions each", ylabel="median pick (ms)", title="Pick time against hosts"
    )
    axes.set_xticks(SIZES, [f"{size:,}" for size in SIZES])
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "25" else "")
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(OUTPUT / "growth.png")


def long_run():
    """Each round, every host reports with a quarter of its sessions replaced, and 20,000 users log in."""
    fleet, sizes = rig.Fleet(10_000, 50, users=100_000, churn=0.25), []
    with rig.server([rig.PREDICTIVE, rig.OVERLAP]) as site:
        fleet.populate(site.address)
        for turn in range(ROUNDS):
            for number in range(fleet.hosts):
                fleet.send(site.address, number)
                for uid in (2 * (turn * fleet.hosts + number) + each for each in (0, 1)):
                    rig.time_pick(
                        site.address, b"p%d %d\n" % (uid % 100 == 0, rig.FIRST_UID + uid % fleet.users)
                    )
            sizes.append(megabytes(site))
        peak = megabytes(site, "VmHWM")
    yield Result("peak memory, 10,000 x 50, 100,000 users", peak, "MB", at_most=400)
    detail = " ".join(f"{size:.0f}" for size in sizes) + " MB"
    yield Result(
        "memory at the end over half way", sizes[-1] / sizes[ROUNDS // 2], at_most=1.05, detail=detail
    )


def run():
    yield from growth()
    yield from long_run()
