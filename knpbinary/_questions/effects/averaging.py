"""Means of effects within regions of rows.

They move with the other parameters, which changes its gradient. They also have noise of their own,
which is to first order a sum over the rows: each one's score, times the regression on the dummies
of the average's derivative in its index.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array, Regressors, chunks, gram_factor
from knpbinary._base.levels import LevelEffects, Levels, NormalEquations, sums_within
from knpbinary._base.parallel import sum_over_chunks
from knpbinary._fit.sieve import DesignAt, MovedColumns, PenalizedFit, Sieve
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.resampling import Draws
from knpbinary._likelihood.objective import ROWS_PER_CHUNK, Problem, row_chunks
from knpbinary._likelihood.sample import ControlFunction, Sample, ScoreCovariance
from knpbinary._questions.effects.counterfactuals import Counterfactuals
from knpbinary._questions.effects.rowwise import Batch, Evaluation, Response, RowQuantities

# A chunk's weights in all the means have at most this many entries.
_ENTRIES = 4_000_000

# The most values of rows that are kept. More are computed again when they are needed.
_KEPT_VALUES = 50_000_000
# Beyond this many they are kept in single precision, since they serve only for a variance.
_KEPT_DOUBLES = 5_000_000

# The draws that are evaluated together, and the most entries that a chunk of rows may then take.
_DRAWS_AT_ONCE = 16
_DRAWN_ENTRIES = 2e7

# The step in the index of a forward difference.
_STEP = 1e-6
# The most levels times averages.
_MAX_ENTRIES = 100_000_000
# The rows times averages that are held at once.
_NOISE_ENTRIES = 1_000_000


class CellSubset(NamedTuple):
    """The cells of some quantities.

    Attributes
    ----------
    cells : ndarray of int
        Their positions among all cells.
    quantity : ndarray of int
        Each one's position among those quantities.
    regions : ndarray of int
        The regions that occur.
    region : ndarray of int
        Each one's position among those regions.
    """

    cells: Array
    quantity: Array
    regions: Array
    region: Array


class Cells(NamedTuple):
    """The means that are wanted: for each, a quantity and a row of ``regions``, (regions, rows)."""

    regions: sparse.csc_array
    quantity: Array
    region: Array

    @classmethod
    def of(cls, regions: sparse.csc_array, n_quantities: int, kept: Array | None = None) -> Cells:
        """Each quantity in each region, or only the cells at the positions ``kept``."""
        n_regions = regions.shape[0]
        positions = np.arange(n_quantities * n_regions) if kept is None else kept
        quantity, region = np.divmod(positions, n_regions)
        return cls(regions, quantity, region)

    @property
    def size(self) -> int:
        """The number of cells."""
        return len(self.region)

    def of_quantities(self, numbers: Array) -> CellSubset:
        """The cells of the quantities that have these increasing numbers."""
        nearest = np.minimum(np.searchsorted(numbers, self.quantity), len(numbers) - 1)
        cells = np.flatnonzero(numbers[nearest] == self.quantity)
        regions = np.flatnonzero(np.bincount(self.region[cells]))
        return CellSubset(
            cells, nearest[cells], regions, np.searchsorted(regions, self.region[cells])
        )

    def row_chunks(self) -> list[slice]:
        """The rows, in chunks whose weights in all the means are quick to hold."""
        n_regions, n_rows = self.regions.shape
        size = _ENTRIES // max(self.size, n_regions)
        return list(chunks(n_rows, min(max(size, 256), ROWS_PER_CHUNK)))


def _evaluations(
    fits: list[PenalizedFit], quantities: RowQuantities, rows: slice
) -> Iterator[tuple[Array, Evaluation]]:
    """For each batch at these rows, the numbers of its quantities and their evaluation."""
    for x, batches in quantities.at(rows).scenarios:
        at = DesignAt(fits[0].sieve, x)
        here = Response.of(fits, *at.columns(), quantities.log)
        for batch in batches:
            yield batch.numbers, batch.evaluate(batch.quantity.patches(at), here)


def values_under(fits: list[PenalizedFit], quantities: RowQuantities, rows: slice) -> Array:
    """The values at some rows under each of some fits on one sieve, (fits, count, rows)."""
    values = np.empty((len(fits), quantities.count, rows.stop - rows.start))
    for numbers, (by_fit, _) in _evaluations(fits, quantities, rows):
        values[:, numbers] = by_fit
    return values


def _values_at(fit: PenalizedFit, quantities: RowQuantities, rows: slice) -> Array:
    return values_under([fit], quantities, rows)[0]


def row_values(fit: PenalizedFit, quantities: RowQuantities) -> Array:
    """The values, (count, rows)."""
    return np.hstack([_values_at(fit, quantities, rows) for rows in row_chunks(quantities.size)])


def _sums_within(shares: Array, values: Array) -> Array:
    """``shares @ values.T``, where a NaN outside a region stays out of its sum."""
    with np.errstate(invalid="ignore"):
        sums = shares @ values.T
    return sums if np.isfinite(sums).all() else sparse.csr_array(shares) @ values.T


class Means:
    """The weighted means in the cells, with what makes them vary.

    With a ``sample``, its own weights multiply those of the regions.

    Attributes
    ----------
    values : ndarray, (cells,)
    known : ndarray of bool, (cells,)
        Whether each is finite.
    gradients : ndarray, (fit.size, cells)
        They are zero where the mean is not known, and everywhere unless ``with_gradients``.
    """

    def __init__(
        self,
        fit: PenalizedFit,
        quantities: RowQuantities,
        cells: Cells,
        sample: Sample | None,
        *,
        with_gradients: bool,
    ) -> None:
        self._fit = fit
        self._quantities = quantities
        self._cells = cells
        self._with_gradients = with_gradients
        self._weights = np.ones(quantities.size) if sample is None else sample.weights
        self._totals = cells.regions @ self._weights
        self._kept_values = None
        if (n_values := quantities.count * quantities.size) <= _KEPT_VALUES:
            dtype = float if n_values <= _KEPT_DOUBLES else np.float32
            self._kept_values = np.empty((quantities.count, quantities.size), dtype)

        total = sum_over_chunks(self._chunk_sums, cells.row_chunks())
        self.values = total[:, 0]
        self.known = np.isfinite(self.values)
        self.gradients = np.where(self.known, total[:, 1:].T, 0.0)

    def _shares(self, rows: slice) -> Array:
        """Each row's share in the mean of each region, (regions, rows)."""
        return self._cells.regions[:, rows].toarray() * (
            self._weights[rows] / self._totals[:, None]
        )

    def _chunk_sums(self, rows: slice) -> Array:
        """What some rows add to each cell's mean, and then to its gradient."""
        cells = self._cells
        out = np.zeros((cells.size, 1 + self._fit.size))
        shares = self._shares(rows)
        for numbers, (by_fit, gradient) in _evaluations([self._fit], self._quantities, rows):
            own = cells.of_quantities(numbers)
            own_shares = shares[own.regions]
            out[own.cells, 0] = _sums_within(own_shares, by_fit[0])[own.region, own.quantity]
            if self._with_gradients:
                out[own.cells, 1:] = gradient(own_shares)[own.quantity, own.region]
            if self._kept_values is not None:
                self._kept_values[numbers, rows] = by_fit[0]
        return out

    def terms_at(self, rows: slice) -> Array:
        """What a unit of each of some rows' weight adds to the means, (rows, cells)."""
        cells = self._cells
        if self._kept_values is None:
            terms = _values_at(self._fit, self._quantities, rows)[cells.quantity]
        else:
            terms = self._kept_values[cells.quantity, rows]
        is_finite = np.isfinite(terms)
        if not is_finite.all():
            terms[~is_finite] = 0.0
        terms = terms - np.where(self.known, self.values, 0.0)[:, None]
        per_weight = cells.regions[:, rows].toarray() / self._totals[:, None]
        terms *= per_weight if len(per_weight) == 1 else per_weight[cells.region]
        return terms.T

    def terms(self) -> Iterator[tuple[slice, Array]]:
        """Each chunk of rows, with its :meth:`terms_at`."""
        return ((rows, self.terms_at(rows)) for rows in self._cells.row_chunks())

    def first_stage_gradients(self, controls: ControlFunction) -> Array:
        """The derivatives of the means in a first stage's coefficients, (coefficients, cells)."""
        cells = self._cells

        def summands(residuals: Array) -> Callable[[slice], Array]:
            quantities = self._quantities.with_residuals(residuals)

            def in_chunk(rows: slice) -> Array:
                values = _values_at(self._fit, quantities, rows)
                return self._shares(rows)[cells.region] * values[cells.quantity]

            return in_chunk

        return controls.sum_gradients(summands, cells.row_chunks(), cells.size)


