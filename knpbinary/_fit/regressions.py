"""The regression of one variable on the others, and the forward selection of its terms."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np

from knpbinary._base.arrays import Array, Regressors, inverse, moments, weighted_gram
from knpbinary._base.levels import Levels
from knpbinary._likelihood.sample import Sample
from knpbinary._terms.factors import Factors
from knpbinary._terms.products import FactorTable, Remainder, Term, regressors_in

#: A column is in a regression already if less than this share of its variance is its own.
OWN_SHARE = 1e-6
# The ridge penalty, as a share of a column's sum of squares. It only settles exact collinearity.
_RIDGE = 1e-9
# What a typical observation tells of Probit's index, as the inverse of a variance.
_INFORMATION = 0.5
# Up to this many columns may each inflate a variance in full. Many add less in all.
_FEW_COLUMNS = 4


class OnOthers:
    """Least squares on a formula's columns and a remainder's, without those of any one variable.

    One inverse serves all variables. The constant and any absorbed levels are always included. The
    remainder's columns have about the ridge penalty that they have in the outcome's equation, so a
    residual shows the imbalance that they leave there.
    """

    def __init__(
        self, sample: Sample, remainder: Remainder | None = None, omitted: Collection[int] = ()
    ) -> None:
        """The regressors at the positions ``omitted`` never enter by themselves."""
        self._weights = sample.weights
        self._regressors = sample.x.columns
        self._levels = None if sample.x.groups is None else _levels_of(sample.x.groups)
        self._term = remainder or Remainder.joined([])
        self._lines = [k for k in range(len(sample.x.columns)) if k not in omitted]
        self._table = self._term.factor_table(self._regressors)
        columns = self._columns(self._regressors, self._table)
        self._center, sd = moments(columns, self._weights)
        self._scale = np.where(sd > 1e-12 * np.abs(self._center), sd, np.inf)
        self._design = self.within(columns)
        self._design /= self._scale
        ridge = np.full(len(sd), _RIDGE * self._weights.sum())
        variances = self._term.variances * self._scale[len(self._lines) :] ** 2
        ridge[len(self._lines) :] += 1 / (_INFORMATION * variances)
        self._inverse = inverse(weighted_gram(self._design, self._weights) + np.diag(ridge))

        # For each column of the design, the positions of the regressors on which it depends.
        self._sources = [{position} for position in self._lines]
        self._sources += map(regressors_in, self._term.products)

    def _columns(self, regressors: list[Array], table: FactorTable) -> Array:
        out = np.empty((len(regressors[0]), len(self._lines) + self._term.size), order="F")
        for column, position in zip(out.T, self._lines, strict=False):
            column[:] = regressors[position]
        self._term.fill(table, out[:, len(self._lines) :])
        return out

    def within(self, values: Array) -> Array:
        """Some columns, (n, k), less their means or their regression on any absorbed levels."""
        if self._levels is None:
            return values - self._weights @ values / self._weights.sum()
        return self._levels.residuals(values, self._weights)

    def _standardised_coef(self, values: Array, without: Collection[int]) -> Array:
        coef = self._inverse @ (self._design.T @ (values * self._weights[:, None]))
        own = np.flatnonzero([not sources.isdisjoint(without) for sources in self._sources])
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

    def predicted(self, coef: Array, x: Regressors | None = None) -> Array:
        """The centred predictions of a :meth:`coef`, in the sample or at other rows."""
        if x is None:
            return self._design @ (coef * np.nan_to_num(self._scale, posinf=0)[:, None])
        return (self._columns(x.columns, self._term.factor_table(x.columns)) - self._center) @ coef

    def largest_variances(self, term: Term, moving: Iterable[Factors], inflation: float) -> Array:
        """The largest prior variance that each of a term's columns can have in the outcome's index.

        Each of a few columns then adds the share ``inflation`` to the variance of the average slope
        in any of the ``moving`` variables. A variance is infinite if even a free column adds less.
        """
        x = self._regressors
        table = term.factor_table(x)
        values = term.fill(table, np.empty((len(self._weights), term.size), order="F"))
        coef = self._standardised_coef(values, ())
        residuals = self.within(values) - self._design @ coef
        information = _INFORMATION * self._weights @ (values * residuals)
        shares = self._weights / self._weights.sum()

        precision = np.zeros(term.size)
        for variable in moving:
            if not np.isin(variable.columns, term.columns).any():
                continue
            speeds = dict(zip(variable.columns.tolist(), variable.loadings[:, 0], strict=True))
            moves = {position: np.full(len(shares), speed) for position, speed in speeds.items()}
            slopes = np.zeros(len(self._scale))
            slopes[: len(self._lines)] = [speeds.get(position, 0.0) for position in self._lines]
            changed, columns = self._term.moved_columns(x, self._table, moves, slope=True)
            slopes[len(self._lines) + changed] = shares @ columns
            slopes /= self._scale
            allowed = inflation * slopes @ self._inverse @ slopes / _INFORMATION

            changed, columns = term.moved_columns(x, table, moves, slope=True)
            net_slopes = shares @ columns - slopes @ coef[:, changed]
            crowding = max(len(changed) / _FEW_COLUMNS, 1)
            needed = (crowding * net_slopes) ** 2 / allowed - information[changed]
            precision[changed] = np.maximum(precision[changed], needed)
        return 1 / (precision + 1e-300)


def _levels_of(groups: Array) -> Levels:
    """The absorbed levels that some rows have, numbered without gaps."""
    _, codes = np.unique(groups, return_inverse=True)
    return Levels(codes.reshape(groups.shape))


def overdispersion(residual: Array, weights: Array, cells: Array) -> float:
    """The variance of a residual's means in some ``cells``, over that for independent rows."""
    totals = np.bincount(cells, weights)
    is_used = totals > 0
    between = np.bincount(cells, weights * residual)[is_used] ** 2 / totals[is_used]
    return float(between.mean() * totals.sum() / (weights @ residual**2 + 1e-300))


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
    negligible = OWN_SHARE * gram[-1, -1]
    chosen: list[int] = []
    while len(chosen) != limit and gram[-1, -1] > negligible:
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
