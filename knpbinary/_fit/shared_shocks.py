"""Shocks at more values of w than can each have a column, as on the days of several years.

On Probit's scale the outcome is ``1{z + a + e > 0}``, where z is the fitted index and the shock a
is common to the rows at one value. Its variance is the ``correlation`` of their errors, and e has
the rest. The fit averages over a. So its effects are right, and its errors are right once the rows
are clustered by value. A prediction at one of the values adds what its rows say of a.

References
----------
Liang, K.-Y. and S. L. Zeger (1986). Longitudinal data analysis using generalized linear models.
Biometrika 73, 13-22.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, Regressors
from knpbinary._fit.dictionary import MAX_VALUES
from knpbinary._fit.sieve import Scaling
from knpbinary._likelihood.distribution import normal_density
from knpbinary._likelihood.sample import Sample
from knpbinary._terms.values import DistinctValues, ValueDummies

# The level of the test for shocks, over all the columns tried.
_LEVEL = 0.01
# Shocks enter gradually, as their z-ratio less its critical value runs over the first range, and
# the share that they add to a value's variance over the second.
_Z_RAMP = (-0.5, 1.5)
_EXCESS_RAMP = (0.05, 0.15)
# Values are weighted as is best for a correlation of this size.
_TYPICAL_CORRELATION = 0.05
# An estimate beyond this would make the outcomes at a value all but certain.
_MAX_CORRELATION = 0.9
# Steps of Fisher scoring for the shocks, whose log posterior is nearly quadratic.
_STEPS = 5


@dataclass(frozen=True)
class SharedShocks:
    """The posterior of each value's shock.

    Attributes
    ----------
    scaling : Scaling
        What standardises w for ``values``.
    values : ValueDummies
    correlation : float
        The prior variance of a shock.
    means, variances : ndarray, (values,)
        The normal approximation at the posterior's mode.
    """

    scaling: Scaling
    values: ValueDummies
    correlation: float
    means: Array
    variances: Array

    def _at(self, x: Regressors) -> tuple[Array, Array, Array]:
        """Whether each row is at one of the values, and if so its shock's mean and variance."""
        codes = self.values.codes(self.scaling(x.w))
        return codes >= 0, self.means[codes], self.variances[codes]

    def probabilities(self, x: Regressors, averaged: Array) -> Array:
        """The probabilities averaged over each shock's posterior, not ``averaged`` over its prior.

        They are ``Phi((z + mean) / sqrt(1 - correlation + variance))`` for ``Phi(z) = averaged``.
        """
        known, mean, variance = self._at(x)
        index = (special.ndtri(averaged) + mean) / np.sqrt(1 - self.correlation + variance)
        return np.where(known, special.ndtr(index), averaged)

    def intervals(
        self, x: Regressors, std_err: Array, center: Array, bounds: Array, alpha: float
    ) -> tuple[Array, Array, Array]:
        """Standard errors, centres and bounds for ``(z + a) / sqrt(1 - correlation)``.

        The arguments are those of z. The shock a adds its posterior mean and variance.
        """
        known, mean, variance = self._at(x)
        mean = known * mean
        deviation = known * np.sqrt(variance)
        sd = np.where(known, np.sqrt(1 - self.correlation), 1.0)
        reach = bounds - center[:, None]
        widened = np.hypot(reach, special.ndtri(alpha / 2) * deviation[:, None]) * [-1, 1]
        moved = ((center + mean)[:, None] + widened) / sd[:, None]
        return (
            np.hypot(std_err, deviation) / sd,
            (center + mean) / sd,
            np.where(known[:, None], moved, bounds),
        )


def candidate_groups(sample: Sample) -> dict[tuple[int, ...], DistinctValues]:
    """The columns of w, singly or jointly, that repeat more values than a block can hold."""
    found = {}
    for columns, values in sample.value_groups.items():
        if np.sum(values.counts > 1) <= MAX_VALUES:
            continue
        # If no value has two outcomes, its rows are mere copies, as under frequency weights.
        if np.any(sample.y != sample.y[values.rows][values.codes]):
            found[columns] = values
    return found


