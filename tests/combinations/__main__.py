"""Runs whole plans of combinations, one for each seed, and prints what fails."""

import argparse
import sys

import joblib

from tests.combinations.features import plan
from tests.combinations.identities import failures

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", default=list(range(10)))
    seeds = parser.parse_args().seeds
    tasks = [(case, [seed, number]) for seed in seeds for number, case in enumerate(plan(seed))]
    calls = (joblib.delayed(failures)(*task) for task in tasks)
    failed = 0
    for task, found in zip(tasks, joblib.Parallel(-1, return_as="generator")(calls), strict=True):
        if found:
            failed += 1
            print(*task, *(f"\n  {name}: {why}" for name, why in found.items()), flush=True)
    print(f"{failed} of {len(tasks)} cases failed.")
    sys.exit(bool(failed))
