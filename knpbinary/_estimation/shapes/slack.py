"""Further curves, with which a restricted fit can correct its shape where it is wrong.

A fit's own few curves ripple. To straighten one ripple they would have to move everywhere, and
under concavity they could do little but become a line. The slack curves are many, so that a local
fault has a local remedy. Their prior is tight, so that they fit next to none of the noise.

The paper's components all fall back to zero away from the rows, so hardly any sum of them is
monotone in every row. Its fit gains later components and a curve in every variable. Those would fit
the noise, so it is fitted to the unrestricted probabilities, and not to the outcomes.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._estimation.adaptive.dictionary import curve_size
from knpbinary._estimation.debiased import lean_problem
from knpbinary._estimation.losses import LogLoss, QuasiLoss
from knpbinary._estimation.objective import Problem
from knpbinary._estimation.sampling.sample import Sample
from knpbinary._estimation.sieve import Basis, PenalizedFit, Sieve
from knpbinary._sieves.spectral import ROUGH, SpectralBasis, spectral_basis
from knpbinary._sieves.univariate import ProductBasis, univariate_basis

# The prior precision of a slack function, over the sample's information about it. Beside the
# paper's kernel it can be weak, because that fit is matched to probabilities and meets no noise.
_TIGHT = 10.0
_WEAK = 0.003
# The fewest curves for a variable, and the components that the paper's kernel gains.
_MIN_CURVES = 12
_FURTHER_COMPONENTS = 100


def with_slack(sample: Sample, problem: Problem, fit: PenalizedFit) -> tuple[Problem, PenalizedFit]:
    """A problem with slack functions, and the same fit as a start for it."""
    _, by_row = problem.working_residuals(fit.coef, fit.distribution)
    information = by_row.sum() + 1
    if fit.sieve.free_scale:
        n_linear = sample.x.linear.shape[1]
        for restriction in sample.restrictions:
            column = int(restriction.positions[restriction.positions >= n_linear][0]) - n_linear
            # The index has its line already.
            curves = _curves(sample, fit.sieve, column, with_line=False)
            fit = _with_basis(fit, curves, _TIGHT * information)
        return lean_problem(fit, sample), fit

    probabilities = fit.distribution.cdf(problem.index(fit.coef))
    fit = _with_further_components(sample, fit, _WEAK * information)
    for column in range(sample.x.w.shape[1]):
        curves = _curves(sample, fit.sieve, column, with_line=True)
        fit = _with_basis(fit, curves, _WEAK * information)
    widened = replace(fit.problem(sample), y=probabilities)
    if isinstance(fit.criterion.loss, LogLoss):
        widened = widened.with_criterion(loss=QuasiLoss())
    return widened, fit


def _curves(sample: Sample, sieve: Sieve, column: int, *, with_line: bool) -> ProductBasis:
    """Curves of unit variance in a column of w."""
    size = max(curve_size(sample.resolution), _MIN_CURVES)
    x = (sample.x.w[:, column] - sieve.w.center[column]) / sieve.w.scale[column]
    basis = univariate_basis("gaussian", column, x, sample.weights, size, None, whole_range=True)
    # Curve 0 is the line.
    first = 0 if with_line else 1
    curves = basis.curves.select(np.arange(first, basis.spectra.shape[1] + 1))
    return ProductBasis((curves,))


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
