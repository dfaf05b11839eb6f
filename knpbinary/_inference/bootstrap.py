"""The case bootstrap: resample observations or clusters, and refit to one of four depths.

``"score"`` takes one Newton step, ``"params"`` solves on the same basis, ``"basis"`` builds the
basis again, and ``"tuning"`` repeats the whole search.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, chunks, weighted_gram
from knpbinary._base.parallel import Pool, Result, progress_bar
from knpbinary._fit import tuning
from knpbinary._fit.debiased import with_remainder
from knpbinary._fit.exclusion import included_terms
from knpbinary._fit.options import Options, TunedFit
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.covariance import one_step, widening
from knpbinary._inference.estimate import CovarianceOptions, Estimate, SolvedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.resampling import (
    Draws,
    LosableColumns,
    batch_size,
    damping,
    drawn_units,
    resample,
)
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample, ScoreChunks
from knpbinary._likelihood.solver import LOOSE, solve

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
    """What all refitted draws share. The ``targets`` are the main fit, then any debiased one."""

    sample: Sample
    options: Options
    tuned: TunedFit
    targets: list[SolvedFit]
    hessians: list[Array]
    rare_columns: LosableColumns
    plan: Plan

    @property
    def debiases_under_normal(self) -> bool:
        """Whether the debiased fit gave up the main fit's error distribution for the normal."""
        return self.targets[-1].fit.distribution.size < self.targets[0].fit.distribution.size


class _Draw(NamedTuple):
    """A draw that succeeded: a fit for each target, and the columns that it could not identify."""

    number: int
    fits: list[PenalizedFit]
    lost: Array
    local: Array


def with_draws(
    fitted: FittedModel, base: Estimate, debiased: Estimate, plan: Plan
) -> list[Estimate]:
    """Two estimates of a model with bootstrap draws: a ``base``, and the one that debiases it.

    Each draw depends on the seed and its own number alone, and has the same rows for both.
    """
    sample = base.sample()
    if not (sample.outcome.is_binary or sample.outcome.is_quasi):
        raise ValueError(
            'The bootstrap of shares and counts resamples rows, whereas cov_type="nonrobust" '
            "takes each trial as independent. Fit without it."
        )
    fits = [base.fit] if debiased.fit is base.fit else [base.fit, debiased.fit]
    cov_options = base.design.cov_options
    if plan.refit == "score":
        draws = [_score_draws(SolvedFit.of(fit, sample), cov_options, plan) for fit in fits]
    else:
        targets = [SolvedFit.of(fit, sample) for fit in fits]
        draws = _refitted_draws(fitted, targets, cov_options, plan)
    return [replace(base, draws=draws[0]), replace(debiased, draws=draws[-1])]


def _empty_record(solved: SolvedFit, cov_options: CovarianceOptions, plan: Plan) -> Draws:
    """The record of a fit's draws, before any is entered."""
    return Draws(
        fits=[],
        numbers=np.arange(plan.nrep),
        lost=np.zeros((plan.nrep, len(solved.sample.x.columns)), dtype=bool),
        seed=plan.seed,
        nrep=plan.nrep,
        interval=plan.interval,
        refit=plan.refit,
        widening=widening(solved, cov_options) * damping(solved.sample),
    )


def _in_batches(
    function: Callable[[Any, range], Result], shared: Any, rows: int, size: int, plan: Plan
) -> list[Result]:
    """``function`` of the draws' numbers, ``size`` at a time. An interrupt stops the workers."""
    tasks = [range(plan.nrep)[part] for part in chunks(plan.nrep, size)]
    batches = Pool(shared, rows, plan.n_jobs).map(function, tasks)
    results = []
    with progress_bar("bootstrap", plan.nrep, plan.progress) as advance, closing(batches):
        for task, batch in zip(tasks, batches, strict=True):
            results.append(batch)
            advance(len(task))
    return results


def _score_draws(solved: SolvedFit, cov_options: CovarianceOptions, plan: Plan) -> Draws:
    """Each draw's Newton step from the estimate, at the curvature of the whole sample."""
    sample, _, fit = solved
    record = _empty_record(solved, cov_options, plan)
    scores, to_step = one_step(solved)
    shared = (record, sample, scores)
    changes = _in_batches(_score_changes, shared, len(sample.y), batch_size(sample), plan)
    # As in a refit, each draw's penalty is centred on a sample from its prior.
    noise = np.random.default_rng([plan.seed, 0, 3]).standard_normal((plan.nrep, fit.size))
    noise *= np.sqrt(solved.penalty()) / damping(sample)
    return replace(record, steps=(np.vstack(changes) + noise) @ to_step)


def _score_changes(shared: tuple[Draws, Sample, ScoreChunks], numbers: range) -> Array:
    record, sample, scores = shared
    return replace(record, numbers=np.array(numbers)).changes(sample, lambda: scores)


def _refitted_draws(
    fitted: FittedModel, targets: list[SolvedFit], cov_options: CovarianceOptions, plan: Plan
) -> list[Draws]:
    """The draws of each target. A draw fails for all of them if it fails for one."""
    sample = targets[0].sample
    job = _Job(
        sample=sample,
        options=replace(fitted.options, w_star=fitted.main.fit.sieve.w_star),
        tuned=fitted.tuned,
        targets=targets,
        hessians=[target.curvature("observed") for target in targets],
        rare_columns=LosableColumns(sample),
        plan=plan,
    )
    size = int(np.clip(2e5 / len(sample.y), 1, 20)) if plan.refit == "params" else 1
    batches = _in_batches(_run, job, len(sample.y), size, plan)
    succeeded = [draw for batch in batches for draw in batch]
    if len(succeeded) < 2:
        raise ValueError(
            f"{plan.nrep - len(succeeded)} of {plan.nrep} draws failed. Raise maxiter or simplify "
            "the model."
        )

    numbers = np.array([draw.number for draw in succeeded])
    lost = np.array([draw.lost for draw in succeeded])
    local = np.array([draw.local for draw in succeeded])
    records = []
    for position, target in enumerate(targets):
        fit = target.fit
        drawn = [draw.fits[position] for draw in succeeded]
        if plan.refit == "params":
            drawn = [replace(own, sieve=fit.sieve, criterion=fit.criterion) for own in drawn]
        record = _empty_record(target, cov_options, plan)
        record = replace(record, lost=lost, local=local, usual=job.rare_columns.usual)
        records.append(replace(record, fits=drawn, numbers=numbers))
    return records


