"""A finished fit with its statistics and the source of its intervals: all that results hold."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, quantiles
from knpbinary._data.dataset import Dataset
from knpbinary._estimation import tuning
from knpbinary._estimation.objective import Problem
from knpbinary._estimation.options import Estimate, Options
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._inference import covariance, diagnostics
from knpbinary._inference.covariance import Rule
from knpbinary._inference.diagnostics import Note
from knpbinary._inference.parameters import loglike_rows, parameters_of
from knpbinary._inference.quantities import Coefficients, Quantity
from knpbinary._inference.resampling import Draws
from knpbinary._inference.separation import find_separation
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
    separated : ndarray, (k, columns)
        The combinations of v, z and w that separation leaves without an estimate.
    """

    options: Options
    estimate: Estimate
    groups: Array | None
    rule: Rule
    cov_factor: Array
    statistics: dict[str, float]
    notes: list[Note]
    separated: Array
    draws: Draws | None = None

    @property
    def df_inference(self) -> float:
        """The degrees of freedom of t and F tests: as in statsmodels, the clusters less one."""
        numbers = self.statistics
        return (
            numbers["n_clusters"] - 1 if numbers["n_clusters"] else numbers["nobs"] - numbers["edf"]
        )

    @property
    def default_fit(self) -> Fit | None:
        """The undersmoothed fit, if it is the default's."""
        return self.estimate.undersmoothed if self.options.is_default else None

    def as_spread(self, deviations: Array) -> Spread:
        """Deviations, analytic or by draw, with the kind of interval that this fit asks for."""
        interval = self.draws.interval if self.draws else None
        return Spread(deviations, interval, self.df_inference if self.rule.use_t else np.inf)

    def spread(self, quantity: Quantity) -> Spread:
        """The sampling variation of a quantity, measured on the undersmoothed fit."""
        base = self.estimate.undersmoothed
        if self.draws is None:
            deviations = self.cov_factor @ quantity.jacobian(base).T
        else:
            center = quantity.values(base)
            deviations = np.array([quantity.values(fit) - center for fit in self.draws.fits])
            deviations *= self.draws.widening
        if isinstance(quantity, Coefficients):
            columns, places = parameters_of(base).betas
            lost: Any = self.separated.any(axis=0) | (self.draws.lost if self.draws else False)
            np.copyto(deviations[:, places], np.nan, where=lost[..., columns])
        return self.as_spread(deviations)


def make_sample(dataset: Dataset, groups: Array | None) -> Sample:
    """The dataset as arrays, with sampling weights scaled to mean one."""
    rows, y, x = dataset.held()
    counts = np.ones(len(y)) if rows.counts is None else rows.counts
    sampling = np.ones(len(y))
    if rows.weights is not None and np.ptp(rows.weights) > 0:
        sampling = rows.weights / np.average(rows.weights, weights=counts)
    return Sample(y, x, counts, sampling, groups, dataset.coding.special)


def analyse(
    sample: Sample,
    problem: Problem,
    options: Options,
    estimate: Estimate,
    names: list[str],
    rule: Rule,
) -> Fitted:
    """Covariance, fit statistics and diagnostics.

    ``problem`` is that of the undersmoothed fit, and ``names`` are those of v, z and w.
    """
    fit, undersmoothed = estimate.fit, estimate.undersmoothed
    cov_factor = covariance.covariance_factor(problem, undersmoothed, sample, rule)
    sizes = covariance.effective_size(replace(problem, criterion=fit.criterion), fit)
    index = problem.index(fit.coef)
    total, ones = sample.weights.sum(), sample.weights @ sample.y
    location, scale = parameters_of(fit).error()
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
    separation = find_separation(sample, undersmoothed, problem.index(undersmoothed.coef))
    notes = diagnostics.diagnose(problem, sample, estimate, cov_factor, separation, names)
    numbers = {name: float(value) for name, value in statistics.items()}
    return Fitted(
        options, estimate, sample.groups, rule, cov_factor, numbers, notes, separation.directions
    )