class Averages(NamedTuple):
    """Means, their deviations, and their gradients in the fit, which are zero unless needed."""

    values: Array
    deviations: Array
    gradients: Array


def average(
    fit: PenalizedFit,
    quantities: RowQuantities,
    cells: Cells,
    sample: Sample | None,
    cov_factor: Array | None,
    first_factor: Array | None = None,
) -> Averages:
    """The weighted means in the cells, and their deviations by the delta method.

    With a ``sample``, the variation of a mean over random rows adds to that of the fit. Without
    one, the rows are taken as given. The two factors are those of ``Estimate``.
    """
    means = Means(fit, quantities, cells, sample, with_gradients=cov_factor is not None)
    if cov_factor is None:
        return Averages(means.values, np.zeros((0, cells.size)), means.gradients)
    deviations = cov_factor @ means.gradients
    if sample is not None:
        controls = sample.controls
        sums = ScoreCovariance(sample, cells.size + controls.size)
        sums.add_all(
            lambda rows: controls.with_influence(means.terms_at(rows), rows), cells.row_chunks()
        )
        gradients = means.first_stage_gradients(controls)
        with_fit, variance = controls.average_errors(sums, gradients, first_factor)
        deviations = np.vstack([deviations + with_fit, gram_factor(variance)])
    deviations[:, ~means.known] = np.nan
    return Averages(means.values, deviations, means.gradients)


