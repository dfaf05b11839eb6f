"""The choice of order, components and radius, and of the dispersion of shares.

Shares out of many trials may vary a thousand times less, and then show much finer curves. So the
quasi-likelihood is divided by this dispersion, which is estimated along with the fit.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, inverse
from knpbinary._base.parallel import Pool, threads_over_rows
from knpbinary._fit.adaptive import AdaptiveTrainer
from knpbinary._fit.folds import Folds, make_folds
from knpbinary._fit.options import (
    ALL,
    LEARNT,
    Candidate,
    Grids,
    Options,
    Score,
    TunedFit,
    tuning_row,
)
from knpbinary._fit.paper import PaperTrainer
from knpbinary._fit.sieve import PenalizedFit, Restart, linear_sieve, with_level_variation
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.losses import QuasiLoss
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import LOOSE, solve
from knpbinary._terms.spectral import check_dense

Trainer = AdaptiveTrainer | PaperTrainer
Scorer = Callable[[list[Candidate]], Iterable[Score]]

# The fit is repeated until the dispersion changes by less than this share, or this often.
_TOLERANCE = 0.1
_MAX_FITS = 5
# Shares without any noise get this dispersion, which keeps the loss finite.
_LEAST = 1e-8


def make_trainer(sample: Sample, options: Options, *, final: bool = True) -> Trainer:
    """The trainer of the specification; a paper fit that is not ``final`` gets a rougher basis."""
    if options.spec == "paper":
        return PaperTrainer(sample, options, final=final)
    return AdaptiveTrainer(sample, options)


def mean_loss(fit: PenalizedFit, sample: Sample, index: Array) -> float:
    """The weighted mean of the squared error or of minus the log-likelihood."""
    loss = fit.row_losses(fit.criterion.loss, sample, index)
    return float(sample.weights @ loss / sample.weights.sum())


def estimate(
    sample: Sample, options: Options, n_jobs: int | None = None, restart: Restart | None = None
) -> tuple[TunedFit, Problem]:
    """Tune and fit, and return the estimate with the problem that it solves."""
    tune = partial(_tune, options=options, n_jobs=n_jobs, restart=restart)
    return with_estimated_dispersion(sample, tune) if sample.outcome.is_quasi else tune(sample)


def _tune(
    sample: Sample, options: Options, n_jobs: int | None, restart: Restart | None
) -> tuple[TunedFit, Problem]:
    if ALL in (options.sizes or ()):
        check_dense(sample.x.w)
    # Large eigenproblems and dense designs are left to the threads of BLAS.
    with threads_over_rows(len(sample.y), active=options.spec != "paper"):
        trainer = make_trainer(sample, options)
    with threads_over_rows(len(sample.y), active=options.sizes != (ALL,)):
        defaults, start = trainer.grids()
        grids = _grids(trainer, defaults)
        start = _nearest(start, grids)
        if all(len(grid) == 1 for grid in grids):
            scores = {start: Score(np.nan, True)}
            best = start
        else:
            scorer: Scorer = partial(map, trainer.log_marginal)
            if options.tuning == "cv":
                scorer = _CrossValidation(sample, options, n_jobs)
            scores = _search(scorer, grids, _named_settings(options), start)
            best = _best(scores, list(scores))
        result = _recorded(trainer.estimate(best, restart), scores, best, grids)
        problem, fit = with_level_variation(trainer.problem(result.fit), result.fit, sample)
        if fit is not result.fit:
            result = replace(result, fit=fit, inference_fit=fit)
        return result, problem


def _grids(trainer: Trainer, defaults: Grids) -> Grids:
    """The caller's grids where there are any, each sorted and without repeats."""
    options = trainer.options
    orders = options.orders or defaults.order
    sizes = [trainer.limit(int(size)) for size in options.sizes or defaults.n_components]
    has_g = trainer.sample.x.w.shape[1] > 0
    radii = (options.radii or defaults.radius) if has_g else [np.inf]
    return Grids(sorted(set(orders)), sorted(set(sizes)), sorted(set(radii)))


def _named_settings(options: Options) -> list[str]:
    """The settings for which the caller gave a grid."""
    given = {"order": options.orders, "n_components": options.sizes, "radius": options.radii}
    return [name for name, grid in given.items() if grid is not None]


def _candidate(values: Sequence[float]) -> Candidate:
    order, n_components, radius = values
    return Candidate(int(order), int(n_components), float(radius))


def _nearest(candidate: Candidate, grids: Grids) -> Candidate:
    """The nearest candidate on the grids."""
    values = []
    for grid, value in zip(grids, candidate, strict=True):
        distances = np.abs(np.minimum(grid, 1e9) - min(value, 1e9))
        values.append(grid[int(distances.argmin())])
    return _candidate(values)


def _best(scores: dict[Candidate, Score], among: list[Candidate]) -> Candidate:
    """The lowest criterion, and among ties the simplest candidate."""
    lowest = min(scores[c].criterion for c in among)
    return min(c for c in among if scores[c].criterion <= lowest + 1e-12 * abs(lowest))


def _search(
    scorer: Scorer, grids: Grids, named: list[str], start: Candidate
) -> dict[Candidate, Score]:
    """Try every combination of the ``named`` grids, and go along each other grid in turn."""
    moving_together = [named] if named else []
    moving_together += [[name] for name in ("n_components", "radius", "order") if name not in named]
    scores: dict[Candidate, Score] = {}
    best = start
    previous = None
    while best != previous:
        previous = best
        for moving in moving_together:
            choices = [
                getattr(grids, name) if name in moving else [value]
                for name, value in best._asdict().items()
            ]
            candidates = [_candidate(values) for values in itertools.product(*choices)]
            new = [candidate for candidate in candidates if candidate not in scores]
            if new:
                scores.update(zip(new, scorer(new), strict=True))
            best = _best(scores, candidates)
    return scores


