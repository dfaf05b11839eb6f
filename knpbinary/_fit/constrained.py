"""The constrained fit: the optimum of an unconstrained fit's problem within the cone of shapes.

It keeps that fit's columns and penalties, and adds some slack. So it is to first order a projection
onto a convex set. If the truth has the shapes, the set holds it, and the projection lies closer.

A fit's own few curves ripple. To straighten one ripple they would have to move everywhere, and
under concavity they could do little but become a line. The slack curves are many, so that a local
fault has a local remedy. Their prior is tight, so that they fit next to none of the noise.

The paper's components all fall back to zero away from the rows, so hardly any sum of them is
monotone in every row. Its fit gains later components and a curve in every variable. Those would fit
the noise, so it is fitted to the unrestricted probabilities, and not to the outcomes.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, inverse
from knpbinary._base.parallel import LARGE
from knpbinary._fit.cone import ShapeCone
from knpbinary._fit.debiased import lean_problem
from knpbinary._fit.dictionary import curve_size
from knpbinary._fit.sieve import Basis, PenalizedFit, Sieve, with_level_variation
from knpbinary._likelihood.losses import LogLoss, QuasiLoss
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import LOOSE, NEGLIGIBLE, solve
from knpbinary._terms.curves import univariate_basis
from knpbinary._terms.factors import Factors
from knpbinary._terms.products import curves_of, products
from knpbinary._terms.spectral import ROUGH, SpectralBasis, spectral_basis

# The most times that the fit is solved again, after a search of all rows has found it wanting.
_ROUNDS = 30
# The ridge, as a share of the diagonal, that lets a singular curvature give a projection.
_RIDGE = 1e-9

# The prior precision of a slack function, over the sample's information about it. Beside the
# paper's kernel it can be weak, because that fit is matched to probabilities and meets no noise.
_TIGHT = 10.0
_WEAK = 0.003
# The fewest curves for a variable, and the components that the paper's kernel gains.
_MIN_CURVES = 12
_FURTHER_COMPONENTS = 100


class Restricted(NamedTuple):
    """A restricted ``fit``, and the degrees of freedom that the binding inequalities take."""

    fit: PenalizedFit
    lost_size: float


def restricted_fit(sample: Sample, problem: Problem, fit: PenalizedFit, maxiter: int) -> Restricted:
    """The best fit with the sample's restrictions, which is ``fit`` itself if that meets them.

    A debiased fit holds its error distribution fixed, as it does without restrictions.
    """
    if not ShapeCone(sample, fit.sieve).is_broken_by(fit.coef):
        return Restricted(fit, 0.0)
    n_own = len(fit.coef)
    problem, fit = _with_slack(sample, problem.at(fit.sieve.level_effects), fit)
    cone = ShapeCone(sample, fit.sieve)
    constraint = fit.criterion.constraint.within(cone)
    hessian = problem.objective(fit.coef, fit.distribution, "expected").hessian
    n_coef = len(fit.coef)
    curvature = hessian[:n_coef, :n_coef]
    curvature = curvature + np.diag(_RIDGE * (curvature.diagonal() + 1))

    tolerance = NEGLIGIBLE if len(sample.y) < LARGE else LOOSE
    reached = fit
    for _ in range(_ROUNDS):
        # The solver starts within the cone, at the nearest point in the metric of the curvature.
        projection = constraint.step(curvature, np.zeros(n_coef), reached.coef, 0.0)
        if projection is None:
            break
        change = projection.change
        is_solved = reached is not fit and change @ curvature @ change / 2 < tolerance
        reached = replace(reached, coef=reached.coef + change)
        if not is_solved:
            solution = solve(
                problem,
                reached.coef,
                reached.distribution,
                tolerance=tolerance,
                maxiter=maxiter,
                hessian=hessian,
                multiplier=reached.multiplier,
                hold_distribution=fit.sieve.remainder is not None,
                constraint=constraint,
            )
            reached = PenalizedFit.at(fit.sieve, fit.criterion, solution)
        if not cone.is_broken_by(reached.coef):
            _, reached = with_level_variation(problem, reached, sample)
            return Restricted(reached, _lost_size(cone, fit, curvature, n_own))
    return Restricted(replace(reached, converged=False), 0.0)


def _lost_size(cone: ShapeCone, fit: PenalizedFit, curvature: Array, n_own: int) -> float:
    """The fall in the trace of the hat matrix, as a main ``fit`` gains slack and is projected."""
    information = curvature - np.diag(fit.criterion.precision)
    if fit.criterion.norm is not None:
        curvature = curvature + np.diag(fit.multiplier * fit.criterion.norm**2)
    projection = cone.minimum(curvature, np.zeros(len(curvature)), fit.coef)
    if projection is None:
        return 0.0
    own = np.ix_(range(n_own), range(n_own))
    before = np.sum(inverse(curvature[own]) * information[own])
    lost = before - np.trace(projection.response(information))
    # The paper's slack fits no outcomes, and so takes no degrees of freedom.
    return float(lost if fit.sieve.free_scale else max(lost, 0.0))


def under_any_restrictions(
    sample: Sample, problem: Problem, fit: PenalizedFit, maxiter: int
) -> PenalizedFit | None:
    """The :func:`restricted_fit`, or ``None`` if the sample has no restrictions."""
    return restricted_fit(sample, problem, fit, maxiter).fit if sample.restrictions else None


def _with_slack(
    sample: Sample, problem: Problem, fit: PenalizedFit
) -> tuple[Problem, PenalizedFit]:
    """A problem with slack functions, and the same fit as a start for it."""
    _, by_row = problem.working_residuals(fit.coef, fit.distribution)
    information = by_row.sum() + 1
    if fit.sieve.free_scale:
        n_linear = sample.x.linear.shape[1]
        for restriction in sample.restrictions:
            column = int(restriction.positions[restriction.positions >= n_linear][0]) - n_linear
            # The index has its line already.
            curves = curves_of(_slack_factors(sample, fit.sieve, column))
            fit = _with_basis(fit, curves, _TIGHT * information)
        return lean_problem(fit, sample), fit

    probabilities = fit.distribution.cdf(problem.index(fit.coef))
    fit = _with_further_components(sample, fit, _WEAK * information)
    for column in range(sample.x.w.shape[1]):
        variable = _slack_factors(sample, fit.sieve, column)
        line_and_curves = products([variable], max_degree=variable.size)
        fit = _with_basis(fit, line_and_curves, _WEAK * information)
    widened = replace(fit.problem(sample), y=probabilities)
    if isinstance(fit.criterion.loss, LogLoss):
        widened = widened.with_criterion(loss=QuasiLoss())
    return widened, fit


def _slack_factors(sample: Sample, sieve: Sieve, column: int) -> Factors:
    """A line and many curves of unit variance in a column of the standardised w."""
    size = max(curve_size(sample.resolution), _MIN_CURVES)
    x = sieve.w.of([column])(sample.x.w[:, [column]])[:, 0]
    basis = univariate_basis("gaussian", column, x, sample.weights, size, None, whole_range=True)
    return Factors.of_column(column, basis.curves)


def _with_further_components(sample: Sample, fit: PenalizedFit, precision: float) -> PenalizedFit:
    """The paper's fit with the next eigenfunctions of its kernel, which count toward its norm."""
    (basis,) = fit.sieve.bases
    assert isinstance(basis, SpectralBasis)
    w = fit.sieve.w(sample.x.w)
    size = basis.size + _FURTHER_COMPONENTS
    longer = spectral_basis(basis.kernel, w, sample.weights, basis.bandwidth, size, effort=ROUGH)
    further = slice(basis.size, longer.size)
    mean_squares = longer.eigenvalues[further] / sample.weights.sum()
    # Far from the rows, only the norm holds these components.
    of_norm = max(fit.norm, 1.0) ** -2
    return _with_basis(fit, longer.select(further), precision * mean_squares + of_norm, norm=1.0)


def _with_basis(
    fit: PenalizedFit, basis: Basis, precision: Array | float, norm: float = 0.0
) -> PenalizedFit:
    """The fit with a further basis at zero, which has this precision and weight in the norm."""
    if not basis.size:
        return fit
    criterion = fit.criterion
    positions = np.full(basis.size, fit.sieve.n_main)
    criterion = replace(
        criterion,
        precision=np.insert(criterion.precision, positions, precision),
        norm=None if criterion.norm is None else np.insert(criterion.norm, positions, norm),
    )
    sieve = replace(fit.sieve, bases=(*fit.sieve.bases, basis))
    return replace(fit, sieve=sieve, criterion=criterion, coef=np.insert(fit.coef, positions, 0.0))
