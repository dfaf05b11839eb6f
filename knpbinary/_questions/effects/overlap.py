"""Overlap: the rows for which the data show nothing like the counterfactual that an effect needs.

For a discrete variable these are the rows with a propensity near zero for the level in question.
For a continuous one they are the rows at which the value asked for is further from what the other
variables predict than any value in the data. An estimate with many such rows gets a lopsided
interval.

References
----------
Crump, R. K., V. J. Hotz, G. W. Imbens and O. A. Mitnik (2009). Dealing with limited overlap in
estimation of average treatment effects. Biometrika 96, 187-199.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array
from knpbinary._data.dataset import Dataset
from knpbinary._fit.regressions import OnOthers
from knpbinary._fit.sieve import DesignAt, PenalizedFit, Sieve
from knpbinary._inference.engine import Functional, Linearisation, skew_factors
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import LINKS, Link
from knpbinary._questions.effects.counterfactuals import Counterfactuals, Effect
from knpbinary._questions.effects.requests import Request
from knpbinary._questions.effects.rowwise import Evaluation, Response
from knpbinary._terms import landmarks

# A propensity is near zero if it is below both this, and this part of the level's overall share.
_LOW_PROPENSITY = 0.05
_LOW_RATIO = 1 / 3
# The rows at the level must be fewer than chance would give by this many standard errors.
_CLEAR_Z = 3.0
# The cells into which rows are sorted by their linear propensity score.
_CELLS = 256
# Overlap is poor from this share of rows on.
_POOR_SHARE = 0.05

# A skew factor is a ratio of two averages, for which this many rows of a region are enough.
_ROWS = 2000


def with_overlap(request: Request, fitted: FittedModel) -> Request:
    """The request with the shares and the skew factors of any estimates that have poor overlap."""
    if fitted.debiased.fit.sieve.remainder is None:
        return request
    shares = _shares_without_counterpart(fitted, request)
    skews = _skews(request, fitted, shares) if shares else {}
    return replace(request, without_counterpart=shares, skews=skews)


def _shares_without_counterpart(fitted: FittedModel, request: Request) -> dict[str, float]:
    """By label, the share of rows without a counterpart, for the estimates that have many."""
    overlap = _Overlap(fitted, request.population or fitted.dataset)
    regions, effects, in_regions = request.cells
    totals = regions @ overlap.weights
    by_effect = {
        number: regions @ (lacking * overlap.weights) / totals
        for number, effect in enumerate(request.counterfactuals.effects)
        if (lacking := overlap.lacking(effect)) is not None
    }
    shares: dict[str, float] = {}
    for label, effect, region in zip(request.shown, effects.tolist(), in_regions, strict=True):
        if effect in by_effect:
            # The two ends of a change have one label.
            shares[label] = min(shares.get(label, 0.0) + by_effect[effect][region], 1.0)
    return {label: share for label, share in shares.items() if round(share, 9) >= _POOR_SHARE}


class _Overlap:
    """Finds the rows of a ``population``, usually the sample itself, that have no counterpart.

    It regresses each variable on the others in the sample.
    """

    def __init__(self, fitted: FittedModel, population: Dataset) -> None:
        dataset = fitted.dataset
        self._remainder = fitted.debiased.fit.sieve.remainder
        # The fit's own notes say why these lack counterparts.
        self._exempt = dataset.fixed_effect_variables | fitted.identifying_restrictions.variables
        self._dataset = dataset
        self._population = population
        self._sample = dataset.sample()
        self._rare_rows: dict[tuple[str, Any], Array] = {}
        self._fits: dict[str, tuple[Array, Array]] = {}
        self.weights = population.sample().weights

    def lacking(self, effect: Effect) -> Array | None:
        """The rows without a counterpart for an effect, or ``None`` if it sets no variable."""
        settings = list(effect.held.values.items())
        if effect.step is not None and not effect.relative:
            settings += [(str(effect.variable), end) for end in effect.step]
        masks = [
            self._lacking_at(name, value) for name, value in settings if name not in self._exempt
        ]
        return np.any(masks, axis=0) if masks else None

    def _lacking_at(self, name: str, value: Any) -> Array:
        """The rows without a counterpart once a variable has one value, or one for each row."""
        variable = self._dataset.variables[name]
        lacking = np.zeros(len(self.weights), dtype=bool)
        if variable.steps and not np.ndim(value):
            return self._rarely_at(name, value)
        if variable.steps and len(levels := set(value.tolist())) <= len(variable.steps):
            for level in levels:
                lacking |= (value == level) & self._rarely_at(name, level)
        elif variable.smooth and not variable.steps:
            # A value is too far if it would have a larger residual than any in the data.
            actual = self._dataset.table()[name].to_numpy(dtype=float)
            if name not in self._fits:
                self._fits[name] = self._predicted(name, actual)
            predicted, population_predicted = self._fits[name]
            residuals = actual - predicted
            needed = value - population_predicted
            unseen = (needed < residuals.min()) | (needed > residuals.max())
            # Values beyond the range have a note of their own.
            lacking = unseen & (value >= actual.min()) & (value <= actual.max())
        return lacking

    @cached_property
    def _regression(self) -> OnOthers:
        """The regression on the columns and the remainder's predictors, without fixed effects."""
        sample = replace(self._sample, x=replace(self._sample.x, groups=None))
        predictors = self._remainder and self._remainder.leading()
        return OnOthers(sample, predictors, self._dataset.fixed_effects)

    def _predicted(self, name: str, target: Array) -> tuple[Array, Array]:
        """A centred target's regression on the other variables, in sample and population."""
        coef = self._regression.coef(target[:, None], unusable_predictors(self._dataset, name))
        own = self._regression.predicted(coef)[:, 0]
        if self._population is self._dataset:
            return own, own
        return own, self._regression.predicted(coef, self._population.regressors)[:, 0]

    def _rarely_at(self, name: str, level: Any) -> Array:
        """The rows whose propensity for a level is near zero."""
        if (name, level) not in self._rare_rows:
            at_level = rows_at_level(self._dataset, name, level)
            score, population_score = self._predicted(name, at_level)
            is_low = population_score < _low_propensity_limit(score, at_level, self._sample.weights)
            if self._population is self._dataset:
                # In the sample, a row at the level is its own counterpart.
                is_low &= ~at_level
            self._rare_rows[name, level] = is_low
        return self._rare_rows[name, level]


