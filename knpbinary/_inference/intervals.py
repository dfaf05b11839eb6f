"""Intervals and p-values from the sampling variation of some estimates, analytic or drawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from knpbinary._base.arrays import Array
from knpbinary._likelihood.distribution import normal_density

INTERVALS = ("basic", "percentile", "normal")
#: Signed critical values, close enough to interpolate between. They are part of the stored format.
CRITICAL = np.sinh(np.linspace(-4.4, 4.4, 881))

_BISECTIONS = 50


class Link(NamedTuple):
    """A scale on which intervals are formed, and its derivative."""

    value: Callable[[Array], Array]
    slope: Callable[[Array], Array]


LINKS = {
    "identity": Link(np.asarray, np.ones_like),
    "probit": Link(special.ndtri, lambda p: 1 / normal_density(special.ndtri(p))),
    "log": Link(np.log, np.reciprocal),
    "logit": Link(special.logit, lambda p: 1 / (p * (1 - p))),
}


def check_alpha(alpha: float) -> None:
    """Refuse anything but a significance level."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise ValueError(
            f"alpha must lie between 0 and 1, as in 0.05 for 95% intervals: got {alpha!r}."
        )


@dataclass(frozen=True)
class SamplingDistribution:
    """How some estimates vary from sample to sample, and how their intervals are formed.

    Attributes
    ----------
    deviations : ndarray, (rows, estimates)
        Without an ``interval``, their Gram matrix is the covariance. With one, each row is a
        bootstrap draw less the estimate, and NaN marks an estimate that the draw could not give.
    interval : {"basic", "percentile", "normal"} or None
    df : float
        If it is finite, Student's distribution stands in for the normal.
    probabilities : bool
        Whether intervals are formed on the scale of normal quantiles, and so stay within 0 and 1.
    ratios : bool
        Whether they are formed on the log scale, with tests against one.
    profile : ndarray, (estimates, critical values), or None
        The end of each interval at each ``CRITICAL`` value, as for Fieller's intervals.
    linear : bool
        Whether the draws hold only to first order, as analytic deviations do.
    stretch : ndarray, (estimates, 2), or None
        The factors that lengthen each interval below and above.
    shift : ndarray, (estimates,), or None
        The unconstrained estimates less the constrained ones. Intervals and tests are formed around
        the unconstrained, and an interval is then widened to hold its estimate.
    signs : ndarray, (estimates,), or None
        1 or -1 where a constraint gives an estimate its sign, and otherwise 0.
    """

    deviations: Array
    interval: str | None = None
    df: float = np.inf
    probabilities: bool = False
    ratios: bool = False
    profile: Array | None = None
    linear: bool = False
    stretch: Array | None = None
    shift: Array | None = None
    signs: Array | None = None

    @property
    def refitted(self) -> bool:
        """Whether each deviation is that of a whole refit."""
        return self.interval is not None and not self.linear

    @cached_property
    def _factor(self) -> Array:
        """A matrix whose Gram matrix is the covariance."""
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
    def most_left_out(self) -> int:
        """The most draws that could not give one of the estimates."""
        return int(np.isnan(self.deviations).sum(axis=0).max(initial=0)) if self.refitted else 0

    @property
    def cov(self) -> Array:
        """The joint covariance."""
        return self._factor.T @ self._factor

    @property
    def by_quantiles(self) -> bool:
        """Whether intervals and p-values come from the draws' own distribution."""
        return self.interval in ("basic", "percentile")

    @property
    def _distribution(self) -> Any:
        return stats.norm if np.isinf(self.df) else stats.t(self.df)

    def combined(self, matrix: Array) -> SamplingDistribution:
        """The distribution of ``matrix @ estimates``. It is NaN only where a row needs a NaN."""
        deviations = np.nan_to_num(self.deviations) @ matrix.T
        deviations[np.isnan(self.deviations) @ (matrix.T != 0)] = np.nan
        shift = None if self.shift is None else matrix @ np.nan_to_num(self.shift)
        stretch = None
        if self.stretch is not None:
            # A combination's stretch is the mean of its terms', weighted by their variances.
            variances = (matrix * np.nan_to_num(self.se)) ** 2
            shares = variances / (variances.sum(axis=1, keepdims=True) + 1e-300)
            excess = self.stretch - 1
            of_added = (shares * (matrix > 0)) @ excess
            of_subtracted = (shares * (matrix < 0)) @ excess[:, ::-1]
            stretch = 1 + of_added + of_subtracted
        return SamplingDistribution(
            deviations, self.interval, self.df, stretch=stretch, shift=shift
        )

    def through(self, link: Link, center: Array) -> SamplingDistribution:
        """The distribution on a link's scale: exact in refitted draws, or else to first order."""
        if self.refitted:
            deviations = link.value(center + self.deviations) - link.value(center)
        else:
            deviations = self.deviations * link.slope(center)
        return replace(self, deviations=deviations)

    def take(self, positions: Array) -> SamplingDistribution:
        """The distribution of some of the estimates, with all that shapes their intervals."""
        by_row = {name: getattr(self, name) for name in ("profile", "stretch", "shift", "signs")}
        taken = {name: own[positions] for name, own in by_row.items() if own is not None}
        return replace(self, deviations=self.deviations[:, positions], **taken)

    def centred(self, estimates: Array) -> Array:
        """The values around which the intervals of these estimates are formed."""
        return estimates if self.shift is None else estimates + np.nan_to_num(self.shift)

    def _rescaled(self, units: Array) -> SamplingDistribution:
        """The distribution of the estimates divided by ``units``, for plain intervals."""
        return SamplingDistribution(
            self.deviations / units, self.interval, self.df, stretch=self.stretch, signs=self.signs
        )

    @property
    def _standard(self) -> SamplingDistribution:
        return SamplingDistribution(
            self.deviations / np.where(self.se == 0, 1.0, self.se), self.interval, self.df
        )

    def z(self, center: Array, null: Array | None = None) -> Array:
        """The estimates' distances from no effect, or from a ``null``, in standard errors."""
        center = self.centred(center)
        if self.ratios:
            return self._rescaled(center).z(np.log(center) - _log(null))
        return (center - (0 if null is None else null)) / np.where(self.se > 0, self.se, np.nan)

    def bounds(self, center: Array, alpha: float) -> Array:
        """Pointwise intervals, (estimates, 2)."""
        check_alpha(alpha)
        if self.shift is not None:
            low, high = replace(self, shift=None).bounds(self.centred(center), alpha).T
            return np.column_stack([np.minimum(low, center), np.maximum(high, center)])
        if self.profile is not None:
            critical_values = self._standard._reach(alpha)
            profiles = zip(critical_values, self.profile.clip(-1e300, 1e300), strict=True)
            ends = np.array([np.interp(critical, CRITICAL, row) for critical, row in profiles])
            # Next to an infinite end, a profile is infinite too.
            return np.where(np.abs(ends) > 1e200, np.copysign(np.inf, ends), ends)
        if self.ratios:
            return np.exp(self._rescaled(center).bounds(np.log(center), alpha))
        if self.probabilities:
            z = special.ndtri(center).clip(-37, 37)
            return special.ndtr(self._rescaled(normal_density(z)).bounds(z, alpha))
        stretch = 1.0 if self.stretch is None else self.stretch
        bounds = center[:, None] + stretch * self._reach(alpha)
        if self.signs is None:
            return bounds
        return _bounds_with_signs(center, bounds, self.signs, alpha)

    def _reach(self, alpha: float) -> Array:
        """The signed distances from each estimate to the ends of its plain interval."""
        levels = np.array([alpha / 2, 1 - alpha / 2])
        se = self.se
        if not self.by_quantiles:
            return np.outer(se, self._distribution.ppf(levels))

        ends = np.full((len(se), 2), np.nan)
        usable = np.isfinite(se)
        if usable.any():
            draws = self.deviations[:, usable]
            quantile = np.nanquantile if np.isnan(draws).any() else np.quantile
            # These are the order statistics (draws + 1) * level, as bootstrap theory has them.
            ends[usable] = quantile(draws, levels, axis=0, method="weibull").T
            # Past the most extreme draw, the tail is normal.
            most_extreme = special.ndtri(1 / (np.isfinite(draws).sum(axis=0) + 1))
            beyond = se[usable] * np.maximum(most_extreme - special.ndtri(alpha / 2), 0)
            ends[usable] += np.outer(beyond, [-1, 1])
        return ends if self.interval == "percentile" else -ends[:, ::-1]

    def pvalues(self, center: Array, null: Array | None = None) -> Array:
        """For each estimate, the ``alpha`` at which its interval just leaves out the ``null``.

        By default that is no effect: zero, or one for a ratio.
        """
        center = self.centred(center)
        if self.ratios:
            return self._rescaled(center).pvalues(np.log(center) - _log(null))
        null = np.zeros(len(center)) if null is None else null
        if self.profile is not None:
            profiles = zip(null, self.profile.clip(-1e300, 1e300), strict=True)
            crossings = [np.interp(own, row, CRITICAL) for own, row in profiles]
            return self._standard.pvalues(-np.array(crossings))
        if self.probabilities:
            z = special.ndtri(center).clip(-37, 37)
            distances = z - special.ndtri(null.clip(0, 1)).clip(-1e6, 1e6)
            return self._rescaled(normal_density(z)).pvalues(distances)
        if self.signs is not None:
            two_sided = replace(self, shift=None, signs=None).pvalues(center, null)
            one_sided = np.where(self.signs * center > 0, two_sided / 2, 1 + 0 * two_sided)
            return np.where((self.signs == 0) | (null != 0), two_sided, one_sided)
        center = center - null
        if self.stretch is not None:
            below, above = self.stretch.T
            center = center / np.where(center > 0, below, above)
        se = np.where(self.se > 0, self.se, np.nan)
        if not self.by_quantiles:
            return 2 * self._distribution.sf(np.abs(center) / se)

        # Twice the share of draws beyond a deviation. Past the last of them, the tail is normal.
        out = np.full(len(center), np.nan)
        for j in np.flatnonzero(np.isfinite(se * center)):
            deviation = -center[j] if self.interval == "percentile" else center[j]
            draws = self.deviations[:, j]
            draws = np.sort(draws[np.isfinite(draws)])
            level = np.interp(deviation, draws, np.arange(1, len(draws) + 1) / (len(draws) + 1))
            beyond = abs(deviation - np.clip(deviation, draws[0], draws[-1])) / se[j]
            out[j] = 2 * special.ndtr(special.ndtri(min(level, 1 - level)) - beyond)
        return out

    def band(self, pointwise: Array, center: Array, alpha: float) -> Array:
        """Intervals that hold for all estimates at once, from the largest absolute t-ratio.

        They lie around ``center``, and take in the ``pointwise`` ones.
        """
        draws = self.deviations
        se = self.se
        if self.interval is None:
            draws = np.random.default_rng(0).standard_normal((5000, len(draws))) @ draws
        varies = se > 1e-9 * np.nanmax(se, initial=0)
        largest = np.nanmax(np.abs(draws[:, varies] / se[varies]), axis=1, initial=0)
        half = se * np.quantile(largest, 1 - alpha)
        low, high = pointwise.T
        center = self.centred(center)
        return np.column_stack([np.minimum(center - half, low), np.maximum(center + half, high)])


