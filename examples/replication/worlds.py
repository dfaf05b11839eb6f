"""Designs that look more like real data than the paper's do, with their true effects.

All are fitted as ``y ~ v + z | w1 + w2``, unless they have a formula of their own.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

NOISE = [f"x{k}" for k in range(1, 16)]


def base(n, rng):
    """A normal and a uniform w, and a v and a dummy z that both lean on the first."""
    data = pd.DataFrame({"w1": rng.standard_normal(n), "w2": rng.uniform(-1, 1, n)})
    data.insert(0, "z", (rng.random(n) < expit(data.w1)).astype(float))
    data.insert(0, "v", 0.4 * data.w1 + rng.standard_normal(n))
    return data


def lognormal(name, spread):
    def draw(n, rng):
        data = base(n, rng)
        return data.assign(**{name: np.exp(spread * data[name])})

    return draw


def half_zeros(n, rng):
    data = base(n, rng)
    return data.assign(w1=np.exp(data.w1) * (rng.random(n) < 0.5))


def with_controls(n, rng):
    """Two continuous controls, one of them skewed, and two more dummies, one of them rare."""
    data = base(n, rng)
    data = data.assign(x1=0.5 * data.w2 + rng.standard_normal(n), x2=rng.gamma(2, 0.5, n))
    return data.assign(d1=1.0 * (rng.random(n) < 0.3), d2=1.0 * (rng.random(n) < 0.04))


def with_noise(n, rng):
    noise = rng.standard_normal((n, len(NOISE)))
    return base(n, rng).join(pd.DataFrame(noise, columns=NOISE))


def uniform_w(n, rng):
    return pd.DataFrame({"v": rng.standard_normal(n), "w1": rng.uniform(-2, 2, n)})


def shared(d):
    return 0.4 * d.z - 0.3 * d.w2


def controls(d):
    return 0.6 * d.v + 0.4 * np.sin(1.5 * d.w1) + shared(d) - 0.3 * d.x2 + 0.3 * d.d1 - 0.5 * d.d2


class World(NamedTuple):
    """The rows, how the regressors are drawn, and the true probability."""

    n: int
    regressors: Callable
    probability: Callable
    formula: str = "y ~ v + z | w1 + w2"

    def sample(self, seed, n=None):
        """One draw."""
        rng = np.random.default_rng([seed, n or self.n])
        data = self.regressors(n or self.n, rng)
        return data.assign(y=(rng.random(len(data)) < self.probability(data)).astype(int))


LONG = "y ~ v + z + x1 + x2 + d1 + d2 | w1 + w2"
RIGHT = {
    "probit": World(1000, base, lambda d: ndtr(0.6 * d.v + 0.3 * d.w1 + shared(d))),
    "small": World(
        250, base, lambda d: expit(d.v + 0.7 * d.z + d.w1 * (0.5 - 0.3 * d.w1) - 0.5 * d.w2)
    ),
    "rare": World(4000, base, lambda d: expit(0.7 * d.v + 0.4 * d.w1.abs() + shared(d) - 4.2)),
    "skewed w": World(
        2000, lognormal("w1", 1.2), lambda d: ndtr(0.6 * d.v + 0.05 * d.w1 + shared(d))
    ),
    "log of w": World(
        2000,
        lognormal("w1", 1.2),
        lambda d: ndtr(0.6 * d.v + 0.5 * (np.log1p(d.w1) - 1) + shared(d)),
    ),
    "zeros in w": World(2000, half_zeros, lambda d: ndtr(0.6 * d.v + 0.1 * d.w1 + shared(d))),
    "zeros and log": World(
        2000, half_zeros, lambda d: ndtr(0.6 * d.v + 0.5 * np.log1p(d.w1) + shared(d))
    ),
    "many controls": World(1500, with_controls, lambda d: ndtr(controls(d) + 0.3 * d.x1), LONG),
    "idle controls": World(
        1000,
        with_noise,
        lambda d: ndtr(0.6 * d.v + 0.3 * d.w1 + shared(d)),
        f"y ~ v + z + {' + '.join(NOISE)} | w1 + w2",
    ),
}
WRONG = {
    "log of v": World(
        3000,
        lognormal("v", 0.6),
        lambda d: ndtr(np.log(d.v) + d.w1 * (0.3 - 0.25 * d.w1) + shared(d)),
    ),
    "hump in v": World(
        3000, base, lambda d: ndtr(d.v * (0.5 - 0.3 * d.v) + 0.3 * d.w1 + shared(d))
    ),
    "z times w": World(
        3000, base, lambda d: ndtr(0.6 * d.v + d.z * (0.2 + 0.6 * d.w1) - 0.3 * d.w2)
    ),
    "heteroskedastic": World(
        3000,
        base,
        lambda d: ndtr((0.5 + 0.8 * d.v + 0.3 * d.w1 + shared(d)) * np.exp(-0.7 * d.z - d.w2 / 2)),
    ),
    "curved control": World(
        3000, with_controls, lambda d: ndtr(controls(d) + 0.25 * (d.x1**2 - 1)), LONG
    ),
    "v times z": World(
        3000, base, lambda d: expit(d.v * (1.3 - 0.8 * d.z) + 0.5 * d.w1 + 1.7 * shared(d))
    ),
}
WORLDS = RIGHT | WRONG
# A hard case for a change in w1 from 0.5 to 1.5. The sample is too small to tell this curve from a
# cubic, and those are the points where the two differ most.
S_CURVE = World(1000, uniform_w, lambda d: ndtr(d.v + np.tanh(1.5 * d.w1)), "y ~ v | w1")


@cache
def true_effects(name):
    """The population's average derivatives, and changes for the dummies."""
    world = WORLDS[name]
    data, effects = world.regressors(1_000_000, np.random.default_rng(0)), {}
    for column, x in data.items():
        ends, width = ((0.0, 1.0), 1.0) if x.isin([0, 1]).all() else ((x, x + 1e-6), 1e-6)
        low, high = (world.probability(data.assign(**{column: end})).mean() for end in ends)
        effects[column] = (high - low) / width
    return pd.Series(effects)
