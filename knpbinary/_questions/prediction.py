"""Predictions at the caller's points, in chunks and with their intervals."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from knpbinary._base.arrays import Array, Regressors, chunks
from knpbinary._base.messages import listing
from knpbinary._data import newdata
from knpbinary._data.dataset import Dataset
from knpbinary._fit.first_stage import NO_MIXTURE, Mixture
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._inference.engine import Functional, Linearisation, infer
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import SamplingDistribution
from knpbinary._likelihood.distribution import normal_density
from knpbinary._likelihood.objective import ROWS_PER_CHUNK
from knpbinary._questions.functionals import GFunction, Index, Probits
from knpbinary.exceptions import BootstrapWarning, ExtrapolationWarning, _warn

# On Probit's scale, probabilities beyond this are all as good as 0 or 1.
_TAIL_EDGE = 5.0
# The most deviations of predictions that are held at once.
_DEVIATIONS = 10**6


@dataclass(frozen=True)
class Points:
    """The regressors of the complete rows, and how to lay results out for the caller.

    Any residuals of a first stage are zero in ``x``. Probabilities average over their ``mixture``.
    """

    x: Regressors
    rows: newdata.NewRows
    mixture: Mixture = NO_MIXTURE

    def label(self, values: Array) -> Array | pd.Series:
        """One value for each of the caller's rows, as a Series if they had an index."""
        values = self.rows.with_gaps(values)
        return pd.Series(values, self.rows.index) if self.rows.labelled else values


def points(dataset: Dataset, exog: Any, exog_np: Any, labelled: bool, offset: Any = None) -> Points:
    """New rows, or the estimation sample if none are given."""
    if exog is None and exog_np is None:
        frame = dataset.used_rows.frame
        x = dataset.mixture.at_zero(dataset.regressors)
        rows = newdata.NewRows(frame[[]], np.ones(len(frame), dtype=bool), frame.index, labelled)
        if offset is not None:
            rows = newdata.with_offset(dataset, rows, None, offset)
            x = replace(x.take(rows.complete), offset=rows.offset)
        return Points(x, rows, dataset.mixture)

    rows = newdata.new_rows(dataset, exog, exog_np)
    rows = newdata.with_offset(dataset, rows, exog, offset)
    x = replace(dataset.coding.regressors(rows.data), offset=rows.offset)
    newdata.warn_if_outside(dataset, x.w)
    unseen = unseen_rows(dataset, rows.data)
    return Points(x.take(~unseen) if unseen.any() else x, rows.without(unseen), dataset.mixture)


def unseen_rows(dataset: Dataset, data: pd.DataFrame) -> Array:
    """The rows that depart from a collinearity of the sample, with a warning if there are any."""
    coding = dataset.coding.within(data.columns)
    if not len(coding.relations):
        return np.zeros(len(data), dtype=bool)
    columns = coding.matrix(data, coding.all_columns).T
    breaks = coding.breaks(coding.combined(columns, coding.groups(data)))
    unseen = np.asarray(breaks.any(axis=0))
    if unseen.any():
        pinned = (own.pinned for own in coding.dependencies)
        lacking = [coding.label(alias.column) for alias in coding.aliases]
        lacking += ["" if position is None else coding.labels[position] for position in pinned]
        names = listing(filter(None, compress(lacking, np.asarray(breaks.any(axis=1)))))
        cause = f"need a coefficient for {names}, which was dropped as constant or collinear"
        if not names:
            cause = "have levels of the fixed effects that no rows of the sample link"
        _warn(
            f"{unseen.sum()} rows {cause}. The data do not identify the probability there.",
            ExtrapolationWarning,
        )
    return unseen


def g_points(dataset: Dataset, w: Any) -> Points:
    """Rows of w with v and z at zero, where the index is g."""
    coding = dataset.coding
    rows = newdata.new_points(coding, dataset.used_rows.frame if w is None else w)
    columns = coding.matrix(rows.data, coding.nonparametric)
    newdata.warn_if_outside(dataset, columns)
    return Points(Regressors(np.zeros((len(columns), len(coding.linear))), columns), rows)


