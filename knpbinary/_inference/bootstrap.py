"""The case bootstrap: resample observations or clusters, and refit to one of three depths."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from knpbinary._arrays import Array, chunks
from knpbinary._estimation import tuning
from knpbinary._estimation.objective import Problem
from knpbinary._estimation.options import Estimate, Options
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit
from knpbinary._estimation.solver import LOOSE, solve
from knpbinary._inference.covariance import cluster_stretch
from knpbinary._parallel import Pool

REFITS = ("params", "basis", "tuning")
# The progress bar appears after this many seconds.
_PATIENCE = 3.0


@dataclass(frozen=True)
class Draws:
    """The draws that succeeded.

    ``numbers`` and ``seed`` give back each draw's rows through :func:`resample`. ``lost`` marks,
    for each draw, the columns of v, z and w whose coefficients it could not identify.
    Deviations are multiplied by ``stretch``, the correction for few clusters.
    """

    fits: list[Fit]
    numbers: Array
    lost: Array
    seed: int
    nrep: int
    interval: str
    refit: str
    stretch: float

    def problems(self, names: list[str]) -> Iterator[str]:
        """What to warn of, given the names of v, z and w."""
        if failed := self.nrep - len(self.fits):
            yield (
                f"{failed} of {self.nrep} bootstrap draws failed: they did not converge, or "
                "drew one outcome only. The intervals rest on the others."
            )
        if lost := [
            f"{name!r} in {k}" for name, k in zip(names, self.lost.sum(axis=0), strict=True) if k
        ]:
            yield (
                f"Some bootstrap draws miss a rare category, and so cannot identify "
                f"{', '.join(lost)} of {self.nrep} draws. Those intervals rest on the others."
            )

    def batches(self, size: int) -> Iterator[list[list[int]]]:
        """For each run of draws on one sieve, their positions in batches."""
        for _, run in groupby(range(len(self.fits)), key=lambda k: id(self.fits[k].sieve)):
            positions = list(run)
            yield [positions[rows] for rows in chunks(len(positions), size)]


def resample(sample: Sample, seed: int, number: int) -> Array:
    """How often each row is drawn."""
    bits = np.random.PCG64([seed, int(number)])
    units = sample.n_groups or round(sample.nobs)
    if units > 10**7 and units > 10 * len(sample.y):
        return np.random.Generator(bits).multinomial(units, sample.counts / units).astype(float)
    # The raw stream is fixed across numpy versions, so saved results find their rows again.
    drawn = ((bits.random_raw(units) >> np.uint64(11)) * (units / 2.0**53)).astype(np.intp)
    times = np.bincount(drawn, minlength=units).astype(float)
    if sample.groups is not None:
        return times[sample.groups] * sample.counts
    if units == len(sample.y):
        return times
    return np.add.reduceat(times, (np.cumsum(sample.counts) - sample.counts).astype(np.intp))


@dataclass(frozen=True)
class _Job:
    sample: Sample
    options: Options
    estimate: Estimate
    problem: Problem
    hessian: Array
    rare: Array
    dummies: Array
    seed: int
    refit: str


def draw(
    sample: Sample,
    options: Options,
    estimate: Estimate,
    *,
    nrep: int,
    seed: int,
    interval: str,
    refit: str,
    correct: bool,
    n_jobs: int | None,
) -> Draws:
    """Run ``nrep`` draws. Each depends on the seed and its own number alone."""
    from tqdm.auto import tqdm

    light = estimate.light
    problem = light.sieve.problem(sample, light.criterion)
    hessian = problem.objective(light.coef, light.law, "observed").hessian
    columns = [*sample.x.linear.T, *sample.x.w.T]
    rare = np.array([np.all((x == x.min()) | (x == x.max())) for x in columns])
    dummies = np.array([x == x.max() for x, flag in zip(columns, rare, strict=True) if flag]).T
    options = replace(options, w_star=light.sieve.w_star)
    job = _Job(sample, options, estimate, problem, hessian, rare, dummies, seed, refit)
    size = int(np.clip(2e5 / len(sample.y), 1, 20)) if refit == "params" else 1
    tasks = [range(nrep)[rows] for rows in chunks(nrep, size)]
    results: list[tuple[int, Fit, Array]] = []
    bar, started, done = None, time.monotonic(), 0
    try:
        for task, batch in zip(
            tasks, Pool(job, len(sample.y), n_jobs).map(_run, tasks), strict=True
        ):
            results += batch
            done += len(task)
            if bar is None and done < nrep and time.monotonic() - started > _PATIENCE:
                bar = tqdm(total=nrep, initial=done, desc="bootstrap", leave=False)
            elif bar is not None:
                bar.update(len(task))
    finally:
        if bar is not None:
            bar.close()
    fits = [fit for _, fit, _ in results]
    if len(fits) < 2:
        raise ValueError(
            f"{nrep - len(fits)} of {nrep} draws failed. Raise maxiter or simplify the model."
        )
    if refit == "params":
        fits = [replace(fit, sieve=light.sieve, criterion=light.criterion) for fit in fits]
    lost = np.array([lost for _, _, lost in results])
    stretch = cluster_stretch(problem, light, sample) if correct else 1.0
    return Draws(
        fits, np.array([k for k, _, _ in results]), lost, seed, nrep, interval, refit, stretch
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
    light, rows, hessian = job.estimate.light, np.flatnonzero(counts), None
    if job.refit == "params":
        sieve, coef, hessian, full = light.sieve, light.coef, job.hessian, job.problem
        weights = counts[rows] * job.sample.sampling[rows]
        design = full.design.T.take(rows, axis=1).T
        problem = Problem(design, full.offset[rows], full.y[rows], weights, light.criterion)
    elif job.refit == "tuning":
        sample = job.sample.recount(counts)
        if sample.groups is None and job.sample.nobs == len(job.sample.y):
            # Copies of a row form a cluster, or the tuning would take them for new evidence.
            sample = replace(sample, groups=np.arange(len(rows)))
        return tuning.estimate(sample, job.options, 1).light
    else:
        sample = job.sample.recount(counts)
        options = job.options
        if options.spec == "paper":
            options = replace(options, sizes=(job.estimate.n_components,))
        sieve, criterion = tuning.make_trainer(sample, options, final=False).rebased(job.estimate)
        problem = sieve.problem(sample, criterion)
        target = job.problem.index(light.coef)[rows] - problem.offset
        gram = problem.design.T @ problem.design + np.diag(criterion.precision + 1e-8)
        coef = np.linalg.lstsq(gram, problem.design.T @ target, rcond=None)[0]
    # Each draw shrinks toward its own sample from the prior that the penalty stands for. That
    # adds the smoothing bias that remains, as the analytic covariance does.
    precision = problem.criterion.precision
    center = np.zeros(len(coef))
    if precision.any() and np.isinf(problem.criterion.radius):
        noise = np.random.default_rng([job.seed, number, 1]).standard_normal(len(coef))
        center = noise / np.sqrt(np.where(precision > 0, precision, np.inf))
        problem = replace(problem, offset=problem.index(center))
    solution = solve(
        problem,
        coef - center,
        light.law,
        tolerance=LOOSE,
        maxiter=job.options.maxiter,
        hessian=hessian,
        multiplier=light.multiplier,
    )
    return Fit.at(sieve, problem.criterion, replace(solution, coef=solution.coef + center))


def _lost(job: _Job, counts: Array) -> Array:
    """The dummies that are constant or collinear in a draw, as when it misses a category."""
    lost = np.zeros(len(job.rare), dtype=bool)
    if job.rare.any():
        dummies = job.dummies[counts > 0]
        dummies = np.column_stack([np.ones(len(dummies)), dummies])
        values, vectors = np.linalg.eigh(dummies.T @ dummies)
        lost[job.rare] = np.abs(vectors[1:, values < 1e-6]).sum(axis=1) > 1e-6
    return lost
