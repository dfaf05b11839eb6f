"""The variables of the data: where each lies, and how the columns move with it.

A variable's effect is a slope if some term is smooth in it. Otherwise it is a set of steps between
bands, where a band holds the values that no term tells apart: ``I(age > 40)`` makes two.

Terms are probed by their values alone, so every spelling of one function gives the same answer.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, is_two_valued, moments, quantiles
from knpbinary._base.messages import abridged, level_name
from knpbinary._design import factors, syntax
from knpbinary._design.coding import Coding, DesignColumn, with_value
from knpbinary._design.columns import NUMERIC
from knpbinary._design.factors import Factor
from knpbinary._design.tables import natural_order

# The step, as a share of the variable's deviation: rounding and curvature then cost 1e-10 each.
_STEP = 1e-5
# A quotient that grows by more than this when its step shrinks eightfold has no finite limit.
# A jump makes it grow by 8 and a square root by 2.8.
_GROWTH = 1.2
# Quotients that differ by less than this share differ by curvature and rounding alone.
_AGREEMENT = 1e-3
# Rows between which jumps are sought, and the rounds that each narrow an interval eightfold.
_JUMP_ROWS = 256
_ROUNDS = 5

#: More bands than this, unless they are the levels of a category, are no table of effects.
MAX_BANDS = 50


@dataclass(frozen=True)
class Variable:
    """How a variable's effect is defined, and where it typically lies.

    Attributes
    ----------
    smooth : bool
        Whether some term has a slope in it.
    steps : dict
        For a two-valued variable or one without a slope, the label of each of its bands and a
        value in it, base first. It is empty if the bands are too many.
    typical : object
        The mean of a smooth variable with many values, and the commonest value otherwise.
    grid : ndarray
        Its quantiles at 0%, 1%, ..., 100%; empty for labels.
    base : str
        The values in the first band, in words.
    jumps : list of str
        For a smooth variable, the terms that also have steps in it.
    """

    smooth: bool
    steps: dict[str, Any]
    typical: Any
    mean: float
    sd: float
    grid: Array
    base: str
    jumps: list[str]

    @property
    def divisible(self) -> bool:
        """Whether the terms are defined between the variable's values, and so at its mean."""
        return self.smooth and not (self.steps and self.jumps)

    @property
    def ends(self) -> Array:
        """The least and the greatest value of a numeric variable."""
        return self.grid[[0, -1]]


def describe_variables(
    coding: Coding, data: pd.DataFrame, weights: Array, nobs: float
) -> dict[str, Variable]:
    """A description of each variable that has a column, in the model or dropped from it."""
    readers: dict[str, list[Factor]] = {name: [] for name in coding.variables(coding.all_columns)}
    for factor in coding.factors_of(coding.all_columns):
        for name in factor.variables:
            readers[name].append(factor)
    return {
        name: _describe(name, factors, coding, data, weights, nobs)
        for name, factors in readers.items()
    }


def _describe(
    name: str,
    factors: list[Factor],
    coding: Coding,
    data: pd.DataFrame,
    weights: Array,
    nobs: float,
) -> Variable:
    """Summarise one variable, and probe the ``factors`` that read it for slopes and jumps."""
    column = data[name]
    mean = np.nan
    sd = np.nan
    grid = np.zeros(0)
    two_valued = False
    if coding.kinds[name] in NUMERIC and np.isfinite(x := column.to_numpy(dtype=float)).all():
        mean, sd = map(float, moments(x, weights))
        sd *= (nobs / (nobs - 1)) ** 0.5
        grid = quantiles(x, weights, np.linspace(0, 1, 101))
        two_valued = is_two_valued(x)

    smooth = False
    stepped = []
    jumps = []
    for factor in factors:
        has_slope, has_jump = _slope_and_jump(coding, factor, data, name, grid, sd)
        smooth = smooth or has_slope
        if not has_slope and factor.rowwise:
            stepped.append(factor)
        if has_jump:
            jumps.append(factor.name)

    steps: dict[str, Any] = {}
    base = ""
    if two_valued or not smooth:
        steps, base = _bands(coding, stepped, data, name, apart=smooth)
    return Variable(
        smooth=smooth,
        steps=steps,
        typical=mean if smooth and not steps else _commonest(column, weights),
        mean=mean,
        sd=sd,
        grid=grid,
        base=base,
        jumps=jumps if smooth else [],
    )


