"""Laws without a shape, for the models that a fit is compared with."""

from __future__ import annotations

from typing import Self

import numpy as np
from scipy import special, stats

from knpbinary._base.arrays import Array
from knpbinary._laws.hermite import NORMAL, HermiteDistribution
from knpbinary._laws.law import Expansion, SecondDerivatives


class _Identity(HermiteDistribution):
    """Stands in for the error law where the probability is the index itself."""

    @property
    def name(self) -> str:
        return "identity"

    def cdf(self, u: Array) -> Array:
        return u

    def pdf(self, u: Array) -> Array:
        return np.ones_like(u)

    def pdf_slope(self, u: Array) -> Array:
        return np.zeros_like(u)

    def ppf(self, level: Array) -> Array:
        return level


class _Logistic(HermiteDistribution):
    """Logit's law."""

    @property
    def name(self) -> str:
        return "logistic"

    @property
    def mirrored(self) -> Self:
        return self

    def moved(self, step: Array) -> Self:
        return self

    def cdf(self, u: Array) -> Array:
        return special.expit(u)

    def logcdf(self, u: Array) -> Array:
        return special.log_expit(u)

    def pdf(self, u: Array) -> Array:
        return special.expit(u) * special.expit(-u)

    def logpdf(self, u: Array) -> Array:
        return special.log_expit(u) + special.log_expit(-u)

    def pdf_slope(self, u: Array) -> Array:
        return -self.pdf(u) * np.tanh(u / 2)

    def ppf(self, level: Array) -> Array:
        return special.logit(level)

    def moment(self, power: int, center: float = 0.0) -> float:
        return float(stats.logistic(-center).moment(power))

    def expand(self, u: Array) -> Expansion:
        none = np.zeros((0, len(u)))
        return Expansion(
            np.signbit(u),
            self.logpdf(u),
            1 + np.exp(-np.abs(u)),
            np.ones_like(u),
            none,
            lambda weights: SecondDerivatives(-weights * np.tanh(u / 2), none, none[:, :0]),
        )


IDENTITY, LOGISTIC = _Identity(NORMAL.shape), _Logistic(NORMAL.shape)
