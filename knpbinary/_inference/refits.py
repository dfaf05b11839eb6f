"""The fits behind effects and values in money, and which remainder each is given.

A fit holds one remainder, and all its effects come from that. In a model with many variables it
cannot hold every product, so a question that turns on a missing one gets a refit that has it.

Where the data narrowly prefer the normal distribution, a skew that it has missed biases a
quantile by more than its standard error. Average effects hardly notice.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from knpbinary._base.parallel import threads_over_rows
from knpbinary._data.dataset import Dataset
from knpbinary._fit import debiased, shape_prior
from knpbinary._fit.constrained import under_any_restrictions
from knpbinary._fit.options import Options
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference import bootstrap
from knpbinary._inference.covariance import covariance_factor
from knpbinary._inference.variable_factors import variable_columns, variable_factors
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import solve
from knpbinary._questions.effects.interactions import NamedPair
from knpbinary._questions.fitted import Debiased, ResultsData
from knpbinary._terms.products import Remainder

# Beyond this many, a variable joins the remainder only when a question turns on it.
_MAX_VARIABLES = 100
# The most columns that a question may add.
_MAX_ADDED = 1000


def _open_columns(dataset: Dataset, options: Options, fit: PenalizedFit) -> range:
    """The columns of v, z and w that may bend and interact in the remainder."""
    n_linear = len(dataset.coding.linear)
    n_columns = n_linear + len(dataset.coding.nonparametric)
    bound_binds = fit.multiplier > 0
    if options.spec == "paper" or bound_binds or not fit.converged:
        return range(0)
    if options.assume_linear or not options.is_default:
        return range(n_linear, n_columns)
    # The likelihood of two answers moves the bid along a line.
    return range(1 if dataset.outcome_kind.varies_v else 0, n_columns)


def choose_remainder(
    dataset: Dataset,
    sample: Sample,
    options: Options,
    fit: PenalizedFit,
    wanted: Collection[NamedPair] = (),
) -> Remainder | None:
    """The remainder for a main ``fit``, with the products of any ``wanted`` pairs of variables.

    Large sets of dummies stand for fixed effects, and join it only if they are wanted.
    """
    columns = variable_columns(dataset, _open_columns(dataset, options, fit))
    ordinary = [name for name in columns if not dataset.fixed_effects.issuperset(columns[name])]
    # The variables of g come last, and have the better claim.
    usual_columns = {name: columns[name] for name in ordinary[-_MAX_VARIABLES:]}
    usual = variable_factors(dataset, usual_columns, sample)
    pairs = set(debiased.default_pairs(usual, sample))

    asked = {name for pair in wanted for name in pair} - usual_columns.keys()
    asked_columns = {name: own for name, own in columns.items() if name in asked}
    variables = usual + variable_factors(dataset, asked_columns, sample)
    positions = {name: k for k, variable in enumerate(variables) for name in variable.names}
    added = set()
    for pair in wanted:
        ends = sorted({positions[name] for name in pair if name in positions})
        if len(ends) == 2:
            added.add((ends[0], ends[1]))
    n_added = sum(debiased.count_products(variables[i], variables[j]) for i, j in added - pairs)
    if n_added <= _MAX_ADDED:
        pairs |= added
    return debiased.build_remainder(variables, pairs)


def _held_pairs(fitted: ResultsData) -> frozenset[NamedPair]:
    remainder = fitted.for_effects.estimate.inference_fit.sieve.remainder
    return remainder.pairs if remainder else frozenset()


def missing_pairs(fitted: ResultsData, wanted: Collection[NamedPair]) -> frozenset[NamedPair]:
    """Those of the pairs whose products are not in the remainder behind a fit's effects."""
    return frozenset(wanted) - _held_pairs(fitted)


def with_products(
    dataset: Dataset, fitted: ResultsData, wanted: Collection[NamedPair]
) -> ResultsData:
    """The fit for effects, with the products of these pairs as far as its settings allow."""
    held = fitted.for_effects
    open_columns = _open_columns(dataset, fitted.options, fitted.estimate.fit)
    is_open = variable_columns(dataset, open_columns).keys()
    addable = [pair for pair in missing_pairs(fitted, wanted) if pair <= is_open]
    if fitted.predates_remainder or not addable:
        return held
    sample = fitted.sample_of(dataset)
    pairs = [*_held_pairs(fitted), *addable]
    remainder = choose_remainder(dataset, sample, fitted.options, fitted.estimate.fit, pairs)
    if remainder is None or remainder.pairs.isdisjoint(addable):
        return held
    refitted = _debiased_afresh(sample, fitted, remainder)
    return _with_draws_like(sample, refitted, fitted).for_effects if refitted.converged else held


