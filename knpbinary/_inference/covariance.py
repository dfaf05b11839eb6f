"""The analytic covariance of a fit, in its internal coordinates.

It is the sandwich ``H⁻¹ (V + P) H⁻¹``, where H is the penalised curvature, V the variance of the
score and P the penalty. P adds the squared smoothing bias, averaged over the prior that it stands
for. In small samples and with clusters, V has corrections.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import linalg

from knpbinary._base.arrays import Array, chunks, gram_factor, group_sums, inverse, weighted_gram
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.estimate import CovarianceOptions, Estimate, SolvedFit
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
_ENOUGH_CLUSTERS = 8.0
# The estimates that are taken at once.
_BATCH = 256


def refitted(base: Estimate, solved: SolvedFit) -> Estimate:
    """The estimate at another optimum, with the rows, design and degrees of freedom of a base."""
    factor = covariance_factor(solved, base.design.cov_options)
    return Estimate.of(
        base.dataset, base.design, solved, factor, edf=base.edf, separated=base.separated
    )


def covariance_factor(solved: SolvedFit, cov_options: CovarianceOptions) -> Array:
    """A matrix R with the covariance ``R.T @ R``. A first stage's coefficients add columns."""
    sample, _, fit = solved
    curvature, inverse_curvature = _curvature(solved)
    is_efficient = fit.criterion.loss.efficient and not sample.weighted
    if cov_options.cov_type != "nonrobust":
        middle = _robust_middle(solved, cov_options, inverse_curvature)
    elif is_efficient and not sample.controls.size:
        if fit.multiplier > 0:
            # The observed curvature can be indefinite across a bound, where its inverse is zero.
            return gram_factor(inverse_curvature @ curvature @ inverse_curvature)
        return gram_factor(inverse_curvature)
    else:
        # The variance of the score if the model is right.
        of_fit = curvature
        if not is_efficient:
            of_fit = np.zeros((fit.size, fit.size))
            for rows, terms, jacobian in solved.linearised():
                weights = sample.weights[rows] * sample.sampling_weights[rows]
                variances = fit.criterion.loss.first_variance(terms)
                of_fit += weighted_gram(jacobian, variances * weights)
            of_fit += np.diag(solved.penalty())
        # Under the model the score has mean zero given the regressors, so the stages are apart.
        middle = linalg.block_diag(of_fit, sample.controls.variance(sample))
    return sandwich(inverse_curvature, middle, sample, partial(_scores, fit))


def score_covariance(sample: Sample, scores: ScoreChunks, size: int) -> ScoreCovariance:
    """The sums of ``size`` scores, and then of any first stage's influence."""
    score_sums = ScoreCovariance(sample, size + sample.controls.size)
    for rows, values in scores:
        score_sums.add(sample.controls.with_influence(values, rows), rows)
    return score_sums


def sandwich(bread: Array, middle: Array, sample: Sample, scores: ScoreFunction) -> Array:
    """The factor of a covariance whose ``middle`` is the variance of a :func:`score_covariance`."""
    # A separated column has a vast variance, which would swamp the others if the covariance itself
    # were factorised.
    return gram_factor(middle) @ sample.controls.to_estimates(bread, sample, scores)


def _curvature(solved: SolvedFit) -> tuple[Array, Array]:
    """The observed curvature, or the expected one if that is indefinite, and its :func:`_bread`.

    A debiased fit is not at an optimum in the shape, and so takes the expected one.
    """
    fit = solved.fit
    if fit.sieve.remainder is None:
        curvature = solved.curvature("observed")
        if (inverse_curvature := _bread(fit, curvature)) is not None:
            return curvature, inverse_curvature
    curvature = solved.curvature("expected")
    return curvature, np.asarray(_bread(fit, curvature))


def _bread(fit: PenalizedFit, curvature: Array) -> Array | None:
    """The inverse curvature in the directions that a constraint leaves; ``None`` if indefinite."""
    constraint = fit.criterion.constraint
    curvature, directions = constraint.free_space(curvature, fit.coef, fit.multiplier)
    reduced = directions.T @ curvature @ directions
    scale = np.maximum(np.abs(reduced.diagonal()), 1e-12) ** -0.5
    if np.linalg.eigvalsh(reduced * np.outer(scale, scale)).min(initial=0) < -1e-9:
        return None
    return directions @ inverse(reduced) @ directions.T


def _scores(fit: PenalizedFit, sample: Sample) -> ScoreChunks:
    return fit.problem(sample).scores(fit.coef, fit.distribution)


def _robust_middle(
    solved: SolvedFit, cov_options: CovarianceOptions, inverse_curvature: Array
) -> Array:
    """The variance of the scores as the rows or clusters show it, plus the penalty."""
    sample, problem, fit = solved
    penalty = solved.penalty()
    scores: ScoreChunks = problem.scores(fit.coef, fit.distribution)
    if _corrects_rows(solved, cov_options):
        scores = _jackknifed_rows(solved, inverse_curvature)
    score_sums = score_covariance(sample, scores, fit.size)
    n_estimated = None
    if cov_options.corrected:
        n_estimated = fit.size + problem.n_absorbed - inverse_curvature.diagonal() @ penalty
        if _is_flexible(fit):
            _jackknife_clusters(score_sums, solved, inverse_curvature)
    return score_sums.variance(n_estimated, prior=np.pad(penalty, (0, sample.controls.size)))


def _is_flexible(fit: PenalizedFit) -> bool:
    """Whether the fit goes beyond plain Probit, whose errors must agree with statsmodels'."""
    return bool(fit.sieve.bases or fit.distribution.size)


