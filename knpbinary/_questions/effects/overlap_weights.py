"""Overlap weights: those of the weighted average effect that the data determine best.

For a dummy with propensity e they are e(1 - e), and for a category 1 / sum(1 / e) over its levels.
For a continuous x they are its Stein kernel given the rest, -E[(X - mean) 1(X <= x)] / f(x), which
is constant if x is normal. Either way, the average is about what a linear regression estimates.

References
----------
Li, F., K. L. Morgan and A. M. Zaslavsky (2018). Balancing covariates via propensity score
weighting. Journal of the American Statistical Association 113, 390-400.

Yitzhaki, S. (1996). On using linear regressions in welfare economics. Journal of Business and
Economic Statistics 14, 478-486.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, moments, quantiles, weighted_gram
from knpbinary._base.notes import Note, phrase, plain
from knpbinary._fit.regressions import OnOthers
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions.effects.overlap import rows_at_level, unusable_predictors
from knpbinary._terms.values import distinct_values

# A continuous variable's kernel is found within at most this many strata of its prediction, each of
# at least this many observations.
_STRATA = 5
_STRATUM_SIZE = 500
# The share of each tail that is drawn in, lest the gaps between a few far rows decide the average.
_TAIL = 0.005
# The prior deviation of the logit's slope in a standardised score, which matters under separation.
_SLOPE_SD = 10.0
_NEWTON_STEPS = 25

_WEIGHTED = plain(
    "overlap weights",
    "Each effect is averaged with its variable's overlap weights, which are taken as given. The "
    "share of the rows that effectively counts is {shares:, }.",
)


def overlap_weights(fitted: FittedModel, names: Iterable[str]) -> dict[str, Array]:
    """For each of some variables, a weight for each row, with a weighted mean of one."""
    dataset = fitted.dataset
    sample = dataset.sample()
    regression = OnOthers(sample, fitted.debiased.fit.sieve.remainder)
    found = {}
    for name in names:
        variable = dataset.variables[name]
        without = unusable_predictors(dataset, name)
        if len(variable.steps) > 1:
            at_levels = [rows_at_level(dataset, name, level) for level in variable.steps.values()]
            targets = np.array(at_levels, dtype=float).T
            scores = targets - regression.residuals(targets, without)
            by_level = zip(scores.T, targets.T, strict=True)
            propensities = np.array([_propensity(*level, sample.weights) for level in by_level])
            weights = 1 / np.sum(1 / propensities, axis=0)
        elif variable.smooth:
            x = dataset.table()[name].to_numpy(dtype=float)
            weights = _kernel_given_rest(x, regression, without, sample.counts, sample.weights)
        else:
            weights = np.ones(len(sample.y))
        found[name] = weights / np.average(weights, weights=sample.weights)
    return found


def overlap_note(by_name: dict[str, Array], weights: Array) -> Note:
    """The note that a table is weighted, with Kish's share of the rows for each variable."""
    shares = [
        phrase("{share:.0%} for {name!r}", share=weights.sum() / (weights @ own**2), name=name)
        for name, own in by_name.items()
    ]
    return _WEIGHTED.of(shares=shares)


def _propensity(score: Array, at_level: Array, weights: Array) -> Array:
    """The chance of a level, by a logit on its linear prediction."""
    center, sd = moments(score, weights)
    design = np.column_stack([np.ones(len(score)), (score - center) / max(float(sd), 1e-9)])
    precision = np.diag([1e-9, _SLOPE_SD**-2])
    coef = np.array([special.logit(np.average(at_level, weights=weights)), 0.0])
    for _ in range(_NEWTON_STEPS):
        propensity = special.expit(design @ coef)
        gradient = (weights * (at_level - propensity)) @ design - precision @ coef
        curvature = weighted_gram(design, weights * propensity * (1 - propensity)) + precision
        step = np.linalg.solve(curvature, gradient)
        coef += step / max(np.abs(step).max(), 1.0)
    return special.expit(design @ coef).clip(1e-12)


def _kernel_given_rest(
    x: Array, regression: OnOthers, without: list[int], counts: Array, weights: Array
) -> Array:
    """The Stein kernel of x within strata of its prediction. A heap has no slope, and no weight."""
    values = distinct_values(x[:, None], counts)
    is_kept = (
        np.ones(len(x), dtype=bool) if values is None else ~np.isin(values.codes, values.heaps)
    )
    if len(np.unique(x[is_kept])) < 2:
        is_kept[:] = True
    x = x.clip(*quantiles(x[is_kept], weights[is_kept], [_TAIL, 1 - _TAIL]))
    center, sd = moments(x, weights)
    x = (x - center) / (float(sd) or 1.0)

    prediction = (x - regression.residuals(x[:, None], without)[:, 0])[is_kept]
    n_strata = int(np.clip(counts[is_kept].sum() // _STRATUM_SIZE, 1, _STRATA))
    strata = _rank_bins(prediction, weights[is_kept], n_strata)
    kernel = np.zeros(len(x))
    for stratum in np.unique(strata):
        rows = np.flatnonzero(is_kept)[strata == stratum]
        kernel[rows] = _stein_kernel(x[rows], weights[rows])
    return kernel if kernel.any() else np.ones(len(x))


def _rank_bins(x: Array, weights: Array, count: int) -> Array:
    """Each row's bin, among this many of about equal weight. Ties share one."""
    _, codes = np.unique(x.round(9), return_inverse=True)
    mass = np.bincount(codes, weights) / weights.sum()
    # Counting from the middle gives the same bins to a variable and to its negative.
    from_middle = (np.cumsum(mass) - mass / 2 - 0.5) * (count | 1)
    return np.rint(from_middle.round(9)).astype(int)[codes] + count // 2


def _stein_kernel(x: Array, weights: Array) -> Array:
    """The kernel at each row, from the gaps between the values, and smoothed over their ranks."""
    values, codes = np.unique(x, return_inverse=True)
    mass = np.bincount(codes, weights)
    below = np.cumsum(mass * (np.average(x, weights=weights) - values))[:-1].clip(0)
    # Each gap's part in the regression's slope goes in equal halves to the values at its ends.
    halves = np.pad(below * np.diff(values), 1) / 2
    bins = _rank_bins(values, mass, int(np.sqrt(weights.sum() / 2)))
    totals = np.bincount(bins, halves[:-1] + halves[1:])
    return (totals[bins] / np.bincount(bins, mass)[bins])[codes]
