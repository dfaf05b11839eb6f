"""The case bootstrap: resample observations or clusters, and refit to one of four depths."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, chunks, is_two_valued
from knpbinary._base.parallel import Pool, Result
from knpbinary._base.progress import progress_bar
from knpbinary._estimation import tuning
from knpbinary._estimation.objective import Problem
from knpbinary._estimation.options import Estimate, Options
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._estimation.solver import LOOSE, solve
from knpbinary._inference.covariance import Rule, one_step, widening
from knpbinary._inference.resampling import (
    Draws,
    batch_size,
    damping,
    drawn_changes,
    drawn_units,
    resample,
)

REFITS = ("score", "params", "basis", "tuning")


class Plan(NamedTuple):
    """What the caller asks of a bootstrap."""

    nrep: int
    seed: int
    interval: str
    refit: str
    n_jobs: int | None = None
    progress: bool | None = None


@dataclass(frozen=True)
class _Job:
    sample: Sample
    options: Options
    estimate: Estimate
    problem: Problem
    hessian: Array
    two_valued: Array
    dummies: Array
    seed: int
    refit: str


def draw(
    sample: Sample,
    options: Options,
    estimate: Estimate,
    rule: Rule,
    plan: Plan,
) -> Draws:
    """Run the draws. Each depends on the seed and its own number alone."""
    nrep, seed, interval, refit = plan.nrep, plan.seed, plan.interval, plan.refit
    undersmoothed = estimate.undersmoothed
    problem = undersmoothed.sieve.problem(sample, undersmoothed.criterion)
    factor = widening(problem, undersmoothed, sample, rule) * damping(sample)
    if refit == "score":
        steps = _steps(sample, problem, undersmoothed, plan)
        lost = np.zeros((nrep, len(sample.x.columns)), dtype=bool)
        return Draws([], np.arange(nrep), lost, seed, nrep, interval, refit, factor, steps)
    hessian = problem.objective(undersmoothed.coef, undersmoothed.law, "observed").hessian
    columns = sample.x.columns
    two_valued = np.array([is_two_valued(x) for x in columns])
    dummies = np.array(
        [x == x.max() for x, flag in zip(columns, two_valued, strict=True) if flag]
    ).T
    options = replace(options, w_star=undersmoothed.sieve.w_star)
    job = _Job(sample, options, estimate, problem, hessian, two_valued, dummies, seed, refit)
    size = int(np.clip(2e5 / len(sample.y), 1, 20)) if refit == "params" else 1
    batches = _in_batches(_run, job, len(sample.y), size, plan)
    results = [result for batch in batches for result in batch]
    fits = [fit for _, fit, _ in results]
    if len(fits) < 2:
        raise ValueError(
            f"{nrep - len(fits)} of {nrep} draws failed. Raise maxiter or simplify the model."
        )
    if refit == "params":
        fits = [
            replace(fit, sieve=undersmoothed.sieve, criterion=undersmoothed.criterion)
            for fit in fits
        ]
    lost = np.array([lost for _, _, lost in results])
    return Draws(
        fits, np.array([k for k, _, _ in results]), lost, seed, nrep, interval, refit, factor
    )


def _in_batches(
    function: Callable[[Any, range], Result], shared: Any, rows: int, size: int, plan: Plan
) -> list[Result]:
    """``function`` of the draws' numbers, ``size`` at a time. An interrupt stops the workers."""
    tasks = [range(plan.nrep)[part] for part in chunks(plan.nrep, size)]
    batches, results = Pool(shared, rows, plan.n_jobs).map(function, tasks), []
    with progress_bar("bootstrap", plan.nrep, plan.progress) as advance, closing(batches):
        for task, batch in zip(tasks, batches, strict=True):
            results.append(batch)
            advance(len(task))
    return results


