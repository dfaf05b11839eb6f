"""Paths: rows in which one variable moves and the others are held, as for a plot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.extensions import ExtensionArray

from knpbinary._base.arguments import At
from knpbinary._base.arrays import Array, Regressors
from knpbinary._base.messages import level_name, listing
from knpbinary._data import newdata
from knpbinary._data.dataset import Dataset
from knpbinary._design.coding import with_value
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions import prediction
from knpbinary._terms.factors import TOLERANCE
from knpbinary.exceptions import ExtrapolationWarning, _warn

# Up to this many whole numbers are drawn as points, and more as a curve.
_FEW_NUMBERS = 12

# A grid point this many standard deviations from a value no longer counts as that value.
_STEP_ASIDE = 100 * TOLERANCE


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

    coding = dataset.coding
    entered = coding.positions[variable]
    if variable in coding.nested or coding.dependent[entered[entered < len(coding.columns)]].any():
        _warn(
            f"The data do not tell {variable!r} apart from the fixed effects or person means, so "
            "they do not identify a curve along it.",
            ExtrapolationWarning,
        )
    moving = dataset.variables[variable]
    if variable in given:
        grid = pd.Series(given[variable]).reset_index(drop=True)
    elif moving.steps:
        grid = pd.Series(list(moving.steps.values()))
    elif len(moving.grid):
        low, high = moving.grid[[1, -2]]
        if low == high:
            low, high = moving.ends
        grid = pd.Series(np.linspace(low, high, size))
    else:
        raise ValueError(f"{variable!r} has too many levels to show. Choose some with at=.")

    frame = pd.DataFrame({variable: grid})
    for name in names:
        if name != variable:
            held = dataset.variables[name]
            usual = held.mean if held.divisible else held.typical
            value = given.get(name, usual)
            if pd.api.types.is_list_like(value):
                value = pd.Series(value).array
                if len(value) != len(frame):
                    raise ValueError(
                        f"at= gives {name!r} {len(value)} values for {len(frame)} points. Give it "
                        "one value, or one for each point."
                    )
            frame = with_value(frame, name, value)
    return frame


def held_in_turn(dataset: Dataset, at: Any, variable: str, size: int) -> dict[str, At | None]:
    """The ``at`` of each curve in a plot along a variable, by the curve's label.

    A list of values for another variable gives a curve for each. But an array that is as long as
    the grid has a value for each of its points.
    """
    if not isinstance(at, Mapping):
        return {"": at}
    steps = dataset.variables[variable].steps if variable in dataset.variables else ()
    n_points = np.size(at[variable]) if variable in at else len(steps) or size
    varied = {
        name: list(values)
        for name, values in at.items()
        if name != variable
        and pd.api.types.is_list_like(values)
        and not (isinstance(values, np.ndarray | ExtensionArray) and len(values) == n_points)
    }
    curves: dict[str, At | None] = {}
    for values in product(*varied.values()):
        held = dict(zip(varied, values, strict=True))
        label = ", ".join(f"{name} = {level_name(value)}" for name, value in held.items())
        curves[label] = {**at, **held}
    if not curves:
        raise ValueError(f"at= has an empty list among {listing(varied)}. Give at least one value.")
    return curves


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


class Path(NamedTuple):
    """The ``rows`` of a plot, whose first column is the variable that moves.

    Attributes
    ----------
    rows : DataFrame
    own_values : DataFrame
        Rows at the values with effects of their own, which are drawn apart from a curve.
    is_discrete : bool
        Whether the rows are drawn as points.
    is_whole : bool
        Whether the variable takes whole numbers only.
    """

    rows: pd.DataFrame
    own_values: pd.DataFrame
    is_discrete: bool
    is_whole: bool


def plotted_path(
    fitted: FittedModel, names: list[str], variable: str, at: At | None, size: int = 101
) -> Path:
    """As :func:`path`, but dummies and counts take only values that they can have."""
    dataset = fitted.dataset
    rows = path(dataset, names, variable, at, size)
    has_grid = gives_grid(at, variable)
    is_whole = _is_whole(dataset, variable)
    is_discrete = bool(dataset.variables[variable].steps)
    # Held values that come one for each point cannot follow another grid.
    is_held_still = (rows.iloc[:, 1:].nunique() <= 1).all()
    if is_whole and is_held_still and not (has_grid or is_discrete):
        low, high = rows[variable].iloc[[0, -1]]
        numbers = np.arange(np.floor(low), np.ceil(high) + 1, np.ceil((high - low + 1) / size))
        rows = _on_grid(rows, variable, numbers)
        is_discrete = len(numbers) <= _FEW_NUMBERS

    given = at if isinstance(at, Mapping) else {}
    for name in names:
        known = dataset.variables[name]
        if name == variable or name in given:
            continue
        if known.steps:
            rows = with_value(rows, name, known.typical)
        elif _is_whole(dataset, name) and known.smooth:
            rows = with_value(rows, name, float(np.round(known.mean)))

    if has_grid or is_discrete:
        return Path(rows, rows[:0], is_discrete, is_whole)
    own_values = _at_own_values(fitted, rows, variable)
    rows = along_smooth_part(fitted, rows, variable)
    return Path(rows, own_values, is_discrete, is_whole)


def _on_grid(frame: pd.DataFrame, variable: str, grid: Array) -> pd.DataFrame:
    """A path's first row, repeated at each point of another grid."""
    rows = frame.iloc[np.zeros(len(grid), dtype=int)].reset_index(drop=True)
    return rows.assign(**{variable: grid})