def columns_with_shocks(
    sample: Sample, probability: Array, groups: dict[tuple[int, ...], DistinctValues]
) -> tuple[tuple[int, ...], float]:
    """The columns at whose values the residuals agree most clearly, and how clearly, from 0 to 1.

    Only rows of different clusters are compared, since the errors allow for the others already.
    """
    index = _probit_index(probability)
    clusterings = (None,) if sample.clusters is None else sample.clusters.dimensions
    tests = {
        columns: min(_score_test(sample, index, values, clusters) for clusters in clusterings)
        for columns, values in groups.items()
    }
    critical = -special.ndtri(_LEVEL / max(len(tests), 1))
    clarity = {
        columns: float(
            np.interp(z - critical, _Z_RAMP, (0, 1)) * np.interp(excess, _EXCESS_RAMP, (0, 1))
        )
        for columns, (z, excess) in tests.items()
    }
    best = max(tests, key=lambda columns: (clarity[columns], tests[columns]))
    return best, clarity[best]


def _probit_index(probability: Array) -> Array:
    return special.ndtri(probability.clip(1e-9, 1 - 1e-9))


def _row_scores(sample: Sample, index: Array) -> tuple[Array, Array]:
    """Each row's score for a shock, and its variance. For 0 and 1 it is Probit's residual."""
    index = index.clip(-6, 6)
    probability = special.ndtr(index)
    density = normal_density(index)
    ratio = density / (sample.outcome.dispersion * probability * (1 - probability))
    return (sample.y - probability) * ratio, density * ratio


def _score_test(
    sample: Sample, index: Array, values: DistinctValues, clusters: Array | None
) -> tuple[float, float]:
    """The z-ratio of the test of no shocks, and the share that they add to a value's variance.

    Both come from the products of the residuals of different rows, or clusters, at one value.
    """
    residual, information = _row_scores(sample, index)
    if clusters is None:
        value_of_unit = values.codes
        squares = (sample.sampling_weights * residual) ** 2
        copies = sample.counts
    else:
        cells, unit_of_row = np.unique(clusters * values.size + values.codes, return_inverse=True)
        value_of_unit = cells % values.size
        squares = np.bincount(unit_of_row, sample.weights * residual) ** 2
        copies = np.ones(len(cells))

    own = np.bincount(value_of_unit, copies * squares)
    products = np.bincount(values.codes, sample.weights * residual) ** 2 - own
    variances = 2 * (own**2 - np.bincount(value_of_unit, copies * squares**2))
    total_information = np.bincount(values.codes, sample.weights * information)
    weights = (1 + _TYPICAL_CORRELATION * total_information) ** -2
    statistic = weights @ products
    z = statistic / np.sqrt(max(weights**2 @ variances, 1e-12))
    return float(z), float(statistic / (weights @ own))


def estimate_shocks(
    sample: Sample, probability: Array, columns: tuple[int, ...], scaling: Scaling
) -> SharedShocks:
    """The shocks at the values of some columns, given each row's fitted ``probability``."""
    values = sample.value_groups[columns]
    index = _probit_index(probability)
    correlation = _correlation(sample, index, values)
    sd = np.sqrt(1 - correlation)

    means = np.zeros(values.size)
    for _ in range(_STEPS):
        residual, information = _row_scores(sample, (index + means[values.codes]) / sd)
        score = np.bincount(values.codes, sample.counts * residual) / sd
        curvature = np.bincount(values.codes, sample.counts * information) / sd**2
        variances = 1 / (curvature + 1 / correlation)
        means += variances * (score - means / correlation)
    points = scaling(sample.x.w[values.rows])[:, columns]
    dummies = ValueDummies(np.array(columns), points)
    return SharedShocks(scaling, dummies, correlation, means, variances)


def _correlation(sample: Sample, index: Array, values: DistinctValues) -> float:
    """The moment estimate: two residuals' covariance is the correlation times their variances."""
    residual, information = _row_scores(sample, index)

    def sum_over_pairs(terms: Array) -> Array:
        totals = np.bincount(values.codes, sample.counts * terms)
        return totals**2 - np.bincount(values.codes, sample.counts * terms**2)

    total_information = np.bincount(values.codes, sample.counts * information)
    weights = (1 + _TYPICAL_CORRELATION * total_information) ** -2
    estimate = (weights @ sum_over_pairs(residual)) / (weights @ sum_over_pairs(information))
    return float(np.clip(estimate, 1e-4, _MAX_CORRELATION))
