"""Means of row quantities within regions, with analytic or bootstrap variation."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array, chunks, gram_factor, inverse
from knpbinary._base.first_stage import FirstStage
from knpbinary._base.parallel import sum_over_chunks
from knpbinary._estimation.patches import DesignAt
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.scatter import Scatter
from knpbinary._estimation.sieve import Fit
from knpbinary._inference.resampling import Draws, drawn_changes, resample
from knpbinary._inference.rowwise import Evaluation, Response, RowQuantities

# A run has at most this many rows, and its weights in all the means at most this many entries.
_ROWS, _ENTRIES = 12800, 4_000_000


class Cells(NamedTuple):
    """The means that are wanted: for each, a quantity and a row of ``regions``, (regions, rows)."""

    regions: sparse.csc_array
    quantity: Array
    region: Array

    @classmethod
    def of(cls, regions: sparse.csc_array, count: int, kept: Array | None = None) -> Cells:
        """Each of ``count`` quantities in each region, or only those at the places ``kept``."""
        size = regions.shape[0]
        return cls(regions, *np.divmod(np.arange(count * size) if kept is None else kept, size))

    def within(self, numbers: Array) -> tuple[Array, Array, Array, Array]:
        """The means of some quantities, each one's place among those, and so for their regions."""
        among = np.minimum(np.searchsorted(numbers, self.quantity), len(numbers) - 1)
        means = np.flatnonzero(numbers[among] == self.quantity)
        used = np.flatnonzero(np.bincount(self.region[means]))
        return means, among[means], used, np.searchsorted(used, self.region[means])

    def runs(self) -> list[slice]:
        """The rows, in runs whose weights in all the means are quick to hold."""
        size = _ENTRIES // max(len(self.region), self.regions.shape[0])
        return list(chunks(self.regions.shape[1], min(max(size, 256), _ROWS)))


def _evaluations(
    fit: Fit, quantities: RowQuantities, rows: slice
) -> Iterator[tuple[Array, Evaluation]]:
    at = None
    for batch in quantities.at(rows)[1]:
        if at is None or batch.x is not at.x:
            at = DesignAt(fit.sieve, batch.x)
            here = Response.of([fit], *at.columns(), quantities.log)
        yield batch.numbers, batch.evaluate(batch.quantity.patches(at), here)


def row_values(fit: Fit, quantities: RowQuantities) -> Array:
    """The values, (count, rows)."""
    values = np.empty((quantities.count, quantities.size))
    for rows in chunks(quantities.size, _ROWS):
        for numbers, (found, _) in _evaluations(fit, quantities, rows):
            values[numbers, rows] = found[0]
    return values


class Means:
    """The weighted means in the cells, with what makes them vary.

    Attributes
    ----------
    values : ndarray, (cells,)
    gradients : ndarray, (fit.size, cells)
        Zero where the mean is not finite, or unless they are ``wanted``.
    """

    def __init__(
        self, fit: Fit, quantities: RowQuantities, cells: Cells, weights: Array, *, wanted: bool
    ) -> None:
        self._cells, self._totals = cells, cells.regions @ weights
        self._rows = np.empty((quantities.count, quantities.size))

        def summed(rows: slice) -> Array:
            """Each cell's part of the mean, and then of its gradient."""
            regions, out = cells.regions[:, rows], np.zeros((len(cells.region), 1 + fit.size))
            shares = regions.toarray() * (weights[rows] / self._totals[:, None])
            for numbers, (found, gradient) in _evaluations(fit, quantities, rows):
                self._rows[numbers, rows] = found[0]
                if wanted:
                    means, among, used, region = cells.within(numbers)
                    out[means, 1:] = gradient(shares[used])[among, region]
            sums = regions @ (self._rows[:, rows] * weights[rows]).T / self._totals[:, None]
            out[:, 0] = sums[cells.region, cells.quantity]
            return out

        total = sum_over_chunks(summed, cells.runs())
        self.values, self.known = total[:, 0], np.isfinite(total[:, 0])
        self.gradients = np.where(self.known, total[:, 1:].T, 0.0)

    def terms(self) -> Iterator[tuple[slice, Array]]:
        """Each run of rows, with what a unit of each row's weight adds to the means."""
        cells = self._cells
        for rows in cells.runs():
            shares = cells.regions[:, rows].toarray() / self._totals[:, None]
            terms = self._rows[cells.quantity, rows]
            terms[~np.isfinite(terms)] = 0.0
            terms -= np.where(self.known, self.values, 0.0)[:, None]
            terms *= shares[cells.region]
            yield rows, terms.T


class Staged(NamedTuple):
    """A first stage, its columns of the covariance's factor, and the means' gradients in it."""

    stage: FirstStage
    factor: Array | None
    gradients: Array


def stage_gradients(
    fit: Fit, at: Callable[[Array], RowQuantities], cells: Cells, sample: Sample, stage: FirstStage
) -> Array:
    """The derivatives of the means in a first stage's coefficients, (coefficients, cells).

    ``at`` gives the quantities once a change is added to the residuals.
    """
    weighted = sparse.csr_array(cells.regions.multiply(sample.weights))
    totals, parts = cells.regions @ sample.weights, []
    for nudge in stage.nudges():
        below, above = (row_values(fit, at(side * nudge)) for side in (-1, 1))
        part = np.zeros((len(cells.region), len(stage.names)))
        for j, slopes in enumerate(np.nan_to_num(below - above) / (2 * nudge.sum())):
            means = np.flatnonzero(cells.quantity == j)
            part[means] = weighted[cells.region[means]].multiply(slopes) @ stage.design
        parts.append(part.T / totals[cells.region])
    return np.vstack(parts)


