"""The covariance of a fit in its internal coordinates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from knpbinary._base.arrays import Array, gram_factor, inverse, tangent, weighted_gram
from knpbinary._estimation.objective import Problem
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit

#: What each row of a run adds to the score through an earlier estimate, such as a first stage,
#: per unit of its weight: (rows, fit.size). It must be a function of the regressors alone.
Influence = Callable[[slice], Array]


@dataclass(frozen=True)
class Rule:
    """How the score's variance is estimated, with statsmodels' two small-sample options."""

    cov_type: str
    use_correction: bool = True
    use_t: bool = False


def bread(fit: Fit, curvature: Array) -> Array | None:
    """The inverse curvature, within the sphere if the constraint binds; ``None`` if indefinite."""
    directions = np.eye(len(curvature))
    if fit.multiplier > 0 and fit.criterion.norm is not None:
        metric = np.r_[fit.criterion.norm**2, np.zeros(fit.law.size)]
        normal = metric * np.r_[fit.coef, np.zeros(fit.law.size)]
        curvature = curvature + fit.multiplier * np.diag(metric)
        directions = tangent(normal / np.linalg.norm(normal))
    reduced = directions.T @ curvature @ directions
    scale = np.maximum(np.abs(reduced.diagonal()), 1e-12) ** -0.5
    if np.linalg.eigvalsh(reduced * np.outer(scale, scale)).min(initial=0) < -1e-9:
        return None
    return directions @ inverse(reduced) @ directions.T


def effective_size(problem: Problem, fit: Fit) -> Array:
    """The degrees of freedom that each parameter uses."""
    information = problem.loss(fit.coef, fit.law, "expected").hessian
    penalty = np.diag(problem.penalty(fit.coef, fit.law).diagonal)
    return np.sum(np.asarray(bread(fit, information + penalty)) * information, axis=1)


def small_sample_factor(sample: Sample, size: float) -> float:
    """The correction of statsmodels and Stata for few clusters."""
    groups, n = sample.n_groups, sample.nobs
    return groups / (groups - 1) * (n - 1) / max(n - size, 1) if groups else 1.0


def covariance_factor(
    problem: Problem, fit: Fit, sample: Sample, rule: Rule, influences: Sequence[Influence] = ()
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
    penalty = problem.penalty(fit.coef, fit.law).diagonal

    def added(rows: slice) -> Array | float:
        return sum((influence(rows) for influence in influences), 0.0)

    if rule.cov_type == "cluster":
        sums, factor = _cluster_scores(problem, fit, sample, added), 1.0
        if rule.use_correction:
            factor = small_sample_factor(sample, len(outer) - outer.diagonal() @ penalty)
            sums = _jackknifed(sums, problem, fit, sample, outer) if _is_flexible(fit) else sums
        middle = factor * sums.T @ sums + np.diag(penalty)
    elif rule.cov_type == "HC0":
        middle = np.diag(penalty)
        for rows, terms, jacobian in problem.linearised(fit.coef, fit.law):
            units = sample.unit_sums(jacobian * terms.first[:, None] + added(rows), rows)
            middle += units.T @ units
    else:
        efficient = fit.criterion.loss.efficient and not sample.weighted
        middle = (
            curvature if efficient else _model_variance(problem, fit, sample) + np.diag(penalty)
        )
        # Under the model the score has mean zero given the regressors, so nothing is correlated.
        for rows in problem.runs() if influences else ():
            units = sample.unit_sums(np.asarray(added(rows)), rows)
            middle = middle + units.T @ units
        if efficient:
            # The observed curvature can be indefinite across a bound, where ``outer`` is zero.
            return gram_factor(
                outer @ middle @ outer if fit.multiplier > 0 or influences else outer
            )
    return gram_factor(middle) @ outer


def cluster_widening(problem: Problem, fit: Fit, sample: Sample) -> float:
    """How much the small-sample corrections widen clustered errors, on average over parameters."""
    if not sample.n_groups or not _is_flexible(fit):
        return 1.0
    outer = np.asarray(bread(fit, problem.objective(fit.coef, fit.law, "expected").hessian))
    plain = _cluster_scores(problem, fit, sample, lambda rows: 0.0)
    corrected = _jackknifed(plain, problem, fit, sample, outer)
    ratio = np.sum(corrected @ outer * corrected) / (np.sum(plain @ outer * plain) + 1e-300)
    return float(np.sqrt(max(ratio, 1.0) * small_sample_factor(sample, 1)))


def _is_flexible(fit: Fit) -> bool:
    """Whether the fit goes beyond plain Probit, whose errors must agree with statsmodels'."""
    return bool(fit.sieve.bases or fit.law.size)


def _cluster_scores(
    problem: Problem, fit: Fit, sample: Sample, added: Callable[[slice], Array | float]
) -> Array:
    """Each cluster's score, (clusters, fit.size)."""
    sums = np.zeros((sample.n_groups, fit.size))
    for rows, terms, jacobian in problem.linearised(fit.coef, fit.law):
        sums += sample.unit_sums(jacobian * terms.first[:, None] + added(rows), rows)
    return sums


def _jackknifed(sums: Array, problem: Problem, fit: Fit, sample: Sample, outer: Array) -> Array:
    """The clusters' scores as if each had been left out of the fit, to first order.

    A flexible fit bends toward each cluster, and so hides part of its score.
    """
    groups, pulls, sums = np.asarray(sample.groups), sums @ outer, sums.copy()
    for rows, terms, jacobian in problem.linearised(fit.coef, fit.law):
        hidden = terms.expected * np.sum(jacobian * pulls[groups[rows]], axis=1)
        sums += sample.unit_sums(jacobian * hidden[:, None], rows)
    return sums


def _model_variance(problem: Problem, fit: Fit, sample: Sample) -> Array:
    """The variance of the score if the model is right."""
    variance = np.zeros((fit.size, fit.size))
    for rows, terms, jacobian in problem.linearised(fit.coef, fit.law):
        weights = sample.weights[rows] * sample.sampling[rows]
        variance += weighted_gram(jacobian, fit.criterion.loss.first_variance(terms) * weights)
    return variance
