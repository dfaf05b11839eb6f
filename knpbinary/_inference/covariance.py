"""The covariance of a fit in its internal coordinates, and the clusters that it rests on.

A clustered variance is a sum of squares with one term for each cluster. If an estimate draws on
only a few of them, as the effect in one treated state does, the fit has all but zeroed those terms.

References
----------
Carter, A. V., K. T. Schnepel and D. G. Steigerwald (2017). Asymptotic behavior of a t-test robust
to cluster heterogeneity. Review of Economics and Statistics 99, 698-709.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from knpbinary._base.arrays import Array, chunks, gram_factor, group_sums, inverse, weighted_gram
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import (
    NO_CONTROLS,
    Sample,
    ScoreChunks,
    ScoreCovariance,
    ScoreFunction,
)

# A row that the fit all but passes through has no residual to scale up.
_MAX_LEVERAGE = 0.9

# An estimate is flagged below this many effective clusters, if that is also under half of them all.
_ENOUGH = 8.0
# The estimates that are taken at once.
_BATCH = 256


@dataclass(frozen=True)
class CovarianceOptions:
    """How the score's variance is estimated, with statsmodels' two small-sample options.

    ``chosen`` says that the caller named the ``cov_type``, which is then never changed.
    """

    cov_type: str
    use_correction: bool = True
    use_t: bool = False
    chosen: bool = False

    @property
    def corrected(self) -> bool:
        """Whether the score's variance has a small-sample factor."""
        return self.cov_type == "HC1" or (self.cov_type == "cluster" and self.use_correction)


def bread(fit: PenalizedFit, curvature: Array) -> Array | None:
    """The inverse curvature in the directions that a constraint leaves; ``None`` if indefinite."""
    constraint = fit.criterion.constraint
    curvature, directions = constraint.free_space(curvature, fit.coef, fit.multiplier)
    reduced = directions.T @ curvature @ directions
    scale = np.maximum(np.abs(reduced.diagonal()), 1e-12) ** -0.5
    if np.linalg.eigvalsh(reduced * np.outer(scale, scale)).min(initial=0) < -1e-9:
        return None
    return directions @ inverse(reduced) @ directions.T


def effective_size(problem: Problem, fit: PenalizedFit) -> Array:
    """The degrees of freedom that each parameter uses."""
    information = problem.loss(fit.coef, fit.distribution, "expected").hessian
    penalty = np.diag(problem.penalty(fit.coef, fit.distribution).diagonal)
    return np.sum(np.asarray(bread(fit, information + penalty)) * information, axis=1)


def covariance_factor(
    problem: Problem, fit: PenalizedFit, sample: Sample, cov_options: CovarianceOptions
) -> Array:
    """A matrix R whose Gram matrix ``R.T @ R`` is the covariance.

    The sandwich has the score's variance plus the penalty in the middle. The second term is
    the squared smoothing bias, averaged over the prior that the penalty stands for. With a first
    stage, R has further columns for the coefficients of that.
    """
    curvature, inverse_curvature = _curvature(problem, fit)
    penalty = problem.penalty(fit.coef, fit.distribution).diagonal
    controls = sample.controls
    is_efficient = fit.criterion.loss.efficient and not sample.weighted
    if cov_options.cov_type != "nonrobust":
        middle = _robust_middle(problem, fit, sample, cov_options, inverse_curvature)
    elif is_efficient and not controls.size:
        if fit.multiplier > 0:
            # The observed curvature can be indefinite across a bound, where its inverse is zero.
            return gram_factor(inverse_curvature @ curvature @ inverse_curvature)
        return gram_factor(inverse_curvature)
    else:
        own = curvature
        if not is_efficient:
            own = _model_variance(problem, fit, sample) + np.diag(penalty)
        # Under the model the score has mean zero given the regressors, so the stages are apart.
        middle = linalg.block_diag(own, controls.variance(sample))
    return sandwich(inverse_curvature, middle, sample, partial(_scores, fit))