def _commonest(column: pd.Series, weights: Array) -> Any:
    """The value with the most weight, and among ties the first in their natural order."""
    codes, found = pd.factorize(column)
    totals = np.bincount(codes, weights)
    return natural_order(found[totals >= totals.max() * (1 - 1e-12)].tolist())[0]


def _slope_and_jump(
    coding: Coding, factor: Factor, data: pd.DataFrame, name: str, grid: Array, sd: float
) -> tuple[bool, bool]:
    """Whether a factor has a slope in a variable anywhere, and whether it has a jump.

    ``grid`` and ``sd`` are the variable's, as in :class:`Variable`.
    """
    if factor.levels is not None or not len(grid):
        return False, True
    if factor.bare or not factor.rowwise or grid[0] == grid[-1]:
        return True, False
    data = data[factor.variables]
    if factor.variables == [name] and data[name].nunique() > 2:
        # Whatever it does between them, a term that takes two values is a dummy, as ``k % 2`` is.
        values = factor.evaluate(data, coding.environment)
        if np.all((values == values.min(axis=0)) | (values == values.max(axis=0))):
            return False, True
    rows = data.iloc[factors.distinct(data, _JUMP_ROWS)].sort_values(name, kind="stable")
    columns = [DesignColumn(factor.code, {factor.code: j}) for j in range(factor.width)]
    ends = grid[[0, -1]]
    # The few rows nearly always show any slope, but it may be confined to others.
    sloped = any(
        np.any(column_slopes(coding, columns, part.reset_index(drop=True), name, ends, sd) != 0)
        for part in (rows, data)
    )
    if not sloped:
        return False, True
    return True, _has_jump(coding, factor, rows, name)


def _has_jump(coding: Coding, factor: Factor, rows: pd.DataFrame, name: str) -> bool:
    """Whether the factor jumps between two of some rows, which are sorted by the variable."""
    x = rows[name].to_numpy(dtype=float)
    low = x[:-1]
    high = x[1:]
    picks = np.arange(len(x) - 1)
    context = rows.iloc[np.repeat(picks, 9)].reset_index(drop=True)
    changes = []
    for _ in range(_ROUNDS):
        grid = np.linspace(low, high, 9, axis=1)
        values = factor.attempt(with_value(context, name, grid.ravel()), coding.environment)
        values = np.nan_to_num(values, posinf=0, neginf=0).reshape(len(picks), 9, -1)
        rises = np.diff(values, axis=1)
        odd = np.abs(rises - np.median(rises, axis=1, keepdims=True)).sum(axis=2)
        steepest = odd.argmax(axis=1)
        low = grid[picks, steepest]
        high = grid[picks, steepest + 1]
        changes.append(odd[picks, steepest])
    # Narrowing an interval shrinks a continuous change, and leaves a jump as it is.
    lasting = (changes[-1] > 0.5 * changes[-3]) & (changes[-1] > 1e-6 * np.abs(values).max())
    return bool(lasting.any())


def column_slopes(
    coding: Coding,
    columns: list[DesignColumn],
    data: pd.DataFrame,
    name: str,
    ends: Array,
    sd: float,
) -> Array:
    """The derivatives of columns in one variable, (n, columns), with NaN where not finite.

    Each is a finite difference on those sides of the row where no column jumps, so at a kink it
    averages both. Steps are scaled by the variable's ``sd``. They stay within ``ends``, the range
    of the training data, unless the row lies beyond.
    """
    out = np.zeros((len(data), len(columns)), order="F")
    positions = [j for j, column in enumerate(columns) if name in coding.variables([column])]
    moving = [columns[j] for j in positions]
    if not moving or not len(data):
        return out
    values = coding.values(data, moving)
    codes = [code for code in values if name in coding.factors[code].variables]
    if all(coding.factors[code].bare for code in codes):
        for code in codes:
            moved = values | {code: np.ones_like(values[code])}
            for j in positions:
                out[:, j] += columns[j].build(moved) if code in columns[j].parts else 0.0
        return out

    def at(x: Array) -> Array:
        """The columns with the variable at x. A factor undefined there, like ``C(x)``, is held."""
        rows = with_value(data, name, x)
        moved = dict(values)
        for code in codes:
            new = coding.factors[code].attempt(rows, coding.environment)
            moved[code] = np.where(np.isnan(new) if new.ndim > 1 else new < 0, values[code], new)
        return np.column_stack([column.build(moved) for column in moving])

    x = data[name].to_numpy(dtype=float)
    # Near zero, steps are in proportion to the variable, which suits logs and roots.
    least = np.where((x > 0) & (ends[0] >= 0), 1e-12, 1e-2) * sd
    step = np.maximum(_STEP * np.clip(np.abs(x), least, sd), 4096 * np.spacing(np.abs(x)))
    middle = np.column_stack([column.build(values) for column in moving])
    low, high = ends
    steps = np.clip([x - step, x + step], np.minimum(x, low), np.maximum(x, high)) - x
    with np.errstate(all="ignore"):
        # Each of these is by side, then by row, and then perhaps by column.
        sides = [_one_sided_slopes(at, x, middle, own) for own in steps]
        slopes = np.array([slope for slope, _ in sides])
        jumps = np.array([jump for _, jump in sides])
        inside = steps != 0
        smooth = inside & ~jumps.any(axis=2)
        chosen = np.where(smooth.any(axis=0), smooth, inside)
        usable = chosen[:, :, None] & np.isfinite(slopes)
        out[:, positions] = np.where(usable, slopes, 0.0).sum(axis=0) / usable.sum(axis=0)
    return out


