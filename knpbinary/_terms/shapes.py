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


class Sweep(NamedTuple):
    """A function as one variable runs along its grid in each of some rows.

    Its value at row i and grid point k is ``of_rows[i] @ of_grid[k]``. So a table of all rows by
    all points costs one matrix product.
    """

    of_rows: Array
    of_grid: Array


class Sweeper(Protocol):
    """Some functions at some rows, as one variable runs along its grid."""

    @property
    def of_rows(self) -> Array:
        """What it holds of each row."""

    def sweep(self, coef: Array) -> Sweep:
        """The values of their combination with these coefficients."""

    def cuts(self, rows: Array, weights: Array) -> Array:
        """For each of some rows, the functions summed along the grid with its own weights."""


class ProductSweeper(NamedTuple):
    """Functions that are sums of products, each of a factor ``of_rows`` and one ``of_grid``.

    ``loadings`` is (products, functions). Without it, each product is a function.
    """

    of_rows: Array
    of_grid: Array
    loadings: Array | None = None

    def sweep(self, coef: Array) -> Sweep:
        """As for any :class:`Sweeper`."""
        of_products = coef if self.loadings is None else self.loadings @ coef
        return Sweep(self.of_rows, self.of_grid * of_products)

    def cuts(self, rows: Array, weights: Array) -> Array:
        """As for any :class:`Sweeper`."""
        of_products = self.of_rows[rows] * (weights @ self.of_grid)
        return of_products if self.loadings is None else of_products @ self.loadings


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
        """Some rows, each with the variable at the grid point of this number."""
        n_linear = x.linear.shape[1]
        columns = np.hstack([x.linear, x.w])
        columns[:, self.positions] = self.path[points]
        return replace(x, linear=columns[:, :n_linear], w=columns[:, n_linear:])

    def margins(self) -> Array:
        """What takes values along the grid to numbers that must not be negative.

        They are slopes and changes in slope, per span of the grid. It is (numbers, points).
        """
        widths = np.diff(self.grid) / np.ptp(self.grid)
        slopes = np.diff(np.eye(len(self.grid)), axis=0) / widths[:, None]
        by_order = {1: slopes, 2: np.diff(slopes, axis=0)}
        if self.direction and self.bounds_curvature:
            # The slope then changes one way, so its sign at the two ends settles it everywhere.
            by_order[1] = slopes[[0, -1]]
        return np.vstack([SHAPES[name].sign * by_order[SHAPES[name].order] for name in self.shapes])