def _run(job: _Job, numbers: range) -> list[_Draw]:
    """The draws with these numbers that succeed."""
    succeeded = []
    for number in numbers:
        counts = resample(job.sample, job.plan.seed, number)
        if np.ptp(job.sample.y[counts > 0]) == 0:
            continue
        fits = _refits(job, counts, number)
        if all(fit.converged and np.isfinite(fit.coef).all() for fit in fits):
            succeeded.append(_Draw(number, fits, *job.rare_columns.losses(counts)))
    return succeeded


def _refits(job: _Job, counts: Array, number: int) -> list[PenalizedFit]:
    """One draw's fit for each target."""
    whole = job.sample.controls.redrawn(job.sample, counts)
    if job.plan.refit == "params":
        return _on_same_basis(job, whole, counts, number)

    if job.plan.refit == "tuning":
        drawn = drawn_units(whole, job.plan.seed, number)
        included = included_terms(job.targets[0].fit, job.sample)
        tuned, _ = tuning.estimate(drawn, job.options, n_jobs=1, included=included)
        main = tuned.fit
    else:
        main = _on_own_basis(job, whole, counts, number)
    remainder = job.targets[-1].fit.sieve.remainder
    if remainder is None or len(job.targets) == 1:
        return [main]
    sample = whole.recount(counts)
    problem = main.problem(sample)
    start = main.under_normal_error() if job.debiases_under_normal else main
    problem, start = with_remainder(sample, problem, start, remainder)
    return [main, _perturbed_fit(job, problem, start, number, is_debiased=True)]


def _on_same_basis(job: _Job, whole: Sample, counts: Array, number: int) -> list[PenalizedFit]:
    """Each target's fit on its own basis. ``whole`` has all rows, with the draw's first stage."""
    rows = np.flatnonzero(counts)
    drawn: list[PenalizedFit] = []
    for (_, problem, start), hessian in zip(job.targets, job.hessians, strict=True):
        if whole is not job.sample:
            problem = start.problem(whole)
        problem = problem.take(rows, counts[rows] * whole.sampling_weights[rows])
        if drawn and not job.debiases_under_normal:
            # The debiased fit takes the error distribution of the draw's main fit.
            (main,) = drawn
            change = main.coef - job.targets[0].fit.coef
            coef = start.coef + np.pad(change, (0, len(start.coef) - len(change)))
            start = replace(start, coef=coef, distribution=main.distribution)
        drawn.append(_perturbed_fit(job, problem, start, number, hessian, is_debiased=bool(drawn)))
    # The caller holds the basis already, so it need not travel back.
    return [replace(fit, sieve=replace(fit.sieve, bases=(), remainder=None)) for fit in drawn]


def _on_own_basis(job: _Job, whole: Sample, counts: Array, number: int) -> PenalizedFit:
    """The main fit on the draw's own eigenfunctions, from a start with the estimate's index."""
    target = job.targets[0]
    sample = whole.recount(counts)
    options = job.options
    if options.spec == "paper":
        options = replace(options, sizes=(job.tuned.n_components,))
    sieve, criterion = tuning.make_trainer(sample, options, final=False).rebased(job.tuned)
    problem = sieve.problem(sample, criterion)
    index = target.fitted_index()[counts > 0] - problem.offset
    gram = weighted_gram(problem.design, np.ones(len(index))) + np.diag(criterion.precision + 1e-8)
    coef, *_ = np.linalg.lstsq(gram, index @ problem.design, rcond=None)
    return _perturbed_fit(job, problem, replace(target.fit, sieve=sieve, coef=coef), number)


def _perturbed_fit(
    job: _Job,
    problem: Problem,
    start: PenalizedFit,
    number: int,
    hessian: Array | None = None,
    *,
    is_debiased: bool = False,
) -> PenalizedFit:
    """A draw's optimum, with its penalty centred on a sample from the prior that it stands for.

    That adds the variance of the smoothing bias, as the analytic covariance does.
    """
    criterion = problem.criterion
    rng = np.random.default_rng([job.plan.seed, number, 1])
    narrowing = damping(job.sample) ** 2
    center = np.zeros(len(start.coef))
    if criterion.precision.any() and np.isinf(criterion.radius):
        precision = np.where(criterion.precision > 0, criterion.precision, np.inf)
        center = rng.standard_normal(len(center)) / np.sqrt(precision * narrowing)
        problem = replace(problem, offset=problem.index(center))
    shape_center = start.distribution.prior_step(criterion.shape_penalty * narrowing, rng)
    solution = solve(
        replace(problem, shape_center=shape_center),
        start.coef - center,
        start.distribution,
        tolerance=LOOSE,
        maxiter=job.options.maxiter,
        hessian=hessian,
        multiplier=start.multiplier,
        hold_distribution=is_debiased,
    )
    return PenalizedFit.at(start.sieve, criterion, replace(solution, coef=solution.coef + center))
