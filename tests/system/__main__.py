"""Runs seeds of the whole-system test, goes on after a failure, and sums up what was covered."""

import argparse
import itertools
import random
import sys
import time
from collections import Counter
from dataclasses import asdict

from tests.system.run import run_seed


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.system", description=__doc__)
    parser.add_argument("--minutes", type=float, default=0, help="without it, one seed is run")
    parser.add_argument("--seed", type=int, help="the first seed; by default a fresh one")
    options = parser.parse_args()
    first = random.randrange(10**9) if options.seed is None else options.seed
    began, counts, failed = time.monotonic(), Counter(), []
    for seed in itertools.count(first):
        report = run_seed(seed)
        setup = asdict(report.plan.setup)
        del setup["events"]
        counts += report.counts + Counter(f"setup: {key} {value}" for key, value in setup.items())
        if report.failures:
            failed.append(seed)
        passed = f"Seed {seed} passed, with {report.counts['responses']:,} responses."
        print(report if report.failures else passed, flush=True)
        if time.monotonic() - began >= 60 * options.minutes:
            break
    print()
    for name, count in sorted(counts.items()):
        print(f"{count:>10,}  {name}")
    minutes = (time.monotonic() - began) / 60
    print(f"\nSeeds {first} to {seed} took {minutes:.1f} minutes. Failed: {failed or 'none'}")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
