"""The variables of the data, and how the design columns move when one of them does."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, moments, quantiles
from knpbinary._data.coding import Coding, DesignColumn


@dataclass(frozen=True)
class Variable:
    """How a variable's effect is defined, and where it typically lies.

    Attributes
    ----------
    smooth : bool
        Whether it enters through a numeric term, and so has a derivative.
    steps : dict
        For a two-valued or categorical variable, the name and value of each level, base first.
    typical : object
        The mean of a smooth variable with many values, and the commonest value otherwise.
    grid : ndarray
        Its quantiles at 0%, 1%, ..., 100%; empty for labels.
    """

    smooth: bool
    steps: dict[str, Any]
    typical: Any
    mean: float
    sd: float
    grid: Array


def describe_variables(
    coding: Coding, data: pd.DataFrame, weights: Array, nobs: float
) -> dict[str, Variable]:
    """A description of each variable that has a column in the model."""
    return {name: _describe(name, coding, data, weights, nobs) for name in coding.variables()}


def _describe(
    name: str, coding: Coding, data: pd.DataFrame, weights: Array, nobs: float
) -> Variable:
    factors = [factor for factor in coding.factors.values() if name in factor.variables]
    column, numeric = data[name], coding.kinds[name] not in ("label", "date")
    smooth = numeric and any(factor.levels is None for factor in factors)
    mean, sd, grid = np.nan, np.nan, np.zeros(0)
    levels: dict[Any, Any] = {}
    if numeric and np.isfinite(x := column.to_numpy(dtype=float)).all():
        mean, sd = map(float, moments(x, weights))
        sd *= (nobs / (nobs - 1)) ** 0.5
        grid = quantiles(x, weights, np.linspace(0, 1, 101))
        if np.all((x == grid[0]) | (x == grid[-1])):
            levels = {value: value for value in column.iloc[[x.argmin(), x.argmax()]].tolist()}
    own = [f for f in factors if f.levels is not None and f.variables == [name] and f.rowwise]
    if own and not smooth:
        # One value of the variable stands for each level of its finest coding.
        finest = max(own, key=lambda factor: len(factor.levels or ()))
        first = np.unique(finest.evaluate(data, coding.environment), return_index=True)[1]
        levels = dict(zip(finest.levels or (), column.iloc[first].tolist(), strict=True))
    elif coding.kinds[name] == "label" and column.nunique() <= 50:
        levels = {value: value for value in sorted(column.unique().tolist(), key=str)}
    typical: Any = float(mean)
    if levels or not smooth:
        codes, found = pd.factorize(column, sort=numeric)
        typical = found.tolist()[int(np.bincount(codes, weights).argmax())]
    steps = {str(level): value for level, value in levels.items()}
    return Variable(smooth, steps, typical, float(mean), sd, grid)


def with_value(data: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
    """The rows with one variable set to a value, or to one value per row."""
    out = data.copy(deep=False)
    out[name] = value if np.ndim(value) else pd.Series([value]).repeat(len(data)).array
    return out


def direction(
    coding: Coding, columns: list[DesignColumn], data: pd.DataFrame, name: str, variable: Variable
) -> Array:
    """The derivative of the columns in one variable, by the product rule over factors."""
    out = np.zeros((len(data), len(columns)), order="F")
    moving = [column for column in columns if name in coding.variables([column])]
    values = coding.values(data, moving) if len(data) else {}
    for code in values:
        if name in coding.factors[code].variables and coding.factors[code].levels is None:
            moved = values | {code: _slope(coding, code, data, name, variable, values[code])}
            for j, column in enumerate(columns):
                if code in column.parts:
                    out[:, j] += column.build(moved)
    return out


def _slope(
    coding: Coding, code: str, data: pd.DataFrame, name: str, variable: Variable, middle: Array
) -> Array:
    """A numeric factor's derivative, by central differences that stay within the data's range."""
    factor = coding.factors[code]
    if factor.bare:
        return np.ones_like(middle)
    x = data[name].to_numpy(dtype=float)
    low, high = variable.grid[[0, -1]]
    # A positive variable takes steps in proportion to itself, which suits logs and roots.
    step = 1e-5 * np.clip(
        np.abs(x), 1e-12 * variable.sd if low > 0 else 1e-2 * variable.sd, variable.sd
    )

    def one_sided(step: Array) -> Array:
        moved = np.clip(x + step, np.minimum(x, low), np.maximum(x, high))
        change = factor.evaluate(with_value(data, name, moved), coding.environment) - middle
        with np.errstate(all="ignore"):
            return change / (moved - x)[:, None]

    sides = np.array([one_sided(-step), one_sided(step)])
    if np.any(np.abs(sides[0] - sides[1]) > 0.5 * np.abs(sides).max(axis=0)):
        # A side that spans a jump has no slope: its quotient grows as the step shrinks.
        closer = np.array([one_sided(-step / 8), one_sided(step / 8)])
        sides[(np.abs(closer) > 7 * np.abs(sides)) & (np.abs(sides) > 2 * np.abs(sides[::-1]))] = (
            np.nan
        )
    left, right = np.where(np.isfinite(sides), sides, sides[::-1])
    slope = (left + right) / 2
    if not np.isfinite(slope).all():
        raise ValueError(f"The term {code!r} has no finite derivative in {name!r} at some rows.")
    return slope
