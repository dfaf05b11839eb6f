"""Values that many rows share, and the dummies that give each an effect of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._terms.factors import TOLERANCE, Factors, Indicators
from knpbinary._terms.landmarks import distinct_rows, row_keys
from knpbinary._terms.products import Term
from knpbinary._terms.shapes import OnGrid

# A value is common if this many observations have it.
_COMMON = 5
# A heap holds this share of the observations, and this many times the mean count of the two values
# on each side of it.
HEAP_SHARE = 0.02
_HEAP_RATIO = 4
# A variable has few values if there are at most this many, and if they are as concentrated as this
# many equally frequent ones. That covers a seven-point scale, or a count of children.
_MAX_FEW = 20
_MAX_EFFECTIVE = 7.5
# Far values are sought among at least this many, and drawn in by this share of the others' span.
_LEAST_VALUES = 5
_FAR_UNIT = 0.05


@dataclass(frozen=True)
class DistinctValues:
    """The distinct values of one column, in order, or the distinct rows of several.

    Attributes
    ----------
    rows : ndarray of int, (values,)
        A row that has each value.
    codes : ndarray of int, (n,)
        Each row's position among the values.
    counts : ndarray, (values,)
        The number of observations at each value.
    """

    rows: Array
    codes: Array
    counts: Array

    @property
    def size(self) -> int:
        """The number of values."""
        return len(self.counts)

    @property
    def common(self) -> Array:
        """The positions of the values that several observations share."""
        return np.flatnonzero(self.counts >= _COMMON)

    @property
    def are_few(self) -> bool:
        """Whether the values are too few to tell a curve from the effects of single values."""
        if self.size > _MAX_FEW:
            return False
        shares = self.counts / self.counts.sum()
        effective_number = np.exp(-shares @ np.log(shares))
        return bool(effective_number <= _MAX_EFFECTIVE)

    @cached_property
    def _counts_nearby(self) -> Array:
        """For each value, the mean count of the two values on each side."""
        window = [1, 1, 0, 1, 1]
        totals = np.convolve(self.counts, window)[2:-2]
        return totals / np.convolve(np.ones(self.size), window)[2:-2]

    @cached_property
    def heaps(self) -> Array:
        """The positions of one column's values that are far commoner than their neighbours."""
        large = self.counts >= HEAP_SHARE * self.counts.sum()
        if self.are_few or not large.any():
            return np.zeros(0, dtype=int)
        return np.flatnonzero(large & (self.counts >= _HEAP_RATIO * self._counts_nearby))

    def without_heaps(self, weights: Array) -> Array:
        """The rows' weights, with each heap cut down to the size of its neighbours.

        A basis built on these describes the other rows. One built on all rows would spend its
        first function on the step between a heap and the rest.
        """
        if not len(self.heaps):
            return weights
        kept = np.ones(self.size)
        kept[self.heaps] = self._counts_nearby[self.heaps] / self.counts[self.heaps]
        return weights * kept[self.codes]


def far_limits(x: Array) -> tuple[float, float, float]:
    """The limits beyond which a column's values lie far from the rest, and a unit for those.

    A value is far if the gap before it exceeds the whole span of the values on its near side. A
    limit lies that span past them, or is infinite.
    """
    values = np.unique(x)
    if len(values) < _LEAST_VALUES:
        return -np.inf, np.inf, 1.0
    middle = len(values) // 2
    limits = []
    spans = []
    for sign, ordered in (-1, -values[::-1]), (1, values):
        # The span is judged from its last three quarters, past any far value on the other side.
        near = 4 / 3 * (ordered[middle:-1] - ordered[middle // 2])
        far = np.flatnonzero(np.diff(ordered[middle:]) > near)[:1]
        limits.append(sign * float(np.min(ordered[middle + far] + near[far], initial=np.inf)))
        spans += near[far].tolist()
    return limits[0], limits[1], _FAR_UNIT * min(spans, default=1.0)


def distinct_values(points: Array, counts: Array) -> DistinctValues | None:
    """The distinct rows of ``points``, or ``None`` if no two observations share one."""
    if counts.max() <= 1 and np.diff(np.sort(row_keys(points))).all():
        return None
    rows, codes = distinct_rows(points)
    return DistinctValues(rows, codes, np.bincount(codes, counts))


@dataclass(frozen=True)
class ValueDummies:
    """A dummy for each of some values of one or more columns of w. Its derivative is zero.

    Attributes
    ----------
    columns : ndarray of int
        The columns of w that the dummies depend on.
    points : ndarray, (size, columns)
        The values, standardised.
    is_heap : bool
        Whether this is the dummy of a single heap.
    reach : ndarray, (size, columns, 2), or None
        In a variable with a restricted shape, no effect can be a spike. There a dummy falls in a
        straight line to the next observed value, which is this far below and above. In any other
        column the reach is zero.
    """

    is_smooth: ClassVar[bool] = False

    columns: Array
    points: Array
    is_heap: bool = False
    reach: Array | None = None

    @property
    def size(self) -> int:
        """The number of dummies."""
        return len(self.points)

    def select(self, components: Array) -> ValueDummies:
        """Some of the dummies."""
        reach = None if self.reach is None else self.reach[components]
        return replace(self, points=self.points[components], reach=reach)

    def codes(self, w: Array) -> Array:
        """Each row's position among the values, or -1 if it has none of them."""
        own = w[:, self.columns]
        keys = row_keys(self.points)
        order = np.argsort(keys)
        midpoints = (keys[order][1:] + keys[order][:-1]) / 2
        nearest = order[np.searchsorted(midpoints, row_keys(own))]
        matches = np.all(np.abs(own - self.points[nearest]) < TOLERANCE, axis=1)
        return np.where(matches, nearest, -1)

    def values(self, w: Array) -> Array:
        """The dummies at each row, (n, size)."""
        if self.reach is not None:
            return self.term.values(w)
        # A row has at most one dummy, so a search is quicker than the products.
        codes = self.codes(w)
        rows = np.flatnonzero(codes >= 0)
        out = np.zeros((len(w), self.size), order="F")
        out[rows, codes[rows]] = 1.0
        return out

    @cached_property
    def term(self) -> Term:
        """The dummies as products of an indicator in each column."""
        variables = []
        for k, column in enumerate(self.columns):
            reach = self.reach[:, k] if self.reach is not None and self.reach[:, k].any() else None
            variables.append(Factors.of_column(column, Indicators(self.points[:, k], reach)))
        return Term.of(variables, np.column_stack([np.arange(self.size)] * len(variables)))

    def on_grid(self, w: Array, along: Array, is_moved: Array) -> OnGrid:
        """The dummies at the rows w, as the ``columns`` that are moved run ``along`` a grid."""
        return self.term.on_grid(w, along, is_moved)

    def derivative(self, w: Array, direction: Array) -> Array:
        """Zeros, (n, size): a derivative belongs to the smooth part of g."""
        return np.zeros((len(w), self.size), order="F")
