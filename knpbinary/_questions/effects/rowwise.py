"""The effects at each row, with their gradients: slopes, changes, contrasts and margins.

Each is written once, as a :class:`RowEffect`. Its values serve the estimate and every bootstrap
draw, and its gradient serves the delta method. It works on the few columns that it moves, so its
cost does not grow with the others.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import chebyshev

from knpbinary._base.arrays import Array, row_sums
from knpbinary._fit.sieve import DesignAt, MovedColumns, PenalizedFit
from knpbinary._likelihood.distribution import UnitDistribution

#: Values, (fits, effects, rows), and a function of weights, (regions, rows), that returns the
#: gradients of the weighted sums under the first fit, (effects, regions, fit.size).
Evaluation = tuple[Array, Callable[[Array], Array]]

# Below this index, F and its density are both zero in floating point, and their ratio undefined.
_LOWEST_INDEX = -35

#: The numbers of Chebyshev points that are tried in turn, up to half the number of levels.
CHEBYSHEV_POINTS = (24, 48, 96)
# The polynomial serves once its last two terms are below this share of the largest response.
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Response:
    """The probability, or its ``log``, at some rows under some fits that share a sieve.

    Any ``moved`` columns replace those of the ``design``, and may hold several alternatives. The
    ``index`` and the values are (fits, alternatives, rows). Partial derivatives are those of the
    first fit, (1 + direct, alternatives, rows): in the index, and then in :attr:`direct`.
    """

    fits: list[PenalizedFit]
    design: Array
    index: Array
    log: bool
    moved: MovedColumns | None

    @classmethod
    def of(cls, fits: list[PenalizedFit], design: Array, offset: Array, log: bool) -> Response:
        """The response with no column moved."""
        index = (design @ np.array([fit.coef for fit in fits]).T).T + offset
        return cls(fits, design, index[:, None], log, None)

    def _coefs(self, moved: MovedColumns) -> Array:
        return np.array([fit.coef[moved.positions] for fit in self.fits])

    def index_part(self, moved: MovedColumns) -> Array:
        """What some moved columns and their offset add to the index."""
        part = self._coefs(moved) @ moved.values + moved.offset
        return part[:, :, None] if moved.constant else part[:, None]

    def with_moved(self, moved: MovedColumns) -> Self:
        """The response with some columns replaced."""
        before = (self.design[:, moved.positions] @ self._coefs(moved).T).T
        index = self.index - before[:, None] + self.index_part(moved)
        return replace(self, index=index, moved=moved)

    @property
    def direct(self) -> Array:
        """The fit's coordinates that act other than through the index: the error's shape."""
        return np.arange(len(self.fits[0].coef), self.fits[0].size)

    def _by_distribution(self) -> Iterator[tuple[UnitDistribution, Array]]:
        return zip((fit.distribution for fit in self.fits), self.index, strict=True)

    @property
    def value(self) -> Array:
        """F(index), or its log."""
        if self.log:
            return np.array([error.logcdf(u) for error, u in self._by_distribution()])
        return np.array([error.cdf(u) for error, u in self._by_distribution()])

    @cached_property
    def slope(self) -> Array:
        """The derivative of :attr:`value` in the index."""
        if not self.log:
            return np.array([error.pdf(u) for error, u in self._by_distribution()])
        clipped = ((error, u.clip(_LOWEST_INDEX)) for error, u in self._by_distribution())
        return np.array([error.pdf(u) / error.cdf(u) for error, u in clipped])

    def _partials(
        self, in_index: Callable[[Array], Array], in_shape: Callable[[Array], Array]
    ) -> Array:
        distribution = self.fits[0].distribution
        u = self.index[0].clip(_LOWEST_INDEX) if self.log else self.index[0]
        partials = in_index(u)[None]
        if distribution.size:
            partials = np.concatenate([partials, in_shape(u.ravel()).T.reshape(-1, *u.shape)])
        return partials / distribution.cdf(u) if self.log else partials

    @property
    def value_partials(self) -> Array:
        """The partial derivatives of :attr:`value`."""
        distribution = self.fits[0].distribution
        return self._partials(distribution.pdf, distribution.cdf_gradient)

    @cached_property
    def slope_partials(self) -> Array:
        """The partial derivatives of :attr:`slope`."""
        distribution = self.fits[0].distribution
        partials = self._partials(distribution.pdf_slope, distribution.pdf_gradient)
        return partials - self.slope[0] * self.value_partials if self.log else partials

    def sum_gradients(self, partials: Array, shares: Array) -> Array:
        """The gradients of sums with weights ``shares``, (alternatives, regions, fit.size).

        The caller must fill in the entries of any moved columns that are constant.
        """
        n_rows, n_coef = self.design.shape
        moved = self.moved
        in_index = partials[0]
        in_direct = partials[1:]
        weights = (in_index[:, None] * shares).reshape(-1, n_rows)
        out = np.zeros((len(weights), self.fits[0].size))

        # Where most columns are moved, it pays to copy out the others.
        unmoved: Array | slice = slice(n_coef)
        if moved is not None and 2 * len(moved.positions) > n_coef:
            unmoved = np.delete(np.arange(n_coef), moved.positions)
        out[:, unmoved] = row_sums(weights, self.design[:, unmoved])
        if moved is not None and not moved.constant:
            out[:, moved.positions] = weights @ moved.values.T
        out[:, self.direct] += (in_direct @ shares.T).reshape(-1, len(weights)).T
        return out.reshape(-1, len(shares), out.shape[1])


class RowEffect(ABC):
    """One or more effects at each row, which move the ``positions`` among v, z and w."""

    positions: Array

    @abstractmethod
    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        """The columns of the design that the effects move. All fits on one sieve share them."""

    @abstractmethod
    def evaluate(self, moved: list[MovedColumns], here: Response) -> Evaluation:
        """The effects and their gradients, from the moved columns and the response at the rows."""

    @abstractmethod
    def departs(self, among: Array, actual: Array) -> Array:
        """Where ``positions[among]`` leave their ``actual`` values, (effects, among, rows)."""


@dataclass(frozen=True)
class Slope(RowEffect):
    """The derivative of the response as each row moves along its ``direction``."""

    positions: Array
    direction: Array

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        return [at.moved_columns(self.positions, self.direction, slope=True)]

    def evaluate(self, moved: list[MovedColumns], here: Response) -> Evaluation:
        (derivative,) = moved
        index_slope = here.index_part(derivative)

        def gradient(shares: Array) -> Array:
            out = here.sum_gradients(here.slope_partials, shares * index_slope[0])
            out[0][:, derivative.positions] += np.dot(shares * here.slope[0], derivative.values.T)
            return out

        return here.slope * index_slope, gradient

    def departs(self, among: Array, actual: Array) -> Array:
        return self.direction[None, among] != 0


@dataclass(frozen=True)
class Change(RowEffect):
    """The change in the response as each row goes between two ``ends``, (2, positions, rows)."""

    positions: Array
    ends: Array

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        return [at.moved_columns(self.positions, end) for end in self.ends]

    def evaluate(self, moved: list[MovedColumns], here: Response) -> Evaluation:
        start, end = map(here.with_moved, moved)

        def gradient(shares: Array) -> Array:
            at_end = end.sum_gradients(end.value_partials, shares)
            return at_end - start.sum_gradients(start.value_partials, shares)

        return end.value - start.value, gradient

    def departs(self, among: Array, actual: Array) -> Array:
        return (self.ends[:, among] != actual).any(axis=0, keepdims=True)


@dataclass(frozen=True)
class Contrasts(RowEffect):
    """The changes from the first of some ``levels`` of z, (levels, positions, 1), to each other."""

    positions: Array
    levels: Array

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        return [at.moved_columns(self.positions, self.levels[:, :, 0].T)._replace(constant=True)]

    def evaluate(self, moved: list[MovedColumns], here: Response) -> Evaluation:
        (levels,) = moved
        # Each fit puts the levels in another order, so only one fit can be interpolated.
        if len(here.fits) == 1 and (interpolated := _interpolated_contrasts(levels, here)):
            return interpolated
        there = here.with_moved(levels)
        values = there.value

        def gradient(shares: Array) -> Array:
            partials = there.value_partials
            out = there.sum_gradients(partials[:, 1:] - partials[:, :1], shares)
            out[..., levels.positions] = _in_own_columns(levels, partials[0] @ shares.T)
            return out

        return values[:, 1:] - values[:, :1], gradient

    def departs(self, among: Array, actual: Array) -> Array:
        differs = self.levels[:, among] != actual
        return differs[1:] | differs[0]


def _interpolated_contrasts(levels: MovedColumns, here: Response) -> Evaluation | None:
    """Contrasts from a polynomial through a few points, or ``None`` if that needs too many.

    A level only shifts the index, and the response is a smooth function of that shift.
    """
    shifts = here.index_part(levels)[0, :, 0]
    lowest = levels.values[:, [shifts.argmin()]]
    highest = levels.values[:, [shifts.argmax()]]
    for n_points in (count for count in CHEBYSHEV_POINTS if 2 * count <= len(shifts)):
        points = chebyshev.chebpts1(n_points)
        between = lowest + (highest - lowest) * (points + 1) / 2
        there = here.with_moved(levels._replace(values=between))
        values = there.value
        to_terms = np.linalg.inv(chebyshev.chebvander(points, n_points - 1))
        if np.abs(to_terms[-2:] @ values[0]).max() <= _TOLERANCE * np.abs(values).max():
            break
    else:
        return None

    scaled_shifts = 2 * (shifts - shifts.min()) / (np.ptp(shifts) or 1.0) - 1
    to_levels = chebyshev.chebvander(scaled_shifts, n_points - 1) @ to_terms
    to_contrasts = to_levels[1:] - to_levels[0]

    def gradient(shares: Array) -> Array:
        partials = there.value_partials
        out = np.tensordot(to_contrasts, there.sum_gradients(partials, shares), 1)
        out[..., levels.positions] = _in_own_columns(levels, to_levels @ (partials[0] @ shares.T))
        return out

    return to_contrasts @ values, gradient


def _in_own_columns(levels: MovedColumns, mean_slopes: Array) -> Array:
    """The contrasts' gradients in the levels' coefficients, from slopes, (levels, regions)."""
    at_levels = mean_slopes[:, :, None] * levels.values.T[:, None]
    return at_levels[1:] - at_levels[0]


class Margin(RowEffect):
    """The response itself, which moves no column."""

    positions = np.zeros(0, dtype=int)

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        return []

    def evaluate(self, moved: list[MovedColumns], here: Response) -> Evaluation:
        return here.value, lambda shares: here.sum_gradients(here.value_partials, shares)

    def departs(self, among: Array, actual: Array) -> Array:
        return np.zeros((1, *actual.shape), dtype=bool)
