"""A finished fit with its statistics and the source of its intervals: all that results hold."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, quantiles
from knpbinary._data.dataset import Dataset
from knpbinary._estimation import tuning
from knpbinary._estimation.options import Estimate, Options
from knpbinary._estimation.sample import Sample
from knpbinary._inference import covariance, diagnostics
from knpbinary._inference.covariance import Rule
from knpbinary._inference.diagnostics import Note
from knpbinary._inference.parameters import Parameters, loglike_rows
from knpbinary._inference.quantities import Coefficients, Quantity
from knpbinary._inference.resampling import Draws
from knpbinary._inference.spread import Spread


@dataclass(frozen=True)
class Fitted:
    """The estimate and what was learnt about it.

    Attributes
    ----------
    rule : Rule
        How the analytic covariance was formed.
    cov_factor : ndarray
        A matrix whose Gram matrix is the undersmoothed fit's analytic covariance.
    statistics : dict
        Numbers that need the data, kept so that they outlive it.
    """

    options: Options
    estimate: Estimate
    groups: Array | None
    rule: Rule
    cov_factor: Array
    statistics: dict[str, float]
    notes: list[Note]
    draws: Draws | None = None

    def spread(self, quantity: Quantity) -> Spread:
        """The sampling variation of a quantity, measured on the undersmoothed fit."""
        undersmoothed = self.estimate.undersmoothed
        if self.draws is None:
            return Spread(self.cov_factor @ quantity.jacobian(undersmoothed).T)
        center = quantity.values(undersmoothed)
        deviations = np.array([quantity.values(fit) - center for fit in self.draws.fits])
        if isinstance(quantity, Coefficients):
            lost = self.draws.lost[:, 1 : len(undersmoothed.sieve.linear.scale)]
            deviations[:, : lost.shape[1]][lost] = np.nan
        return Spread(deviations * self.draws.widening, self.draws.interval)


def make_sample(dataset: Dataset, groups: Array | None) -> Sample:
    """The dataset as arrays, with sampling weights scaled to mean one."""
    rows, y, x = dataset.held()
    counts = np.ones(len(y)) if rows.counts is None else rows.counts
    sampling = np.ones(len(y))
    if rows.weights is not None and np.ptp(rows.weights) > 0:
        sampling = rows.weights / np.average(rows.weights, weights=counts)
    return Sample(y, x, counts, sampling, groups)


def analyse(
    sample: Sample,
    options: Options,
    estimate: Estimate,
    names: list[str],
    rule: Rule,
) -> Fitted:
    """Covariance, fit statistics and diagnostics. ``names`` are those of v, z and w."""
    fit, undersmoothed = estimate.fit, estimate.undersmoothed
    problem = undersmoothed.sieve.problem(sample, undersmoothed.criterion)
    cov_factor = covariance.covariance_factor(problem, undersmoothed, sample, rule)
    sizes = covariance.effective_size(replace(problem, criterion=fit.criterion), fit)
    index = problem.index(fit.coef)
    total, ones = sample.weights.sum(), sample.weights @ sample.y
    location, scale = Parameters(fit).error()
    low, high = location + scale * quantiles(index, sample.weights, [0.01, 0.99])
    statistics = {
        "nobs": sample.nobs,
        "n_clusters": sample.n_groups,
        "weighted": sample.weighted,
        "llf": loglike_rows(fit, sample, index).sum(),
        "llnull": special.xlogy(ones, ones / total) + special.xlogy(total - ones, 1 - ones / total),
        "objective": tuning.mean_loss(fit, sample, index),
        "edf": round(sizes.sum(), 8),
        "edf_g": sizes[fit.sieve.n_linear : len(fit.coef)].sum(),
        "index_low": low,
        "index_high": high,
    }
    notes = diagnostics.diagnose(problem, sample, estimate, cov_factor, index, names)
    numbers = {name: float(value) for name, value in statistics.items()}
    return Fitted(options, estimate, sample.groups, rule, cov_factor, numbers, notes)
