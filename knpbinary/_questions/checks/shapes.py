"""Tests of the constraints on the shape of g, at the unconstrained default fit.

The statistic is the largest z-ratio of a rise or a bend of the wrong sign, over intervals of all
lengths. Its p-value is simulated for the least favourable case, in which all of those are zero.

References
----------
Chetverikov, D. (2019). Testing regression monotonicity in econometric models. Econometric Theory
35, 729-776.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np
from scipy import special, stats

from knpbinary._base.arrays import Array, Regressors
from knpbinary._base.notes import Note, phrase
from knpbinary._inference.covariance import refitted
from knpbinary._inference.engine import LinearCombinations, infer
from knpbinary._inference.estimate import Estimate, SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions.checks.specification import Test, default_fit
from knpbinary._terms import landmarks
from knpbinary._terms.shapes import SHAPES
from knpbinary.exceptions import ConvergenceWarning, SpecificationWarning

# The intervals run between this many points of the grid.
_POINTS = 13
# They are tested at this many rows, and on average over those.
_ROWS = 12
_DRAWS = 2000
# Below this p-value the draws are too few, and the tail is taken to be a normal one.
_TAIL = 0.02
# The level at which the data clearly reject some constraint.
_CLEAR = 0.01


CONSTRAINED = Note(
    "constrained",
    "g is constrained to be {shapes:; }. Intervals and tests rest on the unconstrained fit, as do "
    "effects and margins, which are moved only if they break a constraint.",
)
_REJECTED = Note(
    "rejected shape",
    "The data reject that {hypothesis} ({pvalue:p}). Drop that constraint, or look for a variable "
    "that the model leaves out.",
    SpecificationWarning,
)
_NOT_CONVERGED = Note(
    "constrained fit not converged",
    "The constrained fit did not converge, so do not use its estimates. Raise maxiter.",
    ConvergenceWarning,
)


def shape_notes(fitted: FittedModel, solved: SolvedFit) -> list[Note]:
    """What the constraints are, and a warning for each that the data clearly reject."""
    sample = solved.sample
    if not sample.restrictions:
        return []
    shapes = [
        phrase("{shapes: and } in {name}", shapes=list(own.shapes), name=own.variable)
        for own in sample.restrictions
    ]
    notes = [CONSTRAINED.of(shapes=shapes)]

    default = solved if fitted.options.is_default else default_fit(fitted, sample)
    tests = shape_tests(fitted, default)
    for hypothesis, test in tests.items():
        if test.pvalue < _CLEAR / len(tests):
            notes.append(_REJECTED.of(hypothesis=hypothesis, pvalue=test.pvalue))
    if fitted.main.fit.converged and fitted.debiased.fit.converged and not fitted.converged:
        notes.append(_NOT_CONVERGED)
    return notes


def shape_tests(fitted: FittedModel, default: SolvedFit) -> dict[str, Test]:
    """The test of each constraint, under the name of its hypothesis."""
    sample, _, fit = default
    if not sample.restrictions:
        return {}
    estimate = fitted.main if fitted.options.is_default else refitted(fitted.main, default)
    order = np.argsort(default.fitted_index())
    rows, weights = landmarks.thin(order, sample.weights[order], _ROWS)
    x = Regressors(sample.x.linear[rows], sample.x.w[rows])

    tests = {}
    for restriction in sample.restrictions:
        n_points = len(restriction.grid)
        points = np.unique(np.rint(np.linspace(0, n_points - 1, _POINTS)).astype(int))
        # The columns at those points in each row and on average, (rows + 1, points, columns).
        repeated = x.take(np.repeat(np.arange(len(x)), len(points)))
        design, _ = fit.sieve.design(restriction.at(repeated, np.tile(points, len(x))))
        by_row = design.reshape(len(x), len(points), -1)
        designs = np.concatenate([by_row, np.average(by_row, axis=0, weights=weights)[None]])
        for shape in restriction.shapes:
            contrasts = _shape_contrasts(shape, restriction.grid[points]) @ designs
            contrasts = contrasts.reshape(-1, len(fit.coef))
            statistic, pvalue = _largest_violation(contrasts, estimate.analytic())
            columns = (int(restriction.positions[0]),)
            tests[f"g is {shape} in {restriction.variable}"] = Test(statistic, pvalue, columns)
    return tests


def _shape_contrasts(shape: str, grid: Array) -> Array:
    """The matrix from values on a grid to each rise or bend that the shape makes positive."""
    order, sign = SHAPES[shape]
    at = np.eye(len(grid))

    def slope(start: int, stop: int) -> Array:
        return (at[stop] - at[start]) * np.ptp(grid) / (grid[stop] - grid[start])

    pairs = list(combinations(range(len(grid)), 2))
    if order == 1:
        return sign * np.array([slope(start, stop) for start, stop in pairs])
    # With an even number of points between its ends, an interval has two middles.
    triples = {
        (start, middle, stop)
        for start, stop in pairs
        for middle in ((start + stop) // 2, (start + stop + 1) // 2)
        if start < middle < stop
    }
    return sign * np.array([slope(b, c) - slope(a, b) for a, b, c in sorted(triples)])


def _largest_violation(contrasts: Array, estimate: Estimate) -> tuple[float, float]:
    """The largest z-ratio by which a contrast is negative, and its p-value."""
    # Contrasts that are zero in every column but for rounding, as the bend of a line is, drop out.
    contrasts = np.where(np.abs(contrasts) > 1e-9, contrasts, 0.0)
    used = np.flatnonzero(contrasts.any(axis=0))
    # The contrasts far outnumber the coefficients that they use.
    coef, of_coef, _ = infer(LinearCombinations(np.eye(len(used)), used), estimate)
    contrasts = contrasts[:, used]
    deviations = np.linalg.qr(of_coef.deviations, mode="r") @ contrasts.T
    std_err = np.linalg.norm(deviations, axis=0)
    varies = std_err > 0
    if not varies.any():
        return 0.0, 1.0
    statistic = float(np.max(-contrasts[varies] @ coef / std_err[varies]))
    if statistic <= 0:
        return 0.0, 1.0

    normals = np.random.default_rng(0).standard_normal((_DRAWS // 2, len(deviations)))
    ratios = normals @ (deviations[:, varies] / std_err[varies])
    largest = np.concatenate([ratios.max(axis=1), -ratios.min(axis=1)])
    df = estimate.design.cluster_df
    single = stats.t.sf(statistic, df) if df else special.ndtr(-statistic)
    edge = np.quantile(largest, 1 - _TAIL)
    if single < special.ndtr(-edge):
        return statistic, float(_TAIL * single / special.ndtr(-edge))
    return statistic, float(np.mean(largest >= -special.ndtri(single)))
