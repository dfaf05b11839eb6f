"""Partial effects row by row and averaged, with their sampling variation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knpbinary._arrays import Array, Regressors, chunks
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit, Sieve
from knpbinary._inference.bootstrap import Draws, resample
from knpbinary._inference.covariance import matrix_root
from knpbinary._sieves.hermite import HermiteLaw

Design = tuple[Array, Array]


class Move(NamedTuple):
    """A step from ``start`` to ``end``; without a ``start``, a derivative along ``end``."""

    start: Regressors | None
    end: Regressors


@dataclass(frozen=True)
class Changes:
    """``count`` effects at ``size`` rows, of the probability or, with ``log``, of its log.

    ``at`` gives the regressors of a run of rows, and the move behind each effect.
    """

    size: int
    count: int
    at: Callable[[slice], tuple[Regressors, Iterator[Move]]]
    log: bool = False


def _designs(sieve: Sieve, x: Regressors, move: Move) -> tuple[Design | None, Design]:
    if move.start is None:
        return None, sieve.slopes(x, move.end)
    return sieve.design(move.start), sieve.design(move.end)


def _index(design: Design, coef: Array) -> Array:
    return coef @ design[0].T + design[1]


def _level(law: HermiteLaw, u: Array, log: bool) -> Array:
    return law.logcdf(u) if log else law.cdf(u)


def _rate(law: HermiteLaw, u: Array, log: bool) -> Array:
    """The derivative of :func:`_level`. The limit keeps a ratio of two tails defined."""
    return law.pdf(u.clip(-35, None)) / law.cdf(u.clip(-35, None)) if log else law.pdf(u)


def _level_gradient(fit: Fit, design: Design, log: bool) -> Array:
    u = _index(design, fit.coef).clip(-35, None)
    gradient = np.hstack([design[0] * fit.law.pdf(u)[:, None], fit.law.cdf_gradient(u)])
    return gradient / fit.law.cdf(u)[:, None] if log else gradient


def _rate_gradient(fit: Fit, design: Design, log: bool) -> Array:
    u = _index(design, fit.coef).clip(-35, None)
    gradient = np.hstack([design[0] * fit.law.pdf_slope(u)[:, None], fit.law.pdf_gradient(u)])
    if not log:
        return gradient
    rate = _rate(fit.law, u, log)[:, None]
    return gradient / fit.law.cdf(u)[:, None] - rate * _level_gradient(fit, design, log)


def row_effects(
    fit: Fit, changes: Changes, regions: sparse.csc_array | None = None
) -> tuple[Array, Array]:
    """The effects, (rows, count), and the gradients of their sums, (count, regions, p)."""
    law, p, log = fit.law, len(fit.coef), changes.log
    effects = np.empty((changes.size, changes.count))
    sums = np.zeros((changes.count, 0 if regions is None else regions.shape[0], p + law.order))
    for rows in chunks(changes.size, 16384):
        x, moves = changes.at(rows)
        here = fit.sieve.design(x)
        rate = _rate(law, _index(here, fit.coef), log)
        if regions is not None:
            share, bend = regions[:, rows], _rate_gradient(fit, here, log)
        for j, move in enumerate(moves):
            start, end = _designs(fit.sieve, x, move)
            moved = _index(end, fit.coef)
            if start is None:
                effects[rows, j] = rate * moved
                if regions is not None:
                    sums[j] += share.multiply(moved) @ bend
                    sums[j, :, :p] += share.multiply(rate) @ end[0]
            else:
                effects[rows, j] = _level(law, moved, log) - _level(
                    law, _index(start, fit.coef), log
                )
                if regions is not None:
                    sums[j] += share @ (
                        _level_gradient(fit, end, log) - _level_gradient(fit, start, log)
                    )
    return effects, sums


def average(
    fit: Fit, changes: Changes, regions: sparse.csc_array, sample: Sample | None, root: Array | None
) -> tuple[Array, Array]:
    """Weighted means by effect and then by region, and their analytic deviations.

    ``regions`` weights the rows, (regions, rows). With a ``sample``, its own weights multiply
    those, and the variation of a mean over a random sample adds to that of the fit.
    """
    weights = np.ones(changes.size) if sample is None else sample.weights
    totals = regions @ weights
    shares = sparse.csc_array(regions.multiply(1 / totals[:, None]))
    weighted = sparse.csc_array(shares.multiply(weights))
    effects, gradients = row_effects(fit, changes, None if root is None else weighted)
    means = (weighted @ effects).T
    if root is None:
        return means.ravel(), np.zeros((0, means.size))
    deviations = root @ gradients.reshape(means.size, -1).T
    if sample is not None:
        scatter, sums = np.zeros((means.size, means.size)), np.zeros((sample.n_groups, means.size))
        for rows in chunks(changes.size, max(256, 10**6 // means.size)):
            influence = (effects[rows, :, None] - means) * shares[:, rows].toarray().T[:, None]
            units = sample.unit_sums(influence.reshape(-1, means.size), rows)
            if sample.n_groups:
                sums += units
            else:
                scatter += units.T @ units
        deviations = np.vstack([deviations, matrix_root(scatter + sums.T @ sums)])
    return means.ravel(), deviations


def average_draws(
    draws: Draws, changes: Changes, regions: sparse.csc_array, sample: Sample | None
) -> Array:
    """The same means in each draw, over the rows drawn; NaN where a draw cannot give one."""
    sums = np.zeros((len(draws.fits), changes.count, regions.shape[0]))
    totals = np.zeros((len(draws.fits), 1, regions.shape[0]))
    size = max(1024, int(2e7 / ((changes.count + 1) * (len(draws.fits[0].coef) + 32))))
    for rows in chunks(changes.size, size):
        x, lazy = changes.at(rows)
        moves, share = list(lazy), sparse.csr_array(regions[:, rows])
        for j, (before, after) in enumerate(moves):
            start = 0.0 if before is None else np.hstack([before.linear, before.w])
            moving = np.any(np.hstack([after.linear, after.w]) != start, axis=0)
            sums[draws.lost[:, moving].any(axis=1), j] = np.nan
        for batches in draws.batches(16):
            sieve = draws.fits[batches[0][0]].sieve
            here, designs = sieve.design(x), [_designs(sieve, x, move) for move in moves]
            for batch in batches:
                weights = np.ones((len(batch), len(x)))
                if sample is not None:
                    for row, k in zip(weights, batch, strict=True):
                        row[:] = (
                            resample(sample, draws.seed, draws.numbers[k])[rows]
                            * sample.sampling[rows]
                        )
                totals[batch, 0] += (share @ weights.T).T
                fits = [draws.fits[k] for k in batch]
                for j, effects in enumerate(_batch(fits, here, designs, changes.log)):
                    sums[batch, j] += (share @ (effects * weights).T).T
    return (sums / np.where(totals > 0, totals, np.nan)).reshape(len(sums), -1)


def _batch(
    fits: list[Fit], here: Design, designs: list[tuple[Design | None, Design]], log: bool
) -> Iterator[Array]:
    """Each effect at each row for several fits on one sieve, by matrix products."""
    coefs = np.array([fit.coef for fit in fits])

    def each(function: Callable[[HermiteLaw, Array, bool], Array], design: Design) -> Array:
        indexes = _index(design, coefs)
        return np.array([function(fit.law, u, log) for fit, u in zip(fits, indexes, strict=True)])

    rate = each(_rate, here)
    for start, end in designs:
        yield (
            rate * _index(end, coefs) if start is None else each(_level, end) - each(_level, start)
        )