def rows_at_level(dataset: Dataset, name: str, level: Any) -> Array:
    """The rows whose columns would stay as they are if a variable were set to a level."""
    coding = dataset.coding
    regressors = dataset.regressors.columns
    at_level = np.ones(len(dataset.endog), dtype=bool)
    moved = coding.moved(dataset.table(), name, level)
    for position, column in zip(coding.positions[name], moved, strict=True):
        if position < len(regressors):
            at_level &= np.isclose(column, regressors[position], rtol=1e-12, atol=0)
    return at_level


def unusable_predictors(dataset: Dataset, name: str) -> list[int]:
    """The positions of the columns that a variable enters, and of any first stage's residuals."""
    return [*dataset.coding.positions[name].tolist(), *dataset.coding.controls.values()]


def _low_propensity_limit(score: Array, at_level: Array, weights: Array) -> float:
    """The ``score`` below which the propensity is near zero, by isotonic regression on it.

    That regression is below a threshold up to the score at which the running sum of the threshold
    less the indicator is greatest.
    """
    if np.ptp(score) < 1e-9:
        return -np.inf
    cell_width = np.ptp(score) / (_CELLS - 0.5)
    cells = ((score - score.min()) / cell_width).astype(int)
    totals = np.cumsum(np.bincount(cells, weights))
    hits = np.cumsum(np.bincount(cells, weights * at_level))
    share = hits[-1] / totals[-1]
    threshold = min(_LOW_PROPENSITY, _LOW_RATIO * share)
    shortfall = threshold * totals - hits
    last = shortfall.argmax()
    by_chance = share * totals[last]
    if shortfall[last] <= 0 or by_chance - hits[last] < _CLEAR_Z * np.sqrt(by_chance):
        return -np.inf
    return float(score.min() + (last + 1) * cell_width)


def _skews(request: Request, fitted: FittedModel, labels: Collection[str]) -> dict[str, Array]:
    """For each of these estimates, the factors by which its interval grows below and above."""
    sample = (request.population or fitted.dataset).sample()
    regions = sparse.csr_array(request.regions.multiply(sample.weights))
    keys = fitted.main.reported.linear_index(sample.x)
    cells: dict[str, list[int]] = {label: [] for label in labels}
    wanted = request.cells
    for cell, label in enumerate(request.shown):
        if label in cells:
            cells[label].append(cell)

    found = {}
    for label, own_cells in cells.items():
        estimate = request.refits.get(label, fitted.debiased)
        counterfactuals = request.counterfactuals.under(estimate.fit, estimate.separated)
        effects = wanted.effect[own_cells]
        members = regions[[wanted.region[own_cells[0]]]]
        order = np.argsort(keys[members.indices])
        rows, weights = landmarks.thin(members.indices[order], members.data[order], _ROWS)
        own = replace(counterfactuals, effects=[counterfactuals.effects[k] for k in effects])
        row = _TableRow(own.take(rows), weights, estimate.fit.sieve, LINKS[request.link])
        found[label] = skew_factors(row, estimate)
    return found


class _TableRow(Functional):
    """One row of a table, on the scale of its interval, over a few rows whose design is kept.

    It is the mean of one effect, or for a change, the second effect's mean less the first's.
    """

    def __init__(self, effects: Counterfactuals, weights: Array, sieve: Sieve, link: Link) -> None:
        self._link = link
        self._shares = weights / weights.sum()
        self._log = effects.log
        self._parts = []
        for x, batches in effects.batches(slice(0, effects.size)):
            at = DesignAt(sieve, x)
            self._parts += [
                (batch, at.columns(), batch.row_effect.moved_columns(at)) for batch in batches
            ]
        self._signs = np.array([-1.0, 1.0])[-len(self._parts) :]

    def _evaluations(self, fits: list[PenalizedFit]) -> Iterator[Evaluation]:
        for batch, (design, offset), moved in self._parts:
            yield batch.evaluate(moved, Response.of(fits, design, offset, self._log))

    def values_under(self, fits: list[PenalizedFit]) -> Array:
        means = np.array([values[:, 0] @ self._shares for values, _ in self._evaluations(fits)])
        return (self._signs @ self._link.value(means))[:, None]

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        value = np.zeros(1)
        jacobian = np.zeros((1, fit.size))
        for sign, (values, gradient) in zip(self._signs, self._evaluations([fit]), strict=True):
            mean = values[0, 0] @ self._shares
            value += sign * self._link.value(mean)
            jacobian += sign * self._link.slope(mean) * gradient(self._shares[None])[0]
        return Linearisation(value, jacobian)
