"""Designs in which an effect may differ between two groups, with their true values."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr
from truth import row_effects

CONTROLS = [f"c{k}" for k in range(30)]


def people(n, rng):
    """A treatment d, a group f, a normal x, a uniform age, three regions and idle controls."""
    data = pd.DataFrame(rng.standard_normal((n, len(CONTROLS))), columns=CONTROLS)
    return data.assign(
        d=rng.integers(2, size=n).astype(float),
        f=rng.integers(2, size=n).astype(float),
        x=rng.standard_normal(n),
        age=rng.uniform(-1, 1, n),
        region=rng.choice(["east", "north", "south"], n, p=[0.5, 0.3, 0.2]),
    )


def villages(n, rng):
    """Villages of twenty share their treatment, and a shock that the model does not see."""
    village = np.arange(n) // 20
    treated = rng.integers(2, size=n).astype(float)
    shock = 0.4 * rng.standard_normal(n)
    return people(n, rng).assign(village=village, d=treated[village], shock=shock[village])


def oversampled(n, rng):
    """People with sampling weights. The truth is that of the weighted population."""
    data = people(n, rng)
    return data.assign(weight=np.exp(0.5 * data.x - 0.4 * data.f))


def instrumented(n, rng):
    """An x that shares a shock with the outcome, and has the instrument z."""
    z, shock = rng.standard_normal((2, n))
    return people(n, rng).assign(z=z, shock=shock, x=0.8 * z + 0.6 * shock)


def targeted(n, rng):
    """A treatment that hardly anyone with x above 0.5 gets."""
    data = people(n, rng)
    chance = np.where(data.x < 0.5, 0.5, 0.01)
    return data.assign(d=(rng.random(n) < chance).astype(float))


class Design(NamedTuple):
    """The effect of ``variable`` in a ``group`` is compared with that in all other rows.

    ``oracle`` is a Probit with the right product, where one is right.
    """

    variable: str
    group: str
    probability: Callable
    oracle: str | None = None
    rows: Callable = people
    linear: str = "d + f"
    curved: str = "x + age"

    def formula(self, form):
        """The formula "as written", or with the variables "all in g"."""
        if form == "all in g":
            return f"y ~ 1 | {self.linear} + {self.curved}"
        return f"y ~ {self.linear} | {self.curved}"


def by_group(r):
    return ndtr(-0.3 + r.d * (0.2 + 0.3 * r.f) + 0.4 * r.x + 0.2 * r.f)


BY_GROUP = "y ~ d * f + x + age"
DESIGNS = {
    "equal in points": Design("d", "f == 1", lambda r: 0.1 + 0.1 * r.d + 0.3 * r.f, BY_GROUP),
    "5 against 13": Design(
        "d", "f == 1", lambda r: 0.3 + r.d * (0.05 + 0.08 * r.f) + 0.1 * np.tanh(r.x)
    ),
    "grows with age": Design(
        "d",
        "age > 0",
        lambda r: ndtr(-0.3 + r.d * (0.3 + 0.2 * r.age) + 0.4 * r.x),
        "y ~ d * age + f + x",
    ),
    "slope by group": Design(
        "x",
        "f == 1",
        lambda r: ndtr(-0.2 + 0.3 * r.d + r.x * (0.3 + 0.12 * r.f)),
        "y ~ d + x * f + age",
    ),
    "slope by age": Design(
        "x",
        "age > 0",
        lambda r: ndtr(0.2 * r.d + r.x * (0.4 + 0.12 * r.age) + 0.3 * r.age),
        "y ~ d + f + x * age",
    ),
    "probit": Design(
        "d", "f == 1", lambda r: ndtr(-0.5 + 0.4 * r.d + 0.6 * r.f + 0.4 * r.x), BY_GROUP
    ),
    "one region of three": Design(
        "d",
        "region == 'north'",
        lambda r: ndtr(-0.2 + r.d * (0.2 + 0.3 * (r.region == "north")) + 0.4 * r.x),
        "y ~ d * region + x + age",
        linear="d + region",
    ),
    "peak in middle age": Design(
        "d",
        "-0.5 < age < 0.5",
        lambda r: ndtr(-0.3 + r.d * (0.5 - 0.5 * r.age**2) + 0.4 * r.x),
        "y ~ d * (age + I(age**2)) + f + x",
    ),
    "30 controls": Design(
        "d", "f == 1", by_group, BY_GROUP, linear="d + f + " + "+".join(CONTROLS)
    ),
    "100 clusters": Design(
        "d", "f == 1", lambda r: ndtr(-0.3 + r.d * (0.2 + 0.3 * r.f) + r.shock), rows=villages
    ),
    "weights": Design("d", "f == 1", by_group, rows=oversampled),
    "instrument": Design(
        "x",
        "f == 1",
        lambda r: ndtr(0.3 * r.d + r.x * (0.3 + 0.15 * r.f) - 0.5 * r.shock),
        rows=instrumented,
        curved="[x ~ z] + age",
    ),
    "few counterparts": Design(
        "d", "x > 0.5", lambda r: ndtr(-0.3 + r.d * (0.4 - 0.2 * r.x) + 0.4 * r.x), rows=targeted
    ),
}


def group_means(design, probability, data):
    """The average effect in the group, that in the rest, and their difference."""
    effects = row_effects(probability, data, design.variable)
    weights = data.get("weight", pd.Series(1.0, data.index)).to_numpy()
    inside = data.eval(design.group).to_numpy()
    group, rest = (np.average(effects[rows], weights=weights[rows]) for rows in (inside, ~inside))
    return {"group": group, "rest": rest, "difference": group - rest}


@cache
def true_values(name):
    design = DESIGNS[name]
    return group_means(design, design.probability, design.rows(10**6, np.random.default_rng(0)))
