"""The factors of one variable: its line and curves, its levels' contrasts, or its indicators."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._terms.curves import Curves

#: Some rows' regressors, where ``columns[position]`` is (rows,). A transposed matrix will do.
Columns = Array | Sequence[Array] | Mapping[int, Array]

#: Standardised values that are closer than this are one value, as 0.1 is in single precision.
TOLERANCE = 1e-6


@dataclass(frozen=True)
class Indicators:
    """Functions of one variable that are 1 at one of the ``points`` each, and 0 elsewhere.

    With a ``reach``, (size, 2), each falls to 0 in a straight line, over this distance below and
    above its point. Their derivatives count as zero either way.
    """

    points: Array
    reach: Array | None

    @property
    def size(self) -> int:
        """The number of functions."""
        return len(self.points)

    def __call__(self, x: Array, derivative: int, ranks: list[int]) -> Array:
        """The functions of these ``ranks``, or their derivatives, at the points x, (n, ranks)."""
        distance = x[:, None] - self.points[ranks]
        if derivative:
            return np.zeros_like(distance)
        if self.reach is None:
            return (np.abs(distance) < TOLERANCE).astype(float)
        below, above = self.reach[ranks].T
        return (1 - np.maximum(-distance / below, distance / above)).clip(min=0)


@dataclass(frozen=True, eq=False)
class Factors:
    """The functions of one variable from which terms are made. A factor's rank is its position.

    The variable is read off the regressors as ``scores = (x[columns] - center) @ loadings``.
    Without ``curves`` the scores are the factors: a plain line, or the K - 1 contrasts of K levels.
    Otherwise there is a single score, and the factors are the ``curves`` in it.

    Terms that hold the very same ``Factors`` share the work of evaluating them.

    Attributes
    ----------
    names : tuple of str
        The variable, or several if they enter the model only through one column. It may be empty.
    columns : ndarray of int
        Positions among the regressors.
    center : ndarray, (columns,)
    loadings : ndarray, (columns, scores)
    curves : Curves, Indicators or None
    variances : ndarray, (size,)
        The prior variance of each factor, relative to that of a line.
    """

    names: tuple[str, ...]
    columns: Array
    center: Array
    loadings: Array
    curves: Curves | Indicators | None
    variances: Array

    @classmethod
    def of_column(
        cls, column: int, curves: Curves | Indicators | None = None, scale: float = 1.0
    ) -> Factors:
        """``x[column] / scale`` itself, or ``curves`` in it, with unit variances."""
        variances = np.ones(1 if curves is None else curves.size)
        loadings = np.array([[1 / scale]])
        return cls((), np.array([column]), np.zeros(1), loadings, curves, variances)

    @property
    def size(self) -> int:
        """The number of factors."""
        return len(self.variances)

    @property
    def n_lines(self) -> int:
        """The number of leading factors of degree 0: a line, contrasts or indicators.

        Any others are curves, of degree 1 for the parabola, 2 for the cubic, and so on.
        """
        return 1 if isinstance(self.curves, Curves) else self.size

    def scores(self, x: Columns) -> Array:
        """The scores, (scores, rows)."""
        return self._combined(x, self.center)

    def _combined(self, x: Columns, center: Array) -> Array:
        """``(x[columns] - center) @ loadings``, transposed."""
        if len(self.columns) == 1:
            # This spares a copy, and a matrix product that is slow for a single column.
            return self.loadings.T * (x[self.columns[0]] - center[0])
        own = np.array([x[position] for position in self.columns])
        return self.loadings.T @ (own - center[:, None])

    def values(self, x: Columns, ranks: list[int]) -> Array:
        """The factors of these ``ranks``, (ranks, rows)."""
        scores = self.scores(x)
        return scores[ranks] if self.curves is None else self.curves(scores[0], 0, ranks).T

    def slopes(self, x: Columns, direction: Columns, ranks: list[int]) -> Array:
        """Those factors' derivatives as the regressors move along ``direction``, (ranks, rows)."""
        speed = self._combined(direction, np.zeros_like(self.center))
        if self.curves is None:
            return speed[ranks]
        slopes = self.curves(self.scores(x)[0], 1, ranks).T
        slopes *= speed
        return slopes
