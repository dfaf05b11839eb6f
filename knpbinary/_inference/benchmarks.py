"""Probit and the linear probability model, as estimates like any other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, inverse, weighted_gram
from knpbinary._data.dataset import Dataset
from knpbinary._fit.sieve import PenalizedFit, linear_sieve, with_level_variation
from knpbinary._inference.covariance import covariance_factor, sandwich, score_covariance
from knpbinary._inference.estimate import Estimate, SamplingDesign, SolvedFit
from knpbinary._inference.separation import separation_in
from knpbinary._likelihood.distribution import IDENTITY, UnitDistribution
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.objective import Criterion, Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import solve


def linear_probit(sample: Sample, distribution: UnitDistribution = NORMAL) -> SolvedFit:
    """Probit, or its like under another distribution, on a constant, v, z and w."""
    sieve = linear_sieve(sample)
    problem = sieve.problem(sample, Criterion(sample.outcome.loss, np.zeros(sieve.size)))
    solution = solve(problem, problem.start(), distribution)
    fit = PenalizedFit.at(sieve, problem.criterion, solution)
    return SolvedFit(sample, *with_level_variation(problem, fit, sample))


def probit_estimate(dataset: Dataset, design: SamplingDesign, probit: SolvedFit) -> Estimate:
    """The estimate of a :func:`linear_probit`."""
    factor = covariance_factor(probit, design.cov_options)
    separated = separation_in(probit).directions
    return Estimate.of(
        dataset, design, probit, factor, edf=len(probit.fit.coef), separated=separated
    )


def least_squares(probit: SolvedFit) -> PenalizedFit:
    """Least squares on the columns of a :func:`linear_probit`."""
    sample, problem, fit = probit
    bread = inverse(weighted_gram(problem.design, sample.weights))
    coef = bread @ ((sample.weights * sample.y) @ problem.design)
    return replace(fit, coef=coef, distribution=IDENTITY, converged=True)


def least_squares_estimate(dataset: Dataset, design: SamplingDesign, probit: SolvedFit) -> Estimate:
    """The estimate of :func:`least_squares`, whose covariance is always robust or clustered."""
    sample, problem, _ = probit
    fit = least_squares(probit)
    n_coef = len(fit.coef)
    if design.cov_options.cov_type == "nonrobust":
        design = design.with_options(cov_type="HC0")

    def scores(rows: Sample) -> list[tuple[slice, Array]]:
        columns = problem.design if rows is sample else fit.problem(rows).design
        return [(slice(None), columns * (columns @ fit.coef - sample.y)[:, None])]

    score_sums = score_covariance(sample, scores(sample), n_coef)
    middle = score_sums.variance(n_coef if design.cov_options.corrected else None)
    bread = inverse(weighted_gram(problem.design, sample.weights))
    factor = sandwich(bread, middle, sample, scores)
    solved = SolvedFit(sample, problem, fit)
    no_separation = np.zeros((0, len(sample.x.columns)))
    return Estimate.of(dataset, design, solved, factor, edf=n_coef, separated=no_separation)


def null_loglike(sample: Sample) -> float:
    """The log-likelihood of Probit on a constant, any offset, and the bid if it came twice."""
    if sample.outcome.varies_v:
        x = replace(sample.x, linear=sample.x.linear[:, :1], w=sample.x.w[:, :0])
        _, problem, fit = linear_probit(replace(sample, x=x))
        return -problem.loss(fit.coef, fit.distribution).value
    weights = sample.trial_weights
    total = weights.sum()
    ones = weights @ sample.y
    if sample.x.offset is None:
        return special.xlogy(ones, ones / total) + special.xlogy(total - ones, 1 - ones / total)
    constant = np.ones((len(sample.y), 1))
    problem = Problem(constant, sample.x.offset, sample.y, weights, sample.likelihood(1))
    return -solve(problem, -sample.x.offset.mean(keepdims=True), NORMAL).value
