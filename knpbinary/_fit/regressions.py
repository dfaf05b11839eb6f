"""The regression of one variable on the others, and the forward selection of its terms."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from knpbinary._base.arrays import Array, Regressors, inverse, moments, weighted_gram
from knpbinary._base.levels import Levels
from knpbinary._likelihood.sample import Sample
from knpbinary._terms.products import Remainder

#: A column is in a regression already if less than this share of its variance is its own.
OWN_SHARE = 1e-6
# The ridge penalty, as a share of a column's sum of squares. It only settles exact collinearity.
_RIDGE = 1e-9
# What a typical observation tells of Probit's index, as the inverse of a variance.
_INFORMATION = 0.5


class OnOthers:
    """Least squares on a formula's columns and a remainder's, without those of any one variable.

    One inverse serves all variables. The constant and any absorbed levels are always included. The
    remainder's columns have about the ridge penalty that they have in the outcome's equation, so a
    residual shows the imbalance that they leave there.
    """

    def __init__(self, sample: Sample, remainder: Remainder | None = None) -> None:
        self._weights = sample.weights
        self._levels = None if sample.x.groups is None else _levels_of(sample.x.groups)
        self._term = remainder or Remainder.joined([])
        columns = self._columns(sample.x)
        self._center, sd = moments(columns, self._weights)
        self._scale = np.where(sd > 1e-12 * np.abs(self._center), sd, np.inf)
        self._design = self.within(columns) / self._scale
        n_regressors = len(sd) - self._term.size
        ridge = np.full(len(sd), _RIDGE * self._weights.sum())
        variances = self._term.variances * self._scale[n_regressors:] ** 2
        ridge[n_regressors:] += 1 / (_INFORMATION * variances)
        self._inverse = inverse(weighted_gram(self._design, self._weights) + np.diag(ridge))

        # Whether each column of the design depends on each column of v, z and w.
        self._depends = np.eye(len(sd), n_regressors, dtype=bool)
        for row, product in zip(self._depends[n_regressors:], self._term.products, strict=True):
            for variable, _ in product:
                row[variable.columns] = True

    def _columns(self, x: Regressors) -> Array:
        formula = np.array(x.columns).T
        return np.hstack([formula, self._term.values(formula)])

    @property
    def size(self) -> int:
        """The number of coefficients, with those of the absorbed levels."""
        return len(self._scale) + (1 if self._levels is None else self._levels.size)

    def within(self, values: Array) -> Array:
        """Some columns, (n, k), less their means or their regression on any absorbed levels."""
        if self._levels is None:
            return values - self._weights @ values / self._weights.sum()
        return self._levels.residuals(values, self._weights)

    def _standardised_coef(self, values: Array, without: Collection[int]) -> Array:
        coef = self._inverse @ (self._design.T @ (values * self._weights[:, None]))
        own = np.flatnonzero(self._depends[:, list(without)].any(axis=1))
        # This is least squares under the restriction that those coefficients are zero.
        multipliers = inverse(self._inverse[np.ix_(own, own)]) @ coef[own]
        coef -= self._inverse[:, own] @ multipliers
        coef[own] = 0.0
        return coef

    def coef(self, values: Array, without: Collection[int]) -> Array:
        """The coefficients, (columns, k), of ``values``, (n, k).

        They are zero for the columns that depend on the regressors at the positions ``without``.
        """
        return self._standardised_coef(values, without) / self._scale[:, None]

    def residuals(self, values: Array, without: Collection[int] = ()) -> Array:
        """The residuals of the regression of :meth:`coef`, (n, k)."""
        return self.within(values) - self._design @ self._standardised_coef(values, without)

    def predicted(self, coef: Array, x: Regressors) -> Array:
        """The centred predictions of a :meth:`coef` at any rows, without absorbed levels."""
        return (self._columns(x) - self._center) @ coef


def _levels_of(groups: Array) -> Levels:
    """The absorbed levels that some rows have, numbered without gaps."""
    _, codes = np.unique(groups, return_inverse=True)
    return Levels(codes.reshape(groups.shape))


def forward_selection(
    gram: Array, floor: Array, inflation: Array, costs: Array, nobs: float, limit: int | None = None
) -> list[int]:
    """The candidates that enter a regression one at a time, while any gains more than it costs.

    A candidate's gain is its likelihood ratio, given those before it.

    Parameters
    ----------
    gram : ndarray, (size + 1, size + 1)
        The Gram matrix of the candidates and then the target, all net of the fixed columns.
    floor : ndarray, (size,)
        The sum of squares of its own that a candidate needs.
    inflation : ndarray, (size,)
        Each score's robust variance over its usual one. Above 1, it discounts the gain.
    costs : ndarray, (size,)
    nobs : float
    limit : int, optional
        The most that may enter.
    """
    gram = gram.copy()
    discount = nobs / np.maximum(inflation, 1.0)
    is_exact = OWN_SHARE * gram[-1, -1]
    chosen: list[int] = []
    while len(chosen) != limit and gram[-1, -1] > is_exact:
        squares = gram.diagonal()[:-1]
        explained = gram[-1, :-1] ** 2 / np.where(squares > floor, squares * gram[-1, -1], np.inf)
        # Rounding leaves exact ties to the order of the candidates.
        net_gains = np.round(-discount * np.log(np.maximum(1 - explained, 1e-12)) - costs, 5)
        best = int(net_gains.argmax())
        if net_gains[best] <= 0:
            break
        chosen.append(best)
        gram -= np.outer(gram[best], gram[best] / gram[best, best])
    return chosen
