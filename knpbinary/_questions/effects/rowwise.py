"""Quantities that have a value at each row, such as a partial effect, with their gradients.

Whatever is averaged over rows is written once, as a :class:`RowEffect`. Its values serve the
estimate and every bootstrap draw, and its gradient serves the delta method. It works on the few
columns that it moves, so its cost does not grow with the others.

A level only shifts the index, and the response is a smooth function of that shift. So a polynomial
through a few Chebyshev points gives it at every level, to within rounding in any table.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
from numpy.polynomial import chebyshev

from knpbinary._base.arrays import Array, Regressors, row_sums
from knpbinary._fit.sieve import DesignAt, MovedColumns, PenalizedFit

#: Values, (fits, count, rows), and what takes weights on the rows, (regions, rows), to the
#: gradients of the weighted sums under the first fit, (count, regions, fit.size).
Evaluation = tuple[Array, Callable[[Array], Array]]
# Further down, F and its density are both zero in floating point, and their ratio undefined.
_LOWEST_INDEX = -35

#: The numbers of points that are tried in turn, while they are under half of the levels.
POINTS = (24, 48, 96)
# The polynomial serves once its last two terms are below this share of the largest response.
_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Response:
    """The probability, or its ``log``, at a design with any ``moved``, under fits on its sieve.

    The ``index`` and the values are (fits, alternatives, rows). Partial derivatives are those of
    the first fit, in the index and then in its :attr:`direct` coordinates, on a first axis.
    """

    fits: list[PenalizedFit]
    design: Array
    index: Array
    log: bool
    moved: MovedColumns | None

    @classmethod
    def of(cls, fits: list[PenalizedFit], design: Array, offset: Array, log: bool) -> Response:
        """The response at the rows as they are."""
        index = (design @ np.array([fit.coef for fit in fits]).T).T + offset
        return cls(fits, design, index[:, None], log, None)

    def _coefs(self, moved: MovedColumns) -> Array:
        return np.array([fit.coef[moved.positions] for fit in self.fits])

    def part(self, moved: MovedColumns) -> Array:
        """What the patch's columns and offset add to the index."""
        part = self._coefs(moved) @ moved.values + moved.offset
        return part[:, :, None] if moved.constant else part[:, None]

    def with_moved(self, moved: MovedColumns) -> Self:
        """The response with some columns replaced."""
        before = (self.design[:, moved.positions] @ self._coefs(moved).T).T
        return replace(self, index=self.index - before[:, None] + self.part(moved), moved=moved)

    def _fits_and_indexes(self) -> Iterator[tuple[PenalizedFit, Array]]:
        return zip(self.fits, self.index, strict=True)

    @property
    def direct(self) -> Array:
        """The coordinates that act other than through the index."""
        return np.arange(len(self.fits[0].coef), self.fits[0].size)

    @property
    def level(self) -> Array:
        """The response itself."""
        return np.array(
            [
                f.distribution.logcdf(u) if self.log else f.distribution.cdf(u)
                for f, u in self._fits_and_indexes()
            ]
        )

    @cached_property
    def rate(self) -> Array:
        """Its derivative in the index."""
        if not self.log:
            return np.array([fit.distribution.pdf(u) for fit, u in self._fits_and_indexes()])
        clipped = ((fit.distribution, u.clip(_LOWEST_INDEX)) for fit, u in self._fits_and_indexes())
        return np.array([distribution.pdf(u) / distribution.cdf(u) for distribution, u in clipped])

    def _partials(self, along: Callable[[Array], Array], shape: Callable[[Array], Array]) -> Array:
        distribution = self.fits[0].distribution
        u = self.index[0].clip(_LOWEST_INDEX) if self.log else self.index[0]
        partials = along(u)[None]
        if distribution.size:
            partials = np.concatenate([partials, shape(u.ravel()).T.reshape(-1, *u.shape)])
        return partials / distribution.cdf(u) if self.log else partials

    @property
    def level_partials(self) -> Array:
        """The partial derivatives of :attr:`level`."""
        return self._partials(self.fits[0].distribution.pdf, self.fits[0].distribution.cdf_gradient)

    @cached_property
    def rate_partials(self) -> Array:
        """The partial derivatives of :attr:`rate`."""
        partials = self._partials(
            self.fits[0].distribution.pdf_slope, self.fits[0].distribution.pdf_gradient
        )
        return partials - self.rate[0] * self.level_partials if self.log else partials

    def summed(self, partials: Array, shares: Array) -> Array:
        """The gradients of weighted sums, (alternatives, regions, fit.size).

        ``shares`` has each row's weight in each region. The columns of a constant patch are left to
        the caller.
        """
        n_rows, n_coef = self.design.shape
        moved = self.moved
        in_index = partials[0]
        in_direct = partials[1:]
        weights = (in_index[:, None] * shares).reshape(-1, n_rows)
        out = np.zeros((len(weights), self.fits[0].size))

        # Where a patch replaces most columns, it pays to copy out the others.
        unmoved: Array | slice = slice(n_coef)
        if moved is not None and 2 * len(moved.positions) > n_coef:
            unmoved = np.delete(np.arange(n_coef), moved.positions)
        out[:, unmoved] = row_sums(weights, self.design[:, unmoved])
        if moved is not None and not moved.constant:
            out[:, moved.positions] = weights @ moved.values.T
        out[:, self.direct] += (in_direct @ shares.T).reshape(-1, len(weights)).T
        return out.reshape(-1, len(shares), out.shape[1])


