"""The covariance of a fit in its internal coordinates."""

from __future__ import annotations

import numpy as np

from knpbinary._arrays import Array, inverse
from knpbinary._estimation.objective import Problem, weighted_gram
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._sieves.hermite import tangent


def bread(fit: Fit, curvature: Array) -> Array | None:
    """The inverse curvature, within the sphere if the constraint binds; ``None`` if indefinite."""
    free = np.eye(len(curvature))
    if fit.multiplier > 0 and fit.criterion.norm is not None:
        metric = np.r_[fit.criterion.norm**2, np.zeros(fit.law.order)]
        normal = metric * np.r_[fit.coef, np.zeros(fit.law.order)]
        curvature = curvature + fit.multiplier * np.diag(metric)
        free = tangent(normal / np.linalg.norm(normal))
    reduced = free.T @ curvature @ free
    scale = np.maximum(np.abs(reduced.diagonal()), 1e-12) ** -0.5
    if np.linalg.eigvalsh(reduced * np.outer(scale, scale)).min(initial=0) < -1e-9:
        return None
    return free @ inverse(reduced) @ free.T


def effective_size(problem: Problem, fit: Fit) -> Array:
    """The degrees of freedom that each parameter uses."""
    information = problem.loss(fit.coef, fit.law, "expected").hessian
    penalty = np.diag(problem.penalty(fit.coef, fit.law)[2])
    return np.sum(np.asarray(bread(fit, information + penalty)) * information, axis=1)


def cluster_factor(sample: Sample, size: float) -> float:
    """The small-sample correction of statsmodels and Stata."""
    groups, n = sample.n_groups, sample.nobs
    return groups / (groups - 1) * (n - 1) / max(n - size, 1) if groups else 1.0


def covariance_root(
    problem: Problem, fit: Fit, sample: Sample, cov_type: str, correct: bool
) -> Array:
    """A matrix R whose Gram matrix ``R.T @ R`` is the covariance.

    The sandwich has the score's variance plus the penalty in the middle. The second term is
    the squared smoothing bias, averaged over the prior that the penalty stands for.
    """
    curvature = problem.objective(fit.coef, fit.law, "observed").hessian
    outer = bread(fit, curvature)
    if outer is None:
        curvature = problem.objective(fit.coef, fit.law, "expected").hessian
        outer = np.asarray(bread(fit, curvature))
    penalty = problem.penalty(fit.coef, fit.law)[2]
    if cov_type == "nonrobust" and fit.criterion.loss == "ml" and not sample.weighted:
        return matrix_root(outer @ curvature @ outer if fit.multiplier > 0 else outer)
    if cov_type != "cluster":
        return (
            matrix_root(_score_variance(problem, fit, sample, cov_type) + np.diag(penalty)) @ outer
        )
    sums = _cluster_scores(problem, fit, sample)
    if correct and _is_flexible(fit):
        sums = _jackknifed(sums, problem, fit, sample, outer)
    factor = cluster_factor(sample, len(outer) - outer.diagonal() @ penalty) if correct else 1.0
    return matrix_root(factor * sums.T @ sums + np.diag(penalty)) @ outer


def cluster_stretch(problem: Problem, fit: Fit, sample: Sample) -> float:
    """How much the small-sample corrections widen clustered errors, on average over parameters."""
    if not sample.n_groups or not _is_flexible(fit):
        return 1.0
    outer = np.asarray(bread(fit, problem.objective(fit.coef, fit.law, "expected").hessian))
    plain = _cluster_scores(problem, fit, sample)
    corrected = _jackknifed(plain, problem, fit, sample, outer)
    ratio = np.sum(corrected @ outer * corrected) / (np.sum(plain @ outer * plain) + 1e-300)
    return float(np.sqrt(max(ratio, 1.0) * cluster_factor(sample, 1)))


def _is_flexible(fit: Fit) -> bool:
    """Whether the fit goes beyond plain Probit, whose errors must agree with statsmodels'."""
    return bool(fit.sieve.bases or fit.law.order)


def _cluster_scores(problem: Problem, fit: Fit, sample: Sample) -> Array:
    """Each cluster's score, (clusters, parameters)."""
    sums = np.zeros((sample.n_groups, len(fit.coef) + fit.law.order))
    for rows in problem.chunks():
        terms = problem.terms(fit.coef, fit.law, rows)
        scores = problem.jacobian(fit.law, terms, rows) * terms.first[:, None]
        sums += sample.unit_sums(scores, rows)
    return sums


def _jackknifed(sums: Array, problem: Problem, fit: Fit, sample: Sample, outer: Array) -> Array:
    """The clusters' scores as if each had been left out of the fit, to first order.

    A flexible fit bends toward each cluster, and so hides part of its score.
    """
    groups, pulls, sums = np.asarray(sample.groups), sums @ outer, sums.copy()
    for rows in problem.chunks():
        terms = problem.terms(fit.coef, fit.law, rows)
        jacobian = problem.jacobian(fit.law, terms, rows)
        hidden = terms.expected * np.sum(jacobian * pulls[groups[rows]], axis=1)
        sums += sample.unit_sums(jacobian * hidden[:, None], rows)
    return sums


def _score_variance(problem: Problem, fit: Fit, sample: Sample, cov_type: str) -> Array:
    meat = np.zeros((len(fit.coef) + fit.law.order,) * 2)
    for rows in problem.chunks():
        terms = problem.terms(fit.coef, fit.law, rows)
        variance = terms.first**2 if cov_type == "HC0" else terms.expected
        if cov_type == "nonrobust" and fit.criterion.loss == "ls":
            p = fit.law.cdf(problem.index(fit.coef, rows))
            variance = variance * p * (1 - p) / fit.criterion.variance
        weights = variance * sample.weights[rows] * sample.sampling[rows]
        meat += weighted_gram(problem.jacobian(fit.law, terms, rows), weights)
    return meat


def matrix_root(matrix: Array) -> Array:
    """R with ``R.T @ R = matrix``, for one that is positive semidefinite but for rounding."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-150))
    values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    return np.sqrt(np.maximum(values, 0.0))[:, None] * vectors.T * scale