def _one_sided_slopes(
    at: Callable[[Array], Array], x: Array, middle: Array, step: Array
) -> tuple[Array, Array]:
    """Each column's slope from x toward ``x + step``, and whether it jumps; both (n, columns).

    ``at`` gives the columns at any values of the variable, and ``middle`` is ``at(x)``. Where a
    column jumps, its slope is taken just beyond the jump.
    """
    points = [x + step, x + step / 8]
    far, near = map(at, points)
    size = np.abs(middle).max(axis=0)

    def quotient(values: Array, start: Array, to: Array, origin: Array) -> Array:
        return (values - start) / (to - origin)[:, None]

    def converges(closer: Array, wider: Array) -> Array:
        rounding = 1e-9 * (size + np.abs(far)) / np.abs(step)[:, None]
        return np.abs(closer) <= _GROWTH * np.abs(wider) + rounding

    close = quotient(near, middle, points[1], x)
    wide = quotient(far, middle, points[0], x)
    jumps = ~converges(close, wide) & (step != 0)[:, None]
    # The wider step has less rounding, and serves unless something lies between the two.
    slope = np.where(np.abs(wide - close) <= _AGREEMENT * np.abs(close), wide, close)
    if jumps.any():
        beyond = quotient(far, near, *points)
        finite = converges(quotient(near, at(x + step / 64), points[1], x + step / 64), beyond)
        slope = np.where(jumps, np.where(finite, beyond, np.nan), slope)
    return slope, jumps


def _bands(
    coding: Coding, factors: list[Factor], data: pd.DataFrame, name: str, *, apart: bool
) -> tuple[dict[str, Any], str]:
    """A variable's bands under some factors, as :class:`Variable`'s ``steps`` and ``base``.

    Both are empty if the bands are too many. With ``apart``, each value is its own band, and the
    factors only choose the base.
    """
    values = data[name].drop_duplicates()
    if values.dtype == object:
        values = pd.Series(natural_order(values.tolist()), dtype=object)
    else:
        values = values.sort_values().reset_index(drop=True)
    table = values.to_frame(name)
    own = [factor for factor in factors if factor.variables == [name]]
    shared = [factor for factor in factors if factor.variables != [name]]
    categories = [factor for factor in own if factor.levels is not None]
    ranks = {f.code: _ranks(f, f.attempt(table, coding.environment)) for f in own}
    n_levels = _classes([ranks[factor.code] for factor in categories], len(values)).max() + 1
    limit = max(MAX_BANDS, n_levels)

    marks = list(ranks.values())
    if apart:
        band = np.arange(len(values))
    else:
        marks = _with_shared_marks(coding, shared, data, name, values, marks, limit)
        band = _classes(marks, len(values))
    if band.max() >= limit:
        return {}, ""

    _, first = np.unique(band, return_index=True)
    members = _in_words(values, band)
    labels = members
    # A factor that tells all the bands apart gives them its own order and base.
    leaders = [factor for factor in categories + own if len(set(ranks[factor.code])) == len(first)]
    if leaders:
        leader = leaders[0]
        order = np.argsort(ranks[leader.code][first] if leader.width == 1 else first)
        is_recoded = syntax.category_of(leader.code) != name
        if leader.levels is not None and len(first) > 2 and is_recoded:
            levels = leader.attempt(table, coding.environment)[first]
            labels = [level_name(leader.levels[level]) for level in levels]
    else:
        # Otherwise the base is the one band in which every term is zero, if there is such.
        untouched = [k for k, value in enumerate(first) if not any(mark[value] for mark in marks)]
        base = untouched[0] if len(untouched) == 1 and len(values) > 2 else 0
        order = np.argsort(np.arange(len(first)) != base, kind="stable")
    examples = values.iloc[first].tolist()
    return {labels[k]: examples[k] for k in order}, members[order[0]]


