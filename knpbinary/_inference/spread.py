"""The sampling variation of some estimates, analytic or from bootstrap draws."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from numbers import Real

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array

INTERVALS = ("basic", "percentile", "normal")


def check_alpha(alpha: float) -> None:
    """Refuse anything but a significance level."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, as in 0.05 for 95% intervals: got {alpha!r}."
        )


@dataclass(frozen=True)
class Spread:
    """Deviations of the estimates, (rows, estimates).

    Without an ``interval``, their Gram matrix is the covariance. With one, each row is a
    bootstrap draw, and NaN marks an estimate that the draw could not give.
    """

    deviations: Array
    interval: str | None = None

    @cached_property
    def _factor(self) -> Array:
        if self.interval is None:
            return self.deviations
        valid = np.isfinite(self.deviations)
        count = np.where(valid.sum(axis=0) > 1, valid.sum(axis=0), np.nan)
        mean = np.where(valid, self.deviations, 0.0).sum(axis=0) / count
        return np.where(valid, self.deviations - mean, 0.0) / np.sqrt(count - 1)

    @property
    def se(self) -> Array:
        """Standard errors."""
        return np.sqrt(np.sum(self._factor**2, axis=0))

    @property
    def cov(self) -> Array:
        """The joint covariance."""
        return self._factor.T @ self._factor

    def bounds(self, center: Array, alpha: float) -> Array:
        """Pointwise intervals, (estimates, 2)."""
        check_alpha(alpha)
        if self.interval in (None, "normal"):
            return center[:, None] + np.outer(self.se, special.ndtri([alpha / 2, 1 - alpha / 2]))
        ends, usable = np.full((len(center), 2), np.nan), np.isfinite(self.se)
        if usable.any():
            draws = self.deviations[:, usable]
            quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
            # These are the order statistics (draws + 1) * level, as bootstrap theory has them.
            ends[usable] = quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull").T
        return center[:, None] + (ends if self.interval == "percentile" else -ends[:, ::-1])

    def band(self, estimate: Array, center: Array, alpha: float) -> Array:
        """Intervals that hold for all estimates at once, from the largest absolute t-ratio.

        They lie around ``center``, and take in the pointwise ones around ``estimate``.
        """
        pointwise, draws, se = self.bounds(estimate, alpha), self.deviations, self.se
        if self.interval is None:
            draws = np.random.default_rng(0).standard_normal((5000, len(draws))) @ draws
        varies = se > 1e-9 * np.nanmax(se, initial=0)
        largest = np.nanmax(np.abs(draws[:, varies] / se[varies]), axis=1, initial=0)
        half = se * np.quantile(largest, 1 - alpha)
        return np.column_stack(
            [np.minimum(center - half, pointwise[:, 0]), np.maximum(center + half, pointwise[:, 1])]
        )