def _is_whole(dataset: Dataset, name: str) -> bool:
    if not len(dataset.variables[name].grid):
        return False
    if dataset.rows is None:
        return dataset.coding.kinds[name] == "integer"
    values = dataset.table()[name].to_numpy(dtype=float)
    return bool(np.all(values == np.rint(values)))


def along_smooth_part(fitted: FittedModel, frame: pd.DataFrame, variable: str) -> pd.DataFrame:
    """A path whose points are moved just off any value that has an effect of its own."""
    on_value = _has_own_effect(fitted, frame, variable)
    if not on_value.any():
        return frame
    known = fitted.dataset.variables[variable]
    grid = frame[variable].to_numpy(dtype=float)
    inward = np.where(grid > known.mean, -1, 1)
    return frame.assign(**{variable: grid + on_value * inward * _STEP_ASIDE * known.sd})


def _at_own_values(fitted: FittedModel, frame: pd.DataFrame, variable: str) -> pd.DataFrame:
    """Like a path, but at the values along it that have effects of their own."""
    dataset = fitted.dataset
    known = dataset.variables[variable]
    if dataset.rows is None or not fitted.main.reported.sieve.value_dummies or known.steps:
        return frame[:0]
    grid = frame[variable].to_numpy(dtype=float)
    margin = 2 * _STEP_ASIDE * known.sd
    values = dataset.table()[variable].unique()
    values = np.sort(values[(values > grid.min() - margin) & (values < grid.max() + margin)])
    rows = _on_grid(frame, variable, values)
    return rows[_has_own_effect(fitted, rows, variable)].reset_index(drop=True)


def rows_at_heaps(fitted: FittedModel, plotted: Path) -> pd.DataFrame:
    """Those of a path's ``own_values`` that are heaps, at which other effects may differ too."""
    rows = plotted.own_values
    if not len(rows):
        return rows
    is_heap = _has_own_effect(fitted, rows, rows.columns[0], only_heaps=True)
    return rows[is_heap].reset_index(drop=True)


def _has_own_effect(
    fitted: FittedModel, frame: pd.DataFrame, variable: str, *, only_heaps: bool = False
) -> Array:
    """Whether each row of a frame has a value of the variable with an effect of its own."""
    found = np.zeros(len(frame), dtype=bool)
    coding = fitted.dataset.coding
    sieve = fitted.main.reported.sieve
    for _, dummies in sieve.value_dummies:
        if only_heaps and not dummies.is_heap:
            continue
        if dummies.reach is None and coding.variables_in_g(dummies.columns) == [variable]:
            w = sieve.w(coding.matrix(frame, coding.nonparametric))
            found |= dummies.codes(w) >= 0
    return found


def monotone_band(dataset: Dataset, grid: pd.Series, bounds: ArrayLike) -> Array:
    """The band along a variable, with each edge sorted if a constraint makes the curve monotone.

    That is the rearrangement of Chernozhukov, Fernández-Val and Galichon (2009).
    """
    edges = np.asarray(bounds)
    direction = dataset.direction_of(str(grid.name))
    if not direction or not grid.is_monotonic_increasing or np.isnan(edges).any():
        return edges
    return np.sort(edges, axis=0)[::direction]
