"""The fitted error law, with the methods of a frozen scipy distribution."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from knpbinary._base.arrays import Array
from knpbinary._base.types import Seed
from knpbinary._laws.law import Law


class ErrorDistribution:
    """The law of the error, in units of the special regressor.

    Attributes
    ----------
    loc, scale : float
        The error is ``loc + scale * u``, where u has the unit-scale Hermite law.
    tau : ndarray, (order,)
        The density of u is proportional to ``(1 + tau[0] * u + tau[1] * u**2 + ...)**2 * phi(u)``.
    """

    def __init__(self, law: Law, loc: float, scale: float) -> None:
        self._law, self.loc, self.scale, self.tau = law, loc, scale, law.coefficients

    def _unit(self, x: ArrayLike) -> Array:
        return (np.asarray(x, dtype=float) - self.loc) / self.scale

    def pdf(self, x: ArrayLike) -> Array:
        """The density."""
        return self._law.pdf(self._unit(x))[()] / self.scale

    def logpdf(self, x: ArrayLike) -> Array:
        """The log of the density."""
        return self._law.logpdf(self._unit(x))[()] - np.log(self.scale)

    def cdf(self, x: ArrayLike) -> Array:
        """The distribution function F."""
        return self._law.cdf(self._unit(x))[()]

    def logcdf(self, x: ArrayLike) -> Array:
        """The log of F, accurate far into the lower tail."""
        return self._law.logcdf(self._unit(x))[()]

    def sf(self, x: ArrayLike) -> Array:
        """The upper tail, 1 - F."""
        return self._law.mirrored.cdf(-self._unit(x))[()]

    def logsf(self, x: ArrayLike) -> Array:
        """The log of the upper tail."""
        return self._law.mirrored.logcdf(-self._unit(x))[()]

    def ppf(self, q: ArrayLike) -> Array:
        """The quantile function."""
        return self.loc + self.scale * self._law.ppf(np.asarray(q))[()]

    def isf(self, q: ArrayLike) -> Array:
        """The inverse of :meth:`sf`."""
        return self.loc - self.scale * self._law.mirrored.ppf(np.asarray(q))[()]

    def rvs(
        self,
        size: int | tuple[int, ...] | None = None,
        random_state: Seed = None,
        *,
        rng: Seed = None,
    ) -> Array:
        """Random draws, from a seed or generator given under either name."""
        source = random_state if rng is None else rng
        generator = (
            source if isinstance(source, np.random.RandomState) else np.random.default_rng(source)
        )
        return self.ppf(generator.uniform(size=size))

    def mean(self) -> float:
        """The mean."""
        return self.loc + self.scale * self._law.moment(1)

    def median(self) -> float:
        """The median."""
        return float(self.ppf(0.5))

    def var(self) -> float:
        """The variance."""
        return self.scale**2 * self._law.moment(2, self._law.moment(1))

    def std(self) -> float:
        """The standard deviation."""
        return self.var() ** 0.5

    def stats(self, moments: str = "mv") -> tuple[float, ...]:
        """Those of mean (m), variance (v), skewness (s) and excess kurtosis (k) that are named."""
        second, third, fourth = (self._law.moment(k, self._law.moment(1)) for k in (2, 3, 4))
        values = {
            "m": self.mean(),
            "v": self.var(),
            "s": third / second**1.5,
            "k": fourth / second**2 - 3,
        }
        return tuple(value for letter, value in values.items() if letter in moments)

    def interval(self, confidence: float) -> tuple[float, float]:
        """The central interval with the given probability."""
        return float(self.ppf((1 - confidence) / 2)), float(self.isf((1 - confidence) / 2))