def predict(fit: PenalizedFit, x: Regressors, which: str, mixture: Mixture = NO_MIXTURE) -> Array:
    """The probability (``"mean"``), the index (``"linear"``), or g (``"g"``)."""
    values = []
    for rows in chunks(len(x), ROWS_PER_CHUNK // mixture.size):
        part = x.take(rows)
        if which == "mean":
            values.append(mixture.mean(fit.distribution.cdf(fit.index(mixture.expand(part)))))
        else:
            values.append((Index(part) if which == "linear" else GFunction(part)).value(fit))
    return np.concatenate(values)


def predict_with_shocks(
    fitted: FittedModel, x: Regressors, which: str, mixture: Mixture = NO_MIXTURE
) -> Array:
    """The main fit's predictions. A probability includes any shock at its row's values of w."""
    values = predict(fitted.main.reported, x, which, mixture)
    if which != "mean" or fitted.shocks is None:
        return values
    return fitted.shocks.probabilities(x, values)


class Pointwise(NamedTuple):
    """The reported ``values`` at some points, and the ``center`` of their intervals.

    The center is the value under any debiased or unconstrained fit.
    """

    values: Array
    center: Array
    sampling_dist: SamplingDistribution

    @classmethod
    def of(cls, functional: Functional, reported: PenalizedFit, estimate: Estimate) -> Pointwise:
        """A functional under the ``reported`` fit, with the intervals of an estimate."""
        center, sampling_dist, _ = infer(functional, estimate)
        values = center if reported is estimate.fit else functional.value(reported)
        # Files of formats 1 and 2 centre their intervals on the reported values.
        is_apart = estimate.fit.sieve.remainder is not None or estimate.is_constrained
        return cls(values, center if is_apart else values, sampling_dist)

    def bounds(self, alpha: float) -> Array:
        """Intervals around the center, widened to hold any reported value that differs from it."""
        bounds = self.sampling_dist.bounds(self.center, alpha)
        low, high = bounds.T
        widened = np.column_stack([np.minimum(low, self.values), np.maximum(high, self.values)])
        return np.where((self.values != self.center)[:, None], widened, bounds)


def intervals(
    fitted: FittedModel, x: Regressors, which: str, alpha: float, mixture: Mixture
) -> Array:
    """Standard errors and bounds of the predictions, (n, 3).

    A probability's come from the debiased fit. The index belongs to the model as written.
    """
    estimate = fitted.debiased if which == "mean" else fitted.main
    n_deviations = max(len(estimate.draws.numbers) if estimate.draws else 0, 100)
    out = np.empty((len(x), 3))
    left_out = 0
    for rows in chunks(len(x), min(_DEVIATIONS // n_deviations, ROWS_PER_CHUNK // mixture.size)):
        part = x.take(rows)
        if which == "mean":
            found = Pointwise.of(Probits(part, mixture), fitted.main.reported, estimate)
            probits = _with_tails_clipped(found) if found.sampling_dist.refitted else found
            se = probits.sampling_dist.se
            center = probits.center
            bounds = probits.bounds(alpha)
            if fitted.shocks is not None:
                se, center, bounds = fitted.shocks.intervals(part, se, center, bounds, alpha)
            out[rows] = np.column_stack([se * normal_density(center), special.ndtr(bounds)])
        else:
            found = Pointwise.of(Index(part), fitted.main.reported, estimate)
            out[rows] = np.column_stack([found.sampling_dist.se, found.bounds(alpha)])
        left_out = max(left_out, found.sampling_dist.most_left_out)
    warn_of_left_out(left_out)
    return out


@dataclass(frozen=True)
class _MeanPrediction(Functional):
    """The mean probability or index at some rows, each of which has its share in it."""

    points: Points
    which: str
    shares: Array

    def value(self, fit: PenalizedFit) -> Array:
        return self.shares[None] @ predict(fit, self.points.x, self.which, self.points.mixture)

    def linearise(self, fit: PenalizedFit) -> Linearisation:
        mixture = self.points.mixture
        gradient = np.zeros(fit.size)
        for rows in chunks(len(self.shares), ROWS_PER_CHUNK // mixture.size):
            x = self.points.x.take(rows)
            if self.which == "mean":
                local = Probits(x, mixture).linearise(fit)
                gradient += (self.shares[rows] * normal_density(local.values)) @ local.jacobian
            else:
                gradient += self.shares[rows] @ Index(x).linearise(fit).jacobian
        return Linearisation(self.value(fit), gradient[None])

    def unidentified(self, estimate: Estimate) -> Array | bool:
        if estimate.draws is None:
            return False
        return np.asarray(estimate.draws.lacking(self.points.x).any(axis=1, keepdims=True))


def mean_prediction(fitted: FittedModel, points: Points, which: str, weights: Array) -> Pointwise:
    """The weighted mean of the predictions at some points, which are taken as given."""
    if lacking := int(np.sum(~points.rows.complete)):
        raise ValueError(f"{lacking} rows have no prediction, so there is no mean. Drop them.")
    mean = _MeanPrediction(points, which, weights / weights.sum())
    estimate = fitted.debiased if which == "mean" else fitted.main
    _, center, sampling_dist = Pointwise.of(mean, fitted.main.reported, estimate)
    warn_of_left_out(sampling_dist.most_left_out)
    values = mean.shares[None] @ predict_with_shocks(fitted, points.x, which, points.mixture)
    return Pointwise(values, center, replace(sampling_dist, probabilities=which == "mean"))


def _with_tails_clipped(probits: Pointwise) -> Pointwise:
    """The draws on Probit's scale, with those far into a tail held at its edge.

    Least squares hardly sees the tails, so a draw may thin one until a probability is 1e-900. That
    is the same answer as 1e-7, but on this scale it would outweigh all the other draws.
    """
    center = probits.center
    edge = np.maximum(np.abs(center) + 1, _TAIL_EDGE)
    deviations = probits.sampling_dist.deviations.clip(-edge - center, edge - center)
    return probits._replace(sampling_dist=replace(probits.sampling_dist, deviations=deviations))


def warn_of_left_out(count: int) -> None:
    """Warn if up to this many draws could not give a value at some point."""
    if count:
        _warn(
            f"At some points, up to {count} bootstrap draws lack a category that is needed there. "
            "Those intervals rest on the other draws.",
            BootstrapWarning,
        )
