"""A study's results as tables, one for each case."""

from __future__ import annotations

from ballast.common import cli
from ballast.common.names import printable
from ballast.simulator.estimates import Estimate
from ballast.simulator.study import Outcome, Study


def _figure(estimate: Estimate | None, scale: float = 1) -> str:
    if estimate is None:
        return "-"
    mean = estimate.mean * scale
    places = 2 if mean < 10 else 1 if mean < 100 else 0
    margin = "" if estimate.high is None else f" ±{estimate.high * scale - mean:.{places}f}"
    return f"{mean:.{places}f}{margin}"


def print_tables(study: Study, outcomes: list[Outcome], baseline: str) -> None:
    console = cli.console()
    for outcome in outcomes:
        load, logins = (
            outcome.mean(outcome.ranked()[0], measure).mean for measure in ("pool_load", "logins")
        )
        title = (
            f"{outcome.case.name} on {outcome.case.pool.label}: {logins:.0f} logins, {load:.0%} of the CPUs"
        )
        headings = ["policy", "contention %", "ratio", "peak load"]
        rows = [
            [
                name,
                _figure(outcome.mean(name), 100),
                "1" if name == baseline else _figure(outcome.ratio(name, baseline)),
                _figure(outcome.mean(name, "peak_load")),
            ]
            for name in outcome.ranked()
        ]
        console.print(title, style="bold")
        console.print(cli.table(headings, rows, headings[1:]))
        for name in outcome.ranked():
            if refused := outcome.mean(name, "refused").mean:
                console.print(
                    f"{printable(name)} gave no host to {refused:.4g} logins a run, which flatters it."
                )
            if errors := outcome.mean(name, "policy_errors").mean:
                console.print(
                    f"{printable(name)} had a value that could not be computed at {errors:.4g} picks a run."
                )
        console.print()
    seeds, interval = study.seeds, study.conditions.interval
    spread = (
        f"Means of seeds {seeds[0]} to {seeds[-1]}, ± 95% intervals" if len(seeds) > 1 else f"Seed {seeds[0]}"
    )
    console.print(f"{spread}. Simulated, with reports every {interval:g} s.")
    console.print("contention: demand beyond a host's CPUs or memory, as its sessions meet it")
    console.print(f"ratio: to the contention of {printable(baseline)}, on the same seeds")
    console.print("peak load: the highest load_1 per CPU of any host")