def _robust_middle(
    problem: Problem,
    fit: PenalizedFit,
    sample: Sample,
    cov_options: CovarianceOptions,
    inverse_curvature: Array,
) -> Array:
    """The variance of the scores as the rows or clusters show it, plus the penalty."""
    penalty = problem.penalty(fit.coef, fit.distribution).diagonal
    scores: ScoreChunks = problem.scores(fit.coef, fit.distribution)
    if _corrects_rows(fit, sample, cov_options):
        scores = _jackknifed_rows(problem, fit, sample, inverse_curvature)
    score_sums = score_covariance(sample, scores, fit.size)
    n_estimated = None
    if cov_options.corrected:
        n_estimated = fit.size + problem.n_absorbed - inverse_curvature.diagonal() @ penalty
        if _is_flexible(fit):
            _jackknife(score_sums, problem, fit, inverse_curvature)
    return score_sums.variance(n_estimated, prior=np.pad(penalty, (0, sample.controls.size)))


def _curvature(problem: Problem, fit: PenalizedFit) -> tuple[Array, Array]:
    """The observed curvature, or the expected one if that is indefinite, and its :func:`bread`.

    A debiased fit is not at an optimum in the shape, and so takes the expected one.
    """
    if fit.sieve.remainder is None:
        curvature = problem.objective(fit.coef, fit.distribution, "observed").hessian
        if (outer := bread(fit, curvature)) is not None:
            return curvature, outer
    curvature = problem.objective(fit.coef, fit.distribution, "expected").hessian
    return curvature, np.asarray(bread(fit, curvature))


def _scores(fit: PenalizedFit, sample: Sample) -> ScoreChunks:
    return fit.problem(sample).scores(fit.coef, fit.distribution)


def one_step(
    problem: Problem, fit: PenalizedFit, sample: Sample
) -> tuple[list[tuple[slice, Array]], Array]:
    """The scores by chunk, with any first stage's part, and the map from their sum to a step."""
    own = problem.scores(fit.coef, fit.distribution)
    total = sample.controls.total_scores(own, sample, partial(_scores, fit))
    _, outer = _curvature(problem, fit)
    return list(total), -outer


def score_covariance(sample: Sample, scores: ScoreChunks, size: int) -> ScoreCovariance:
    """The sums of ``size`` scores, and then of any first stage's influence."""
    score_sums = ScoreCovariance(sample, size + sample.controls.size)
    for rows, values in scores:
        score_sums.add(sample.controls.with_influence(values, rows), rows)
    return score_sums


def sandwich(outer: Array, middle: Array, sample: Sample, scores: ScoreFunction) -> Array:
    """The factor of a covariance, given the variance of a :func:`score_covariance`."""
    # A separated column has a vast variance, which would swamp the others if the covariance itself
    # were factorised.
    return gram_factor(middle) @ sample.controls.to_estimates(outer, sample, scores)


def widening(
    problem: Problem, fit: PenalizedFit, sample: Sample, cov_options: CovarianceOptions
) -> float:
    """How much the small-sample corrections widen errors, on average over the parameters."""
    if cov_options.cov_type == "HC1":
        estimated = effective_size(problem, fit).sum() + problem.n_absorbed
        return float(np.sqrt(sample.nobs / max(sample.nobs - estimated, 1)))
    corrects_clusters = (
        sample.clusters is not None and cov_options.use_correction and _is_flexible(fit)
    )
    if not corrects_clusters and not _corrects_rows(fit, sample, cov_options):
        return 1.0

    curvature = problem.objective(fit.coef, fit.distribution, "expected").hessian
    inverse_curvature = np.asarray(bread(fit, curvature))
    sample = replace(sample, controls=NO_CONTROLS)
    score_sums = score_covariance(sample, problem.scores(fit.coef, fit.distribution), fit.size)
    plain = np.sum(score_sums.variance() * inverse_curvature) + 1e-300
    if corrects_clusters:
        _jackknife(score_sums, problem, fit, inverse_curvature)
    else:
        scores = _jackknifed_rows(problem, fit, sample, inverse_curvature)
        score_sums = score_covariance(sample, scores, fit.size)
    corrected = np.sum(score_sums.variance(1) * inverse_curvature)
    return float(np.sqrt(max(corrected / plain, 1.0)))