def for_money(dataset: Dataset, fitted: ResultsData, *, loose_distribution: bool) -> ResultsData:
    """The fit for values in money, which takes the linear terms as written.

    With ``loose_distribution``, it leaves the error distribution some freedom too.
    """
    sample = fitted.sample_of(dataset)
    main = fitted.estimate.fit
    options = replace(fitted.options, assume_linear=True)
    loosened = with_loose_distribution(sample, fitted) if loose_distribution else fitted
    same_columns = _open_columns(dataset, options, main) == _open_columns(
        dataset, fitted.options, main
    )
    if loosened is fitted and same_columns:
        return fitted.for_effects

    refitted = replace(loosened, debiased=None)
    remainder = choose_remainder(dataset, sample, options, main)
    if remainder is not None and not fitted.predates_remainder:
        debiased_too = _debiased_afresh(sample, refitted, remainder)
        refitted = debiased_too if debiased_too.converged else refitted
    return _with_draws_like(sample, refitted, fitted).for_effects


def with_debiased(
    sample: Sample,
    fitted: ResultsData,
    problem: Problem,
    starts: list[PenalizedFit],
    remainder: Remainder,
) -> tuple[ResultsData, Problem]:
    """The results with a debiased fit and without draws, and the problem of that fit."""
    maxiter = fitted.options.maxiter
    extended, fit = debiased.debiased_fit(sample, problem, starts, remainder, maxiter)
    factor = covariance_factor(extended, fit, sample, fitted.cov_options)
    restricted = under_any_restrictions(sample, extended, fit, maxiter)
    result = Debiased(fit, factor, restricted=restricted)
    return replace(fitted, draws=None, debiased=result), extended


def _debiased_afresh(sample: Sample, fitted: ResultsData, remainder: Remainder) -> ResultsData:
    """The results with another remainder, under the error distribution of the one they have."""
    main = fitted.estimate.inference_fit
    start = main.under_normal_error() if fitted.debiased_under_normal else main
    with threads_over_rows(len(sample.y)):
        problem = main.problem(sample)
        refitted, _ = with_debiased(sample, fitted, problem, [start], remainder)
    return refitted


def _with_draws_like(sample: Sample, refitted: ResultsData, original: ResultsData) -> ResultsData:
    """A refit with bootstrap draws of the same rows as the original's, if that has any.

    They keep the refit's basis and tuning.
    """
    draws = original.draws
    if draws is None or refitted.draws is not None:
        return refitted
    refit = "score" if draws.refit == "score" else "params"
    plan = bootstrap.Plan(draws.nrep, draws.seed, draws.interval, refit)
    return bootstrap.with_draws(sample, refitted, plan)


def with_loose_distribution(sample: Sample, fitted: ResultsData) -> ResultsData:
    """The results with a smooth F in their ``inference_fit``, unless they have or chose another.

    Such a refit has no draws and no debiased fit yet.
    """
    options = fitted.options
    base = fitted.estimate.inference_fit
    if not options.is_default or options.law == "hermite" or base.distribution.rescales_index:
        return fitted
    problem = base.problem(sample)
    distribution = base.distribution
    precision = shape_prior.LOOSE_PRECISION
    if distribution.size:
        precision = np.minimum(precision, base.criterion.shape_penalty)
    else:
        distribution = shape_prior.normal_start(*problem.answered_index(base.coef))
    problem = replace(problem, criterion=replace(base.criterion, shape_penalty=precision))
    fit = PenalizedFit.at(base.sieve, problem.criterion, solve(problem, base.coef, distribution))
    restricted = under_any_restrictions(sample, problem, fit, options.maxiter)
    if not (fit.converged and (restricted or fit).converged):
        return fitted
    factor = covariance_factor(problem, fit, sample, fitted.cov_options)
    return replace(fitted.with_fit(fit, factor), draws=None, debiased=None, restricted=restricted)
