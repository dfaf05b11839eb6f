"""The remainder: low-order curves and products that stand for whatever a fit left out."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from knpbinary._base.arrays import Array, Regressors
from knpbinary._terms.curves import Curves
from knpbinary._terms.shapes import OnGrid, SeparableOnGrid


@dataclass(frozen=True)
class Factors:
    """The functions of one variable from which curves and products are made.

    The variable is read off the regressors as ``scores = (x[columns] - center) @ loadings``. A
    variable with K levels has K - 1 scores, which are its factors. A continuous one has a single
    score, and its factors are ``curves`` in that: a line, a parabola and a cubic, with long tails
    drawn in.

    Attributes
    ----------
    names : tuple of str
        The variable, or several if they enter the model only through one column.
    columns : ndarray of int
        Positions among the columns of v, z and w.
    center : ndarray, (columns,)
    loadings : ndarray, (columns, scores)
    curves : Curves or None
    variances : ndarray, (size,)
        The prior variance of each factor, relative to that of a line.
    """

    names: tuple[str, ...]
    columns: Array
    center: Array
    loadings: Array
    curves: Curves | None
    variances: Array

    @property
    def size(self) -> int:
        """The number of factors."""
        return len(self.variances)

    @property
    def n_lines(self) -> int:
        """The number of leading factors that are lines or contrasts of levels."""
        return self.loadings.shape[1]

    def gather(self, x: Regressors) -> Array:
        """A copy of the variable's own regressors, (columns, rows)."""
        return np.array([x.column(position) for position in self.columns])

    def scores(self, own: Array) -> Array:
        """The scores, (scores, rows), from the variable's ``own`` regressors."""
        return self.loadings.T @ (own - self.center[:, None])

    def values(self, own: Array) -> Array:
        """The factors, (size, rows)."""
        scores = self.scores(own)
        return scores if self.curves is None else self.curves(scores[0]).T

    def slopes(self, own: Array, direction: Array) -> Array:
        """The factors' derivatives as the regressors move along ``direction``, (size, rows)."""
        speed = self.loadings.T @ direction
        if self.curves is None:
            return speed
        return self.curves(self.scores(own)[0], derivative=1).T * speed


@dataclass(frozen=True)
class Remainder:
    """Columns that are each the product of two factors.

    The factors of all ``variables`` are numbered in turn from 1. Factor 0 is the constant, so a
    curve is a product too.

    Attributes
    ----------
    variables : tuple of Factors
    products : ndarray of int, (size, 2)
        The two factors of each column.
    variances : ndarray, (size,)
        The prior variance of each column's coefficient, on Probit's scale.
    """

    variables: tuple[Factors, ...]
    products: Array
    variances: Array

    @property
    def size(self) -> int:
        """The number of columns."""
        return len(self.products)

    @cached_property
    def regressors(self) -> frozenset[int]:
        """The positions of the columns of v, z and w on which the remainder depends."""
        return frozenset(
            int(position) for variable in self.variables for position in variable.columns
        )

    @cached_property
    def _numbers(self) -> list[range]:
        """The numbers of each variable's factors."""
        return factor_numbers(self.variables)

    @cached_property
    def pairs(self) -> frozenset[frozenset[str]]:
        """The pairs of variables that have products, and as sets of one, those that are here."""
        names = [()] + [variable.names for variable in self.variables for _ in range(variable.size)]
        found = set()
        for left, right in self.products:
            both = names[left] + names[right]
            found |= {frozenset((first, second)) for first in both for second in both}
        return frozenset(found)

    def factor_table(self, x: Regressors) -> Array:
        """All factors at some rows, (factors, rows)."""
        values = [variable.values(variable.gather(x)) for variable in self.variables]
        return np.vstack([np.ones(len(x)), *values])

    def fill(self, factors: Array, out: Array) -> None:
        """Write the columns into ``out``, (rows, size), from a :meth:`factor_table`."""
        for column, (left, right) in zip(out.T, self.products, strict=True):
            np.multiply(factors[left], factors[right], out=column)

    def values(self, x: Regressors) -> Array:
        """The columns, (rows, size)."""
        out = np.empty((len(x), self.size), order="F")
        self.fill(self.factor_table(x), out)
        return out

    def on_grid(self, x: Regressors, along: Regressors, positions: Array) -> OnGrid:
        """The sweep at the rows x, as the regressors at ``positions`` run ``along`` a grid."""
        at_rows = self.factor_table(x)
        at_grid = self.factor_table(along)
        is_moved = np.zeros(len(at_rows), dtype=bool)
        for variable, numbers in zip(self.variables, self._numbers, strict=True):
            is_moved[numbers] = np.isin(variable.columns, positions).any()

        # No product is of two factors of one variable, so each has at most one that moves.
        left, right = self.products.T
        moving = np.flatnonzero(is_moved[left] | is_moved[right])
        moved = np.where(is_moved[left], left, right)[moving]
        held = np.where(is_moved[left], right, left)[moving]
        return SeparableOnGrid(at_rows[held].T, at_grid[moved].T, np.eye(self.size)[moving])

    def moved_columns(
        self, x: Regressors, factors: Array, positions: Array, values: Array, *, slope: bool
    ) -> tuple[Array, Array]:
        """The columns that change as the regressors at ``positions`` take other ``values``.

        Parameters
        ----------
        x : Regressors
        factors : ndarray
            The :meth:`factor_table` at ``x``.
        positions, values, slope
            As in ``DesignAt.moved_columns``.

        Returns
        -------
        changed : ndarray of int
            The positions of those columns in the remainder.
        columns : ndarray, (changed, rows)
            Their new values or, with ``slope``, their derivatives.
        """
        moved = self._moved_factors(x, positions, values, slope)
        changed = np.flatnonzero(np.isin(self.products, list(moved)).any(axis=1))
        columns = np.zeros((len(changed), len(x)))
        for column, (left, right) in zip(columns, self.products[changed], strict=True):
            if not slope:
                column += moved.get(left, factors[left]) * moved.get(right, factors[right])
                continue
            if left in moved:
                column += moved[left] * factors[right]
            if right in moved:
                column += factors[left] * moved[right]
        return changed, columns

    def _moved_factors(
        self, x: Regressors, positions: Array, values: Array, slope: bool
    ) -> dict[int, Array]:
        """By its number, the new values or the derivatives of each factor that moves."""
        given = dict(zip(positions.tolist(), values, strict=True))
        moved: dict[int, Array] = {}
        for variable, numbers in zip(self.variables, self._numbers, strict=True):
            columns = variable.columns.tolist()
            if given.keys().isdisjoint(columns):
                continue
            own = variable.gather(x)
            new = np.zeros_like(own) if slope else own
            for k, position in enumerate(columns):
                if position in given:
                    new[k] = given[position]
            factors = variable.slopes(own, new) if slope else variable.values(new)
            moved.update(zip(numbers, factors, strict=True))
        return moved


def factor_numbers(variables: tuple[Factors, ...]) -> list[range]:
    """The numbers that each variable's factors have in a remainder."""
    edges = accumulate((variable.size for variable in variables), initial=1)
    return [range(start, stop) for start, stop in pairwise(edges)]
