"""The sets in which the coefficients may be made to lie.

The solver and the covariance know a restriction only as a :class:`Constraint`.

References
----------
Moré, J. J. and D. C. Sorensen (1983). Computing a trust region step. SIAM Journal on Scientific
and Statistical Computing 4, 553-572.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from knpbinary._base.arrays import Array, tangent

# Newton steps on the secular equation, which seldom needs ten.
_SECULAR_STEPS = 40


class ConstrainedStep(NamedTuple):
    """A ``change`` in the parameters, and the constraint's Lagrange ``multiplier``."""

    change: Array
    multiplier: float


class Minimum(NamedTuple):
    """The ``change`` in the parameters that minimises a quadratic model.

    ``response(b)`` is how much that change falls if b is added to the gradient. Without a
    constraint it is ``inv(curvature) @ b``.
    """

    change: Array
    response: Callable[[Array], Array]


class FreeSpace(NamedTuple):
    """The Lagrangian's ``curvature``, and a basis of the ``directions`` that are left free."""

    curvature: Array
    directions: Array


class Constraint:
    """A convex set of coefficients. This class is the whole space, and so restricts nothing.

    Gradients and curvatures may be longer than ``coef``. Their further entries belong to the shape
    of the error distribution, which is always free.
    """

    def project(self, coef: Array) -> Array:
        """Return a point of the set: ``coef`` itself, if it lies inside."""
        return coef

    def step(
        self, curvature: Array, gradient: Array, coef: Array, guess: float
    ) -> ConstrainedStep | None:
        """The minimiser of a quadratic model around ``coef``, within the set.

        ``guess`` is a start for the multiplier. A model that is not convex enough gives no step.
        """
        minimum = self.minimum(curvature, gradient, coef)
        return None if minimum is None else ConstrainedStep(minimum.change, 0.0)

    def minimum(self, curvature: Array, gradient: Array, coef: Array) -> Minimum | None:
        """The minimiser of a quadratic model in a set with flat faces; None if not convex."""
        factor = cholesky(curvature)
        if factor is None:
            return None
        return Minimum(-_solved(factor, gradient), partial(_solved, factor))

    def within(self, cone: Constraint) -> Constraint:
        """The part of this set that lies in a cone with flat faces."""
        return cone

    def free_space(self, curvature: Array, coef: Array, multiplier: float) -> FreeSpace:
        """The directions in which an optimum can move as the data change, and their curvature."""
        return FreeSpace(curvature, np.eye(len(curvature)))


UNCONSTRAINED = Constraint()


@dataclass(frozen=True)
class NormBall(Constraint):
    """The paper's bound on the kernel norm of g: ``|norm * coef| <= radius``."""

    norm: Array
    radius: float
    cone: Constraint = UNCONSTRAINED

    def within(self, cone: Constraint) -> Constraint:
        """The intersection of the ball with a cone."""
        return replace(self, cone=cone)

    def project(self, coef: Array) -> Array:
        """The coefficients of g, shrunk in proportion until they lie on the sphere."""
        length = np.linalg.norm(self.norm * coef)
        if length <= self.radius:
            return coef
        return np.where(self.norm > 0, coef * (self.radius / length), coef)

    def step(
        self, curvature: Array, gradient: Array, coef: Array, guess: float
    ) -> ConstrainedStep | None:
        """The minimiser of a quadratic model around ``coef``, within the ball.

        The multiplier comes from a safeguarded Newton iteration on the secular equation ``1 /
        length = 1 / radius``.
        """
        metric, position = self._padded(coef, len(gradient))
        multiplier = guess
        low = -1.0
        high = np.inf
        for _ in range(_SECULAR_STEPS):
            minimum = self.cone.minimum(
                curvature + np.diag(multiplier * metric),
                gradient + multiplier * metric * position,
                coef,
            )
            if minimum is None:
                if high == np.inf or high - multiplier < 0.05 * high:
                    return None
                low = multiplier
                multiplier = (multiplier + high) / 2
                continue

            change = minimum.change
            normal = metric * (position + change)
            length = np.sqrt(normal @ (position + change))
            excess = length / self.radius - 1
            is_inside = multiplier == 0 and excess < 0
            if is_inside or abs(excess) < 1e-10 or high - low < 1e-13 * low:
                return ConstrainedStep(change, multiplier)

            if excess > 0:
                low = multiplier
            else:
                high = multiplier
            slope = normal @ minimum.response(normal)
            multiplier = max(multiplier + excess * length**2 / slope, 0.0) if slope > 0 else 0.0
            if not low < multiplier < high:
                multiplier = (max(low, 0.0) + high) / 2 if high < np.inf else 2 * low + 1e-12
        return None

    def free_space(self, curvature: Array, coef: Array, multiplier: float) -> FreeSpace:
        """The tangent space of the sphere if the bound binds, and otherwise all directions."""
        if multiplier <= 0:
            return super().free_space(curvature, coef, multiplier)
        metric, position = self._padded(coef, len(curvature))
        normal = metric * position
        directions = tangent(normal / np.linalg.norm(normal))
        return FreeSpace(curvature + multiplier * np.diag(metric), directions)

    def _padded(self, coef: Array, size: int) -> tuple[Array, Array]:
        """``norm**2`` and ``coef``, each padded to ``size`` with zeros for the error's shape."""
        shape = np.zeros(size - len(coef))
        return np.concatenate([self.norm**2, shape]), np.concatenate([coef, shape])


def cholesky(matrix: Array) -> Array | None:
    """The Cholesky factor, in the upper triangle, or None if the matrix is not definite."""
    factor, failed = lapack.dpotrf(matrix.T, clean=0)
    return None if failed else factor


def _solved(factor: Array, vector: Array) -> Array:
    """``inv(matrix) @ vector``, from the matrix's Cholesky factor."""
    solution, _ = lapack.dpotrs(factor, vector)
    return solution
