"""Fuzzes the parsers for as long as asked. Each finding is saved in build/fuzz, and the exit status is then 1."""

import argparse
import random
import sys
import tempfile
import time
import traceback
from pathlib import Path

from tests.fuzz import engine, sanitized
from tests.fuzz.targets import TARGETS
from tests.support import ROOT

FINDINGS = ROOT / "build" / "fuzz"


def fuzz(name, folder, seed, seconds):
    """Returns the number of findings. Faults that are raised at the same line count as one."""
    deadline, places, taken = time.monotonic() + seconds, set(), 0
    for number, case in enumerate(engine.cases(TARGETS[name](folder), seed), 1):
        taken += case.taken
        if case.fault and (place := traceback.format_tb(case.fault.__traceback__)[-1]) not in places:
            places.add(place)
            FINDINGS.mkdir(parents=True, exist_ok=True)
            (saved := FINDINGS / f"{name}-{seed}-{number}").write_bytes(case.data)
            traceback.print_exception(case.fault, limit=-4)
            print(
                f"input: {case.data!r:.300}\nagain: python -m tests.fuzz {name} --replay {saved}\n",
                file=sys.stderr,
            )
        if time.monotonic() > deadline:
            break
    print(f"{name:<10}{number:>10,} inputs{taken / number:>6.0%} taken{len(places):>4} findings", flush=True)
    return len(places)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.fuzz", description=__doc__)
    parser.add_argument(
        "targets", metavar="TARGET", nargs="*", help=f"of {', '.join(TARGETS)} (default: all)"
    )
    parser.add_argument("--seconds", type=float, default=60, help="for each target (default: 60)")
    parser.add_argument("--seed", type=int, default=random.randrange(10**6), help="(default: a new one)")
    parser.add_argument(
        "--sanitize", action="store_true", help="build the extension with ASan and UBSan first"
    )
    parser.add_argument("--replay", metavar="FILE", type=Path, help="give one target this saved input")
    args = parser.parse_args()
    if set(args.targets) - set(TARGETS) or (args.replay and len(args.targets) != 1):
        parser.error(f"name targets among {', '.join(TARGETS)}, and exactly one with --replay")
    with tempfile.TemporaryDirectory() as scratch:
        if args.sanitize:
            sanitized.build(Path(scratch))
            rest = [*args.targets, f"--seconds={args.seconds}", f"--seed={args.seed}"]
            rest += [f"--replay={args.replay.absolute()}"] if args.replay else []
            code = f"sys.argv[1:] = {rest!r}; import tests.fuzz.__main__ as fuzzer; sys.exit(fuzzer.main())"
            return sanitized.run(Path(scratch), code).returncode
        if args.replay:
            case = engine.judge(TARGETS[args.targets[0]](Path(scratch)), args.replay.read_bytes())
            if case.fault:
                raise case.fault
            print("taken" if case.taken else "refused")
            return 0
        print(f"seed {args.seed}", flush=True)
        folders = {name: Path(tempfile.mkdtemp(dir=scratch)) for name in args.targets or TARGETS}
        return int(any([fuzz(name, folder, args.seed, args.seconds) for name, folder in folders.items()]))  # noqa: C419


if __name__ == "__main__":
    sys.exit(main())
