"""Paths along one variable, and the estimate of g along them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, Regressors
from knpbinary._base.messages import listing
from knpbinary._data import newdata
from knpbinary._data.dataset import Dataset
from knpbinary._design.coding import with_value
from knpbinary._design.variables import Variable, column_slopes
from knpbinary._fit.sieve import DesignAt, PenalizedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.parameters import parameters_of
from knpbinary._likelihood.objective import row_chunks
from knpbinary._questions import prediction
from knpbinary._questions.effects.counterfactuals import Effect, list_effects
from knpbinary._questions.functionals import GFunction
from knpbinary._questions.heaps import along_smooth_part

PROFILE_COLUMNS = ["g", "std_err", "ci_lower", "ci_upper", "band_lower", "band_upper"]


def path(
    dataset: Dataset, names: list[str], variable: str, at: Any, size: int = 101
) -> pd.DataFrame:
    """Rows in which one of the named variables moves, in the first column, and the others are held.

    ``at`` is a grid for that variable, or a mapping of values for any of them. By default the
    grid spans the central 98% of the data, and the others are at their mean or commonest level.
    """
    if not isinstance(variable, str) or variable not in names:
        raise ValueError(
            f"{variable!r} is not among the variables that apply here: {listing(names, 20)}."
        )
    given = {}
    if at is not None:
        given = dict(at) if isinstance(at, Mapping) else {variable: at}
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"at= names {listing(unknown)}, but only {listing(names, 20)} can be set.")

    if variable in given:
        grid = pd.Series(given[variable]).reset_index(drop=True)
    else:
        grid = _default_grid(variable, dataset.variables[variable], size)
    frame = pd.DataFrame({variable: grid})
    for name in names:
        if name != variable:
            held = dataset.variables[name]
            usual = held.mean if held.divisible else held.typical
            frame = with_value(frame, name, given.get(name, usual))
    return frame


def _default_grid(name: str, variable: Variable, size: int) -> pd.Series:
    if variable.steps:
        return pd.Series(list(variable.steps.values()))
    if not len(variable.grid):
        raise ValueError(f"{name!r} has too many levels to show. Choose some with at=.")
    low, high = variable.grid[[1, -2]]
    if low == high:
        low, high = variable.ends
    return pd.Series(np.linspace(low, high, size))


def gives_grid(at: Any, variable: str) -> bool:
    """Whether the ``at`` of a :func:`path` has the points for its variable."""
    return variable in at if isinstance(at, Mapping) else at is not None


def path_regressors(dataset: Dataset, frame: pd.DataFrame) -> Regressors:
    """The columns along a path, at the mean offset. It warns where the data cannot follow."""
    data = newdata.new_rows(dataset, frame, None, in_groups=False).data
    x = dataset.coding.regressors(data)
    newdata.warn_if_outside(dataset, x.w)
    prediction.unseen_rows(dataset, data)
    if not dataset.recipe.offset:
        return x
    sample = dataset.sample()
    mean = np.average(np.asarray(sample.x.offset), weights=sample.weights)
    return replace(x, offset=np.full(len(x), mean))


def g_profile(fitted: FittedModel, variable: str, at: Any, alpha: float) -> pd.DataFrame:
    """The estimate of g along one variable, with pointwise and simultaneous bands."""
    dataset = fitted.dataset
    frame = path(dataset, newdata.g_variables(dataset.coding), variable, at)
    if not gives_grid(at, variable):
        frame = along_smooth_part(dataset, fitted.main.reported.sieve, frame, variable)
    return g_along(fitted, frame, alpha)


def g_along(fitted: FittedModel, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """The estimate of g at the rows of a :func:`path`, with its bands."""
    variable = frame.columns[0]
    points = prediction.g_points(fitted.dataset, frame)
    g = GFunction(points.x)
    found = prediction.Pointwise.of(g, fitted.main.reported, fitted.debiased)
    prediction.warn_of_left_out(found.sampling_dist.most_left_out)
    pointwise = found.bounds(alpha)
    band = found.sampling_dist.band(pointwise, g.value(fitted.debiased.fit), alpha)
    table = np.column_stack([found.estimate, found.sampling_dist.se, pointwise, band])
    out = pd.DataFrame(points.rows.with_gaps(table), columns=PROFILE_COLUMNS)
    out.insert(0, variable, frame[variable], allow_duplicates=True)
    return out


def g_gradient(
    dataset: Dataset, fit: PenalizedFit, at: prediction.Points
) -> tuple[list[str], Array]:
    """The derivative of g in each numeric variable, and its change for each level of the others."""
    names = dataset.coding.variables(dataset.coding.nonparametric)
    effects = list_effects(dataset.variables, names, None, steps=False)
    _, scale = parameters_of(fit).error()
    out = np.empty((len(at.x), len(effects)))
    for rows in row_chunks(len(at.x)):
        data = at.rows.data.iloc[rows].reset_index(drop=True)
        for j, effect in enumerate(effects):
            out[rows, j] = scale * _effect_on_g(dataset, fit, effect, data, at.x.take(rows))
    return [effect.label for effect in effects], out


def _effect_on_g(
    dataset: Dataset, fit: PenalizedFit, effect: Effect, data: pd.DataFrame, x: Regressors
) -> Array:
    """One effect on g at some rows, on the scale of the unit distribution."""
    coding = dataset.coding
    name = str(effect.variable)
    variable = dataset.variables[name]
    if effect.step is not None:
        start, end = (
            fit.sieve.g_columns(coding.matrix(with_value(data, name, value), coding.nonparametric))
            for value in effect.step
        )
        return (end - start) @ fit.coef[fit.sieve.n_linear :]
    if not variable.smooth:
        return np.full(len(data), np.nan)
    direction = column_slopes(coding, coding.nonparametric, data, name, variable.ends, variable.sd)
    positions = len(coding.linear) + np.arange(len(coding.nonparametric))
    moved = DesignAt(fit.sieve, x).moved_columns(positions, direction.T, slope=True)
    return fit.coef[moved.positions] @ moved.values