def average_draws(
    fit: PenalizedFit, quantities: RowQuantities, cells: Cells, sample: Sample | None, draws: Draws
) -> Averages:
    """The same means, and their deviations in each draw; NaN where a draw cannot give one."""
    is_clustered = sample is not None and sample.clusters is not None
    with_gradients = draws.steps is not None or is_clustered
    means = Means(fit, quantities, cells, sample, with_gradients=with_gradients)
    if draws.steps is None:
        deviations = refitted_means(draws, quantities, cells, sample) - means.values
    else:
        deviations = np.where(means.known, draws.steps @ means.gradients, np.nan)
        if sample is not None:
            deviations += draws.changes(sample, means.terms)
    if sample is not None and sample.controls.size:
        # What each draw's own residuals add, to first order.
        no_scores = np.zeros((len(sample.y), 0))
        influence = sample.controls.with_influence(no_scores, slice(None))
        terms = [(slice(None), influence @ means.first_stage_gradients(sample.controls))]
        deviations += draws.changes(sample, lambda: terms)
    return Averages(means.values, deviations * draws.widening, means.gradients)


def refitted_means(
    draws: Draws, quantities: RowQuantities, cells: Cells, sample: Sample | None
) -> Array:
    """The means over the rows drawn, or without a ``sample`` over all rows, (draws, cells)."""
    sums = np.zeros((len(draws.fits), cells.size))
    totals = np.zeros((len(draws.fits), cells.regions.shape[0]))
    entries_per_row = (quantities.count + 1) * (len(draws.fits[0].coef) + 2 * _DRAWS_AT_ONCE)
    for rows in chunks(quantities.size, max(1024, int(_DRAWN_ENTRIES / entries_per_row))):
        chunk = _DrawnChunk(draws, quantities, cells, rows)
        for sieve, on_sieve in draws.by_sieve():
            designs = chunk.designs(sieve)
            for part in chunks(len(on_sieve), _DRAWS_AT_ONCE):
                group = on_sieve[part]
                weights = _drawn_weights(draws, group, sample, rows)
                totals[group] += (chunk.regions @ weights.T).T
                sums[group] += chunk.sums(designs, group, weights)
    return sums / np.where(totals > 0, totals, np.nan)[:, cells.region]


