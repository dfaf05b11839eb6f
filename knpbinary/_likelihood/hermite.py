"""The squared-Hermite error distribution.

The density is ``P(u)**2 * phi(u)``, where ``P`` has coefficients ``shape`` of unit length
in the orthonormal Hermite polynomials. The integral of ``He_m * phi`` is
``-He_(m-1) * phi``, so the distribution function is ``Phi(u) - phi(u) * Q(u)`` for a
polynomial ``Q``, and every derivative is ``phi`` times a polynomial.

The shape coordinates run along the tangent of the unit sphere, on which ``shape`` lies.

The paper's tau is the same polynomial in powers of u, with constant term 1. Each tail is ``phi``
times a sum of ``Q`` and the Mills ratio, so its log stays accurate far out.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property
from math import comb, factorial

import numpy as np
from numpy.polynomial import hermite_e
from scipy import special

from knpbinary._base.arrays import Array, tangent
from knpbinary._likelihood.distribution import (
    INDEX_LIMIT,
    LOG_ROOT_2PI,
    Expansion,
    Penalty,
    SecondDerivatives,
    UnitDistribution,
    mills_ratio,
    normal_density,
)

MAX_ORDER = 12
_TINY = 1e-300
# The rows of P, Q and P' in a distribution's table of polynomials.
_P = 0
_Q = 1
_P_SLOPE = -1


@cache
def tables(order: int) -> tuple[Array, Array]:
    """Monomial coefficients of ``h_j`` and of ``T_jk``.

    ``T_jk`` is defined by ``int_-inf^u h_j h_k phi = [j == k] * Phi(u) - phi(u) * T_jk(u)``.
    """
    size = order + 1
    width = max(2 * order, 1)
    he = np.eye(width)
    for m in range(2, width):
        he[m] = np.roll(he[m - 1], 1) - (m - 1) * he[m - 2]
    integrals = np.zeros((size, size, width))
    for j, k in np.ndindex(size, size):
        # He_j * He_k is the sum over r of comb(j, r) * comb(k, r) * r! * He_(j + k - 2r).
        for r in range(min(j, k) + (j != k)):
            integrals[j, k] += comb(j, r) * comb(k, r) * factorial(r) * he[j + k - 2 * r - 1]
    scale = np.array([factorial(j) ** -0.5 for j in range(size)])
    return he[:size] * scale[:, None], integrals * np.outer(scale, scale)[:, :, None]


def powers(u: Array, count: int) -> Array:
    """``u**0, ..., u**(count - 1)`` along a new first axis."""
    out = np.empty((count, *u.shape))
    out[0] = 1.0
    for k in range(1, count):
        np.multiply(out[k - 1], u, out=out[k])
    return out


def tail_ratio(u: Array, q: Array | None) -> Array:
    """Mass beyond ``u``, on the side away from zero, over ``phi(u)``; ``q`` holds ``Q(u)``."""
    ratio = mills_ratio(u)
    if q is None:
        return ratio
    ratio += np.copysign(1.0, u) * q
    return np.maximum(ratio, _TINY)


@dataclass(frozen=True)
class HermiteDistribution(UnitDistribution):
    """The Hermite distribution of a unit-length ``shape``. Order 0 is the standard normal."""

    shape: Array

    @property
    def name(self) -> str:
        """The family: ``"normal"`` at order 0, and otherwise ``"hermite"``."""
        return "hermite" if self.size else "normal"

    @property
    def description(self) -> str:
        """The family, with its order."""
        return f"Hermite of order {self.size}" if self.size else "normal"

    @property
    def rescales_index(self) -> bool:
        """True above order 0: the first two directions are nearly location and scale."""
        return self.size > 0

    @property
    def size(self) -> int:
        """The degree of the polynomial, the paper's J."""
        return len(self.shape) - 1

    def moved(self, step: Array) -> HermiteDistribution:
        """The distribution one step along the tangent, drawn back to the sphere."""
        shape = self.shape + self.directions @ step
        return HermiteDistribution(shape / np.sqrt(shape @ shape))

    def penalty(self, weight: float | Array) -> Penalty:
        """A ridge on ``shape[1:]``, whose squared length is ``1 - shape[0]**2``."""
        level = self.shape[0]
        return Penalty(
            float(0.5 * weight * (1 - level**2)),
            -weight * level * self.directions[0],
            np.full(self.size, weight),
        )

    def penalty_bend(self, weight: float | Array) -> Array:
        """The exact Hessian of the ridge along the sphere, less its ``diagonal``."""
        edge = self.directions[0]
        return -weight * (np.outer(edge, edge) + (edge @ edge) * np.eye(self.size))

    @property
    def coefficients(self) -> Array:
        """The paper's tau: the polynomial is ``1 + tau[0] * u + tau[1] * u**2 + ...``."""
        monomials = self.polynomials[_P, : self.size + 1]
        return monomials[1:] / monomials[0]

    @property
    def coefficient_names(self) -> list[str]:
        """The names of tau."""
        return [f"error_tau{j + 1}" for j in range(self.size)]

    def with_coefficients(self, coefficients: Array) -> HermiteDistribution:
        """The distribution with the given tau."""
        shape = _monomials_to_shape(len(coefficients)) @ np.r_[1.0, coefficients]
        return HermiteDistribution(shape / np.linalg.norm(shape))

    def coefficient_jacobian(self) -> Array:
        """Derivatives of tau in the shape, by the quotient rule."""
        of_monomials = self.polynomials[self._p_gradient_rows, : self.size + 1].T
        constant = self.polynomials[_P, 0]
        return (of_monomials[1:] - np.outer(self.coefficients, of_monomials[0])) / constant

    def coefficient_bend(self, gradient: Array) -> Array:
        """The chain rule's second-order term in tau, from scaling ``shape`` to unit length."""
        radial = self.shape @ _monomials_to_shape(self.size)[:, 1:] * self.polynomials[_P, 0]
        return -np.outer(radial, gradient) - np.outer(gradient, radial)

    @cached_property
    def directions(self) -> Array:
        """An orthonormal basis of the sphere's tangent at ``shape``, (order + 1, order)."""
        return tangent(self.shape)

    @property
    def _cdf_gradient_rows(self) -> slice:
        """The rows of :attr:`polynomials` with the derivatives of F in the shape, over phi."""
        return slice(2, self.size + 2)

    @property
    def _p_gradient_rows(self) -> slice:
        """The rows of :attr:`polynomials` with the derivatives of P in the shape."""
        return slice(self.size + 2, 2 * self.size + 2)

    @cached_property
    def polynomials(self) -> Array:
        """Monomial coefficients of P, Q, (dF/dshape) / phi, dP/dshape and P', one in each row."""
        basis, integrals = tables(self.size)
        order = self.size
        form_times_shape = self.shape @ integrals
        out = np.zeros((2 * order + 3, basis.shape[1]))
        out[_P] = self.shape @ basis
        out[_Q] = self.shape @ form_times_shape
        out[self._cdf_gradient_rows] = -2 * self.directions.T @ form_times_shape
        out[self._p_gradient_rows] = self.directions.T @ basis
        out[_P_SLOPE, :order] = out[_P, 1 : order + 1] * np.arange(1, order + 1)
        return out

    def expand(self, u: Array) -> Expansion:
        """F and its derivatives, in units of the normal density."""
        u = np.clip(u, -INDEX_LIMIT, INDEX_LIMIT)
        monomials = powers(u, self.polynomials.shape[1])
        values = self.polynomials @ monomials
        p = values[_P]

        def second_derivatives(weights: Array) -> SecondDerivatives:
            weighted_p = weights * p
            # F is the quadratic form ``a @ form @ a / (a @ a)`` in the shape a, plus a constant.
            _, integrals = tables(self.size)
            form = -integrals @ (monomials @ weights)
            level = self.shape @ form @ self.shape
            return SecondDerivatives(
                along=weighted_p * (2 * values[_P_SLOPE] - u * p),
                mixed=values[self._p_gradient_rows] * (2 * weighted_p),
                shape=2 * (self.directions.T @ form @ self.directions - level * np.eye(self.size)),
            )

        return Expansion(
            lower=np.signbit(u),
            log_unit=-0.5 * u * u - LOG_ROOT_2PI,
            tail=tail_ratio(u, values[_Q] if self.size else None),
            density=p * p,
            gradient=values[self._cdf_gradient_rows],
            second_derivatives=second_derivatives,
        )

    def _at(self, u: Array, rows: int | slice) -> tuple[Array, Array]:
        """The points, kept within bounds, and some of the :attr:`polynomials` at them."""
        u = np.clip(u, -INDEX_LIMIT, INDEX_LIMIT)
        coefficients = self.polynomials[rows]
        values = coefficients @ powers(np.ravel(u), coefficients.shape[-1])
        return u, values.reshape(coefficients.shape[:-1] + np.shape(u))

    def pdf(self, u: Array) -> Array:
        """The density."""
        u = np.clip(u, -INDEX_LIMIT, INDEX_LIMIT)
        if not self.size:
            return normal_density(u)
        polynomial = np.polyval(self.polynomials[_P, self.size :: -1], u)
        return polynomial * polynomial * normal_density(u)

    def logpdf(self, u: Array) -> Array:
        """The log of the density."""
        u, polynomial = self._at(u, _P)
        return np.log(polynomial * polynomial + _TINY) - 0.5 * u * u - LOG_ROOT_2PI

    def pdf_slope(self, u: Array) -> Array:
        """The derivative of the density."""
        u, values = self._at(u, slice(None))
        return values[_P] * (2 * values[_P_SLOPE] - u * values[_P]) * normal_density(u)

    def pdf_gradient(self, u: Array) -> Array:
        """Derivatives of the density in the shape, (n, order)."""
        u, values = self._at(u, slice(None))
        return (values[self._p_gradient_rows] * (2 * values[_P] * normal_density(u))).T

    def cdf_gradient(self, u: Array) -> Array:
        """Derivatives of the distribution function in the shape, (n, order)."""
        u, values = self._at(u, self._cdf_gradient_rows)
        return (values * normal_density(u)).T

    def cdf(self, u: Array) -> Array:
        """The distribution function."""
        if not self.size:
            return special.ndtr(u)
        u, q = self._at(u, _Q)
        tail = np.minimum(normal_density(u) * tail_ratio(u, q), 1.0)
        return np.where(np.signbit(u), tail, 1 - tail)

    def logcdf(self, u: Array) -> Array:
        """The log of the distribution function, accurate in both tails."""
        u, q = self._at(u, _Q)
        log_tail = np.log(tail_ratio(u, q)) - 0.5 * u * u - LOG_ROOT_2PI
        bulk = np.log1p(-np.minimum(np.exp(log_tail), 1 - 1e-16))
        return np.where(np.signbit(u), log_tail, bulk)

    @cached_property
    def mirrored(self) -> HermiteDistribution:
        """The distribution of ``-u``, whose lower tail is this one's upper tail."""
        return HermiteDistribution(self.shape * (-1.0) ** np.arange(len(self.shape)))

    def ppf(self, level: Array) -> Array:
        """The quantile function, from the nearer tail."""
        level = np.asarray(level, dtype=float)
        out = np.full(level.shape, np.nan)
        out[level == 0] = -np.inf
        out[level == 1] = np.inf
        lower = (level > 0) & (level <= 0.5)
        upper = (level >= 0.5) & (level < 1)
        out[lower] = self._bisected(level[lower])
        out[upper] = -self.mirrored._bisected(1 - level[upper])
        return out

    def _bisected(self, level: Array) -> Array:
        """Quantiles, by bisection on the log of F."""
        target = np.log(level)
        found = np.zeros(len(target))
        for width in 32.0 * 0.5 ** np.arange(56):
            found += np.where(self.logcdf(found) < target, width, -width)
        return found

    def outline(self) -> Array:
        """A grid past the last turn of the highest order."""
        return np.linspace(-8, 8, 321)

    def moment(self, power: int, center: float = 0.0) -> float:
        """``E (u - center)**power``, by a Gauss-Hermite rule that is exact for it."""
        nodes, weights = hermite_e.hermegauss(self.size + power // 2 + 1)
        _, polynomial = self._at(nodes, _P)
        return float(weights @ (polynomial**2 * (nodes - center) ** power) / weights.sum())


NORMAL = HermiteDistribution(np.ones(1))


def _monomials_to_shape(order: int) -> Array:
    """The matrix that takes coefficients of powers of u to orthonormal Hermite ones."""
    return np.linalg.inv(tables(order)[0][:, : order + 1].T)
