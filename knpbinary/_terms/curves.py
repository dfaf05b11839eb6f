"""Eigenfunctions of a kernel in one variable, tabulated as cubic splines.

One basis per variable serves every bandwidth: the eigenfunctions of a sum of kernels, net
of a line. A bandwidth then amounts to a profile of prior variances over that basis.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from knpbinary._base.arrays import Array, fractional_position, locate, moments, quantiles, signed
from knpbinary._terms.kernels import profile

# In standard deviations: from little more than a parabola to a curve with a dozen turns.
BANDWIDTHS = np.array([4.0, 2.0, 1.2, 0.8, 0.55, 0.35, 0.15])
# Enough knots for a cubic spline to follow the roughest eigenfunction.
_MIN_KNOTS = 48
_KNOTS_PER_CURVE = 3
# The share of each tail that does not count toward a variable's span.
_TAIL = 0.005
# The warp is linear over this many interquartile ranges, or at least this share of the span.
_LINEAR_IQRS = 2.5
_LINEAR_SPAN = 0.1
# Skew narrows that stretch by the ratio of the short tail to the long, floored, to this power.
_MIN_BALANCE = 0.05
_BALANCE_POWER = 0.75
# The weight spread evenly over the knots, which keeps curves tame where there are no rows.
_EVEN_MASS = 0.02
# The share of the knots' range over which a curve levels off at each end.
_MARGIN = 1 / 8


@dataclass(frozen=True)
class Curves:
    """Piecewise cubics through ``heights`` with ``slopes``, (knots, size), level past the ends.

    ``column`` is the position of their variable, for a stored file. ``Factors`` evaluate them.
    """

    column: int
    knots: Array
    heights: Array
    slopes: Array

    @property
    def size(self) -> int:
        """The number of curves."""
        return self.heights.shape[1]

    def select(self, components: Array) -> Curves:
        """Some of the curves."""
        heights = self.heights[:, components]
        slopes = self.slopes[:, components]
        return Curves(self.column, self.knots, heights, slopes)

    @cached_property
    def _powers(self) -> Array:
        """Each piece's coefficients from the cube down, (4, size, pieces)."""
        width = np.diff(self.knots)[:, None]
        chord = np.diff(self.heights, axis=0) / width
        left_slope = self.slopes[:-1]
        bend = (left_slope + self.slopes[1:] - 2 * chord) / width
        cubic = bend / width
        quadratic = (chord - left_slope) / width - bend
        powers = [cubic, quadratic, left_slope, self.heights[:-1]]
        return np.ascontiguousarray(np.swapaxes(powers, 1, 2))

    def __call__(self, x: Array, derivative: int = 0, ranks: list[int] | None = None) -> Array:
        """All or some curves, or their first derivatives, at the points x, (n, curves)."""
        x = np.clip(x, self.knots[0], self.knots[-1])
        piece = locate(self.knots[1:-1], x)
        from_knot = x - self.knots.take(piece)
        powers = self._powers if ranks is None else self._powers.take(ranks, axis=1)
        if derivative:
            powers = powers[:3] * np.array([3, 2, 1])[:, None, None]
        # Horner's rule. The pieces are in range, and the clipping mode only spares numpy a buffer.
        out = powers[0].take(piece, axis=1, mode="clip")
        term = np.empty_like(out)
        for coefficients in powers[1:]:
            out *= from_knot
            out += coefficients.take(piece, axis=1, out=term, mode="clip")
        return out.T


@dataclass(frozen=True)
class UnivariateBasis:
    """The basis of one variable.

    Curve 0 is the variable itself with long tails drawn in, for use in products. The rest
    are eigenfunctions of unit variance. ``spectra`` holds their variances under each of the
    ``bandwidths``, (bandwidths, size).
    """

    curves: Curves
    bandwidths: Array
    spectra: Array

    def leading(self, size: int) -> UnivariateBasis:
        """The basis with at most this many eigenfunctions."""
        n_curves = 1 + min(size, self.spectra.shape[1])
        curves = self.curves.select(np.arange(n_curves))
        return UnivariateBasis(curves, self.bandwidths, self.spectra[:, :size])


