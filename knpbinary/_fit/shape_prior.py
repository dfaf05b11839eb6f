"""The smooth distribution's functions, and their penalty by marginal likelihood.

The shape is either absent, which is the normal distribution, or normal with one of a few variance
profiles at one of a few amplitudes. The penalty gives it the degrees of freedom that it has on
average over these choices. So the fit leaves the normal distribution gradually as the Bayes factor
grows, and a small change in the data makes a small change in the distribution.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize

from knpbinary._base.arrays import Array, fractional_position, inverse
from knpbinary._likelihood.distribution import UnitDistribution, mills_ratio, normal_density
from knpbinary._likelihood.objective import Point
from knpbinary._likelihood.smooth import SmoothDistribution

# Knots in z, close enough for a plot to show no corner. Beyond them lies 0.05% of the distribution.
_KNOTS = np.linspace(-3.5, 3.5, 113)
# The functions are cosines of these ranks over the knots. The first skews the distribution, and the
# second changes the weight of its tails. Binary outcomes say next to nothing about further ones.
_RANKS = np.arange(1.0, 7)
# Past the second, their variances fall as one of these powers of the rank.
_DECAYS = (3.0, 6.0, 9.0)
# The variances of the first two: for a symmetric distribution, any distribution, and one that is
# mainly skewed.
_LEADING = ((0.02, 1.0), (1.0, 0.5), (4.0, 0.25))
_PROFILES = np.array(
    [
        np.resize(leading, len(_RANKS)) * np.maximum(_RANKS / 2, 1) ** -decay
        for leading in _LEADING
        for decay in _DECAYS
    ]
)
# The typical length of the shape, and its prior probability. The logistic distribution has about
# 0.3, t(3) and the lognormal 0.8, and the Cauchy 2.5. The likelihood is nearly flat toward such a
# spike, so it takes strong evidence: a small sample that drifts there gives wild derivatives.
_AMPLITUDES = np.array([0.35, 0.6, 1.2])
_AMPLITUDE_PRIOR = np.array([0.5, 0.499, 0.001])
#: The penalty of the middle profile at the least amplitude: a distribution with a little freedom.
LOOSE_PRECISION = 1 / (_AMPLITUDES[0] ** 2 * np.median(_PROFILES, axis=0))
#: The log Bayes factor from which the fit starts to leave the normal distribution.
NORMAL_ODDS = -0.2
# The prominence at which a second peak is suppressed: a quarter of what a plot would show.
_DIP = 0.005
# The least log amplitude, at which the distribution is normal to any precision that matters.
_LOWEST = -12.0


class ShapePrior(NamedTuple):
    """The smooth shape's penalty, and the evidence for having a shape at all.

    Attributes
    ----------
    precision : ndarray or None
        The penalty on each function; ``None`` if the distribution is to be normal.
    size : float
        The degrees of freedom that this penalty leaves the shape.
    odds : float
        The log Bayes factor against the normal distribution, averaged over the shape's priors.
    current : float
        The log Bayes factor under the one prior that the shape has now.
    """

    precision: Array | None
    size: float
    odds: float
    current: float


class _ShapeLikelihood(NamedTuple):
    """The quadratic log-likelihood of a shape c: ``score @ c - c @ information @ c / 2``.

    The coefficients of the index are profiled out, and c = 0 is the normal distribution.
    """

    score: Array
    information: Array

    @classmethod
    def at(
        cls, point: Point, distribution: UnitDistribution, precision: Array, inflation: float
    ) -> _ShapeLikelihood:
        """Extract the shape's likelihood from the penalised objective at some fit."""
        n_coef = len(point.gradient) - distribution.size
        index = slice(None, n_coef)
        shape = slice(n_coef, None)
        on_index = point.hessian[shape, index] @ inverse(point.hessian[index, index])
        curvature = point.hessian[shape, shape] - on_index @ point.hessian[index, shape]
        net_gradient = point.gradient[shape] - on_index @ point.gradient[index]
        score = curvature @ distribution.coefficients - net_gradient
        return cls(score / inflation, (curvature - np.diag(precision)) / inflation)

    def evidence(self, variance: Array) -> tuple[Array, Array]:
        """For each row of prior variances, the log Bayes factor and the degrees of freedom."""
        sds = np.sqrt(variance)
        ratios, vectors = np.linalg.eigh(sds[..., None] * self.information * sds[..., None, :])
        signal_to_noise = np.maximum(ratios, 0.0)
        squares = np.einsum("...i,...ij->...j", sds * self.score, vectors) ** 2
        doubled = squares / (1 + signal_to_noise) - np.log1p(signal_to_noise)
        degrees_of_freedom = signal_to_noise / (1 + signal_to_noise)
        return 0.5 * doubled.sum(axis=-1), degrees_of_freedom.sum(axis=-1)

    def estimate(self, variance: Array) -> Array:
        """The posterior mean under these prior variances."""
        return np.linalg.solve(self.information + np.diag(1 / variance), self.score)