class RowEffect(Protocol):
    """One or more numbers for each row of a chunk, which move the columns at ``positions``."""

    @property
    def positions(self) -> Array:
        """Their positions among v, z and w."""

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        """The columns that it needs, which all fits on one sieve share."""

    def evaluate(self, moved_columns: list[MovedColumns], here: Response) -> Evaluation:
        """Its values and gradients, given the response at the rows."""

    def moving(self, among: Array, actual: Array) -> Array:
        """Whether it leaves the ``actual`` values of some of its columns, (count, among, rows)."""


@dataclass(frozen=True)
class Slope:
    """The derivative of the response as each row moves along its ``direction``."""

    positions: Array
    direction: Array

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        """The derivative of the design."""
        return [at.moved_columns(self.positions, self.direction, slope=True)]

    def evaluate(self, moved_columns: list[MovedColumns], here: Response) -> Evaluation:
        """By the product rule."""
        (moved,) = moved_columns
        speed = here.part(moved_columns[0])

        def gradient(shares: Array) -> Array:
            out = here.summed(here.rate_partials, shares * speed[0])
            out[0][:, moved.positions] += np.dot(shares * here.rate[0], moved.values.T)
            return out

        return here.rate * speed, gradient

    def moving(self, among: Array, actual: Array) -> Array:
        """Where the direction is not zero."""
        return self.direction[None, among] != 0


@dataclass(frozen=True)
class Change:
    """The change in the response as each row goes between two ``ends``, (2, positions, rows)."""

    positions: Array
    ends: Array

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        """The columns at both ends."""
        return [at.moved_columns(self.positions, end) for end in self.ends]

    def evaluate(self, moved_columns: list[MovedColumns], here: Response) -> Evaluation:
        """The differences between the ends."""
        start, end = map(here.with_moved, moved_columns)

        def gradient(shares: Array) -> Array:
            at_end = end.summed(end.level_partials, shares)
            return at_end - start.summed(start.level_partials, shares)

        return end.level - start.level, gradient

    def moving(self, among: Array, actual: Array) -> Array:
        """Where either end differs."""
        return (self.ends[:, among] != actual).any(axis=0, keepdims=True)


@dataclass(frozen=True)
class Contrasts:
    """The changes as all rows go from the first of some ``levels`` of z to each other one.

    They are (levels, positions, 1).
    """

    positions: Array
    levels: Array

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        """The columns at all levels."""
        return [at.moved_columns(self.positions, self.levels[:, :, 0].T)._replace(constant=True)]

    def evaluate(self, moved_columns: list[MovedColumns], here: Response) -> Evaluation:
        """The differences from the first level."""
        (moved,) = moved_columns
        shifts = here.part(moved)[:, :, 0]
        # Other fits put the levels in another order.
        is_one_fit = len(shifts) == 1
        for n_points in POINTS:
            if not is_one_fit or 2 * n_points > shifts.size:
                break
            interpolation = Interpolation.of(moved, shifts[0], n_points)
            there = here.with_moved(interpolation.moved)
            level = there.level
            if interpolation.is_accurate(level[0]):
                return self._interpolated(moved, there, level, interpolation.to_levels)
        return self._at_each_level(moved, here.with_moved(moved))

    def _interpolated(
        self, moved: MovedColumns, there: Response, level: Array, to_levels: Array
    ) -> Evaluation:
        """The differences, from the response and its ``level`` at some points between them."""
        to_contrasts = to_levels[1:] - to_levels[0]

        def gradient(shares: Array) -> Array:
            partials = there.level_partials
            out = np.tensordot(to_contrasts, there.summed(partials, shares), 1)
            out[..., moved.positions] = self._in_own_columns(
                moved, to_levels @ (partials[0] @ shares.T)
            )
            return out

        return to_contrasts @ level, gradient

    @staticmethod
    def _in_own_columns(moved: MovedColumns, rates: Array) -> Array:
        """The gradients in the patch's columns, from mean rates, (levels, regions)."""
        at_levels = rates[:, :, None] * moved.values.T[:, None]
        return at_levels[1:] - at_levels[0]

    def _at_each_level(self, moved: MovedColumns, there: Response) -> Evaluation:
        level = there.level

        def gradient(shares: Array) -> Array:
            partials = there.level_partials
            out = there.summed(partials[:, 1:] - partials[:, :1], shares)
            out[..., moved.positions] = self._in_own_columns(moved, partials[0] @ shares.T)
            return out

        return level[:, 1:] - level[:, :1], gradient

    def moving(self, among: Array, actual: Array) -> Array:
        """Where either level differs."""
        differs = self.levels[:, among] != actual
        return differs[1:] | differs[0]


