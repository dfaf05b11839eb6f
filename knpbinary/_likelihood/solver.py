"""A damped Newton method for either loss, with ridge penalties and any constraint.

It takes Gauss-Newton steps (for the likelihood, Fisher scoring) while progress is large,
and exact Newton steps near the optimum. Where a Hessian costs much more than a gradient,
it is kept and corrected by BFGS for as long as that converges quickly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.levels import LevelEffects
from knpbinary._likelihood.constraints import Constraint
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.objective import Curvature, Point, Problem

MAXITER = 300
# Tolerances, in units of log-likelihood: for a reported fit, and for one that only ranks or
# resamples.
TIGHT = 1e-9
LOOSE = 1e-3
#: A last step that promises less log-likelihood is a thousandth of a standard error, and taken on
#: trust.
NEGLIGIBLE = 1e-6
# Exact Newton steps begin once a step promises less than this. Before, they are often indefinite.
_NEWTON_GAIN = 20.0
#: Rows times squared columns from which a Hessian costs enough to be worth keeping.
COSTLY = 2e7
# A kept Hessian serves while each step promises at most this share of the last.
_REUSE_RATE = 0.3
# BFGS skips a step that shows less than this share of the model's curvature, to stay definite.
_BFGS_CURVATURE = 0.05
# The shares of its promise at which a step lowers and raises the damping, as in a trust region.
_GOOD_STEP = 0.6
_POOR_STEP = 0.25
# Damping is relative to the diagonal. It starts at the least, and the search gives up at the most.
_MIN_DAMPING = 1e-11
_MAX_DAMPING = 1e12
# Where the model is indefinite, damping jumps to at least this, and grows by this factor.
_FIRST_DAMPING = 1e-7
_DAMPING_GROWTH = 8
# Steps under less damping than these count as Newton's: for reuse of the Hessian, and to converge.
_UNDAMPED = 1e-6
_LIGHTLY_DAMPED = 1e-3
# Added to the diagonal, so that damping also holds a parameter about which the data say nothing.
_DAMPING_FLOOR = 1e-2


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. ``multiplier`` is positive when the constraint binds."""

    coef: Array
    distribution: UnitDistribution
    value: float
    multiplier: float
    converged: bool
    iterations: int
    hessian: Array
    level_effects: LevelEffects | None = None


def solve(
    problem: Problem,
    coef: Array,
    distribution: UnitDistribution,
    *,
    tolerance: float = TIGHT,
    maxiter: int = MAXITER,
    hessian: Array | None = None,
    multiplier: float = 0.0,
    hold_distribution: bool = False,
    constraint: Constraint | None = None,
) -> Solution:
    """Minimise from the given start until a step promises to gain less than ``tolerance``.

    A ``hessian`` and ``multiplier`` from a neighbouring problem save work. With
    ``hold_distribution``, only the coefficients move. A ``constraint`` takes the place of the
    criterion's own, and must hold at the start.
    """
    constraint = constraint or problem.criterion.constraint
    newton = _Newton(
        problem, constraint, coef, distribution, hessian, multiplier, hold_distribution
    )
    while not newton.converged and newton.iterations < maxiter and newton.damping < _MAX_DAMPING:
        newton.iterate(tolerance)
    return newton.solution()


