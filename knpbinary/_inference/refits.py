"""The debiased estimate, and the refits for questions that need another.

An estimate holds one remainder, and all its effects come from that. In a model with many variables
it cannot hold every product, so a question that turns on a missing one gets a refit that has it.
Amounts of money get refits too, which take the linear terms as written.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from knpbinary._base.notes import Note
from knpbinary._base.parallel import threads_over_rows
from knpbinary._fit import debiased, shape_prior
from knpbinary._fit.constrained import restricted_fit
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference import bootstrap
from knpbinary._inference.covariance import refitted, under_design
from knpbinary._inference.estimate import Estimate, SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.identifying import NamedPair
from knpbinary._inference.remainders import RemainderChoice, open_columns
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import solve
from knpbinary._terms.products import Remainder
from knpbinary.exceptions import ConvergenceWarning

# The refits that a result remembers.
_REMEMBERED = 8

_NOT_CONSTRAINED = Note(
    "money without constraints",
    "The fit under the constraints did not converge, so these amounts come from the free one.",
    ConvergenceWarning,
)


def debias(
    base: Estimate,
    solved: SolvedFit,
    starts: list[PenalizedFit],
    remainder: Remainder,
    maxiter: int,
) -> tuple[Estimate, SolvedFit]:
    """The estimate that adds a remainder to a ``base``, and its solution.

    ``solved`` is the base's solution. Each of the ``starts`` is its fit under some distribution.
    """
    sample = solved.sample
    problem, fit = debiased.debiased_fit(sample, solved.problem, starts, remainder, maxiter)
    extended = SolvedFit(sample, problem, fit)
    return refitted(base, extended), extended


def _under_constraints(estimate: Estimate, maxiter: int) -> Estimate:
    """An estimate that reports its fit under any constraints, or itself if that fails."""
    if not estimate.is_constrained or estimate.reported is not estimate.fit:
        return estimate
    sample = estimate.sample()
    with threads_over_rows(len(sample.y)):
        problem = debiased.lean_problem(estimate.fit, sample)
        found = restricted_fit(sample, problem, estimate.fit, maxiter).fit
    if not found.converged:
        _NOT_CONSTRAINED.warn()
    return replace(estimate, reported=found) if found.converged else estimate


def held_pairs(estimate: Estimate) -> frozenset[NamedPair]:
    """The pairs of variables whose products are in an estimate's remainder."""
    remainder = estimate.fit.sieve.remainder
    return remainder.pairs if remainder else frozenset()


def with_products(fitted: FittedModel, wanted: frozenset[NamedPair]) -> Estimate:
    """The debiased estimate, with the products of these pairs as far as the settings allow."""
    missing = wanted - held_pairs(fitted.debiased)
    if not missing or fitted.predates_remainder:
        return fitted.debiased
    return _remembered(fitted, missing, lambda: _with_added_products(fitted, missing))


def _with_added_products(fitted: FittedModel, missing: frozenset[NamedPair]) -> Estimate:
    main = fitted.main
    sample = main.sample()
    columns = open_columns(fitted.dataset, fitted.options, main.reported)
    held = fitted.debiased.fit.sieve.remainder
    choice = RemainderChoice(fitted.dataset, sample, main.fit, columns)
    remainder = choice.extended(held, missing, fitted.rules or {})
    if remainder is None or remainder is held:
        return fitted.debiased

    # The refit keeps the error distribution of the estimate that it replaces.
    gave_up_shape = fitted.debiased.fit.distribution.size < main.fit.distribution.size
    start = main.fit.under_normal_error() if gave_up_shape else main.fit
    refit = _debias_afresh(fitted, main, sample, start, remainder)
    return _with_matching_draws(fitted, main, refit) if refit.converged else fitted.debiased


def for_values(fitted: FittedModel) -> Estimate:
    """The estimate behind ``value_of``, which takes the linear terms as written."""
    return _for_money(fitted, "values", lambda: _as_written(fitted, None))


def for_demand(fitted: FittedModel) -> Estimate:
    """The estimate behind demand and willingness to pay, which also leaves F some freedom."""
    return _for_money(fitted, "demand", lambda: _as_written(fitted, _with_loose_error(fitted)))