class Level:
    """The response itself."""

    positions = np.zeros(0, dtype=int)

    def moved_columns(self, at: DesignAt) -> list[MovedColumns]:
        """None."""
        return []

    def evaluate(self, moved_columns: list[MovedColumns], here: Response) -> Evaluation:
        """The response and its gradient."""
        return here.level, lambda shares: here.summed(here.level_partials, shares)

    def moving(self, among: Array, actual: Array) -> Array:
        """Nowhere."""
        return np.zeros((1, *actual.shape), dtype=bool)


class Batch(NamedTuple):
    """A quantity at the rows ``x``, whose values have these increasing ``numbers`` among all.

    They are NaN where ``blank``. ``through`` turns the probability into another response.
    """

    numbers: Array
    quantity: RowEffect
    x: Regressors
    blank: Array
    through: Callable[[Response], Response] | None

    def evaluate(self, moved_columns: list[MovedColumns], here: Response) -> Evaluation:
        """The quantity's values and gradients, given the probability at ``x``."""
        here = here if self.through is None else self.through(here)
        values, gradient = self.quantity.evaluate(moved_columns, here)
        return np.where(self.blank, np.nan, values) if self.blank.any() else values, gradient

    def moving(self, actual: Regressors, columns: Array) -> Array:
        """Whether each value leaves the data in some columns, (values, columns, rows).

        If it does, it needs their coefficients.
        """
        in_scenario = np.array(self.x.columns)
        in_data = np.array(actual.columns)
        by_scenario = in_scenario[columns] != in_data[columns]
        out = np.repeat(by_scenario[None], len(self.numbers), axis=0)
        shared, among_own, among_asked = np.intersect1d(
            self.quantity.positions, columns, return_indices=True
        )
        out[:, among_asked] = self.quantity.moving(among_own, in_data[shared])
        return out


class Chunk(NamedTuple):
    """Some rows' ``actual`` regressors, and the batches under each scenario.

    The batches of one scenario have the same ``x``, and so can share a design.
    """

    actual: Regressors
    scenarios: Iterator[tuple[Regressors, Iterator[Batch]]]


class Interpolation(NamedTuple):
    """A ``moved`` whose alternatives are the points.

    ``to_levels`` takes values at those to the levels, (levels, points), and ``to_last_terms`` to
    the polynomial's two highest coefficients.
    """

    moved: MovedColumns
    to_levels: Array
    to_last_terms: Array

    @classmethod
    def of(cls, moved: MovedColumns, shifts: Array, n_points: int) -> Interpolation:
        """That between the alternatives of a constant patch, which add ``shifts`` to the index."""
        points = chebyshev.chebpts1(n_points)
        to_terms = np.linalg.inv(chebyshev.chebvander(points, n_points - 1))
        positions = 2 * (shifts - shifts.min()) / (np.ptp(shifts) or 1.0) - 1
        to_levels = chebyshev.chebvander(positions, n_points - 1) @ to_terms

        lowest = moved.values[:, [shifts.argmin()]]
        highest = moved.values[:, [shifts.argmax()]]
        between = lowest + (highest - lowest) * (points + 1) / 2
        return cls(moved._replace(values=between), to_levels, to_terms[-2:])

    def is_accurate(self, responses: Array) -> bool:
        """Whether the polynomial follows these responses at the points, (points, rows)."""
        last_terms = self.to_last_terms @ responses
        return bool(np.abs(last_terms).max() <= _TOLERANCE * np.abs(responses).max())
