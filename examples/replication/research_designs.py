"""Research designs with known effects: controls, differences in differences and cut-offs.

In each, t is the treatment, and no variable that matters is left out of the data.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr
from truth import draw_outcome, row_effects


class Design(NamedTuple):
    """The effect of t is averaged over the rows ``where`` a condition holds, or else over all."""

    rows: Callable
    probability: Callable
    formula: str
    size: int = 2000
    where: str | None = None
    cluster: str | None = None

    def sample(self, seed, size=None):
        """The rows of one draw, with their outcome."""
        rng = np.random.default_rng([seed, 11])
        data = self.rows(size or self.size, rng)
        return draw_outcome(data, self.probability(data), rng)


def covariates(count):
    return [f"x{number}" for number in range(1, count + 1)]


def normal_controls(n, count, rng):
    """Standard normal controls, whose correlation falls by 0.3 with each step between them."""
    steps = np.abs(np.subtract.outer(range(count), range(count)))
    root = np.linalg.cholesky(0.3**steps)
    return pd.DataFrame(rng.standard_normal((n, count)) @ root.T, columns=covariates(count))


def happens(probability, rng):
    return (rng.random(len(probability)) < probability).astype(int)


def selection(count, take_up, baseline, size=2000):
    """The controls set the index of ``take_up`` and the outcome's ``baseline``. t adds 0.3."""

    def rows(n, rng):
        data = normal_controls(n, count, rng)
        return data.assign(t=happens(ndtr(take_up(data)), rng))

    formula = f"y ~ t | {' + '.join(covariates(count))}"
    return Design(rows, lambda d: ndtr(0.3 * d.t - 0.3 + baseline(d)), formula, size)


def three_products(d):
    return d.x1 * d.x5 + d.x3 * d.x8 + d.x6 * d.x10


def in_leaf(d):
    return ((d.x1 > -0.3) & (d.x3 < 0.5) & (d.x5 > -0.5)).astype(float)


def rules_met(d):
    return np.sum([d.x1 > 0.5, d.x3 < -0.3, d.x5 > 0], axis=0) - 1.2


def merit(d):
    return (d.x1 + d.x3 + d.x5) / 1.8


def mean_of_thirty(d):
    return d[covariates(30)].sum(axis=1) / np.sqrt(1.85 * 30)


def kang_schafer_rows(n, rng):
    """Kang and Schafer's (2007) controls, which are transforms of the variables that matter."""
    a, b, c, d = rng.standard_normal((4, n))
    columns = {
        "x1": np.exp(a / 2),
        "x2": 10 + b * expit(-a),
        "x3": (0.6 + a * c / 25) ** 3,
        "x4": (20 + b + d) ** 2,
        "t": happens(expit(0.5 * b - a - 0.25 * c - 0.1 * d), rng),
        "baseline": 0.8 * a + 0.4 * (b + c + d),
    }
    return pd.DataFrame(columns)


def dosed_rows(n, rng):
    data = normal_controls(n, 20, rng)
    return data.assign(t=0.5 * three_products(data) + 0.3 * data.x2 + rng.standard_normal(n))


def products_baseline(d):
    return 0.08 * three_products(d) + 0.3 * d.x1 + 0.4 * d.x2


CONFOUNDED = {
    "products": selection(20, lambda d: 0.4 * three_products(d) + 0.3 * d.x2, products_baseline),
    "targeted": selection(
        10, lambda d: 1.7 * in_leaf(d) - 0.85, lambda d: 0.2 * d.x1 + 0.3 * d.x2 - 0.6 * in_leaf(d)
    ),
    "thresholds": selection(
        10, lambda d: 0.9 * rules_met(d), lambda d: 0.5 * rules_met(d) + 0.3 * d.x2
    ),
    "three_way": selection(
        10,
        lambda d: 0.6 * d.x1 * d.x4 * d.x7 + 0.3 * d.x2,
        lambda d: 0.15 * d.x1 * d.x4 * d.x7 + 0.4 * d.x2,
    ),
    "poor_overlap": selection(
        10, lambda d: 1.4 * merit(d), lambda d: 0.7 * np.tanh(1.5 * merit(d)) + 0.2 * (d.x2**2 - 1)
    ),
    "kang_schafer": Design(
        kang_schafer_rows, lambda d: ndtr(0.3 * d.t + d.baseline), "y ~ t | x1 + x2 + x3 + x4"
    ),
    "dense_linear": selection(
        30, lambda d: 0.8 * mean_of_thirty(d), lambda d: 0.5 * mean_of_thirty(d), size=1000
    ),
    "confounded_dose": Design(
        dosed_rows,
        lambda d: ndtr(0.15 * d.t - 0.3 + products_baseline(d)),
        f"y ~ 1 | t + {' + '.join(covariates(20))}",
    ),
}


