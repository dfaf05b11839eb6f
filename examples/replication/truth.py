"""True effects from a known probability, and how close an estimate comes to them."""

import numpy as np


def row_effects(probability, data, variable):
    """Each row's effect: the change from 0 to 1 for a dummy, and otherwise the derivative."""
    values = data[variable]
    if values.isin([0, 1]).all():
        low, high, width = 0.0, 1.0, 1.0
    else:
        width = 1e-4 * values.std()
        low = values - width / 2
        high = values + width / 2
    before = probability(data.assign(**{variable: low}))
    after = probability(data.assign(**{variable: high}))
    return np.asarray(after - before) / width


def draw_outcome(data, probability, rng):
    """The rows with an outcome y that has this probability."""
    return data.assign(y=(rng.random(len(data)) < probability).astype(int))


def covers(interval, truth):
    low, high = np.ravel(interval)
    return bool(low <= truth <= high)


def rmse(errors):
    return float(np.sqrt(np.mean(np.square(errors))))