def _recorded(
    result: TunedFit, scores: dict[Candidate, Score], best: Candidate, grids: Grids
) -> TunedFit:
    """The estimate with the table of what was tried and the settings chosen at an edge."""
    if len(scores) == 1 and best.order == LEARNT:
        return result
    table = []
    for candidate, score in sorted(scores.items()):
        shown = candidate
        family = "hermite" if candidate.order else "normal"
        if candidate.order == LEARNT:
            shown = shown._replace(order=result.order)
            family = result.fit.distribution.name
        if candidate.n_components == LEARNT:
            shown = shown._replace(n_components=result.n_components)
        table.append(tuning_row(shown, score, candidate == best, family))
    edges = {*result.edges, *_open_edges(result, best, grids)}
    return replace(result, table=table, edges=sorted(edges))


def _open_edges(result: TunedFit, best: Candidate, grids: Grids) -> Iterator[str]:
    """The settings chosen at an end of their grid, beyond which another value would differ."""
    rank = max((len(block.spectrum) for block in result.blocks), default=0)
    can_rise = {
        "order": True,
        "n_components": rank > result.n_components,
        "radius": result.fit.multiplier > 0,
    }
    can_fall = {"order": best.order > 0, "n_components": best.n_components > 2, "radius": True}
    for name, value in best._asdict().items():
        grid = getattr(grids, name)
        at_top = value == grid[-1] and can_rise[name]
        at_bottom = value == grid[0] and can_fall[name]
        if len(grid) > 1 and (at_top or at_bottom):
            yield name


class _CrossValidation:
    """Held-out mean loss. Each fold builds its own basis from its training rows alone."""

    def __init__(self, sample: Sample, options: Options, n_jobs: int | None) -> None:
        folds = make_folds(sample, options.seed)
        self.pool = Pool((folds, options), len(sample.y), n_jobs)
        self.trainers: list[Trainer | None] = [None] * folds.count
        self.total = sample.weights.sum()

    def __call__(self, candidates: list[Candidate]) -> list[Score]:
        tasks = [(fold, trainer, candidates) for fold, trainer in enumerate(self.trainers)]
        folds = list(self.pool.map(_score_fold, tasks))
        self.trainers = [fold.trainer for fold in folds]
        losses = np.sum([fold.losses for fold in folds], axis=0) / self.total
        converged = np.all([fold.converged for fold in folds], axis=0)
        return list(map(Score, losses.tolist(), converged.tolist()))


class _FoldScores(NamedTuple):
    """Each candidate's total held-out loss, and the ``trainer`` if it carries warm starts."""

    losses: list[float]
    converged: list[bool]
    trainer: Trainer | None


def _score_fold(
    shared: tuple[Folds, Options], task: tuple[int, Trainer | None, list[Candidate]]
) -> _FoldScores:
    folds, options = shared
    fold, trainer, candidates = task
    training, held_out = folds.split(fold)
    trainer = trainer or make_trainer(training, options, final=False)
    trainer.sample = training
    # The paper's bases are nested, so one design serves all of its candidates.
    nested = trainer.sieve.design(held_out.x) if isinstance(trainer, PaperTrainer) else None
    losses = []
    converged = []
    for candidate in candidates:
        fit = trainer.fit(candidate)
        design, offset = nested or fit.sieve.design(held_out.x)
        index = offset + design[:, : len(fit.coef)] @ fit.coef
        losses.append(mean_loss(fit, held_out, index) * held_out.weights.sum())
        converged.append(fit.converged)
    if not isinstance(trainer, PaperTrainer):
        return _FoldScores(losses, converged, None)
    trainer.release()
    return _FoldScores(losses, converged, trainer)


def with_estimated_dispersion(
    sample: Sample, tune: Callable[[Sample], tuple[TunedFit, Problem]]
) -> tuple[TunedFit, Problem]:
    """Tune and fit at the dispersion that the fit's own residuals show, starting from Probit's."""
    sieve = linear_sieve(sample)
    problem = sieve.problem(sample, sample.likelihood(sieve.size))
    solution = solve(problem, problem.start(), NORMAL, tolerance=LOOSE)
    dispersion = dispersion_of(problem, PenalizedFit.at(sieve, problem.criterion, solution))
    for _ in range(_MAX_FITS):
        estimate, problem = tune(sample.with_dispersion(dispersion))
        assumed = dispersion
        dispersion = dispersion_of(problem, estimate.fit)
        if abs(np.log(dispersion / assumed)) < _TOLERANCE:
            break
    return replace(estimate, dispersion=assumed), problem


def dispersion_of(problem: Problem, fit: PenalizedFit) -> float:
    """Pearson's estimate, with each row weighted by its information.

    Without those weights, a few rows with a fitted share next to 0 or 1 would decide it.
    """
    problem = problem.at(fit.sieve.level_effects)
    terms = QuasiLoss().terms(fit.distribution, problem.index(fit.coef), problem.y)
    weights = problem.weights * terms.expansion.density**2
    ratio = weights @ terms.first**2 / (weights @ terms.expected + 1e-300)

    information = problem.loss(fit.coef, fit.distribution, "expected").hessian
    penalty = np.diag(problem.penalty(fit.coef, fit.distribution).diagonal)
    n_parameters = np.sum(inverse(information + penalty) * information) + problem.n_absorbed
    nobs = problem.weights.sum()
    # No share can vary more than a binary outcome.
    return float(np.clip(ratio * nobs / max(nobs - n_parameters, 1), _LEAST, 1.0))