def _with_shared_marks(
    coding: Coding,
    shared: list[Factor],
    data: pd.DataFrame,
    name: str,
    values: pd.Series,
    marks: list[Array],
    limit: int,
) -> list[Array]:
    """The marks, with further ones from the ``shared`` factors, which read other variables too.

    A mark is an integer for each of the variable's ``values``, and values with different marks are
    in different bands. A shared factor tells values apart only at some rows, so each such row that
    is found adds a mark, until there are ``limit`` bands.
    """
    band = _classes(marks, len(values))
    while shared and band.max() < limit:
        found = _splitting_row(coding, shared, data, name, values, band)
        if found is None:
            break
        factor, row = found
        copies = data.iloc[[row] * len(values)].reset_index(drop=True)
        at_values = factor.attempt(with_value(copies, name, values.array), coding.environment)
        marks = [*marks, _ranks(factor, at_values, zero_first=True)]
        band = _classes(marks, len(values))
    return marks


def _splitting_row(
    coding: Coding,
    factors: list[Factor],
    data: pd.DataFrame,
    name: str,
    values: pd.Series,
    band: Array,
) -> tuple[Factor, int] | None:
    """A factor and a row at which two values of one band differ, if there are such."""
    first = np.unique(band, return_index=True)[1]
    last = len(band) - 1 - np.unique(band[::-1], return_index=True)[1]
    own_band = band[pd.Index(values).get_indexer(data[name])]
    pairs = [(data[name].array, values.array[first[own_band]])]
    pairs += [(values[a], values[b]) for a, b in zip(first, last, strict=True) if a != b]
    for pair in pairs:
        for factor in factors:
            one, other = (
                factor.attempt(with_value(data, name, v), coding.environment) for v in pair
            )
            differs = ((one != other) & ~(np.isnan(one) & np.isnan(other))).reshape(len(data), -1)
            if differs.any():
                return factor, int(differs.any(axis=1).argmax())
    return None


def _ranks(factor: Factor, values: Array, *, zero_first: bool = False) -> Array:
    """A mark for each of a factor's values: equal for equal ones, and zero for the base.

    The base is a category's reference level. For numbers it is the lowest, or zero if
    ``zero_first``.
    """
    if factor.levels is not None:
        return np.where(values == factor.reference, 0, np.where(values < 0, -1, values + 1))
    values = np.nan_to_num(values, nan=np.inf, posinf=np.inf)
    ranks = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    return (ranks + 1) * values.any(axis=1) if zero_first else ranks


def _classes(marks: list[Array], size: int) -> Array:
    """The band of each of ``size`` values, numbered as they first occur. Equal marks share one."""
    classes = np.zeros(size, dtype=int)
    for mark in marks:
        classes = pd.factorize(classes * (mark.max() + 2) + mark + 1)[0]
    return classes


def _in_words(values: pd.Series, band: Array) -> list[str]:
    """The values of each band: as ranges if they are numbers or dates, or else one by one."""
    if values.dtype.kind in "fM":
        starts = np.flatnonzero(np.diff(band, prepend=-1))
        ends = np.r_[starts[1:], len(band)] - 1
        edges = np.union1d(starts, ends)
        if values.dtype.kind == "M":
            texts = values.iloc[edges].astype(str).tolist()
        else:
            # As few digits as tell the edges apart. Short numbers, and whole ones, stay exact.
            numbers = values.iloc[edges].tolist()
            for digits in range(6, 18):
                texts = [level_name(v) if v.is_integer() else f"{v:.{digits}g}" for v in numbers]
                if len(set(texts)) == len(texts):
                    break
        names = dict(zip(edges, texts, strict=True))
        runs = [
            (band[a], " to ".join(dict.fromkeys([names[a], names[b]])))
            for a, b in zip(starts, ends, strict=True)
        ]
    else:
        runs = list(zip(band, map(level_name, values), strict=True))
    parts: list[list[str]] = [[] for _ in range(band.max() + 1)]
    for k, text in runs:
        parts[k].append(text)
    return [abridged(part, 4) for part in parts]
