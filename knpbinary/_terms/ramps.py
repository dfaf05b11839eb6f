"""Ramps: smooth steps in one variable, of several widths and at many places.

A threshold in a control, or a leaf of a tree, is a ramp or a product of ramps. Unlike a true step,
a ramp has a derivative, so the average slope in its variable takes in the whole rise.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._terms.curves import Curves
from knpbinary._terms.factors import Factors

#: A variable is cut into at most this many bins of equal weight.
BINS = 50
#: The widths of ramps, in bins.
WIDTHS = np.array([1, 4, 12, 30])
# No ramp slopes in a bin that has this share of the rows, since all of them would get its slope.
_HEAVY_BIN = 0.15


@cache
def _spans() -> tuple[Array, Array]:
    """The bin at which each ramp starts, and its width. A wide ramp needs fewer places."""
    starts = [np.arange(1, BINS - 1 - width, max(width // 4, 1)) for width in WIDTHS]
    return np.concatenate(starts), np.repeat(WIDTHS, [len(own) for own in starts])


def ramp_widths() -> Array:
    """The width of each ramp of a :class:`Ramps`."""
    _, widths = _spans()
    return np.tile(widths, 2)


class Ramps:
    """The ramps in the score of some ``factors``, tabulated on its bins.

    The first half rise from 0 to 1, and the second half are the same ramps, falling.

    Attributes
    ----------
    codes : ndarray of int, (n,)
        Each row's bin.
    points, shares : ndarray, (bins,)
        The mean score in each bin, and its share of the weight.
    table : ndarray, (BINS, ramps)
        The ramps at those points. A ramp that the variable cannot have is zero.
    """

    def __init__(self, factors: Factors, score: Array, weights: Array) -> None:
        self._factors = factors
        weights = weights / weights.sum()
        # Bins are counted from the short tail, so that the variable's sign does not matter.
        self._sign = -1.0 if weights @ (score - weights @ score) ** 3 < 0 else 1.0
        score = self._sign * score
        _, values = np.unique(score.round(9), return_inverse=True)
        mass = np.bincount(values, weights)
        mid_ranks = np.cumsum(mass) - mass / 2
        _, bins = np.unique((BINS * mid_ranks + 1e-7).astype(int), return_inverse=True)
        self.codes = bins[values]
        self.shares = np.bincount(self.codes, weights)
        self.points = np.bincount(self.codes, weights * score) / self.shares

        starts, widths = _spans()
        heavy_before = np.r_[0, np.cumsum(self.shares > _HEAVY_BIN)]
        possible = np.flatnonzero(starts + widths < len(self.points) - 1)
        first = starts[possible]
        last = first + widths[possible]
        is_clear = heavy_before[last + 1] == heavy_before[first]
        low = self.points[first[is_clear]]
        high = self.points[last[is_clear]]
        progress = np.clip((self.points[:, None] - low) / (high - low), 0, 1)
        rising = progress**2 * (3 - 2 * progress)
        self.table = np.zeros((BINS, 2 * len(starts)))
        self.table[: len(rising), possible[is_clear]] = rising
        self.table[: len(rising), len(starts) + possible[is_clear]] = 1 - rising

    def mirror(self, ramp: int) -> int:
        """The ramp that is one less this one."""
        n_ramps = self.table.shape[1]
        return (ramp + n_ramps // 2) % n_ramps

    def factor(self, ramp: int) -> Factors:
        """One ramp as a function of the regressors.

        Its slopes are central differences, so that they add up to its rise even if the variable has
        no values between the bins' points.
        """
        starts, widths = _spans()
        start = starts[ramp % len(starts)]
        bins = slice(start - 1, start + widths[ramp % len(starts)] + 2)
        knots = self.points[bins]
        heights = self.table[bins, ramp]
        slopes = np.pad((heights[2:] - heights[:-2]) / (knots[2:] - knots[:-2]), 1)
        return replace(
            self._factors,
            names=(),
            loadings=self._sign * self._factors.loadings,
            curves=Curves(0, knots, heights[:, None], slopes[:, None]),
            variances=np.ones(1),
        )
