"""Predictions and g at the caller's points, in chunks and with their intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from knpbinary._base.arrays import Array, Regressors, chunks
from knpbinary._data import intake
from knpbinary._data import variables as moving
from knpbinary._data.columns import listing
from knpbinary._data.dataset import Dataset
from knpbinary._estimation.sieve import Fit
from knpbinary._inference import quantities, requests
from knpbinary._inference.fitted import Fitted
from knpbinary._laws.law import normal_density


@dataclass(frozen=True)
class Points:
    """The regressors of the complete rows, and how to lay results out for the caller."""

    x: Regressors
    rows: intake.NewRows

    def label(self, values: Array) -> Array | pd.Series:
        """One value per row given, with its index if it came with one."""
        values = self.rows.spread(values)
        return pd.Series(values, self.rows.index) if self.rows.labelled else values


def points(dataset: Dataset, exog: Any, exog_np: Any, labelled: bool) -> Points:
    """New rows, or the estimation sample if none are given."""
    if exog is None and exog_np is None:
        rows, y, x = dataset.held()
        return Points(
            x, intake.NewRows(pd.DataFrame(), np.ones(len(y), bool), rows.frame.index, labelled)
        )
    new = intake.new_rows(dataset.coding, exog, exog_np)
    x = dataset.coding.regressors(new.data)
    intake.warn_if_outside(dataset, x.w)
    return Points(x, new)


def g_points(dataset: Dataset, w: Any) -> Points:
    """Rows of w with v and z at zero, where the index is g."""
    coding = dataset.coding
    new = intake.new_points(coding, dataset.held()[0].frame if w is None else w)
    columns = coding.matrix(new.data, coding.nonparametric)
    intake.warn_if_outside(dataset, columns)
    return Points(Regressors(np.zeros((len(columns), len(coding.linear))), columns), new)


def predict(fit: Fit, x: Regressors, which: str) -> Array:
    """The probability or the index in units of v."""
    parts = (x.take(rows) for rows in chunks(len(x), 16384))
    if which == "mean":
        return np.concatenate([fit.law.cdf(fit.index(part)) for part in parts])
    return np.concatenate([quantities.Index(part).values(fit) for part in parts])


def intervals(fitted: Fitted, x: Regressors, which: str, alpha: float) -> Array:
    """Standard errors and bounds of the predictions, (n, 3)."""
    out = np.empty((len(x), 3))
    for rows in chunks(len(x), 10**6 // max(len(fitted.draws.fits) if fitted.draws else 0, 100)):
        quantity = (quantities.Probits if which == "mean" else quantities.Index)(x.take(rows))
        center, spread = quantity.values(fitted.estimate.fit), fitted.spread(quantity)
        se, bounds = spread.se, spread.bounds(center, alpha)
        if which == "mean":
            se, bounds = se * normal_density(center), special.ndtr(bounds)
        out[rows] = np.column_stack([se, bounds])
    return out


def g_gradient(dataset: Dataset, fit: Fit, at: Points) -> tuple[list[str], Array]:
    """The derivative of g in each numeric variable, and its change for each level of the others."""
    coding, data = dataset.coding, at.rows.data
    wanted = requests.list_effects(dataset, coding.variables(coding.nonparametric), steps=False)
    coef = fit.coef[fit.sieve.n_linear :] / abs(fit.slope)
    out = np.empty((len(data), len(wanted)))
    for rows in chunks(len(data), 16384):
        part = data.iloc[rows].reset_index(drop=True)
        for j, (_, name, step) in enumerate(wanted):
            if step is None:
                slope = moving.direction(
                    coding, coding.nonparametric, part, name, dataset.variables[name]
                )
                out[rows, j] = fit.sieve.g_slopes(at.x.w[rows], slope) @ coef
            else:
                ends = [
                    coding.matrix(moving.with_value(part, name, v), coding.nonparametric)
                    for v in step
                ]
                out[rows, j] = (fit.sieve.g_columns(ends[1]) - fit.sieve.g_columns(ends[0])) @ coef
    return [effect.label for effect in wanted], out


def path(
    dataset: Dataset, names: list[str], variable: str, at: Any, size: int = 101
) -> pd.DataFrame:
    """Rows in which one of the named variables moves and the others are held.

    ``at`` is a grid for that variable, or a mapping of values for any of them. By default the
    grid spans the central 98% of the data, and the others are at their mean or commonest level.
    """
    if not isinstance(variable, str) or variable not in names:
        raise ValueError(
            f"{variable!r} is not among the variables that apply here: {listing(names, 20)}."
        )
    given = dict(at) if isinstance(at, Mapping) else {} if at is None else {variable: at}
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"at= names {listing(unknown)}, but only {listing(names, 20)} can be set.")
    moves = dataset.variables[variable]
    if variable in given:
        grid = pd.Series(given.pop(variable))
    elif moves.steps:
        grid = pd.Series(list(moves.steps.values()))
    else:
        low, high = moves.grid[[1, -2]] if moves.grid[1] < moves.grid[-2] else moves.grid[[0, -1]]
        grid = pd.Series(np.linspace(low, high, size))
    frame = pd.DataFrame({variable: grid.reset_index(drop=True)})
    for name in names:
        held = dataset.variables[name]
        if name != variable:
            frame = moving.with_value(
                frame, name, given.get(name, held.mean if held.smooth else held.typical)
            )
    return frame


def g_profile(
    dataset: Dataset, fitted: Fitted, variable: str, at: Any, alpha: float
) -> pd.DataFrame:
    """The estimate of g along one variable, with pointwise and simultaneous bands."""
    frame = path(dataset, intake.g_variables(dataset.coding), variable, at)
    where = g_points(dataset, frame)
    quantity = quantities.Index(where.x)
    g, spread = quantity.values(fitted.estimate.fit), fitted.spread(quantity)
    corrected = quantity.values(fitted.estimate.undersmoothed)
    table = where.rows.spread(
        np.column_stack([g, spread.se, spread.bounds(g, alpha), spread.band(g, corrected, alpha)])
    )
    out = pd.DataFrame(
        table, columns=["g", "std_err", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    )
    out.insert(0, variable, frame[variable], allow_duplicates=True)
    return out
