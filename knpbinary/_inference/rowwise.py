"""Quantities that have a value at each row, such as a partial effect, with their gradients.

Whatever is averaged over rows is written once, as a :class:`RowQuantity`. Its values serve the
estimate and every bootstrap draw, and its gradient serves the delta method.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from knpbinary._base.arrays import Array, Regressors
from knpbinary._estimation.sieve import Fit, Sieve

#: Columns and offset.
Design = tuple[Array, Array]
# Further down, F and its density are both zero in floating point, and their ratio undefined.
_LOWEST_INDEX = -35


@dataclass(frozen=True)
class Response:
    """The probability, or its ``log``, at the rows of a design under some fits on its sieve.

    Values are (fits, rows). Gradients are those of the first fit, (rows, fit.size).
    """

    fits: list[Fit]
    design: Design
    log: bool

    def at(self, design: Design) -> Response:
        """The response at other rows."""
        return Response(self.fits, design, self.log)

    @cached_property
    def index(self) -> Array:
        """The argument of the law."""
        return np.array([fit.coef for fit in self.fits]) @ self.design[0].T + self.design[1]

    def _laws(self) -> Iterator[tuple[Fit, Array]]:
        return zip(self.fits, self.index, strict=True)

    @property
    def level(self) -> Array:
        """The response itself."""
        return np.array([f.law.logcdf(u) if self.log else f.law.cdf(u) for f, u in self._laws()])

    @cached_property
    def rate(self) -> Array:
        """Its derivative in the index."""
        if not self.log:
            return np.array([fit.law.pdf(u) for fit, u in self._laws()])
        clipped = ((fit.law, u.clip(_LOWEST_INDEX)) for fit, u in self._laws())
        return np.array([law.pdf(u) / law.cdf(u) for law, u in clipped])

    @property
    def level_gradient(self) -> Array:
        """The gradient of ``level``."""
        law, u = self.fits[0].law, self.index[0].clip(_LOWEST_INDEX if self.log else -np.inf)
        gradient = np.hstack([self.design[0] * law.pdf(u)[:, None], law.cdf_gradient(u)])
        return gradient / law.cdf(u)[:, None] if self.log else gradient

    @cached_property
    def rate_gradient(self) -> Array:
        """The gradient of ``rate``."""
        law, u = self.fits[0].law, self.index[0].clip(_LOWEST_INDEX if self.log else -np.inf)
        gradient = np.hstack([self.design[0] * law.pdf_slope(u)[:, None], law.pdf_gradient(u)])
        if not self.log:
            return gradient
        return gradient / law.cdf(u)[:, None] - self.rate[0][:, None] * self.level_gradient


class RowQuantity(Protocol):
    """A number for each row of a run. ``here`` is the response at those rows as they are."""

    def columns(self, sieve: Sieve, x: Regressors) -> list[Design]:
        """The designs that it needs, which all fits on one sieve share."""

    def values(self, columns: list[Design], here: Response) -> Array:
        """Its values, (fits, rows)."""

    def gradient(self, columns: list[Design], here: Response, shares: sparse.sparray) -> Array:
        """The gradients of ``shares @ values`` under the first fit, (regions, fit.size)."""

    def moving(self) -> Array:
        """A mask of the columns of v, z and w whose coefficients it cannot do without."""


@dataclass(frozen=True)
class Slope:
    """The derivative of the response as each row moves along its ``direction``.

    With a ``start``, it is taken there and not at the rows as they are.
    """

    direction: Regressors
    start: Regressors | None = None

    def columns(self, sieve: Sieve, x: Regressors) -> list[Design]:
        """The derivative of the design, and the design at the start if there is one."""
        if self.start is None:
            return [sieve.slopes(x, self.direction)]
        return [sieve.slopes(self.start, self.direction), sieve.design(self.start)]

    def values(self, columns: list[Design], here: Response) -> Array:
        """The derivatives."""
        here = here.at(columns[1]) if columns[1:] else here
        return here.rate * here.at(columns[0]).index

    def gradient(self, columns: list[Design], here: Response, shares: sparse.sparray) -> Array:
        """By the product rule."""
        here = here.at(columns[1]) if columns[1:] else here
        gradient = shares.multiply(here.at(columns[0]).index[0]) @ here.rate_gradient
        gradient[:, : columns[0][0].shape[1]] += shares.multiply(here.rate[0]) @ columns[0][0]
        return gradient

    def moving(self) -> Array:
        """The columns that change."""
        return _nonzero(self.direction.linear, self.direction.w)


@dataclass(frozen=True)
class Step:
    """The change in the response as each row goes from ``start`` to ``end``."""

    start: Regressors
    end: Regressors

    def columns(self, sieve: Sieve, x: Regressors) -> list[Design]:
        """The designs at both ends."""
        return [sieve.design(self.start), sieve.design(self.end)]

    def values(self, columns: list[Design], here: Response) -> Array:
        """The changes."""
        return here.at(columns[1]).level - here.at(columns[0]).level

    def gradient(self, columns: list[Design], here: Response, shares: sparse.sparray) -> Array:
        """The difference of the gradients at both ends."""
        return shares @ (here.at(columns[1]).level_gradient - here.at(columns[0]).level_gradient)

    def moving(self) -> Array:
        """The columns that change."""
        return _nonzero(self.end.linear - self.start.linear, self.end.w - self.start.w)


@dataclass(frozen=True)
class Level:
    """The response itself, once each row has gone from ``start`` to ``end``."""

    start: Regressors
    end: Regressors

    def columns(self, sieve: Sieve, x: Regressors) -> list[Design]:
        """The design at the end."""
        return [sieve.design(self.end)]

    def values(self, columns: list[Design], here: Response) -> Array:
        """The responses."""
        return here.at(columns[0]).level

    def gradient(self, columns: list[Design], here: Response, shares: sparse.sparray) -> Array:
        """Their gradients."""
        return shares @ here.at(columns[0]).level_gradient

    def moving(self) -> Array:
        """The columns that change."""
        return Step(self.start, self.end).moving()


def _nonzero(*parts: Array) -> Array:
    return np.concatenate([np.any(np.abs(part) > 0, axis=0) for part in parts])


@dataclass(frozen=True)
class RowQuantities:
    """``count`` quantities at ``size`` rows, of the probability or, with ``log``, of its log.

    ``at`` gives the regressors of a run of rows, and each quantity on that run.
    """

    size: int
    count: int
    at: Callable[[slice], tuple[Regressors, Iterator[RowQuantity]]]
    log: bool = False