def average(
    fit: Fit,
    quantities: RowQuantities,
    cells: Cells,
    sample: Sample | None,
    cov_factor: Array | None,
    staged: Staged | None = None,
) -> tuple[Array, Array]:
    """The weighted means in the cells, and their analytic deviations.

    With a ``sample``, its own weights multiply those of the regions, and the variation of a mean
    over a random sample adds to that of the fit.
    """
    means = _means(fit, quantities, cells, sample, cov_factor is not None)
    k = len(means.values)
    if cov_factor is None:
        return means.values, np.zeros((0, k))
    deviations = cov_factor @ means.gradients
    if sample is not None:
        scatter = Scatter(sample, k + (len(staged.gradients) if staged else 0))
        for rows, terms in means.terms():
            scatter.add(np.hstack([terms, staged.stage.influence(rows)]) if staged else terms, rows)
        variance = scatter.variance()
        if staged:
            # The residuals that are averaged over also make the first stage's error. The part of
            # the average's own variation which goes with that error joins it.
            shared = inverse(variance[k:, k:]) @ variance[k:, :k]
            deviations += staged.factor @ (staged.gradients + shared)
            variance = variance[:k, :k] - variance[:k, k:] @ shared
        deviations = np.vstack([deviations, gram_factor(variance)])
    deviations[:, ~means.known] = np.nan
    return means.values, deviations


def _means(
    fit: Fit, quantities: RowQuantities, cells: Cells, sample: Sample | None, wanted: bool
) -> Means:
    weights = np.ones(quantities.size) if sample is None else sample.weights
    return Means(fit, quantities, cells, weights, wanted=wanted)


def average_draws(
    fit: Fit,
    quantities: RowQuantities,
    cells: Cells,
    sample: Sample | None,
    draws: Draws,
    staged: Staged | None,
) -> tuple[Array, Array]:
    """The same means, and their deviations in each draw; NaN where a draw cannot give one."""
    means = _means(fit, quantities, cells, sample, draws.steps is not None)
    if draws.steps is None:
        deviations = _refitted(draws, quantities, cells, sample) - means.values
    else:
        deviations = np.where(means.known, draws.steps @ means.gradients, np.nan)
        if sample is not None:
            deviations += drawn_changes(sample, draws.seed, draws.numbers, means.terms)
    if staged and sample:
        # What each draw's own residuals add, to first order.
        pulls = [(slice(None), staged.stage.influence() @ staged.gradients)]
        deviations += drawn_changes(sample, draws.seed, draws.numbers, lambda: pulls)
    return means.values, deviations * draws.widening


def _refitted(
    draws: Draws, quantities: RowQuantities, cells: Cells, sample: Sample | None
) -> Array:
    """The means under each draw's own fit, over the rows drawn."""
    sums = np.zeros((len(draws.fits), len(cells.region)))
    totals = np.zeros((len(draws.fits), cells.regions.shape[0]))
    size = max(1024, int(2e7 / ((quantities.count + 1) * (len(draws.fits[0].coef) + 32))))
    at_risk = np.flatnonzero(draws.lost.any(axis=0))
    for rows in chunks(quantities.size, size):
        x, lazy = quantities.at(rows)
        batches, regions = list(lazy), sparse.csr_array(cells.regions[:, rows])
        places = [cells.within(batch.numbers) for batch in batches]
        shares = [regions[used] for _, _, used, _ in places]
        moving = [
            sparse.csr_array(batch.moving(x, at_risk).reshape(-1, len(x)))
            for batch in batches * bool(len(at_risk))
        ]
        for groups in draws.groups(16):
            sieve = draws.fits[groups[0][0]].sieve
            points = {id(batch.x): DesignAt(sieve, batch.x) for batch in batches}
            designs = {key: at.columns() for key, at in points.items()}
            patches = [batch.quantity.patches(points[id(batch.x)]) for batch in batches]
            for group in groups:
                weights = np.ones((len(group), len(x)))
                if sample is not None:
                    counts = [resample(sample, draws.seed, draws.numbers[k])[rows] for k in group]
                    weights = np.array(counts) * sample.sampling[rows]
                totals[group] += (regions @ weights.T).T
                fits = [draws.fits[k] for k in group]
                heres = {k: Response.of(fits, *at, quantities.log) for k, at in designs.items()}
                for j, (means, among, used, region) in enumerate(places):
                    values = batches[j].evaluate(patches[j], heres[id(batches[j].x)])[0]
                    found = shares[j] @ (values * weights[:, None]).reshape(-1, len(x)).T
                    found = found.reshape(len(used), *values.shape[:2])
                    if moving:
                        needed = (moving[j] @ weights.T > 0).reshape(-1, len(at_risk), len(group))
                        found[:, (needed & draws.lost[group][:, at_risk].T).any(axis=1).T] = np.nan
                    sums[np.ix_(np.array(group), means)] += found[region, :, among].T
    return sums / np.where(totals > 0, totals, np.nan)[:, cells.region]