def univariate_basis(
    kernel: str,
    column: int,
    x: Array,
    weights: Array,
    size: int,
    bandwidth: float | None,
    *,
    whole_range: bool = False,
) -> UnivariateBasis:
    """Up to ``size`` eigenfunctions for the standardised variable ``x``.

    They level off before any far outliers, unless they are to bend over the ``whole_range``.
    """
    n_knots = max(_MIN_KNOTS, _KNOTS_PER_CURVE * size)
    knots, warped = _knots(x, weights, n_knots, warp=bandwidth is None, whole_range=whole_range)

    # The sample's weight is shared between neighbouring knots, with a floor for empty stretches.
    position = fractional_position(knots, x)
    left = np.minimum(position.astype(int), len(knots) - 2)
    to_right = weights * (position - left)
    mass = np.bincount(left, weights - to_right, len(knots))
    mass += np.bincount(left + 1, to_right, len(knots))
    mass = (1 - _EVEN_MASS) * mass / mass.sum() + _EVEN_MASS / len(knots)

    mean, sd = moments(warped, mass)
    line = (warped - mean) / (sd if len(knots) > 2 else np.ptp(warped) / 2)
    bandwidths = BANDWIDTHS if bandwidth is None else np.array([bandwidth])
    points = line if bandwidth is None else warped

    # Each bandwidth's weighted Gram matrix on the knots, net of a constant and a line.
    root_mass = np.sqrt(mass)
    lines, _ = np.linalg.qr(root_mass[:, None] * np.column_stack([np.ones(len(knots)), knots]))
    net_of_lines = (np.eye(len(knots)) - lines @ lines.T) * root_mass
    closeness = -0.5 * (np.subtract.outer(points, points) / bandwidths[:, None, None]) ** 2
    grams = net_of_lines @ profile(kernel, closeness) @ net_of_lines.T

    # Weights that fall with the bandwidth order the eigenfunctions from smooth to rough.
    values, vectors = np.linalg.eigh(np.tensordot((bandwidths / bandwidths[0]) ** 4, grams, 1))
    rank = int(np.sum(values > 1e-13))
    vectors = vectors[:, ::-1][:, : min(size, rank)]
    spectra = np.maximum(np.sum((grams @ vectors) * vectors, axis=1), 1e-16)
    heights = np.column_stack([line, signed(vectors) / root_mass[:, None]])
    return UnivariateBasis(_spline(column, knots, heights), bandwidths, spectra)


def _knots(
    x: Array, weights: Array, count: int, *, warp: bool, whole_range: bool
) -> tuple[Array, Array]:
    """Knots, and their positions on a scale that is linear in the bulk and logarithmic beyond.

    That scale is ``scale * arcsinh((x - middle) / scale)``.
    """
    levels = [_TAIL, 0.25, 0.5, 0.75, 1 - _TAIL]
    low, lower_quartile, median, upper_quartile, high = quantiles(x, weights, levels)
    span = (high - low) or np.ptp(x)

    # For a skewed variable the linear stretch narrows and moves to the short end, as for a log.
    short_tail, long_tail = sorted((low - median, high - median), key=abs)
    balance = abs(short_tail / long_tail) if long_tail else 1.0
    middle = median + short_tail * (1 - balance) ** 2
    stretch = max(_LINEAR_IQRS * (upper_quartile - lower_quartile), _LINEAR_SPAN * span)
    scale = stretch * max(balance, _MIN_BALANCE) ** _BALANCE_POWER if warp else 1e3 * span

    # The first rows nearly always show that the values are too many to be the knots.
    values = np.unique(x[:2000])
    if len(values) <= count:
        values = np.unique(x)
    if len(values) <= count:
        # Values that differ by rounding alone are one knot.
        knots = values[np.r_[True, np.diff(values) > 1e-7 * span]]
    else:
        reach = np.inf if whole_range else span / 2
        ends = np.array([max(x.min(), low - reach), min(x.max(), high + reach)])
        first, last = np.arcsinh((ends - middle) / scale)
        knots = middle + scale * np.sinh(np.linspace(first, last, count))
    return knots, scale * np.arcsinh((knots - middle) / scale)


def _spline(column: int, knots: Array, heights: Array) -> Curves:
    """The natural cubic spline, with one more piece at each end over which it levels off."""
    slopes = _natural_slopes(knots, heights)
    margin = (knots[-1] - knots[0]) * _MARGIN
    below = heights[0] - slopes[0] * margin / 2
    above = heights[-1] + slopes[-1] * margin / 2
    level = np.zeros(heights.shape[1])
    return Curves(
        column=column,
        knots=np.r_[knots[0] - margin, knots, knots[-1] + margin],
        heights=np.vstack([below, heights, above]),
        slopes=np.vstack([level, slopes, level]),
    )


def _natural_slopes(knots: Array, heights: Array) -> Array:
    """The spline's slopes at the knots. scipy's ``CubicSpline`` takes ten times as long."""
    stiffness = 1 / np.diff(knots)
    pulls = 3 * np.diff(heights, axis=0) * stiffness[:, None] ** 2
    bands = np.zeros((2, len(knots)))
    bands[0, 1:] = stiffness
    bands[1, 1:] = 2 * stiffness
    bands[1, :-1] += 2 * stiffness
    totals = np.zeros_like(heights)
    totals[1:] = pulls
    totals[:-1] += pulls
    return linalg.solveh_banded(bands, totals, check_finite=False)
