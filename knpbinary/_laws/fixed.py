"""Laws without a shape, for the models that a fit is compared with."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array
from knpbinary._laws.hermite import NORMAL, HermiteLaw
from knpbinary._laws.law import Bends, Expansion


class _Identity(HermiteLaw):
    """Stands in for the error law where the probability is the index itself."""

    def cdf(self, u: Array) -> Array:
        return u

    def pdf(self, u: Array) -> Array:
        return np.ones_like(u)

    def pdf_slope(self, u: Array) -> Array:
        return np.zeros_like(u)


class _Logistic(HermiteLaw):
    """As much of Logit's law as fits and effects need."""

    def moved(self, step: Array) -> Self:
        return self

    def cdf(self, u: Array) -> Array:
        return special.expit(u)

    def pdf(self, u: Array) -> Array:
        return special.expit(u) * special.expit(-u)

    def pdf_slope(self, u: Array) -> Array:
        return -self.pdf(u) * np.tanh(u / 2)

    def expand(self, u: Array) -> Expansion:
        none = np.zeros((0, len(u)))
        return Expansion(
            np.signbit(u),
            special.log_expit(u) + special.log_expit(-u),
            1 + np.exp(-np.abs(u)),
            np.ones_like(u),
            none,
            lambda weights: Bends(-weights * np.tanh(u / 2), none, none[:, :0]),
        )


IDENTITY, LOGISTIC = _Identity(NORMAL.shape), _Logistic(NORMAL.shape)
