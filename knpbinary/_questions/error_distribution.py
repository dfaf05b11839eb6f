"""The estimated distribution of the error: its intervals, and its form for scipy."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
from scipy import integrate, special, stats

from knpbinary._base.arrays import Array
from knpbinary._base.messages import level_name
from knpbinary._base.notes import Note, plain
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.engine import Functional, Linearisation, infer
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.parameters import parameters_of
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._questions.answers import ERROR_DISTRIBUTION, Answer, Caption, interval_note

_FAMILY_AS_KNOWN = plain(
    "family as known", "{intervals} They take the family of the distribution, {family}, as known."
)
_NOT_IDENTIFIED = Note(
    "outside the identified range",
    "{labels:names} lies outside the range that the data identify, {low:.4g} to {high:.4g}, and "
    "rests on the form of the distribution.",
    heading="Warning",
)

# The moments extrapolate if more than this share of the variance lies where the data say nothing.
# For a normal distribution, that is when the data stop short of its 2% and 98% quantiles.
_UNSEEN_VARIANCE = 0.2

# The smooth density has a kink at each knot. So expectations need more pieces and a looser
# tolerance than scipy's, and the entropy a fixed grid.
_QUADRATURE = {"limit": 1000, "epsabs": 1e-6, "epsrel": 1e-6}
_ENTROPY_POINTS = 20_001


class _OfError(Functional):
    """A function of the error's distribution at some points."""

    def __init__(self, points: Array) -> None:
        self.points = points

    def _linearised(
        self, fit: PenalizedFit, location: Array, scale: Array, shape: Array
    ) -> Linearisation:
        """The linearisation, from the derivatives in the error's location, scale and shape."""
        jacobian = np.hstack([np.zeros((len(shape), len(fit.coef))), shape])
        jacobian += np.column_stack([location, scale]) @ parameters_of(fit).error_jacobian()
        return Linearisation(self.value(fit), jacobian)

    def _unit(self, fit: PenalizedFit) -> tuple[Array, float]:
        """The points on the scale of the unit distribution, and the error's scale."""
        location, scale = parameters_of(fit).error()
        return (self.points - location) / scale, scale


class ErrorDensity(_OfError):
    """The error's density at points in units of v."""

    def value(self, fit: PenalizedFit) -> Array:
        u, scale = self._unit(fit)
        return fit.distribution.pdf(u) / scale

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        u, scale = self._unit(fit)
        distribution = fit.distribution
        in_location = -distribution.pdf_slope(u) / scale**2
        in_scale = u * in_location - distribution.pdf(u) / scale**2
        return self._linearised(fit, in_location, in_scale, distribution.pdf_gradient(u) / scale)


class ErrorCdf(_OfError):
    """The error's distribution function at points in units of v."""

    def value(self, fit: PenalizedFit) -> Array:
        u, _ = self._unit(fit)
        return fit.distribution.cdf(u)

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        u, scale = self._unit(fit)
        in_location = -fit.distribution.pdf(u) / scale
        return self._linearised(fit, in_location, u * in_location, fit.distribution.cdf_gradient(u))


class ErrorQuantiles(_OfError):
    """The error's quantiles at some levels, in units of v."""

    def value(self, fit: PenalizedFit) -> Array:
        location, scale = parameters_of(fit).error()
        return location + scale * fit.distribution.ppf(self.points)

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        """The quantiles and their derivatives, by the implicit function theorem."""
        u = fit.distribution.ppf(self.points)
        _, scale = parameters_of(fit).error()
        shape = -scale * fit.distribution.cdf_gradient(u) / fit.distribution.pdf(u)[:, None]
        return self._linearised(fit, np.ones_like(u), u, shape)


def identified_range(fitted: FittedModel) -> tuple[float, float]:
    """Where the data identify the error's distribution: the central 98% of the fitted index."""
    # Files of format 1 lack the range.
    statistics = fitted.statistics
    return statistics.get("index_low", -np.inf), statistics.get("index_high", np.inf)


def density_band(fitted: FittedModel, points: Array, alpha: float) -> Array:
    """Pointwise intervals of the density, (points, 2); NaN outside the identified range."""
    density = ErrorDensity(points)
    sampling_dist = infer(density, fitted.main).sampling_dist
    bounds = sampling_dist.bounds(density.value(fitted.main.reported), alpha).clip(0)
    low, high = identified_range(fitted)
    bounds[(points < low) | (points > high)] = np.nan
    return bounds


def cdf_table(fitted: FittedModel, points: Array) -> Answer:
    """The distribution function at some points, with intervals that stay within 0 and 1."""
    labels = [f"F({level_name(float(f'{point:.6g}'))})" for point in points]
    title = "Distribution function of the error"
    answer = _table(fitted, title, ErrorCdf(points), labels, points)
    return replace(answer, sampling_dist=replace(answer.sampling_dist, probabilities=True))


def quantile_table(fitted: FittedModel, levels: Array) -> Answer:
    """The quantiles at some levels."""
    labels = [f"Q({level:g})" for level in levels]
    quantiles = ErrorQuantiles(levels)
    positions = quantiles.value(fitted.main.reported)
    return _table(fitted, "Quantiles of the error", quantiles, labels, positions)


def _table(
    fitted: FittedModel, title: str, functional: Functional, labels: list[str], positions: Array
) -> Answer:
    """The table of a functional whose rows lie at these ``positions``, in the error's units."""
    main = fitted.main
    family = main.reported.distribution.name
    notes = [_FAMILY_AS_KNOWN.of(intervals=interval_note(main), family=family)]
    low, high = identified_range(fitted)
    if outside := list(compress(labels, ~((low <= positions) & (positions <= high)))):
        notes.append(_NOT_IDENTIFIED.of(labels=outside, low=low, high=high))
    of_fit = [note.shortened() for note in fitted.notes if note.warning or note.on_effects]

    caption = Caption.of(
        main, title, [], definitions=notes, of_fit=of_fit, method=ERROR_DISTRIBUTION
    )
    sampling_dist = infer(functional, main).sampling_dist
    values = functional.value(main.reported)
    return Answer(values, sampling_dist, labels, replace(caption, outcome="error", response=None))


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