def _corrects_rows(solved: SolvedFit, cov_options: CovarianceOptions) -> bool:
    """Whether rows get HC3: a flexible fit bends toward a share as it does toward a cluster."""
    sample, _, fit = solved
    is_flexible = _is_flexible(fit) or fit.sieve.remainder is not None
    are_units = sample.outcome.is_quasi and sample.clusters is None
    return are_units and is_flexible and cov_options.use_correction


def _jackknifed_rows(solved: SolvedFit, inverse_curvature: Array) -> ScoreChunks:
    """Each row's score as it would be were the row left out of the fit, which gives HC3."""
    for rows, terms, jacobian in solved.linearised():
        variance = np.sum(jacobian @ inverse_curvature * jacobian, axis=1)
        leverage = solved.sample.sampling_weights[rows] * terms.expected * variance
        yield rows, jacobian * (terms.first / (1 - leverage.clip(0, _MAX_LEVERAGE)))[:, None]


def _jackknife_clusters(
    score_sums: ScoreCovariance, solved: SolvedFit, inverse_curvature: Array
) -> None:
    """Make each cluster's score what it would be, to first order, were it left out of the fit.

    A flexible fit bends toward each cluster, and so hides part of its score.
    """
    if not score_sums.partitions:
        return
    influences = [sums[:, : solved.fit.size] @ inverse_curvature for sums in score_sums.sums]
    for rows, terms, jacobian in solved.linearised():
        for number, (_, groups) in enumerate(score_sums.partitions):
            own_influence = influences[number][groups[rows]]
            hidden = terms.expected * np.sum(jacobian * own_influence, axis=1)
            score_sums.add_within(number, jacobian * hidden[:, None], rows)


def widening(solved: SolvedFit, cov_options: CovarianceOptions) -> float:
    """How much the small-sample corrections widen errors, on average over the parameters."""
    sample, problem, fit = solved
    if cov_options.cov_type == "HC1":
        estimated = effective_size(solved).sum() + problem.n_absorbed
        return float(np.sqrt(sample.nobs / max(sample.nobs - estimated, 1)))
    corrects_clusters = (
        sample.clusters is not None and cov_options.use_correction and _is_flexible(fit)
    )
    if not corrects_clusters and not _corrects_rows(solved, cov_options):
        return 1.0

    inverse_curvature = np.asarray(_bread(fit, solved.curvature("expected")))
    sample = replace(sample, controls=NO_CONTROLS)
    score_sums = score_covariance(sample, problem.scores(fit.coef, fit.distribution), fit.size)
    plain = np.sum(score_sums.variance() * inverse_curvature) + 1e-300
    if corrects_clusters:
        _jackknife_clusters(score_sums, solved, inverse_curvature)
    else:
        scores = _jackknifed_rows(solved, inverse_curvature)
        score_sums = score_covariance(sample, scores, fit.size)
    corrected = np.sum(score_sums.variance(1) * inverse_curvature)
    return float(np.sqrt(max(corrected / plain, 1.0)))


def one_step(solved: SolvedFit) -> tuple[list[tuple[slice, Array]], Array]:
    """The scores by chunk, with any first stage's part, and the -H⁻¹ that makes a sum a step."""
    sample, problem, fit = solved
    of_fit = problem.scores(fit.coef, fit.distribution)
    total = sample.controls.total_scores(of_fit, sample, partial(_scores, fit))
    _, inverse_curvature = _curvature(solved)
    return list(total), -inverse_curvature


def effective_size(solved: SolvedFit) -> Array:
    """The degrees of freedom that each parameter uses: the diagonal of ``(I + P)⁻¹ I``."""
    _, problem, fit = solved
    information = problem.loss(fit.coef, fit.distribution, "expected").hessian
    inverse_curvature = np.asarray(_bread(fit, information + np.diag(solved.penalty())))
    return np.sum(inverse_curvature * information, axis=1)


def effective_clusters(solved: SolvedFit, gradients: Array) -> Array:
    """For each estimate, its effective number of clusters if that is too small, and else infinity.

    An estimate may draw on only a few clusters, as the effect in one treated state does. The fit
    has then all but zeroed their terms in the clustered variance. The number is
    ``sum(v)**2 / sum(v**2)``, where v holds each cluster's part in the estimate's variance under
    independence. ``gradients`` is (fit.size, estimates).

    References
    ----------
    Carter, A. V., K. T. Schnepel and D. G. Steigerwald (2017). Asymptotic behavior of a t-test
    robust to cluster heterogeneity. Review of Economics and Statistics 99, 698-709.
    """
    sample = solved.sample
    found = np.full(gradients.shape[1], np.inf)
    if sample.clusters is None or sample.clusters.sizes[-1] == len(sample.y):
        return found
    influence = inverse(solved.curvature("expected")) @ np.nan_to_num(gradients)
    for codes, size in zip(sample.clusters.dimensions, sample.clusters.sizes, strict=True):
        for batch in chunks(len(found), _BATCH):
            parts = np.zeros((size, batch.stop - batch.start))
            for rows, terms, jacobian in solved.linearised():
                weights = sample.weights[rows] * sample.sampling_weights[rows] * terms.expected
                squares = (jacobian @ influence[:, batch]) ** 2
                parts += group_sums(squares, codes[rows], weights, size)
            totals = parts.sum(axis=0)
            concentration = np.sum((parts / np.where(totals > 0, totals, 1.0)) ** 2, axis=0)
            too_few = concentration * min(_ENOUGH_CLUSTERS, size / 2) > 1
            count = np.where(too_few, 1 / np.maximum(concentration, 1e-300), np.inf)
            found[batch] = np.minimum(found[batch], count)
    return found
