"""The Laplace marginal likelihood, and its allowance for clusters and weights."""

from __future__ import annotations

import numpy as np

from knpbinary._base.arrays import Array, inverse, weighted_gram
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.objective import Point, Problem
from knpbinary._likelihood.sample import Sample, ScoreCovariance
from knpbinary._likelihood.solver import Solution

# The ridge on the error distribution's shape: a weak pull toward the normal.
SHAPE_RIDGE = 5.0
# The log prior odds against each further order, which settle near-ties for the simpler
# distribution.
ORDER_COST = 0.25


def log_marginal_likelihood(
    problem: Problem, at: Solution | PenalizedFit, inflation: float
) -> float:
    """Laplace's approximation at an optimum, with the data discounted by ``inflation``.

    It is minus the penalised loss, less ``log det(I + information / precision) / 2``.
    """
    point = problem.loss(at.coef, at.distribution, "expected")
    penalty, _, precision = problem.penalty(at.coef, at.distribution)
    return -(point.value + penalty) / inflation - _complexity(point.hessian, precision)


def from_objective(point: Point, precision: Array, inflation: float) -> float:
    """The log marginal likelihood, from the penalised objective with its expected Hessian."""
    return -point.value / inflation - _complexity(point.hessian - np.diag(precision), precision)


def order_cost(distribution: UnitDistribution) -> float:
    """Minus the log prior odds of a Hermite distribution's order."""
    return ORDER_COST * max(distribution.size - 2, 0)


def _complexity(information: Array, precision: Array) -> float:
    """Half of ``log det(I + information / precision)``, net of the unpenalised parameters.

    Leaving out their own determinant gives them Jeffreys' prior, under which the result
    does not depend on the scale of the index.
    """
    penalised = precision > 0
    free = ~penalised
    across = information[free][:, penalised]
    explained = across.T @ inverse(information[free][:, free]) @ across
    net = information[penalised][:, penalised] - explained
    prior_sd = precision[penalised] ** -0.5
    _, log_det = np.linalg.slogdet(np.eye(len(prior_sd)) + net * np.outer(prior_sd, prior_sd))
    return 0.5 * float(log_det)


def design_effects(
    problem: Problem, sample: Sample, coef: Array, distribution: UnitDistribution, covariance: Array
) -> Array:
    """For each parameter, its variance under the sampling design over that under independence.

    Without this, rows repeated within a cluster would count as fresh information.
    """
    if sample.independent:
        return np.ones(len(covariance))
    if_independent = np.zeros_like(covariance)
    score_sums = ScoreCovariance(sample, len(covariance))
    for rows, scores in problem.scores(coef, distribution):
        if_independent += weighted_gram(scores, sample.weights[rows])
        score_sums.add(scores, rows)

    def sandwich_diagonal(middle: Array) -> Array:
        return np.sum(covariance @ middle * covariance, axis=1)

    return sandwich_diagonal(score_sums.variance()) / (sandwich_diagonal(if_independent) + 1e-300)


def inflation(ratios: Array) -> float:
    """The factor by which the data are discounted: the mean design effect, and at least one."""
    return max(float(ratios.mean()), 1.0) if len(ratios) else 1.0
