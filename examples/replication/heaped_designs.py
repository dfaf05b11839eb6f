"""Designs in which many rows share a value of w, and may share a shock with it.

The index is ``0.6 v + smooth(w) + shock``, under a normal error. The true effect is the average
derivative along the smooth part.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from truth import draw_outcome

ROWS = 4000


def prices(size, rng):
    """Thirty prices, of which a few are far commoner than the rest."""
    shares = rng.dirichlet(np.full(30, 0.7))
    chosen = rng.choice(30, ROWS, p=shares)
    levels = np.sort(rng.uniform(-2, 2, 30))
    shocks = rng.normal(0, size, 30)
    return pd.DataFrame({"w": levels[chosen], "shock": shocks[chosen]})


def earnings(size, rng):
    """Two rows in five are zero, and the others are skewed and rounded."""
    positive = rng.lognormal(0, 0.8, ROWS).round(1) + 0.1
    w = np.where(rng.random(ROWS) < 0.4, 0, positive)
    return pd.DataFrame({"w": w, "shock": size * (w == 0)})


def top_coded(size, rng):
    """The highest eighth are recorded at the top code."""
    w = np.minimum(rng.lognormal(0, 0.6, ROWS), 2)
    return pd.DataFrame({"w": w, "shock": size * (w == 2)})


def hours(size, rng):
    """Weekly hours, in tens. Half of the rows report forty."""
    w = np.where(rng.random(ROWS) < 0.5, 4, rng.normal(3.5, 1.2, ROWS).round(1))
    return pd.DataFrame({"w": w, "shock": size * (w == 4)})


def ages(size, rng):
    """Ages in decades. Three people in ten round theirs to five years, and those people differ."""
    years = rng.integers(20, 66, ROWS)
    years = np.where(rng.random(ROWS) < 0.3, 5 * np.round(years / 5), years)
    return pd.DataFrame({"w": years / 10 - 4, "shock": size * (years % 5 == 0)})


def grades(size, rng):
    """A grade from 1 to 6, in the proportions of a credit history."""
    w = rng.choice(np.arange(1.0, 7.0), ROWS, p=[0.57, 0.19, 0.05, 0.03, 0.08, 0.08])
    return pd.DataFrame({"w": w, "shock": rng.normal(0, size, 7)[w.astype(int)]})


def weather(days, size, rng):
    """All rows of a day have the same two regressors."""
    table = pd.DataFrame(rng.normal(size=(days, 3)) * [1, 1, size], columns=["w", "rain", "shock"])
    return table.iloc[rng.integers(0, days, ROWS)].reset_index(drop=True)


def line(slope):
    return lambda w: slope * w


class Design(NamedTuple):
    """How w and the shocks are drawn, the size of the shocks, and the smooth part of g."""

    rows: Callable
    size: float
    smooth: Callable

    def sample(self, seed):
        """The rows, their formula, their true probabilities and the true effect of w."""
        rng = np.random.default_rng([seed, 5])
        data = self.rows(self.size, rng)
        shock = data.pop("shock")
        formula = "y ~ v | " + " + ".join(data)
        data["v"] = rng.normal(size=ROWS)
        index = 0.6 * data.v + self.smooth(data.w) + shock
        slope = (self.smooth(data.w + 1e-6) - self.smooth(data.w)) / 1e-6
        probability = stats.norm.cdf(index)
        effect = np.mean(slope * stats.norm.pdf(index))
        return draw_outcome(data, probability, rng), formula, probability, effect


DESIGNS = {
    "prices, shocks": Design(prices, 0.25, line(-0.3)),
    "prices, no shocks": Design(prices, 0.0, line(-0.3)),
    "zeros, jump": Design(earnings, 0.5, line(-0.15)),
    "zeros, no jump": Design(earnings, 0.0, line(-0.15)),
    "prices, shocks and a curve": Design(prices, 0.15, lambda w: -0.3 * w + 0.2 * w**2 - 0.3),
    "zeros, a log and no jump": Design(earnings, 0.0, lambda w: 0.5 * np.log1p(w) - 0.3),
    "top code, jump": Design(top_coded, 0.5, line(-0.3)),
    "forty hours, jump": Design(hours, 0.4, lambda w: 0.2 * w - 1),
    "rounded ages": Design(ages, 0.25, lambda w: 0.2 * w - 0.1 * w**2),
    "six grades": Design(grades, 0.0, lambda w: 0.2 * w - 1),
    "60 days, shocks": Design(partial(weather, 60), 0.3, line(-0.2)),
    "400 days, shocks": Design(partial(weather, 400), 0.4, line(-0.2)),
    "400 days, no shocks": Design(partial(weather, 400), 0.0, line(-0.2)),
}
