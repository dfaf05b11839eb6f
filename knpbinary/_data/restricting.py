"""From the shapes that a caller asks for to the grids on which they are enforced."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._design.coding import Coding
from knpbinary._design.variables import Variable
from knpbinary._fit.dictionary import MAX_VALUES
from knpbinary._terms.shapes import SHAPES, Restriction
from knpbinary._terms.values import HEAP_SHARE, DistinctValues

# The points that fill a grid, which is about four for each piece of a curve.
_FILLING_POINTS = 201
# A variable with up to this many values has them all on its grid.
_FEW_VALUES = 300
# Observed points are at least this share of the span apart, so that rounding cannot sway a slope.
_LEAST_GAP = 1e-4
# A further point lies this share of a step inside each end, so that the slope there is right too.
_END_STEP = 0.05


def read_constraints(given: Any) -> dict[str, tuple[str, ...]]:
    """The shapes of each variable, from a caller's ``constraints``."""
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(
            'constraints must be a dict of shapes by variable, such as {"price": "decreasing"}.'
        )
    constraints = {}
    for name, wanted in given.items():
        shapes = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
        if not shapes or not all(isinstance(shape, str) and shape in SHAPES for shape in shapes):
            raise ValueError(
                f"The constraint on {name!r} must be one or two of {listing(SHAPES)}, not "
                f"{wanted!r}."
            )
        distinct = tuple(shape for shape in SHAPES if shape in shapes)
        if len({SHAPES[shape].order for shape in distinct}) < len(distinct):
            raise ValueError(
                f"The constraints on {name!r} contradict each other: {listing(distinct)}. For no "
                "effect leave it out, and for a straight line write it left of the '|'."
            )
        constraints[name] = distinct
    return constraints


def restriction_of(
    name: str,
    shapes: tuple[str, ...],
    coding: Coding,
    variables: dict[str, Variable],
    data: pd.DataFrame,
    counts: Array,
) -> Restriction:
    """The restriction of g to some ``shapes`` in one variable, with the grid that enforces it.

    The grid has observed values and points between them. ``counts`` has the frequencies of the rows
    of ``data``.
    """
    _check_variable(name, coding, variables)
    variable = variables[name]
    distinct, rows, codes = np.unique(
        data[name].to_numpy(dtype=float), return_index=True, return_inverse=True
    )
    if len(distinct) == 2 and any(SHAPES[shape].order == 2 for shape in shapes):
        raise ValueError(f"{name!r} has only two values, so g cannot be concave or convex in it.")
    observed = _observed_points(distinct, DistinctValues(rows, codes, np.bincount(codes, counts)))
    at_observed = coding.matrix(data.iloc[rows[observed]], coding.entered_by(name))
    filling = _filling_points(variable, distinct[observed]) if len(distinct) > 2 else np.zeros(0)
    at_filling = (
        coding.at_values(data, name, filling.tolist()).T if len(filling) else at_observed[:0]
    )

    grid = np.concatenate([distinct[observed], filling])
    path = np.vstack([at_observed, at_filling])
    order = np.argsort(grid)
    order = order[np.isfinite(path[order]).all(axis=1)]
    positions = coding.positions[name]
    in_model = positions < len(coding.columns)
    return Restriction(
        variable=name,
        shapes=shapes,
        positions=positions[in_model],
        grid=grid[order],
        path=path[order][:, in_model],
        is_observed=order < len(observed),
    )


def _check_variable(name: str, coding: Coding, variables: dict[str, Variable]) -> None:
    """Refuse a variable that is not numeric, is not in g, or shares a term with another."""
    in_g = coding.variables(coding.nonparametric)
    if name not in in_g:
        if name in coding.variables(coding.linear) + coding.absorbed_variables:
            raise ValueError(
                f"Constraints apply to g, and {name!r} is left of the '|'. Write it on the right, "
                "or pass the constraint to relax()."
            )
        choices = f"choose from {listing(in_g, 20)}" if in_g else "this model has no g"
        raise ValueError(
            f"{name!r} is not a variable of g. Constraints name variables of the data, and not "
            f"terms: {choices}."
        )
    variable = variables[name]
    is_numeric = len(variable.grid) > 0
    is_two_valued = is_numeric and len(variable.steps) == 2 and len(np.unique(variable.grid)) <= 3
    if not is_numeric or not (variable.smooth or is_two_valued):
        raise ValueError(
            f"{name!r} enters as a category, which has no shape. To constrain it, enter it as a "
            "number."
        )
    for column in coding.columns:
        names = coding.variables([column])
        if name in names and len(names) > 1:
            raise ValueError(
                f"{name!r} cannot be constrained while it shares the term {coding.label(column)!r} "
                "with another variable. g learns interactions by itself, so enter each variable "
                "alone, or make the term a column of the data and constrain that."
            )


def _observed_points(distinct: Array, values: DistinctValues) -> Array:
    """The positions among a variable's sorted ``distinct`` values of those for its grid.

    They are the two ends, the values that may get an effect of their own, and their neighbours.
    """
    if len(distinct) <= _FEW_VALUES:
        chosen = np.arange(len(distinct))
    elif len(values.common) <= MAX_VALUES:
        chosen = values.common
    else:
        chosen = np.flatnonzero(values.counts >= HEAP_SHARE * values.counts.sum())
    gap = _LEAST_GAP * np.ptp(distinct)
    below = np.searchsorted(distinct, distinct[chosen] - gap, side="right") - 1
    above = np.searchsorted(distinct, distinct[chosen] + gap)
    last = len(distinct) - 1
    candidates = np.unique(np.r_[0, last, chosen, below, above].clip(0, last))

    # Of two points that are too close, the end stays, or else the commoner.
    is_end = np.isin(candidates, [0, last])
    kept: list[int] = []
    for position in candidates[np.lexsort((-values.counts[candidates], ~is_end))].tolist():
        if np.all(np.abs(distinct[kept] - distinct[position]) >= gap):
            kept.append(position)
    return np.sort(kept)


def _filling_points(variable: Variable, observed: Array) -> Array:
    """Points between the observed ones: closer where the rows are, but nowhere far apart."""
    quantiles = np.unique(variable.grid)
    center = np.median(quantiles)
    spread = np.median(np.abs(quantiles - center))
    low, high = variable.ends
    first, last = np.arcsinh((variable.ends - center) / spread)
    even_in_arcsinh = center + spread * np.sinh(np.linspace(first, last, len(variable.grid)))
    even = np.linspace(low, high, len(variable.grid))

    # Each of the three spacings has a third of the say in where the points lie.
    spacings = (quantiles, even, even_in_arcsinh)
    candidates = np.unique(np.concatenate(spacings).clip(low, high))
    ranks = np.mean([np.interp(candidates, s, np.linspace(0, 1, len(s))) for s in spacings], axis=0)
    step = 1 / (_FILLING_POINTS - 1)
    inner = np.arange(1, _FILLING_POINTS - 1) * step
    wanted = np.r_[_END_STEP * step, inner, 1 - _END_STEP * step]

    taken = np.interp(observed, candidates, ranks)
    is_apart = np.abs(wanted[:, None] - taken).min(axis=1) > _END_STEP * step / 2
    return np.interp(wanted[is_apart], ranks, candidates)
