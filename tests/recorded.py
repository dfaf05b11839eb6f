"""Records the numbers of many varied fits, so that a rewrite can show that it changes none.

Run ``python -m tests.recorded save FILE`` before the change, and ``compare FILE`` after it.
"""

import argparse
import sys
import warnings

import joblib
import numpy as np

from tests.combinations.case import draw, fit
from tests.combinations.features import plan
from tests.combinations.identities import answers

TOLERANCE = 1e-8


def numbers(case, number):
    with warnings.catch_warnings(action="ignore"):
        data = draw(case, [0, number])
        res = fit(case, data)
        drawn = res.bootstrap(4, refit=case["refit"], rng=0, n_jobs=1)
        parts = [
            res.params,
            res.bse,
            [res.llf, res.aic],
            res.predict(),
            answers(case, data, res),
            res.check().pvalue,
            drawn.ape("x").bse,
        ]
    return np.concatenate([np.ravel(part) for part in parts])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["save", "compare"])
    parser.add_argument("file", help="a file that ends in .npz")
    options = parser.parse_args()
    cases = plan(0)
    found = joblib.Parallel(-1)(joblib.delayed(numbers)(case, k) for k, case in enumerate(cases))
    if options.action == "save":
        np.savez(options.file, *found)
        sys.exit()

    recorded = np.load(options.file).values()
    changed = [
        case
        for case, old, new in zip(cases, recorded, found, strict=True)
        if old.shape != new.shape or not np.allclose(old, new, TOLERANCE, TOLERANCE, equal_nan=True)
    ]
    print(*changed, f"{len(changed)} of {len(cases)} fits changed.", sep="\n")
    sys.exit(bool(changed))
