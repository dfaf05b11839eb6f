"""The case bootstrap: resample observations or clusters, and refit to one of three depths."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from knpbinary._base.arrays import Array, Regressors, chunks
from knpbinary._base.parallel import Pool
from knpbinary._base.progress import progress_bar
from knpbinary._data.identification import is_two_valued
from knpbinary._estimation import tuning
from knpbinary._estimation.objective import Problem
from knpbinary._estimation.options import Estimate, Options
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._estimation.solver import LOOSE, solve
from knpbinary._inference.covariance import cluster_widening
from knpbinary._inference.resampling import Draws, drawn_units, resample

REFITS = ("params", "basis", "tuning")
#: Repeats a step that came before the fit, such as a first stage: from how often each row is
#: drawn to the regressors of all rows.
Redo = Callable[[Array], Regressors]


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
    redo: Redo | None


def draw(
    sample: Sample,
    options: Options,
    estimate: Estimate,
    *,
    nrep: int,
    seed: int,
    interval: str,
    refit: str,
    use_correction: bool,
    n_jobs: int | None,
    progress: bool | None = None,
    redo: Redo | None = None,
) -> Draws:
    """Run ``nrep`` draws. Each depends on the seed and its own number alone."""
    undersmoothed = estimate.undersmoothed
    problem = undersmoothed.sieve.problem(sample, undersmoothed.criterion)
    hessian = problem.objective(undersmoothed.coef, undersmoothed.law, "observed").hessian
    columns = sample.x.columns
    two_valued = np.array([is_two_valued(x) for x in columns])
    dummies = np.array(
        [x == x.max() for x, flag in zip(columns, two_valued, strict=True) if flag]
    ).T
    options = replace(options, w_star=undersmoothed.sieve.w_star)
    job = _Job(sample, options, estimate, problem, hessian, two_valued, dummies, seed, refit, redo)
    size = int(np.clip(2e5 / len(sample.y), 1, 20)) if refit == "params" else 1
    tasks = [range(nrep)[rows] for rows in chunks(nrep, size)]
    results: list[tuple[int, Fit, Array]] = []
    with progress_bar("bootstrap", nrep, progress) as advance:
        batches = Pool(job, len(sample.y), n_jobs).map(_run, tasks)
        for task, batch in zip(tasks, batches, strict=True):
            results += batch
            advance(len(task))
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
    widening = cluster_widening(problem, undersmoothed, sample) if use_correction else 1.0
    return Draws(
        fits, np.array([k for k, _, _ in results]), lost, seed, nrep, interval, refit, widening
    )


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
    whole = job.sample if job.redo is None else replace(job.sample, x=job.redo(counts))
    if job.refit == "params":
        sieve, coef, hessian = base.sieve, base.coef, job.hessian
        full = job.problem if job.redo is None else sieve.problem(whole, base.criterion)
        weights = counts[rows] * whole.sampling[rows]
        design = full.design.T.take(rows, axis=1).T
        problem = Problem(design, full.offset[rows], full.y[rows], weights, base.criterion)
    elif job.refit == "tuning":
        return tuning.estimate(drawn_units(whole, job.seed, number), job.options, 1).undersmoothed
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
    center = np.zeros(len(coef))
    if precision.any() and np.isinf(problem.criterion.radius):
        center = rng.standard_normal(len(coef)) / np.sqrt(
            np.where(precision > 0, precision, np.inf)
        )
        problem = replace(problem, offset=problem.index(center))
    problem = replace(
        problem, shape_center=base.law.prior_step(problem.criterion.shape_penalty, rng)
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
