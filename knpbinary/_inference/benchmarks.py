"""Probit and the linear probability model, as estimates like any other."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, gram_factor, inverse, weighted_gram
from knpbinary._base.levels import LevelEffects
from knpbinary._data.dataset import Dataset
from knpbinary._fit.sieve import PenalizedFit, linear_sieve, with_level_variation
from knpbinary._inference.covariance import (
    covariance_of,
    further_parameters,
    sandwich,
    score_covariance,
)
from knpbinary._inference.estimate import Covariance, Estimate, SamplingDesign, SolvedFit
from knpbinary._inference.fixed_effects import counted_parameters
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
    covariance = covariance_of(probit, design.cov_options)
    separated = separation_in(probit).directions
    edf = len(probit.fit.coef) - len(probit.problem.pinned) + further_parameters(probit)
    return Estimate.of(dataset, design, probit, covariance, edf=edf, separated=separated)


def _least_squares_design(sample: Sample, design: Array) -> Array:
    """A design whose columns, but for the constant, are net of any absorbed levels."""
    if sample.groups is None:
        return design
    net = sample.groups.levels.residuals(np.asarray(design[:, 1:]), sample.weights)
    return np.insert(net, 0, 1.0, axis=1)


def _least_squares_bread(probit: SolvedFit, design: Array) -> Array:
    """The inverse of a design's Gram matrix, with zeros for any pinned columns."""
    sample, problem, _ = probit
    free = np.ix_(*2 * [np.delete(np.arange(design.shape[1]), problem.pinned)])
    gram = weighted_gram(design, sample.weights)
    bread = np.zeros_like(gram)
    bread[free] = inverse(gram[free])
    return bread


def least_squares(probit: SolvedFit) -> PenalizedFit:
    """Least squares on the columns and any absorbed levels of a :func:`linear_probit`."""
    sample, problem, fit = probit
    design = _least_squares_design(sample, problem.design)
    coef = _least_squares_bread(probit, design) @ ((sample.weights * sample.y) @ design)
    sieve = fit.sieve
    if sample.groups is not None:
        levels = sample.groups.levels
        left_over = (sample.y - problem.design @ coef)[:, None]
        values = levels.coefficients(left_over, sample.weights)[:, 0]
        effects = LevelEffects(values, np.zeros(levels.size, dtype=int), levels.n_first)
        sieve = replace(sieve, level_effects=effects)
    return replace(fit, sieve=sieve, coef=coef, distribution=IDENTITY, converged=True)


def least_squares_estimate(dataset: Dataset, design: SamplingDesign, probit: SolvedFit) -> Estimate:
    """The estimate of :func:`least_squares`, whose covariance is always robust or clustered."""
    sample, problem, _ = probit
    fit = least_squares(probit)
    net = _least_squares_design(sample, problem.design)
    if design.cov_options.cov_type == "nonrobust":
        design = design.with_options(cov_type="HC0")

    def scores(rows: Sample) -> list[tuple[slice, Array]]:
        columns = net if rows is sample else _least_squares_design(sample, fit.problem(rows).design)
        residuals = fit.index(replace(rows.x, offset=None)) - sample.y
        return [(slice(None), columns * residuals[:, None])]

    # Least squares has an effect for every group, and uses all of them.
    every_row = np.ones(len(sample.y), dtype=bool)
    edf = len(fit.coef) - len(problem.pinned)
    edf += 0 if sample.groups is None else sample.groups.levels.rank(every_row) - 1
    counted = counted_parameters(sample, edf, every_row) if design.cov_options.corrected else None
    middle = score_covariance(sample, scores(sample), len(fit.coef)).variance(counted)
    factor = sandwich(_least_squares_bread(probit, net), gram_factor(middle), sample, scores)
    # Its effects are the same in every group.
    design = replace(design, allows_for_groups=False)
    solved = SolvedFit(sample, problem, fit)
    no_separation = np.zeros((0, len(sample.x.columns)))
    return Estimate.of(
        dataset, design, solved, Covariance(factor), edf=edf, separated=no_separation
    )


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