def experiment(count):
    """A randomised trial, in which every second covariate is a dummy. Probit is right."""
    names = covariates(count)

    def rows(n, rng):
        data = normal_controls(n, count, rng)
        data[names[1::2]] = (data[names[1::2]] > 0.3).astype(int)
        return data.assign(t=rng.integers(2, size=n))

    def probability(d):
        return ndtr(0.25 * d.t - 0.5 + d[names] @ (0.6 / np.arange(1, count + 1)))

    return Design(rows, probability, f"y ~ t | {' + '.join(names)}")


EXPERIMENTS = {f"experiment, {count} covariates": experiment(count) for count in (5, 25)}


def two_by_two_rows(n, rng):
    group, after = rng.integers(2, size=(2, n))
    return normal_controls(n, 2, rng).assign(group=group, after=after, t=group * after)


def two_by_two_probability(d):
    trends = 0.3 * d.group + 0.2 * d.after - 0.4
    return ndtr(trends + 0.25 * d.t + 0.4 * np.sin(d.x1) + 0.2 * d.x2)


def staggered_rows(n, rng):
    """States with ten rows in each of ten years. They adopt in year 2, 4, 6 or 8, or never."""
    state, year = np.arange(n) // 100, np.arange(n) % 10
    since = year - np.array([2, 4, 6, 8, 99])[state % 5]
    columns = {
        "state": state,
        "year": year,
        "t": (since >= 0).astype(int),
        "since": since.clip(0),
        "x": rng.standard_normal(n),
        "level": 0.3 * rng.standard_normal(n // 100 + 1)[state],
    }
    return pd.DataFrame(columns)


TWO_BY_TWO = Design(
    two_by_two_rows, two_by_two_probability, "y ~ t + group + after | x1 + x2", 4000, "t == 1"
)
DIFFERENCES = {
    "two_by_two": TWO_BY_TWO,
    "two_by_two, all rows": TWO_BY_TWO._replace(where=None),
    "staggered": Design(
        staggered_rows,
        lambda d: ndtr(d.level - 0.6 + 0.03 * d.year + 0.4 * d.x + 0.15 * d.t * (1 + d.since)),
        "y ~ t:C(since) + C(state) + C(year) | x",
        4000,
        "t == 1",
        "state",
    ),
}


def cut_off(running, curve, window):
    """Treatment starts where x1 passes zero, and its effect is asked for close to there."""

    def rows(n, rng):
        data = normal_controls(n, 2, rng)
        data["x1"] = running.ppf(ndtr(data.x1))
        return data.assign(t=(data.x1 > 0).astype(int))

    def probability(d):
        return ndtr(0.3 * d.t + curve(d.x1, d.t) + 0.3 * d.x2)

    return Design(rows, probability, "y ~ t | x1 + x2", where=f"abs(x1) < {window}")


CUT_OFFS = {
    "discontinuity": cut_off(stats.norm(), lambda x, t: 0.6 * np.tanh(2 * x), 0.1),
    # The cut-off is in the upper tail of a skewed score, and the slope changes there.
    "skewed score": cut_off(stats.beta(2, 4, -1, 2), lambda x, t: 1.2 * x - 1.8 * t * x, 0.04),
    "wavy score": cut_off(stats.uniform(-1, 2), lambda x, t: 0.3 * np.sin(6 * x) - 0.3 * x, 0.04),
}

DESIGNS = CONFOUNDED | EXPERIMENTS | DIFFERENCES | CUT_OFFS


@cache
def true_effect(name):
    design = DESIGNS[name]
    data = design.rows(500_000, np.random.default_rng(0))
    if design.where:
        data = data.query(design.where)
    return float(row_effects(design.probability, data, "t").mean())


#: Values of g that a few smooth curves cannot follow.
SHARP_CURVES = {
    "kink": lambda w: np.maximum(w - 0.5, 0) - 0.3 * w,
    "bump": lambda w: 0.3 * w + 0.6 * np.exp(-np.square((w - 0.8) / 0.35)),
    "step": lambda w: 0.7 * (w > 0.6),
}
ERRORS = {
    "normal": stats.norm(),
    "skewed": stats.gamma(3, -np.sqrt(3), 1 / np.sqrt(3)),
    "heavy": stats.t(4, scale=0.8),
}


def sharp_curve(curve, error):
    """A model with a special regressor v, whose g has a sharp feature."""

    def rows(n, rng):
        w = rng.uniform(-2, 2, n)
        v = 0.3 * w + 1.2 * rng.standard_normal(n)
        q = 0.3 * w**2 + rng.standard_normal(n)
        return pd.DataFrame({"w": w, "v": v, "q": q, "z": happens(ndtr(0.5 * w), rng)})

    def probability(d):
        return ERRORS[error].cdf(d.v + 0.5 * d.z - 0.4 * d.q + true_g(curve, d.w))

    return Design(rows, probability, "y ~ v + z + q | w")


def true_g(curve, w):
    return SHARP_CURVES[curve](w) - SHARP_CURVES[curve](0.0)