def normal_start(index: Array, weights: Array) -> SmoothDistribution:
    """The normal distribution as a smooth one, for a sample with this Probit index.

    Each function is shifted so that it leaves the scale alone where the data lie. Otherwise a
    shape could shrink the whole index, and be rewarded with a smaller penalty on g.
    """
    cosines = np.cos(np.pi * np.outer(_RANKS, (_KNOTS - _KNOTS[0]) / np.ptp(_KNOTS)))
    density = normal_density(index)
    ratio = mills_ratio(index)
    information = weights * density / (ratio * (1 - density * ratio))
    nearest_knot = fractional_position(_KNOTS, index).round().astype(int)
    mass = np.bincount(nearest_knot, information, len(_KNOTS)) + 1e-6

    # The least-squares slope of an integral is the mean of its integrand under these weights.
    moment = mass * (_KNOTS - np.average(_KNOTS, weights=mass))
    slope_weights = moment / 2 - np.cumsum(moment)
    functions = cosines - (cosines @ slope_weights / slope_weights.sum())[:, None]
    return SmoothDistribution(_KNOTS, functions, np.zeros(len(_RANKS)))


def shape_prior(
    point: Point,
    distribution: UnitDistribution,
    precision: Array,
    inflation: float,
    log_odds_threshold: float,
) -> ShapePrior:
    """The prior for the shape, from the objective at a fit with this distribution and precision.

    ``log_odds_threshold`` is the log Bayes factor that it takes to leave the normal at all.
    """
    likelihood = _ShapeLikelihood.at(point, distribution, precision, inflation)
    log_factors, sizes = likelihood.evidence(_AMPLITUDES[:, None, None] ** 2 * _PROFILES)
    log_weights = log_factors + np.log(_AMPLITUDE_PRIOR / len(_PROFILES))[:, None]
    odds = float(np.logaddexp.reduce(log_weights, axis=None))
    current, _ = likelihood.evidence(inflation / precision)
    if odds <= log_odds_threshold:
        return ShapePrior(None, 0.0, odds, float(current))

    posterior = np.exp(log_weights - odds)
    chance_of_a_shape = -np.expm1(log_odds_threshold - odds)
    wanted_size = chance_of_a_shape * np.sum(posterior * sizes)
    profile = np.exp(posterior.sum(axis=0) @ np.log(_PROFILES))
    scaled_information = np.sqrt(np.outer(profile, profile)) * likelihood.information
    signal_to_noise = np.linalg.eigvalsh(scaled_information).clip(0)

    def variance(log_amplitude: float) -> Array:
        return np.exp(2 * log_amplitude) * profile

    def size(log_amplitude: float) -> float:
        return float(np.sum(signal_to_noise / (signal_to_noise + np.exp(-2 * log_amplitude))))

    def further_peaks(log_amplitude: float) -> int:
        shape = likelihood.estimate(variance(log_amplitude))
        return len(distribution.with_coefficients(shape).dips(_DIP))

    # The amplitude is the largest that gives no more than the wanted size, and a single peak.
    chosen = np.log(_AMPLITUDES[-1])
    chosen = _lowered_until(size, wanted_size, chosen, tolerance=1e-9)
    chosen = _lowered_until(further_peaks, 0.5, chosen, tolerance=1e-2)
    return ShapePrior(inflation / variance(chosen), size(chosen), odds, float(current))


def _lowered_until(
    function: Callable[[float], float], limit: float, start: float, tolerance: float
) -> float:
    """The log amplitude, at most ``start``, at which an increasing function meets a limit."""
    if function(start) <= limit:
        return start
    if function(_LOWEST) >= limit:
        return _LOWEST
    return optimize.brentq(lambda x: function(x) - limit, _LOWEST, start, xtol=tolerance)
