"""Probit and the linear probability model, as fits that the effects machinery accepts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, inverse, weighted_gram
from knpbinary._fit.sieve import PenalizedFit, linear_sieve, with_level_variation
from knpbinary._inference.covariance import CovarianceOptions, sandwich, score_covariance
from knpbinary._likelihood.distribution import IDENTITY, UnitDistribution
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.objective import Criterion, Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import solve


def linear_probit(
    sample: Sample, distribution: UnitDistribution = NORMAL
) -> tuple[Problem, PenalizedFit]:
    """Probit, or its like under another distribution, on a constant, v, z and w."""
    sieve = linear_sieve(sample)
    problem = sieve.problem(sample, Criterion(sample.outcome.loss, np.zeros(sieve.size)))
    solution = solve(problem, problem.start(), distribution)
    return with_level_variation(
        problem, PenalizedFit.at(sieve, problem.criterion, solution), sample
    )


def linear_probability(
    problem: Problem, probit: PenalizedFit, sample: Sample, cov_options: CovarianceOptions
) -> tuple[PenalizedFit, Array]:
    """Least squares on Probit's columns, and a factor of its robust or clustered covariance."""
    bread = inverse(weighted_gram(problem.design, sample.weights))
    coef = bread @ ((sample.weights * sample.y) @ problem.design)

    def scores(rows: Sample) -> list[tuple[slice, Array]]:
        design = problem.design if rows is sample else probit.problem(rows).design
        return [(slice(None), design * (design @ coef - sample.y)[:, None])]

    score_sums = score_covariance(sample, scores(sample), len(coef))
    middle = score_sums.variance(len(coef) if cov_options.corrected else None)
    cov_factor = sandwich(bread, middle, sample, scores)
    return replace(probit, coef=coef, distribution=IDENTITY, converged=True), cov_factor


def null_loglike(sample: Sample) -> float:
    """The log-likelihood of Probit on a constant, any offset, and the bid if it came twice."""
    if sample.outcome.varies_v:
        x = replace(sample.x, linear=sample.x.linear[:, :1], w=sample.x.w[:, :0])
        problem, fit = linear_probit(replace(sample, x=x))
        return -problem.loss(fit.coef, fit.distribution).value
    weights = sample.trial_weights
    total = weights.sum()
    ones = weights @ sample.y
    if sample.x.offset is None:
        return special.xlogy(ones, ones / total) + special.xlogy(total - ones, 1 - ones / total)
    constant = np.ones((len(sample.y), 1))
    problem = Problem(constant, sample.x.offset, sample.y, weights, sample.likelihood(1))
    return -solve(problem, -sample.x.offset.mean(keepdims=True), NORMAL).value