def _drawn_weights(draws: Draws, group: list[int], sample: Sample | None, rows: slice) -> Array:
    if sample is None:
        return np.ones((len(group), rows.stop - rows.start))
    counts = [draws.counts(sample, k)[rows] for k in group]
    return np.array(counts) * sample.sampling_weights[rows]


class _Needs(NamedTuple):
    """The rows at which each value needs each column that some draw has lost.

    A value needs a column where it ``leaves_data`` in that. If the loss is local, it does only
    where it also ``leaves_usual``. Both are (values times columns, rows).
    """

    leaves_data: sparse.csr_array
    leaves_usual: sparse.csr_array


class _Design(NamedTuple):
    """One scenario's design on some sieve, with the patches of each of its batches."""

    columns: Array
    offset: Array
    patches: list[list[MovedColumns]]


class _DrawnChunk:
    """Some rows, with all that their sums have in common from one draw to the next."""

    def __init__(self, draws: Draws, quantities: RowQuantities, cells: Cells, rows: slice) -> None:
        self._draws = draws
        self._cells = cells
        self._log = quantities.log
        self._are_new_rows = quantities.are_new_rows
        self._at_risk = np.flatnonzero(draws.lost.any(axis=0))
        self.regions = sparse.csr_array(cells.regions[:, rows])
        actual, scenarios = quantities.at(rows)
        self._scenarios = [
            (x, [(batch, self._needs(batch, actual)) for batch in batches])
            for x, batches in scenarios
        ]

    def _needs(self, batch: Batch, actual: Regressors) -> _Needs | None:
        if not len(self._at_risk):
            return None
        # A draw that lacks a category also lacks its rows, unless they are new ones.
        leaves_data = batch.moving(actual, self._at_risk) | self._are_new_rows
        leaves_usual = leaves_data
        if self._draws.usual is not None:
            usual = np.broadcast_to(self._draws.usual, (len(actual), len(self._draws.usual)))
            leaves_usual = leaves_data & batch.moving(
                Regressors(usual, usual[:, :0]), self._at_risk
            )
        return _Needs(
            sparse.csr_array(leaves_data.reshape(-1, len(actual))),
            sparse.csr_array(leaves_usual.reshape(-1, len(actual))),
        )

    def designs(self, sieve: Sieve) -> list[_Design]:
        """The columns of each scenario, for the draws on this sieve."""
        designs = []
        for x, batches in self._scenarios:
            at = DesignAt(sieve, x)
            columns, offset = at.columns()
            patches = [batch.quantity.patches(at) for batch, _ in batches]
            designs.append(_Design(columns, offset, patches))
        return designs

    def sums(self, designs: list[_Design], group: list[int], weights: Array) -> Array:
        """The weighted sums in each cell under some draws; NaN where one needs a lost column."""
        fits = [self._draws.fits[position] for position in group]
        sums = np.zeros((len(group), self._cells.size))
        for (_, batches), design in zip(self._scenarios, designs, strict=True):
            here = Response.of(fits, design.columns, design.offset, self._log)
            for (batch, needs), patches in zip(batches, design.patches, strict=True):
                values, _ = batch.evaluate(patches, here)
                if needs is not None:
                    lacking = self._lacking(needs, group, weights)
                    values = np.where(lacking[:, :, None], np.nan, values)
                own = self._cells.of_quantities(batch.numbers)
                n_draws, n_values, n_rows = values.shape
                weighted = (values * weights[:, None]).reshape(-1, n_rows)
                by_region = (self.regions[own.regions] @ weighted.T).reshape(-1, n_draws, n_values)
                sums[:, own.cells] = by_region[own.region, :, own.quantity].T
        return sums

    def _lacking(self, needs: _Needs, group: list[int], weights: Array) -> Array:
        """Whether each draw lacks a column that each value needs, (draws, values)."""
        shape = (-1, len(self._at_risk), len(group))
        leaves_data = (needs.leaves_data @ weights.T > 0).reshape(shape)
        leaves_usual = (needs.leaves_usual @ weights.T > 0).reshape(shape)
        lost = self._draws.lost[group][:, self._at_risk].T
        is_local = self._draws.local_losses[group][:, self._at_risk].T
        return (lost & np.where(is_local, leaves_usual, leaves_data)).any(axis=1).T


