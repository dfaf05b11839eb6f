"""Designs in which each unit has a lasting trait that goes with its regressors."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

LINKS = {"normal": ndtr, "logistic": lambda index: expit(1.7 * index)}


class Layout(NamedTuple):
    """The units and the rows of each. Shares are out of ``trials``, and vary as the binomial."""

    n_units: int
    n_rows: int
    has_dummies: bool = True
    trials: int = 1
    trait: str = "in the means"
    link: str = "normal"


LAYOUTS = {
    "panel=, 5 periods": Layout(600, 5, has_dummies=False),
    "panel=, 5 periods, logistic": Layout(600, 5, has_dummies=False, link="logistic"),
    "100 groups of 30": Layout(100, 30),
    "600 groups of 10, logistic": Layout(600, 10, link="logistic"),
    **{f"groups of {n}": Layout(2400 // n, n, trait="wide") for n in (3, 5, 10, 20)},
    **{f"shares in groups of {n}": Layout(2400 // n, n, trials=20, trait="wide") for n in (2, 3)},
}


def sample(layout, rng):
    """Regressors with a part that lasts, and a trait that goes with it."""
    unit = np.repeat(np.arange(layout.n_units), layout.n_rows)
    if layout.trait == "wide":
        level, own = rng.normal(size=(2, layout.n_units))[:, unit]
        x = 0.7 * level + rng.normal(size=len(unit))
        d = 1 * (rng.random(len(unit)) < ndtr(0.6 * level))
        return pd.DataFrame({"unit": unit, "d": d, "w": x, "trait": 0.7 * (level + own) - 0.5})
    lasting = rng.normal(0, 0.6, (layout.n_units, 3))[unit]
    data = pd.DataFrame(lasting + rng.normal(0, 0.8, lasting.shape), columns=["v", "d", "w"])
    data["d"] = 1 * (data.d > 0)
    means = data.groupby(unit).transform("mean")
    own = rng.normal(0, 0.5, layout.n_units)[unit]
    return data.assign(unit=unit, trait=0.4 * means.v - 0.6 * means.d + 0.3 * means.w + own)


def probability(data, layout):
    rest = 0.6 * data.v + 0.6 * np.sin(1.3 * data.w) if "v" in data else 0.5 * data.w
    return LINKS[layout.link](0.5 * data.d + rest + data.trait)


@cache
def population_effects(layout):
    many = layout._replace(n_units=2_000_000 // layout.n_rows)
    data = sample(many, np.random.default_rng(0))
    slope = (probability(data.assign(w=data.w + 1e-6), layout) - probability(data, layout)) / 1e-6
    change = probability(data.assign(d=1), layout) - probability(data.assign(d=0), layout)
    return pd.Series({"d": change.mean(), "w": slope.mean()})
