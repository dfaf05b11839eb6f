"""The features that are crossed, and plans in which every two of their options meet.

A new feature gets a line in ``OPTIONS``, its effect on the data or the fit in ``case.py``, and a
line in ``EXCLUDED`` for each option that it refuses.
"""

from itertools import combinations

import numpy as np

OPTIONS = {
    "model": ["price", "log price", "no special", "paper", "two answers"],
    "outcome": ["binary", "shares", "counts"],
    "settings": ["default", "normal", "smooth", "hermite", "least squares", "assume linear"],
    "weights": ["none", "sampling", "frequency"],
    "design": ["simple", "HC1", "clusters", "two ways", "strata"],
    "panel": [False, True],
    "offset": [False, True],
    "instrument": ["none", "flexible", "linear"],
    "terms": ["plain", "category", "no bar", "heaped", "fixed effects", "absorbed"],
    "treatment": ["random", "confounded", "difference", "cut-off"],
    "shape": ["free", "monotone", "concave"],
    "gaps": [False, True],
    "relax": [False, True],
    "refit": ["score", "params", "basis"],
    "twin": ["shuffled", "other units", "swapped outcome"],
}

EXCLUDED = [
    {"model": "paper", "settings": "smooth"},
    {"model": "two answers", "settings": "least squares"},
    {"model": "two answers", "outcome": "shares"},
    {"model": "two answers", "outcome": "counts"},
    # This pair works, but its benchmark by numerical derivatives would take minutes.
    {"terms": "fixed effects", "model": "two answers"},
    {"terms": "absorbed", "model": "paper"},
    {"terms": "absorbed", "model": "two answers"},
    {"terms": "absorbed", "settings": "hermite"},
    {"terms": "absorbed", "refit": "params"},
    {"terms": "absorbed", "refit": "basis"},
    {"terms": "no bar", "shape": "monotone"},
    {"terms": "no bar", "shape": "concave"},
    {"model": "paper", "twin": "swapped outcome"},
    {"model": "two answers", "twin": "swapped outcome"},
]

# The random cases among which each next one is chosen.
CANDIDATES = 60


def is_allowed(case):
    return not any(excluded.items() <= case.items() for excluded in EXCLUDED)


def pairs_in(case):
    return set(combinations(case.items(), 2))


def all_pairs():
    choices = [(feature, option) for feature, options in OPTIONS.items() for option in options]
    pairs = (pair for pair in combinations(choices, 2) if pair[0][0] != pair[1][0])
    return [pair for pair in pairs if is_allowed(dict(pair))]


def plan(seed):
    """Cases that together hold every allowed pair of options, chosen greedily."""
    rng = np.random.default_rng(seed)
    unmet = all_pairs()
    cases = []
    while unmet:
        wanted = set(unmet)
        candidates = [random_case(rng) | dict(unmet[0]) for _ in range(CANDIDATES)]
        allowed = filter(is_allowed, candidates)
        cases.append(max(allowed, key=lambda case: len(pairs_in(case) & wanted)))
        unmet = [pair for pair in unmet if pair not in pairs_in(cases[-1])]
    return cases


def random_case(rng):
    return {feature: options[rng.integers(len(options))] for feature, options in OPTIONS.items()}