def for_demand_curve(fitted: FittedModel) -> Estimate:
    """The estimate behind the demand for a bid that is in g: the debiased one, constrained."""
    return _for_money(fitted, "curve", lambda: fitted.debiased)


def _for_money(fitted: FittedModel, key: str, free: Callable[[], Estimate]) -> Estimate:
    """Amounts of money invert a whole curve, and so need a fit that meets any constraints."""
    return _remembered(fitted, key, lambda: _under_constraints(free(), fitted.options.maxiter))


def _as_written(fitted: FittedModel, loosened: Estimate | None) -> Estimate:
    """The main estimate, or a ``loosened`` one, with a remainder in the variables of g alone."""
    dataset = fitted.dataset
    reported = fitted.main.reported
    options = replace(fitted.options, assume_linear=True)
    columns = open_columns(dataset, options, reported)
    has_same_columns = columns == open_columns(dataset, fitted.options, reported)
    if loosened is None and (has_same_columns or fitted.predates_remainder):
        return fitted.debiased

    base = loosened or under_design(fitted.main, fitted.debiased.design)
    sample = base.sample()
    choice = RemainderChoice(dataset, sample, base.fit, columns)
    remainder = choice.within(fitted.debiased.fit.sieve.remainder, fitted.rules or {})
    if remainder is None or fitted.predates_remainder:
        return _with_matching_draws(fitted, base, base)
    refit = _debias_afresh(fitted, base, sample, base.fit, remainder)
    return _with_matching_draws(fitted, base, refit if refit.converged else base)


def _with_loose_error(fitted: FittedModel) -> Estimate | None:
    """The main estimate under a smooth F with a weak penalty; ``None`` if F is not to change.

    Where the data narrowly prefer the normal distribution, a skew that it has missed biases a
    quantile by more than its standard error. Average effects hardly notice.
    """
    options = fitted.options
    main = fitted.main.fit
    if not options.is_default or options.law == "hermite" or main.distribution.rescales_index:
        return None

    sample = fitted.main.sample()
    problem = main.problem(sample)
    distribution = main.distribution
    precision = shape_prior.LOOSE_PRECISION
    if distribution.size:
        precision = np.minimum(precision, main.criterion.shape_penalty)
    else:
        distribution = shape_prior.normal_start(*problem.answered_index(main.coef))
    problem = problem.with_criterion(shape_penalty=precision)
    fit = PenalizedFit.at(main.sieve, problem.criterion, solve(problem, main.coef, distribution))
    if not fit.converged:
        return None
    return refitted(
        replace(fitted.main, design=fitted.debiased.design), SolvedFit(sample, problem, fit)
    )


def _debias_afresh(
    fitted: FittedModel, base: Estimate, sample: Sample, start: PenalizedFit, remainder: Remainder
) -> Estimate:
    """:func:`debias` for an estimate whose design has to be built again."""
    base = replace(base, design=fitted.debiased.design)
    with threads_over_rows(len(sample.y)):
        solved = SolvedFit.of(base.fit, sample)
        estimate, _ = debias(base, solved, [start], remainder, fitted.options.maxiter)
    return estimate


def _with_matching_draws(fitted: FittedModel, base: Estimate, refit: Estimate) -> Estimate:
    """A refit of a ``base``, with draws of the same rows as the model's, if that has any.

    The draws keep the refit's basis and tuning.
    """
    draws = fitted.main.draws
    if draws is None or refit.draws is not None:
        return refit
    depth = "score" if draws.refit == "score" else "params"
    plan = bootstrap.Plan(draws.nrep, draws.seed, draws.interval, depth)
    _, drawn = bootstrap.with_draws(fitted, base, refit, plan)
    return drawn


def _remembered(fitted: FittedModel, key: object, refit: Callable[[], Estimate]) -> Estimate:
    refits = fitted.refits
    estimate = refits.get(key) or refit()
    refits[key] = estimate
    for oldest in list(refits)[:-_REMEMBERED]:
        refits.pop(oldest, None)
    return estimate