def _steps(sample: Sample, problem: Problem, fit: Fit, plan: Plan) -> Array:
    """Each draw's Newton step from the estimate, at the curvature of the whole sample."""
    runs, to_step = one_step(problem, fit, sample)
    changes = _in_batches(_sums, (sample, plan.seed, runs), len(sample.y), batch_size(sample), plan)
    # As in a refit, each draw's penalty is centred on a sample from its prior.
    noise = np.random.default_rng([plan.seed, 0, 3]).standard_normal((plan.nrep, fit.size))
    noise *= np.sqrt(problem.penalty(fit.coef, fit.law).diagonal) / damping(sample)
    return (np.vstack(changes) + noise) @ to_step


def _sums(shared: tuple[Sample, int, list[tuple[slice, Array]]], numbers: range) -> Array:
    sample, seed, runs = shared
    return drawn_changes(sample, seed, np.array(numbers), lambda: runs)


def _run(job: _Job, numbers: range) -> list[tuple[int, Fit, Array]]:
    results = []
    for number in numbers:
        counts = resample(job.sample, job.seed, number)
        if np.ptp(job.sample.y[counts > 0]) == 0:
            continue
        fit = _refit(job, counts, number)
        if fit.converged and np.isfinite(fit.coef).all():
            if job.refit == "params":
                # The caller holds the basis already, so it need not travel back.
                fit = replace(fit, sieve=replace(fit.sieve, bases=()))
            results.append((number, fit, _lost(job, counts)))
    return results


def _refit(job: _Job, counts: Array, number: int) -> Fit:
    base, rows, hessian = job.estimate.undersmoothed, np.flatnonzero(counts), None
    whole = job.sample
    if whole.first_stage is not None:
        whole = replace(
            whole, x=replace(whole.first_stage, weights=counts * whole.sampling).put(whole.x)
        )
    if job.refit == "params":
        sieve, coef, hessian = base.sieve, base.coef, job.hessian
        full = job.problem if whole is job.sample else sieve.problem(whole, base.criterion)
        problem = full.take(rows, counts[rows] * whole.sampling[rows])
    elif job.refit == "tuning":
        drawn = drawn_units(whole, job.seed, number)
        return tuning.estimate(drawn, job.options, 1)[0].undersmoothed
    else:
        sample, options = whole.recount(counts), job.options
        if options.spec == "paper":
            options = replace(options, sizes=(job.estimate.n_components,))
        sieve, criterion = tuning.make_trainer(sample, options, final=False).rebased(job.estimate)
        problem = sieve.problem(sample, criterion)
        target = job.problem.index(base.coef)[rows] - problem.offset
        gram = problem.design.T @ problem.design + np.diag(criterion.precision + 1e-8)
        coef = np.linalg.lstsq(gram, problem.design.T @ target, rcond=None)[0]
    # Each draw shrinks toward its own sample from the prior that the penalty stands for. That
    # adds the smoothing bias that remains, as the analytic covariance does.
    precision, rng = problem.criterion.precision, np.random.default_rng([job.seed, number, 1])
    center, narrowing = np.zeros(len(coef)), damping(job.sample) ** 2
    if precision.any() and np.isinf(problem.criterion.radius):
        scales = np.sqrt(np.where(precision > 0, precision, np.inf) * narrowing)
        center = rng.standard_normal(len(coef)) / scales
        problem = replace(problem, offset=problem.index(center))
    problem = replace(
        problem, shape_center=base.law.prior_step(problem.criterion.shape_penalty * narrowing, rng)
    )
    solution = solve(
        problem,
        coef - center,
        base.law,
        tolerance=LOOSE,
        maxiter=job.options.maxiter,
        hessian=hessian,
        multiplier=base.multiplier,
    )
    return Fit.at(sieve, problem.criterion, replace(solution, coef=solution.coef + center))


def _lost(job: _Job, counts: Array) -> Array:
    """The dummies that are constant or collinear in a draw, as when it misses a category."""
    lost = np.zeros(len(job.two_valued), dtype=bool)
    if job.two_valued.any():
        dummies = job.dummies[counts > 0]
        dummies = np.column_stack([np.ones(len(dummies)), dummies])
        values, vectors = np.linalg.eigh(dummies.T @ dummies)
        lost[job.two_valued] = np.abs(vectors[1:, values < 1e-6]).sum(axis=1) > 1e-6
    return lost
