"""The search over grids of the order, the number of components and the radius.

Only the paper's specification, cross-validation and settings that the caller gives come this way.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from knpbinary._base.parallel import Pool
from knpbinary._fit.adaptive import AdaptiveTrainer
from knpbinary._fit.folds import Folds, make_folds
from knpbinary._fit.options import Candidate, Options, Score, TunedFit, tuning_row
from knpbinary._fit.paper import PaperTrainer
from knpbinary._fit.sieve import Restart
from knpbinary._likelihood.objective import Problem
from knpbinary._likelihood.sample import Sample

Trainer = AdaptiveTrainer | PaperTrainer
Scorer = Callable[[list[Candidate]], Iterable[Score]]


def make_trainer(sample: Sample, options: Options, *, final: bool = True) -> Trainer:
    """The trainer of the specification; a paper fit that is not ``final`` gets a rougher basis."""
    if options.spec == "paper":
        return PaperTrainer(sample, options, final=final)
    return AdaptiveTrainer(sample, options)


def fit_on_grids(
    trainer: Trainer, n_jobs: int | None, restart: Restart | None
) -> tuple[TunedFit, Problem]:
    """Fit the best candidate on the trainer's grids, and record all that were tried."""
    options = trainer.options
    unsorted, wanted_start = trainer.grids()
    grids = {name: sorted(set(values)) for name, values in unsorted.items()}
    nearest = []
    for grid, wanted in zip(grids.values(), wanted_start, strict=True):
        if len(grid) == 1 or wanted is None:
            nearest.append(grid[0])
        else:
            # Infinity counts as a large number.
            distances = [abs(min(entry, 1e9) - min(wanted, 1e9)) for entry in grid]
            nearest.append(grid[np.argmin(distances)])
    start = Candidate(*nearest)

    if all(len(grid) == 1 for grid in grids.values()):
        scores = {start: Score(np.nan, True)}
        best = start
    else:
        scorer: Scorer = partial(map, trainer.score)
        if options.tuning == "cv":
            scorer = _CrossValidation(trainer.sample, options, n_jobs)
        scores = _search(scorer, grids, options, start)
        best = _best(scores, list(scores))

    result, problem = trainer.estimate(best, restart)
    if len(scores) == 1 and best.order is None:
        # The fit chose its own distribution, and has a table of those that it tried.
        return result, problem
    edges = {*result.edges, *_open_edges(result, best, grids)}
    return replace(result, table=_table(result, scores, best), edges=sorted(edges)), problem


def _search(
    scorer: Scorer, grids: dict[str, list[Any]], options: Options, start: Candidate
) -> dict[Candidate, Score]:
    """Try every combination of the caller's grids, and go along each default grid in turn."""
    given = {"n_components": options.sizes, "radius": options.radii, "order": options.orders}
    named = [name for name, grid in given.items() if grid]
    moving_together = [named] if named else []
    moving_together += [[name] for name in given if name not in named]
    scores: dict[Candidate, Score] = {}
    best = start
    previous = None
    while best != previous:
        previous = best
        for moving in moving_together:
            choices = [
                grids[name] if name in moving else [value] for name, value in best._asdict().items()
            ]
            candidates = [Candidate(*values) for values in itertools.product(*choices)]
            new = [candidate for candidate in candidates if candidate not in scores]
            if new:
                scores.update(zip(new, scorer(new), strict=True))
            best = _best(scores, candidates)
    return scores


def _best(scores: dict[Candidate, Score], among: list[Candidate]) -> Candidate:
    """The candidate with the lowest criterion, and among ties the simplest."""
    lowest = min(scores[c].criterion for c in among)
    return min(c for c in among if scores[c].criterion <= lowest + 1e-12 * abs(lowest))


def _table(
    result: TunedFit, scores: dict[Candidate, Score], best: Candidate
) -> list[dict[str, Any]]:
    """A row for each candidate. A setting that is learnt shows its value in the final fit."""
    table = []
    for candidate, score in sorted(scores.items()):
        shown = candidate
        family = "hermite" if candidate.order else "normal"
        if candidate.order is None:
            shown = shown._replace(order=result.order)
            family = result.fit.distribution.name
        if candidate.n_components is None:
            shown = shown._replace(n_components=result.n_components)
        table.append(tuning_row(shown, score, candidate == best, family))
    return table


def _open_edges(result: TunedFit, best: Candidate, grids: dict[str, list[Any]]) -> Iterator[str]:
    """The settings chosen at an end of their grid, beyond which another value would differ."""
    rank = max((len(block.spectrum) for block in result.blocks), default=0)
    can_rise = {
        "order": True,
        "n_components": rank > result.n_components,
        "radius": result.fit.multiplier > 0,
    }
    can_fall = {
        "order": bool(best.order),
        "n_components": (best.n_components or 0) > 2,
        "radius": True,
    }
    for name, value in best._asdict().items():
        grid = grids[name]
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
    """Fit each candidate on one fold's training rows, and score it on the held-out rows."""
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
        row_losses = fit.row_losses(fit.criterion.loss, held_out, index)
        losses.append(float(held_out.weights @ row_losses))
        converged.append(fit.converged)
    if not isinstance(trainer, PaperTrainer):
        return _FoldScores(losses, converged, None)
    trainer.release()
    return _FoldScores(losses, converged, trainer)
