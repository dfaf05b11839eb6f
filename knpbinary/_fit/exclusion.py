"""The exclusion restriction: only the instruments are left out of the outcome's equation.

Whatever the first stage has and the outcome's equation lacks acts as an instrument. That includes a
curve or a product in the exogenous variables that the search has screened out, and a slope that it
has shrunk. So an instrumented fit is solved once more, with all of those next to free.
"""

from __future__ import annotations

from dataclasses import replace

from knpbinary._fit.debiased import extended_by, squared_index_scale, with_free_slopes
from knpbinary._fit.marginal_likelihood import log_marginal_likelihood
from knpbinary._fit.sieve import PenalizedFit, Restart, best_of, with_level_variation
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import NEGLIGIBLE, solve
from knpbinary._terms.products import Remainder

#: The exogenous curves and products of a first stage that has none.
NO_TERMS = Remainder.joined([])


def included_terms(main: PenalizedFit, sample: Sample) -> Remainder | None:
    """The first stage's terms that a main fit holds, or ``None`` if there is no first stage."""
    return (main.sieve.remainder or NO_TERMS) if sample.controls.size else None


def including(
    sample: Sample,
    problem: Problem,
    fit: PenalizedFit,
    terms: Remainder,
    maxiter: int,
    restart: Restart | None = None,
) -> tuple[Problem, PenalizedFit]:
    """A tuned fit solved again with a first stage's exogenous ``terms``, and its problem."""
    sieve = fit.sieve
    if sieve.n_plain == sieve.n_linear and not terms.size:
        return problem, fit
    problem = problem.at(sieve.level_effects)
    to_index_scale = squared_index_scale(problem, fit.distribution, fit.coef)
    freed = replace(fit, criterion=with_free_slopes(fit, to_index_scale))
    problem, start = extended_by(sample, problem, freed, terms, to_index_scale)
    solution = solve(problem, start.coef, start.distribution, tolerance=NEGLIGIBLE, maxiter=maxiter)
    found = PenalizedFit.at(start.sieve, start.criterion, solution)
    best = best_of(
        problem, found, restart, maxiter, lambda own: -log_marginal_likelihood(problem, own, 1.0)
    )
    return with_level_variation(problem, best, sample)