def with_level_errors(
    found: Averages,
    quantities: Counterfactuals,
    cells: Cells,
    averaged: Sample | None,
    sample: Sample,
    estimate: Estimate,
) -> Averages:
    """The averages with the whole of their error. ``averaged`` is as in :class:`Means`."""
    fit = estimate.fit
    effects = fit.sieve.level_effects
    if effects is None or effects.loadings is None or quantities.pooled is not None:
        return found
    _check(effects, quantities, cells)
    by_level = _level_gradients(fit, effects, quantities, cells, averaged)
    change = -effects.loadings.T @ by_level

    levels = Levels(np.asarray(sample.x.groups))
    residual, information = _at_known_index(fit, sample).working_residuals(
        np.zeros(0), fit.distribution
    )
    influence = NormalEquations(levels, information).solve_centred(by_level)
    scores = residual / sample.weights
    if estimate.draws is None and _trusts_model(estimate):
        # Only their squares count, for which the information is exact.
        scores = np.sqrt(information / sample.weights)

    def noise() -> Iterator[tuple[slice, Array]]:
        for rows in chunks(len(sample.y), _NOISE_ENTRIES // cells.size + 1):
            yield rows, levels.at_rows(influence, rows) * scores[rows, None]

    deviations = found.deviations.copy()
    if (draws := estimate.draws) is not None:
        deviations += draws.widening * (draws.steps @ change + draws.changes(sample, noise))
    else:
        deviations[: len(estimate.cov_factor)] += estimate.cov_factor @ change
        sums = ScoreCovariance(sample, cells.size)
        for rows, terms in noise():
            sums.add(terms, rows)
        deviations = np.vstack([deviations, gram_factor(sums.variance())])
    return Averages(found.values, deviations, found.gradients + change)


def _trusts_model(estimate: Estimate) -> bool:
    is_efficient = estimate.fit.criterion.loss.efficient
    return estimate.design.cov_options.cov_type == "nonrobust" and is_efficient


def _check(effects: LevelEffects, quantities: Counterfactuals, cells: Cells) -> None:
    if quantities.log and effects.certainty.any():
        raise ValueError(
            "In some absorbed groups the outcome never varies, so the log of the probability has "
            "no derivative there. Use dydx or dyex."
        )
    n_levels = len(effects.values)
    if n_levels * cells.size > _MAX_ENTRIES:
        raise ValueError(
            f"With {n_levels:,} absorbed levels, the limit is {_MAX_ENTRIES // n_levels:,} "
            f"averages at once, and this needs {cells.size:,}. Ask in parts."
        )


def _level_gradients(
    fit: PenalizedFit,
    effects: LevelEffects,
    quantities: Counterfactuals,
    cells: Cells,
    averaged: Sample | None,
) -> Array:
    """The derivative of each average in the effect of each level, (levels, cells)."""
    raised = replace(fit, coef=fit.coef + _STEP * (np.arange(len(fit.coef)) == 0))
    weights = np.ones(quantities.size) if averaged is None else averaged.weights
    totals = cells.regions @ weights
    groups = np.asarray(quantities.coding.groups(quantities.data))

    def in_chunk(rows: slice) -> Array:
        below, above = values_under([fit, raised], quantities, rows)
        slopes = np.nan_to_num(above - below) / _STEP
        shares = cells.regions[:, rows].toarray() * (weights[rows] / totals[:, None])
        by_row = slopes[cells.quantity] * shares[cells.region]
        return sums_within(by_row.T, groups[rows], len(effects.values))

    return sum_over_chunks(in_chunk, cells.row_chunks())


def _at_known_index(fit: PenalizedFit, sample: Sample) -> Problem:
    """A problem without columns, whose index is the fit's."""
    no_columns = np.empty((len(sample.y), 0))
    return Problem(no_columns, fit.index(sample.x), sample.y, sample.weights, fit.criterion)
