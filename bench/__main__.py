"""Runs the benchmarks that are named, or "all", or else those of one server. Exits with 1 if a target is missed."""

import importlib
import json
import sys
from dataclasses import asdict
from pathlib import Path

from bench import OUTPUT, Result

ONE_SERVER = ["site", "picks", "core", "growth", "client", "agent", "watchers", "floods"]


def describe(result: Result) -> str:
    target = ""
    if result.at_most is not None:
        target = f"<= {result.at_most:g}"
    elif result.at_least is not None:
        target = f">= {result.at_least:g}"
    verdict = ("ok" if result.met else "MISSED") if target else ""
    return f"{result.name:<52}{result.value:>9.2f} {result.unit:<7}{target:<9}{verdict:<7}{result.detail}"


def main(names: list[str]) -> int:
    known = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    names = known if names == ["all"] else names or ONE_SERVER
    if unknown := set(names) - set(known):
        print(f"no benchmark named {', '.join(unknown)}; there are: {' '.join(known)}", file=sys.stderr)
        return 2
    OUTPUT.mkdir(parents=True, exist_ok=True)
    missed = 0
    for name in names:
        print(f"\n== {name}", flush=True)
        results = []
        for result in importlib.import_module(f"bench.bench_{name}").run():
            print(describe(result), flush=True)
            results.append(asdict(result))
            missed += not result.met
        (OUTPUT / f"{name}.json").write_text(json.dumps(results, indent=2))
    print(f"\n{missed} targets missed")
    return 1 if missed else 0


sys.exit(main(sys.argv[1:]))