class _Newton:
    """The state of the iteration.

    Attributes
    ----------
    point : Point
        The objective at the present parameters.
    model : ndarray
        The Hessian of the quadratic model. It ``is_stale`` if it was computed elsewhere.
    """

    def __init__(
        self,
        problem: Problem,
        constraint: Constraint,
        coef: Array,
        distribution: UnitDistribution,
        hessian: Array | None,
        multiplier: float,
        hold_distribution: bool,
    ) -> None:
        self.problem = problem
        self.constraint = constraint
        self.hold_distribution = hold_distribution
        self.free = slice(len(coef) if hold_distribution else None)
        self.is_costly = len(problem.y) * len(coef) ** 2 > COSTLY and problem.cache is None

        self.coef = self.constraint.project(coef)
        self.distribution = distribution
        self.multiplier = multiplier
        self.curvature: Curvature = "expected"
        if self.is_costly and hessian is not None:
            self.point = self._objective(self.coef, distribution, None)
            self.model = np.array(hessian)[self.free, self.free]
            self.is_stale = True
        else:
            self._refresh_model()

        self.damping = _MIN_DAMPING
        self.last_promise = np.inf
        self.iterations = 0
        self.converged = len(self.model) == 0

    def solution(self) -> Solution:
        return Solution(
            coef=self.coef,
            distribution=self.distribution,
            value=self.point.value,
            multiplier=self.multiplier,
            converged=bool(self.converged and np.isfinite(self.point.value)),
            iterations=self.iterations,
            hessian=self.model,
            level_effects=self.problem.best_effects(self.coef, self.distribution),
        )

    def iterate(self, tolerance: float) -> None:
        """Try one step, and take it unless it makes things worse."""
        unit_damping = np.abs(self.model.diagonal()) + _DAMPING_FLOOR
        damped = self.model + np.diag(self.damping * unit_damping)
        step = self.constraint.step(damped, self.point.gradient, self.coef, self.multiplier)
        if step is None:
            self.damping = max(self.damping * _DAMPING_GROWTH, _FIRST_DAMPING)
            return

        self.iterations += 1
        change = step.change
        promised = -(self.point.gradient @ change + 0.5 * change @ self.model @ change)
        # Rounding in the sum over rows hides any smaller change.
        rounding = 1e-13 * (1 + abs(self.point.value))
        is_small = promised < max(tolerance, rounding)
        # On the sphere, an optimum may need damping against curvature across the constraint.
        allowed_damping = 1.0 if self.multiplier and promised < rounding else _LIGHTLY_DAMPED
        self.converged = is_small and self.damping < allowed_damping
        if promised < _NEWTON_GAIN:
            self.curvature = "observed"

        coef, distribution = self._moved(change)
        if self.converged and promised < NEGLIGIBLE and self.problem.cache is None:
            # The step is too short to be worth a pass over the rows that would check it.
            expected = self.point._replace(value=self.point.value - promised)
            self._accept(coef, distribution, expected, step.multiplier)
            return

        keeps_model = self.converged or self._model_still_serves(promised)
        trial = self._objective(coef, distribution, None if keeps_model else self.curvature)
        gained = self.point.value - trial.value
        # The damping that would add the curvature which this step turned out to lack.
        lacking = 2 * min(promised - gained, 4 * promised) / (unit_damping @ change**2 + 1e-300)
        if not gained > -rounding:
            self._reject(lacking)
            return

        if keeps_model:
            self.model = _bfgs(self.model, change, trial.gradient - self.point.gradient)
        else:
            self.model = trial.hessian
        self.is_stale = keeps_model
        self.last_promise = promised
        self._accept(coef, distribution, trial, step.multiplier)
        if is_small or gained > _GOOD_STEP * promised:
            self.damping = max(self.damping / 4, _MIN_DAMPING)
        elif gained < _POOR_STEP * promised and not self.is_stale:
            self.damping += lacking / 2

    def _objective(
        self, coef: Array, distribution: UnitDistribution, curvature: Curvature | None
    ) -> Point:
        value, gradient, hessian = self.problem.objective(coef, distribution, curvature)
        return Point(value, gradient[self.free], hessian[self.free, self.free])

    def _refresh_model(self) -> None:
        self.point = self._objective(self.coef, self.distribution, self.curvature)
        self.model = self.point.hessian
        self.is_stale = False

    def _moved(self, change: Array) -> tuple[Array, UnitDistribution]:
        n_coef = len(self.coef)
        coef = self.constraint.project(self.coef + change[:n_coef])
        if self.hold_distribution:
            return coef, self.distribution
        return coef, self.distribution.moved(change[n_coef:])

    def _model_still_serves(self, promised: float) -> bool:
        converges_quickly = promised < _REUSE_RATE * self.last_promise
        return self.is_costly and self.damping < _UNDAMPED and converges_quickly

    def _accept(
        self, coef: Array, distribution: UnitDistribution, point: Point, multiplier: float
    ) -> None:
        self.coef = coef
        self.distribution = distribution
        self.point = point
        self.multiplier = multiplier

    def _reject(self, lacking: float) -> None:
        """Blame a failed step on a stale model if there is one, and otherwise damp more."""
        if self.is_stale and not self.converged:
            self._refresh_model()
            self.last_promise = 0.0
        else:
            self.damping = max(2 * self.damping, self.damping + lacking)


def _bfgs(model: Array, step: Array, gradient_change: Array) -> Array:
    """The BFGS update of a Hessian, after a step over which the gradient changed by this much."""
    predicted_change = model @ step
    actual = gradient_change @ step
    predicted = predicted_change @ step
    if not 0 < _BFGS_CURVATURE * predicted < actual:
        return model
    added = np.outer(gradient_change, gradient_change / actual)
    removed = np.outer(predicted_change, predicted_change / predicted)
    return model + added - removed
