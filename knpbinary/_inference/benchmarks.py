"""Probit and the linear probability model, as fits that the effects machinery accepts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from knpbinary._base.arrays import Array, gram_factor, inverse, weighted_gram
from knpbinary._estimation.losses import LogLoss
from knpbinary._estimation.objective import Criterion, Problem
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit, linear_sieve
from knpbinary._estimation.solver import solve
from knpbinary._inference.covariance import small_sample_factor
from knpbinary._laws.hermite import NORMAL, HermiteLaw


class IdentityLink(HermiteLaw):
    """Stands in for the error law where the probability is the index itself."""

    def cdf(self, u: Array) -> Array:
        """The index."""
        return u

    def pdf(self, u: Array) -> Array:
        """One."""
        return np.ones_like(u)

    def pdf_slope(self, u: Array) -> Array:
        """Zero."""
        return np.zeros_like(u)


def linear_probit(sample: Sample) -> tuple[Problem, Fit]:
    """Probit on a constant, v, z and w."""
    sieve = linear_sieve(sample)
    problem = sieve.problem(sample, Criterion(LogLoss(), np.zeros(sieve.size)))
    return problem, Fit.at(sieve, problem.criterion, solve(problem, np.zeros(sieve.size), NORMAL))


def linear_probability(problem: Problem, probit: Fit, sample: Sample) -> tuple[Fit, Array]:
    """Least squares on Probit's columns, and a factor of its robust or clustered covariance."""
    bread = inverse(weighted_gram(problem.design, sample.weights))
    coef = bread @ ((sample.weights * sample.y) @ problem.design)
    units = sample.unit_sums(problem.design * (sample.y - problem.index(coef))[:, None])
    cov_factor = gram_factor(units.T @ units * small_sample_factor(sample, len(coef))) @ bread
    return replace(probit, coef=coef, law=IdentityLink(NORMAL.shape), converged=True), cov_factor
