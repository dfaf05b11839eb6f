"""Least squares of the endogenous regressors, whose residuals are columns of the index."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from knpbinary._base.arrays import Array, Regressors, inverse, weighted_gram


@dataclass(frozen=True)
class FirstStage:
    """The regression of ``targets``, (n, m), on ``design``, (n, q), with ``weights``.

    Attributes
    ----------
    design : ndarray
        A constant and then centred columns, with their ``names``. The first ``written`` are the
        terms of the formula, and the others are curves and products that the data asked for.
    excluded : ndarray of bool, (q,)
        The columns that hold an instrument.
    places : list of int
        Where the residuals stand among the columns of v, z and w.
    """

    design: Array
    targets: Array
    weights: Array
    names: list[str]
    endogenous: list[str]
    excluded: Array
    written: int
    places: list[int]

    @cached_property
    def bread(self) -> Array:
        """The inverse of the design's weighted Gram matrix."""
        return inverse(weighted_gram(self.design, self.weights))

    @cached_property
    def coef(self) -> Array:
        """The coefficients, (q, m)."""
        return self.bread @ (self.design.T @ (self.targets * self.weights[:, None]))

    @cached_property
    def residuals(self) -> Array:
        """The residuals, (n, m)."""
        return self.targets - self.design @ self.coef

    def influence(self, rows: slice = slice(None)) -> Array:
        """What a unit of each row's weight adds to the coefficients, target by target."""
        pulls = self.design[rows] @ self.bread
        return np.hstack([pulls * residual[:, None] for residual in self.residuals[rows].T])

    def as_written(self) -> FirstStage:
        """The regression on the formula's terms alone."""
        if (q := self.written) == len(self.names):
            return self
        design = self.design[:, :q]
        excluded = self.excluded[:q]
        return replace(self, design=design, names=self.names[:q], excluded=excluded)

    def nudges(self) -> Array:
        """For each target, a change in the residuals that is right for a central difference."""
        return np.diag(1e-4 * np.sqrt(np.average(self.residuals**2, 0, self.weights)))

    def put(self, x: Regressors, change: Array | float = 0.0) -> Regressors:
        """The regressors with these residuals, plus any change."""
        return x.with_columns(self.places, self.residuals + change)