def _is_flexible(fit: PenalizedFit) -> bool:
    """Whether the fit goes beyond plain Probit, whose errors must agree with statsmodels'."""
    return bool(fit.sieve.bases or fit.distribution.size)


def _corrects_rows(fit: PenalizedFit, sample: Sample, cov_options: CovarianceOptions) -> bool:
    """Whether the rows are shares, which a flexible fit bends toward as it does toward clusters."""
    is_flexible = _is_flexible(fit) or fit.sieve.remainder is not None
    are_units = sample.outcome.is_quasi and sample.clusters is None
    return are_units and is_flexible and cov_options.use_correction


def _jackknifed_rows(
    problem: Problem, fit: PenalizedFit, sample: Sample, inverse_curvature: Array
) -> ScoreChunks:
    """Each row's score as it would be were the row left out of the fit, which gives HC3."""
    for rows, terms, jacobian in problem.linearised(fit.coef, fit.distribution):
        variance = np.sum(jacobian @ inverse_curvature * jacobian, axis=1)
        leverage = sample.sampling_weights[rows] * terms.expected * variance
        yield rows, jacobian * (terms.first / (1 - leverage.clip(0, _MAX_LEVERAGE)))[:, None]


def _jackknife(
    score_sums: ScoreCovariance, problem: Problem, fit: PenalizedFit, inverse_curvature: Array
) -> None:
    """Make each cluster's score what it would be, to first order, were it left out of the fit.

    A flexible fit bends toward each cluster, and so hides part of its score.
    """
    if not score_sums.partitions:
        return
    influences = [sums[:, : fit.size] @ inverse_curvature for sums in score_sums.sums]
    for rows, terms, jacobian in problem.linearised(fit.coef, fit.distribution):
        for number, (_, groups) in enumerate(score_sums.partitions):
            own_influence = influences[number][groups[rows]]
            hidden = terms.expected * np.sum(jacobian * own_influence, axis=1)
            score_sums.add_within(number, jacobian * hidden[:, None], rows)


def _model_variance(problem: Problem, fit: PenalizedFit, sample: Sample) -> Array:
    """The variance of the score if the model is right."""
    variance = np.zeros((fit.size, fit.size))
    for rows, terms, jacobian in problem.linearised(fit.coef, fit.distribution):
        weights = sample.weights[rows] * sample.sampling_weights[rows]
        variance += weighted_gram(jacobian, fit.criterion.loss.first_variance(terms) * weights)
    return variance


def effective_clusters(
    problem: Problem, fit: PenalizedFit, sample: Sample, gradients: Array
) -> Array:
    """For each estimate, its effective number of clusters if that is too small, and else infinity.

    The number is ``sum(v)**2 / sum(v**2)``, where v holds each cluster's part in the estimate's
    variance under independence. ``gradients`` is (fit.size, estimates).
    """
    found = np.full(gradients.shape[1], np.inf)
    if sample.clusters is None or sample.clusters.sizes[-1] == len(sample.y):
        return found
    curvature = problem.objective(fit.coef, fit.distribution, "expected").hessian
    influence = inverse(curvature) @ np.nan_to_num(gradients)
    for codes, size in zip(sample.clusters.dimensions, sample.clusters.sizes, strict=True):
        for batch in chunks(len(found), _BATCH):
            parts = np.zeros((size, batch.stop - batch.start))
            for rows, terms, jacobian in problem.linearised(fit.coef, fit.distribution):
                weights = sample.weights[rows] * sample.sampling_weights[rows] * terms.expected
                parts += group_sums(
                    (jacobian @ influence[:, batch]) ** 2, codes[rows], weights, size
                )
            totals = parts.sum(axis=0)
            concentration = np.sum((parts / np.where(totals > 0, totals, 1.0)) ** 2, axis=0)
            too_few = concentration * min(_ENOUGH, size / 2) > 1
            count = np.where(too_few, 1 / np.maximum(concentration, 1e-300), np.inf)
            found[batch] = np.minimum(found[batch], count)
    return found
