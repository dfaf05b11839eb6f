"""The estimate of g: along a path with its bands, over a surface, and its gradient."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import spatial

from knpbinary._base.arrays import Array, Regressors
from knpbinary._data import newdata
from knpbinary._data.dataset import Dataset
from knpbinary._design.coding import with_value
from knpbinary._design.variables import column_slopes
from knpbinary._fit.sieve import DesignAt, PenalizedFit
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.parameters import parameters_of
from knpbinary._likelihood.objective import row_chunks
from knpbinary._questions import prediction
from knpbinary._questions.effects.counterfactuals import Effect, list_effects
from knpbinary._questions.functionals import GFunction
from knpbinary._questions.paths import along_smooth_part, gives_grid, path, plotted_path

_PROFILE_COLUMNS = ["g", "std_err", "ci_lower", "ci_upper", "band_lower", "band_upper"]

# A surface has this many points a side, and is blank beyond this share of a side from any row.
_SURFACE_POINTS = 60
_FAR_FROM_DATA = 0.12


def g_profile(fitted: FittedModel, variable: str, at: Any, alpha: float) -> pd.DataFrame:
    """The estimate of g along one variable, with pointwise and simultaneous bands."""
    dataset = fitted.dataset
    frame = path(dataset, newdata.g_variables(dataset.coding), variable, at)
    if not gives_grid(at, variable):
        frame = along_smooth_part(fitted, frame, variable)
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
    table = np.column_stack([found.values, found.sampling_dist.se, pointwise, band])
    out = pd.DataFrame(points.rows.with_gaps(table), columns=_PROFILE_COLUMNS)
    out.insert(0, variable, frame[variable], allow_duplicates=True)
    return out


class Surface(NamedTuple):
    """g on a grid of two variables, masked far from the data. ``rows`` has the grid's points."""

    x: str
    y: str
    across: Array
    up: Array
    g: Array
    rows: pd.DataFrame


def g_surface(fitted: FittedModel, x: str | None, y: str | None, at: Any) -> Surface:
    """The estimate of g over two continuous variables, which are by default the first two."""
    dataset = fitted.dataset
    names = newdata.g_variables(dataset.coding)
    continuous = [name for name in names if not dataset.variables[name].steps]
    spare = iter(name for name in continuous if name not in (x, y))
    x = x or next(spare, "")
    y = y or next(spare, "")
    if x == y or x not in continuous or y not in continuous:
        raise ValueError(
            "A surface needs two continuous variables of the nonparametric part. Use plot_g."
        )

    grids = [path(dataset, names, name, at, _SURFACE_POINTS)[name] for name in (x, y)]
    across, up = np.meshgrid(*grids)
    frame = plotted_path(fitted, names, x, dict(at or {}) | {x: across.ravel()}).rows
    frame[y] = up.ravel()
    for name in x, y:
        frame = along_smooth_part(fitted, frame, name)
    g = prediction.predict(fitted.main.reported, prediction.g_points(dataset, frame).x, "g")

    span = np.array([np.ptp(across), np.ptp(up)])
    observed = np.unique(dataset.table()[[x, y]].to_numpy(dtype=float), axis=0)
    distance, _ = spatial.KDTree(observed / span).query(frame[[x, y]].to_numpy() / span)
    surface = np.ma.masked_array(g, distance > _FAR_FROM_DATA).reshape(across.shape)
    return Surface(x, y, across, up, surface, frame)


def g_gradient(
    dataset: Dataset, fit: PenalizedFit, at: prediction.Points
) -> tuple[list[str], Array]:
    """The derivative of g in each numeric variable, and its change for each level of the others."""
    names = dataset.coding.variables(dataset.coding.nonparametric)
    effects = list_effects(dataset.variables, names, None, steps=False)
    _, scale = parameters_of(fit).error()
    # As for g itself, v and z are at their means.
    x = replace(at.x, linear=at.x.linear + fit.sieve.linear.center)
    out = np.empty((len(at.x), len(effects)))
    for rows in row_chunks(len(at.x)):
        data = at.rows.data.iloc[rows].reset_index(drop=True)
        for j, effect in enumerate(effects):
            out[rows, j] = scale * _effect_on_g(dataset, fit, effect, data, x.take(rows))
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
            fit.index(
                replace(x, w=coding.matrix(with_value(data, name, value), coding.nonparametric))
            )
            for value in effect.step
        )
        return end - start
    if not variable.smooth:
        return np.full(len(data), np.nan)
    direction = column_slopes(coding, coding.nonparametric, data, name, variable.ends, variable.sd)
    positions = len(coding.linear) + np.arange(len(coding.nonparametric))
    moved = DesignAt(fit.sieve, x).moved_columns(positions, direction.T, slope=True)
    return fit.coef[moved.positions] @ moved.values
