"""The error as a scipy distribution, and whether the data can tell its moments."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import integrate, special, stats

from knpbinary._base.arrays import Array
from knpbinary._likelihood.distribution import UnitDistribution

# The moments extrapolate if more than this share of the variance lies where the data say nothing.
# For a normal distribution, that is when the data stop short of its 2% and 98% quantiles.
_UNSEEN_VARIANCE = 0.2

# The smooth density has a kink at each knot. So expectations need more pieces and a looser
# tolerance than scipy's, and the entropy a fixed grid.
_QUADRATURE = {"limit": 1000, "epsabs": 1e-6, "epsrel": 1e-6}
_ENTROPY_POINTS = 20_001


class UnitError(stats.rv_continuous):
    """A unit-scale distribution, as scipy wants one."""

    def __init__(self, distribution: UnitDistribution, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._distribution = distribution

    def _updated_ctor_param(self) -> dict[str, Any]:
        # Freezing builds the distribution again from these.
        return super()._updated_ctor_param() | {"distribution": self._distribution}

    def _pdf(self, x: Array) -> Array:
        return self._distribution.pdf(np.asarray(x))

    def _logpdf(self, x: Array) -> Array:
        return self._distribution.logpdf(x)

    def _cdf(self, x: Array) -> Array:
        return self._distribution.cdf(x)

    def _logcdf(self, x: Array) -> Array:
        return self._distribution.logcdf(x)

    def _sf(self, x: Array) -> Array:
        return self._distribution.mirrored.cdf(-x)

    def _logsf(self, x: Array) -> Array:
        return self._distribution.mirrored.logcdf(-x)

    def _ppf(self, q: Array) -> Array:
        return self._distribution.ppf(np.asarray(q))

    def _isf(self, q: Array) -> Array:
        return -self._distribution.mirrored.ppf(q)

    def _munp(self, n: int) -> float:
        return self._distribution.moment(int(n))

    def _entropy(self) -> float:
        x = np.linspace(self.ppf(1e-14), self.isf(1e-14), _ENTROPY_POINTS)
        return integrate.simpson(special.entr(self._pdf(x)), x=x)

    def expect(self, *arguments: Any, **keywords: Any) -> float:
        """An expectation, by a quadrature that suits the smooth density."""
        return super().expect(*arguments, **(_QUADRATURE | keywords))


def moments_extrapolate(frozen: Any, identified: tuple[float, float]) -> bool:
    """Whether much of a frozen distribution's variance lies outside the ``identified`` range."""
    low, high = frozen.cdf(identified)
    levels = low + (high - low) * (np.arange(400) + 0.5) / 400
    inside = frozen.ppf(levels) if high > low else frozen.mean()
    seen = (high - low) * np.mean((inside - frozen.mean()) ** 2)
    return bool(seen < (1 - _UNSEEN_VARIANCE) * frozen.var())