def _log(ratios: Array | None) -> Array | float:
    """The log of some hypothetical ratios, which are one by default, and may be impossible."""
    return 0.0 if ratios is None else np.log(np.maximum(ratios, 1e-300))


def _bounds_with_signs(center: Array, bounds: Array, signs: Array, alpha: float) -> Array:
    """The usual ``bounds`` around some estimates, redrawn for those whose ``signs`` are not 0.

    The new intervals invert the likelihood ratio test of a normal mean that cannot be negative. So
    they have the right coverage at zero as well as away from it, and are never empty. Cutting the
    usual interval off at zero would cover too often there, and could leave nothing.

    References
    ----------
    Feldman, G. J. and R. D. Cousins (1998). Unified approach to the classical statistical analysis
    of small signals. Physical Review D 57, 3873-3889.
    """
    critical = -special.ndtri(alpha / 2)
    mirrored = np.where(signs[:, None] < 0, -bounds[:, ::-1], bounds)
    estimate = signs * center
    # The usual interval may be lopsided, so each side has a standard error of its own.
    below = (estimate - mirrored[:, 0]) / critical
    above = (mirrored[:, 1] - estimate) / critical
    is_redrawn = (signs != 0) & (below > 0) & (above > 0) & np.isfinite(below + above)
    estimate, below, above = estimate[is_redrawn], below[is_redrawn], above[is_redrawn]

    ratio = estimate / below
    lower = below * _signed_end(ratio, np.zeros_like(ratio), alpha)
    ratio = estimate / above
    upper = above * _signed_end(ratio, np.maximum(ratio, 0) + 2 * critical, alpha)

    out = bounds.copy()
    ends = np.column_stack([lower, upper])
    out[is_redrawn] = np.where(signs[is_redrawn, None] < 0, 0.0 - ends[:, ::-1], ends)
    return out


