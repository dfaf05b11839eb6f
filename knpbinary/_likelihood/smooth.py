"""The smooth error distribution: a normal variable passed through a smooth increasing function.

The error is ``Q(z)`` for a standard normal z, with ``Q(0) = 0`` and ``log Q'(z)`` a combination of
a few functions. So ``F(u) = Phi(z)`` at ``z = Q^-1(u)``. A constant ``log Q'`` gives the normal
distribution, a line the lognormal, and a parabola heavy or bounded tails. The shape is a function
of the quantile, and so has nothing in common with location and scale.

The functions are linear between knots and level beyond them, so Q and its inverse are exact.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array, locate
from knpbinary._likelihood.distribution import (
    INDEX_LIMIT,
    LOG_ROOT_2PI,
    Expansion,
    SecondDerivatives,
    UnitDistribution,
    mills_ratio,
    normal_density,
)

# A bound on log Q' that only a wild trial step reaches, and that keeps every product finite.
_LOG_LIMIT = 30.0
# Power series of the integral of t**k * exp(y * t) over [0, 1], exact to rounding for |y| < 0.5.
_POWERS = np.arange(12)
_SERIES = {k: 1 / (special.factorial(_POWERS) * (_POWERS + k + 1)) for k in (1, 2)}


def _power_integral(k: int, y: Array) -> Array:
    """The integral of ``t**k * exp(y * t)`` over [0, 1], by as many terms as y needs."""
    series = _SERIES[k]
    count = np.sum(series * np.fmax.reduce(np.abs(y), None, initial=0) ** _POWERS > 1e-17)
    out = np.full_like(y, series[count - 1])
    for coefficient in series[: count - 1][::-1]:
        out *= y
        out += coefficient
    return out


class _Pieces(NamedTuple):
    """The intervals between knots and the two tails, each by its values at an anchoring knot.

    Attributes
    ----------
    z, u : ndarray, (pieces,)
        The knot, and Q there.
    speed, growth : ndarray, (pieces,)
        Q', and the slope of log Q'.
    heights, slopes : ndarray, (size, pieces)
        Each function, and its slope.
    integrals : ndarray, (size, pieces)
        The derivative of Q in each function's coefficient.
    """

    z: Array
    u: Array
    speed: Array
    growth: Array
    heights: Array
    slopes: Array
    integrals: Array


class _Located(NamedTuple):
    """Where some points u fall: their ``piece``, their ``z``, and the ``rate`` dz/du.

    ``du`` and ``dz`` are their distances from the knot that anchors the piece.
    """

    piece: Array
    z: Array
    rate: Array
    du: Array
    dz: Array


@dataclass(frozen=True)
class SmoothDistribution(UnitDistribution):
    """The distribution with ``log Q' = shape @ functions`` at the ``knots``, whose middle is 0."""

    knots: Array
    functions: Array
    shape: Array

    @property
    def name(self) -> str:
        """The family."""
        return "smooth"

    @cached_property
    def _pieces(self) -> _Pieces:
        width = np.diff(self.knots)
        log_speed = np.clip(self.shape @ self.functions, -_LOG_LIMIT, _LOG_LIMIT)
        speed = np.exp(log_speed)
        rise = np.diff(log_speed)
        slopes = np.diff(self.functions) / width

        # Over each interval, the integrals of Q', of t * Q', and of each function times Q'.
        lengths = speed[:-1] * width * special.exprel(rise)
        first_moments = speed[:-1] * width**2 * _power_integral(1, rise)
        of_functions = self.functions[:, :-1] * lengths + slopes * first_moments
        integrals = np.zeros((1 + self.size, len(self.knots)))
        integrals[:, 1:] = np.cumsum(np.vstack([lengths, of_functions]), axis=1)
        integrals -= integrals[:, [len(self.knots) // 2]]

        # The lower tail is anchored at the first knot, and any other piece at the knot on its left.
        anchor = np.maximum(np.arange(-1, len(self.knots)), 0)
        level = np.zeros((self.size, 1))
        return _Pieces(
            z=self.knots[anchor],
            u=integrals[0, anchor],
            speed=speed[anchor],
            growth=np.concatenate([[0.0], rise / width, [0.0]]),
            heights=self.functions[:, anchor],
            slopes=np.concatenate([level, slopes, level], axis=1),
            integrals=integrals[1:, anchor],
        )

    def _locate(self, u: Array) -> _Located:
        pieces = self._pieces
        u = np.clip(u, -INDEX_LIMIT, INDEX_LIMIT)
        piece = locate(pieces.u[1:], u)
        du = u - pieces.u[piece]
        rate = (1 / pieces.speed)[piece]
        # The nudge gives log1p(gain) / gain its limit where the gain is zero.
        gain = du * rate * pieces.growth[piece] + 1e-100
        # Under a wild trial shape, rounding can put a point past the end of its piece.
        gain = np.maximum(gain, 1e-15 - 1)
        dz = du * rate * (np.log1p(gain) / gain)
        z = np.clip(pieces.z[piece] + dz, -INDEX_LIMIT, INDEX_LIMIT)
        return _Located(piece, z, rate / (1 + gain), du, dz)

    def _partial(self, at: _Located, k: int) -> Array:
        """The integral of ``t**k * Q'`` from the anchor, where t is the distance in z."""
        pieces = self._pieces
        power = at.dz * at.dz if k == 1 else at.dz * at.dz * at.dz
        return pieces.speed[at.piece] * power * _power_integral(k, pieces.growth[at.piece] * at.dz)

    def _z_gradient(self, at: _Located) -> Array:
        """Derivatives of z in the shape, (size, n)."""
        pieces = self._pieces
        out = pieces.heights.take(at.piece, axis=1)
        out *= at.du
        out += pieces.integrals.take(at.piece, axis=1)
        out += pieces.slopes.take(at.piece, axis=1) * self._partial(at, 1)
        out *= -at.rate
        return out

    def _heights(self, at: _Located) -> Array:
        """Each of the functions at the points, (size, n)."""
        pieces = self._pieces
        return pieces.heights.take(at.piece, axis=1) + pieces.slopes.take(at.piece, axis=1) * at.dz

    def _fall(self, at: _Located) -> Array:
        """Minus the derivative of the log density in z."""
        return at.z + self._pieces.growth[at.piece]

    def expand(self, u: Array) -> Expansion:
        """F and its derivatives, in units of the normal density at z."""
        at = self._locate(u)
        gradient = self._z_gradient(at)

        def second_derivatives(weights: Array) -> SecondDerivatives:
            heights = self._heights(at)
            fall = self._fall(at)
            pull = heights + gradient * (0.5 * fall)
            half = (gradient * weights) @ pull.T
            return SecondDerivatives(
                -weights * fall * at.rate**2,
                (heights + gradient * fall) * (-weights * at.rate),
                -half - half.T - self._second_integrals(at, weights * at.rate),
            )

        log_unit = -0.5 * at.z * at.z - LOG_ROOT_2PI
        return Expansion(
            np.signbit(at.z), log_unit, mills_ratio(at.z), at.rate, gradient, second_derivatives
        )

    def _second_integrals(self, at: _Located, weights: Array) -> Array:
        """The weighted sum over the points of the Hessian of Q in the shape.

        It is the integral of Q' times each product of two functions, which are linear in t.
        """
        pieces = self._pieces
        count = len(self.knots) + 1
        # The weight of the points whose integral from zero covers each whole piece, signed.
        in_piece = np.bincount(at.piece, weights, count)
        covering = in_piece.sum() * (np.arange(count) >= count // 2) - np.cumsum(in_piece)
        width = np.r_[0.0, np.diff(self.knots), 0.0]
        rise = pieces.growth * width

        def moment(k: int) -> Array:
            """For each piece, the weighted sum of the integrals of ``t**k * Q'``."""
            up_to_points = self._partial(at, k) if k else at.du
            unit = _power_integral(k, rise) if k else special.exprel(rise)
            whole = covering * pieces.speed * width ** (k + 1) * unit
            return np.bincount(at.piece, weights * up_to_points, count) + whole

        heights = pieces.heights
        slopes = pieces.slopes
        across = (heights * moment(1)) @ slopes.T
        return (
            (heights * moment(0)) @ heights.T + across + across.T + (slopes * moment(2)) @ slopes.T
        )

    def cdf(self, u: Array) -> Array:
        """The distribution function."""
        return special.ndtr(self._locate(u).z)

    def logcdf(self, u: Array) -> Array:
        """The log of the distribution function."""
        return special.log_ndtr(self._locate(u).z)

    def pdf(self, u: Array) -> Array:
        """The density."""
        at = self._locate(u)
        return normal_density(at.z) * at.rate

    def logpdf(self, u: Array) -> Array:
        """The log of the density."""
        at = self._locate(u)
        return np.log(at.rate) - 0.5 * at.z * at.z - LOG_ROOT_2PI

    def pdf_slope(self, u: Array) -> Array:
        """The derivative of the density."""
        at = self._locate(u)
        return -normal_density(at.z) * self._fall(at) * at.rate**2

    def cdf_gradient(self, u: Array) -> Array:
        """Derivatives of the distribution function in the shape, (n, size)."""
        at = self._locate(u)
        return (self._z_gradient(at) * normal_density(at.z)).T

    def pdf_gradient(self, u: Array) -> Array:
        """Derivatives of the density in the shape, (n, size)."""
        at = self._locate(u)
        relative = self._heights(at) + self._z_gradient(at) * self._fall(at)
        return (relative * (-normal_density(at.z) * at.rate)).T

    def at_normal_quantiles(self, z: Array) -> Array:
        """``Q(z)``: the error's quantile at the level ``Phi(z)``."""
        pieces = self._pieces
        piece = np.searchsorted(self.knots, z, side="right")
        dz = z - pieces.z[piece]
        rise = pieces.growth[piece] * np.where(np.isfinite(dz), dz, 0.0)
        return pieces.u[piece] + pieces.speed[piece] * dz * special.exprel(rise)

    def ppf(self, level: Array) -> Array:
        """The quantile function."""
        return self.at_normal_quantiles(special.ndtri(np.asarray(level, dtype=float)))

    @cached_property
    def mirrored(self) -> SmoothDistribution:
        """The distribution of ``-u``."""
        return SmoothDistribution(-self.knots[::-1], self.functions[:, ::-1], self.shape)

    def outline(self) -> Array:
        """The knots, beyond which the density only falls."""
        return self._pieces.u[1:]

    def moment(self, power: int, center: float = 0.0) -> float:
        """``E (u - center)**power``, by Gauss's rule on each piece and far into the tails."""
        tail = np.arange(1, 17) / 2
        edges = np.r_[self.knots[0] - tail[::-1], self.knots, self.knots[-1] + tail]
        nodes, weights = np.polynomial.legendre.leggauss(6)
        half_width = np.diff(edges)[:, None] / 2
        z = edges[:-1, None] + half_width * (1 + nodes)
        integrand = normal_density(z) * (self.at_normal_quantiles(z) - center) ** power
        return float(np.sum(half_width * weights * integrand))

    def prior_step(self, weight: float | Array, rng: np.random.Generator) -> Array:
        """A draw from the normal prior that the ridge stands for."""
        return rng.standard_normal(self.size) / np.sqrt(weight)

    @property
    def coefficients(self) -> Array:
        """The coefficient of each function in ``log Q'``."""
        return self.shape

    def with_coefficients(self, coefficients: Array) -> SmoothDistribution:
        """The distribution with this shape."""
        return replace(self, shape=coefficients)

    def truncated(self, size: int) -> SmoothDistribution:
        """The distribution with its first few functions alone."""
        return replace(self, functions=self.functions[:size], shape=self.shape[:size])
