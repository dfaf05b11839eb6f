"""The rows along which a plot runs. They have only values that a variable can take."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from knpbinary._base.arguments import At
from knpbinary._base.messages import level_name
from knpbinary._data.dataset import Dataset
from knpbinary._design.coding import with_value
from knpbinary._inference.fitted import FittedModel
from knpbinary._questions import heaps, profiles

# Up to this many whole numbers are drawn as points, and more as a curve.
_FEW_NUMBERS = 12
# The most held values that a figure names.
_NAMED_VALUES = 8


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
    """As ``profiles.path``, with dummies and counts at values that they have."""
    dataset = fitted.dataset
    rows = profiles.path(dataset, names, variable, at, size)
    has_grid = profiles.gives_grid(at, variable)
    is_whole = _is_whole(dataset, variable)
    is_discrete = bool(dataset.variables[variable].steps)
    # Held values that come one for each point cannot follow another grid.
    is_held_still = (rows.iloc[:, 1:].nunique() <= 1).all()
    if is_whole and is_held_still and not (has_grid or is_discrete):
        low, high = rows[variable].iloc[[0, -1]]
        numbers = np.arange(np.floor(low), np.ceil(high) + 1, np.ceil((high - low + 1) / size))
        rows = rows.iloc[np.zeros(len(numbers), dtype=int)].reset_index(drop=True)
        rows[variable] = numbers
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
    sieve = fitted.main.reported.sieve
    own_values = heaps.at_own_values(dataset, sieve, rows, variable)
    rows = heaps.along_smooth_part(dataset, sieve, rows, variable)
    return Path(rows, own_values, is_discrete, is_whole)


def _is_whole(dataset: Dataset, name: str) -> bool:
    if not len(dataset.variables[name].grid):
        return False
    if dataset.rows is None:
        return dataset.coding.kinds[name] == "integer"
    values = dataset.table()[name].to_numpy(dtype=float)
    return bool(np.all(values == np.rint(values)))


def _value_text(value: Any) -> str:
    is_fraction = isinstance(value, float) and value % 1
    return f"{value:.4g}" if is_fraction else level_name(value)


def held_values(frame: pd.DataFrame, names: list[str], rest: str) -> str:
    """Where the named variables are held, and what becomes of the ``rest``."""
    values = [(name, frame[name].tolist()[0]) for name in names if frame[name].nunique() == 1]
    said = [f"{name}={_value_text(value)}" for name, value in values[:_NAMED_VALUES]]
    if len(values) > _NAMED_VALUES:
        rest = rest or "the rest at typical values"
    parts = [f"at {', '.join(said)}" if said else "", rest]
    return textwrap.fill("; ".join(filter(None, parts)), 70)
