"""A restriction on the shape of the index in one variable, and the grid on which it holds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from knpbinary._base.arrays import Array, Regressors


class Shape(NamedTuple):
    """A shape says that the derivative of this ``order`` has this ``sign``, or is zero."""

    order: int
    sign: int


SHAPES = {
    "increasing": Shape(1, 1),
    "decreasing": Shape(1, -1),
    "convex": Shape(2, 1),
    "concave": Shape(2, -1),
}


class OnGrid(Protocol):
    """Some functions at each of some rows, as one variable runs along a grid."""

    @property
    def of_rows(self) -> Array:
        """The numbers that are kept for each row, (rows, any)."""

    def combination(self, coef: Array) -> tuple[Array, Array]:
        """Factors A and B of the functions' sum with these coefficients.

        The sum at row i and grid point k is ``A[i] @ B[k]``. So a table of all rows by all points
        costs one matrix product.
        """

    def grid_sums(self, rows: Array, weights: Array) -> Array:
        """Each function's weighted sum over the grid at some rows, (rows, functions).

        Each row has its own ``weights``, which are (rows, points).
        """


class SeparableOnGrid(NamedTuple):
    """An :class:`OnGrid` whose values are ``(of_rows[i] * of_grid[k]) @ loadings``."""

    of_rows: Array
    of_grid: Array
    loadings: Array

    def combination(self, coef: Array) -> tuple[Array, Array]:
        """Factors of the functions' sum with these coefficients: by row, and by grid point."""
        return self.of_rows, self.of_grid * (self.loadings @ coef)

    def grid_sums(self, rows: Array, weights: Array) -> Array:
        """Each function's weighted sum over the grid at some rows, (rows, functions)."""
        return (self.of_rows[rows] * (weights @ self.of_grid)) @ self.loadings


@dataclass(frozen=True)
class Restriction:
    """The ``shapes`` that the index must have in a ``variable``.

    Attributes
    ----------
    positions : ndarray of int
        The columns of v, z and w that the variable enters. They depend on no other.
    grid : ndarray, (points,)
        Increasing values that span the variable's range.
    path : ndarray, (points, positions)
        Those columns at each point.
    is_observed : ndarray of bool, (points,)
        Whether a point is a value of the data that may get an effect of its own, or lies next to
        one. The other points only fill the gaps.
    """

    variable: str
    shapes: tuple[str, ...]
    positions: Array
    grid: Array
    path: Array
    is_observed: Array

    @property
    def direction(self) -> int:
        """1 if the index must rise with the variable, -1 if it must fall, and otherwise 0."""
        return sum(SHAPES[name].sign for name in self.shapes if SHAPES[name].order == 1)

    @property
    def bounds_curvature(self) -> bool:
        """Whether the index must be concave or convex."""
        return any(SHAPES[name].order == 2 for name in self.shapes)

    def at(self, x: Regressors, points: Array) -> Regressors:
        """The rows x, with the variable in row i set to the grid's point ``points[i]``."""
        n_linear = x.linear.shape[1]
        columns = np.hstack([x.linear, x.w])
        columns[:, self.positions] = self.path[points]
        return replace(x, linear=columns[:, :n_linear], w=columns[:, n_linear:])

    def margins(self) -> Array:
        """The matrix M, (inequalities, points), such that the shapes hold if ``M @ values >= 0``.

        Its rows give the signed slopes and changes in slope, per span of the grid.
        """
        widths = np.diff(self.grid) / np.ptp(self.grid)
        slopes = np.diff(np.eye(len(self.grid)), axis=0) / widths[:, None]
        by_order = {1: slopes, 2: np.diff(slopes, axis=0)}
        if self.direction and self.bounds_curvature:
            # The slope then changes one way, so its sign at the two ends settles it everywhere.
            by_order[1] = slopes[[0, -1]]
        return np.vstack([SHAPES[name].sign * by_order[SHAPES[name].order] for name in self.shapes])