def _signed_end(ratio: Array, outside: Array, alpha: float) -> Array:
    """The last mean that the test accepts, on the way from the best one to ``outside``."""
    inside = np.maximum(ratio, 0.0)
    reaches_outside = _signed_pvalue(ratio, outside) >= alpha
    rejected = outside
    for _ in range(_BISECTIONS):
        middle = (inside + rejected) / 2
        is_accepted = _signed_pvalue(ratio, middle) >= alpha
        inside = np.where(is_accepted, middle, inside)
        rejected = np.where(is_accepted, rejected, middle)
    return np.where(reaches_outside, outside, inside)


def _signed_pvalue(ratio: Array, mean: Array) -> Array:
    """The likelihood ratio test's p-value for this mean of a z-ratio, which cannot be negative."""
    statistic = np.maximum((ratio - mean) ** 2 - np.minimum(ratio, 0.0) ** 2, 0.0)
    root = np.sqrt(statistic)
    # Below zero, the statistic grows only linearly with the distance from the mean.
    distance_below = np.where(root <= mean, root, (statistic + mean**2) / (2 * mean + 1e-100))
    return special.ndtr(-root) + special.ndtr(-distance_below)


def fieller(
    sampling_dist: SamplingDistribution, relative: Array
) -> tuple[SamplingDistribution, Array]:
    """The distribution of ratios to first order, and how far their ends lie at each ``CRITICAL``.

    ``relative`` has the deviations of the denominator as shares of it, or a column of those for
    each ratio. An end lies at the distance d from the estimate for which
    ``d**2 = critical**2 * var(deviations - d * relative)``. It is infinite where the denominator
    itself is not significant.
    """

    def variance_of(deviations: Array) -> Array:
        return replace(sampling_dist, deviations=deviations).se[:, None] ** 2

    of_denominator = relative.reshape(len(relative), -1)
    deviations = sampling_dist.deviations
    if sampling_dist.refitted:
        # A draw's ratio has no moments. Its numerator less the estimate times its denominator has.
        deviations = deviations * (1 + of_denominator)
    variance = variance_of(deviations)
    relative_variance = variance_of(of_denominator)
    covariance = (variance_of(deviations + of_denominator) - variance - relative_variance) / 2

    squares = CRITICAL**2
    leading = 1 - squares * relative_variance
    is_bounded = leading > 0
    root = np.sqrt(np.maximum(squares * covariance**2 + leading * variance, 0.0))
    ends = (CRITICAL * root - squares * covariance) / np.where(is_bounded, leading, 1.0)
    ends = np.where(is_bounded | np.isnan(ends), ends, np.copysign(np.inf, CRITICAL))
    return replace(sampling_dist, deviations=deviations), ends
