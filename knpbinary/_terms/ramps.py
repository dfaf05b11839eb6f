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
#: A ramp may add at most this share to the variance of the average slope in its variable. One that
#: rises where the rows crowd together would multiply it.
MAX_INFLATION = 0.25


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
    own_variances : ndarray, (ramps,)
        The variance of each, net of the line and of any parabola and cubic.
    """

    def __init__(self, factors: Factors, score: Array, weights: Array) -> None:
        self._factors = factors
        weights = weights / weights.sum()
        # Bins are counted from the short tail, so that the variable's sign does not matter.
        centred = score - weights @ score
        self._sign = -1.0 if (weights * centred) @ centred**2 < 0 else 1.0
        score = self._sign * score
        _, values = np.unique(score.round(9), return_inverse=True)
        mass = np.bincount(values, weights)
        mid_ranks = np.cumsum(mass) - mass / 2
        _, bins = np.unique((BINS * mid_ranks + 1e-7).astype(int), return_inverse=True)
        self.codes = bins[values]
        self.shares = np.bincount(self.codes, weights)
        self.points = np.bincount(self.codes, weights * score) / self.shares

        starts, widths = _spans()
        possible = np.flatnonzero(starts + widths < len(self.points) - 1)
        low = self.points[starts[possible]]
        high = self.points[starts[possible] + widths[possible]]
        progress = np.clip((self.points[:, None] - low) / (high - low), 0, 1)
        rising = progress**2 * (3 - 2 * progress)
        variances, inflations = self._net_of_smooth(rising)
        is_kept = inflations < MAX_INFLATION
        kept = np.r_[possible[is_kept], len(starts) + possible[is_kept]]
        self.table = np.zeros((BINS, 2 * len(starts)))
        self.table[: len(rising), kept] = np.hstack([rising[:, is_kept], 1 - rising[:, is_kept]])
        self.own_variances = np.zeros(2 * len(starts))
        self.own_variances[kept] = np.tile(variances[is_kept], 2)

    def _net_of_smooth(self, ramps: Array) -> tuple[Array, Array]:
        """Each ramp's own variance, and the share that it adds to that of the average slope.

        On orthonormal columns, an average slope's variance is the sum of their mean slopes squared.
        """
        smooth = [np.ones(len(self.points)), self.points]
        if (curves := self._factors.curves) is not None:
            ranks = list(range(1, min(curves.size, 3)))
            smooth += list(curves(self._sign * self.points, 0, ranks).T)
        root = np.sqrt(self.shares)[:, None]
        basis, _ = np.linalg.qr(root * np.transpose(smooth))
        net = root * ramps - basis @ (basis.T @ (root * ramps))
        variances = np.sum(net**2, axis=0)
        if not ramps.size:
            return variances, variances
        of_basis, of_net = (
            self.shares @ _slopes(self.points, columns / root) for columns in (basis, net)
        )
        return variances, (of_net**2 + 1e-9) / (variances * (of_basis @ of_basis) + 1e-12)

    def mirror(self, ramp: int) -> int:
        """The ramp that is one less this one."""
        n_ramps = self.table.shape[1]
        return (ramp + n_ramps // 2) % n_ramps

    def factor(self, ramp: int) -> Factors:
        """One ramp as a function of the regressors."""
        starts, widths = _spans()
        start = starts[ramp % len(starts)]
        bins = slice(start - 1, start + widths[ramp % len(starts)] + 2)
        knots = self.points[bins]
        heights = self.table[bins, ramp, None]
        return replace(
            self._factors,
            names=(),
            loadings=self._sign * self._factors.loadings,
            curves=Curves(0, knots, heights, _slopes(knots, heights)),
            variances=np.ones(1),
        )


def _slopes(points: Array, heights: Array) -> Array:
    """Central differences of some columns, and one-sided ones at the ends.

    They add up to a ramp's rise, even if the variable has no values between the points.
    """
    above = np.minimum(np.arange(len(points)) + 1, len(points) - 1)
    below = np.maximum(np.arange(len(points)) - 1, 0)
    return (heights[above] - heights[below]) / (points[above] - points[below])[:, None]
