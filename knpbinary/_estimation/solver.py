"""A damped Newton method for either loss, with ridge penalties and a norm constraint.

It takes Gauss-Newton steps (for the likelihood, Fisher scoring) while progress is large,
and exact Newton steps near the optimum. Where a Hessian costs much more than a gradient,
it is kept and corrected by BFGS for as long as that converges quickly.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from knpbinary._arrays import Array
from knpbinary._estimation.objective import Criterion, Curvature, Problem
from knpbinary._sieves.hermite import HermiteLaw

MAXITER = 300
TIGHT = 1e-9
LOOSE = 1e-3
_MIN_DAMPING = 1e-11


@dataclass(frozen=True)
class Solution:
    """Where the solver stopped. ``multiplier`` is positive when the constraint binds."""

    coef: Array
    law: HermiteLaw
    value: float
    multiplier: float
    converged: bool
    iterations: int
    hessian: Array


def solve(
    problem: Problem,
    coef: Array,
    law: HermiteLaw,
    *,
    tolerance: float = TIGHT,
    maxiter: int = MAXITER,
    hessian: Array | None = None,
    multiplier: float = 0.0,
) -> Solution:
    """Minimise from the given start until a step promises less than ``tolerance`` nats.

    A ``hessian`` and ``multiplier`` from a neighbouring problem save work.
    """
    criterion, p = problem.criterion, len(coef)
    coef = _into_ball(coef, criterion)
    costly = len(problem.y) * p * p > 2e7
    curvature: Curvature = "expected"
    stale = costly and hessian is not None
    point = problem.objective(coef, law, None if stale else curvature)
    model = np.array(hessian) if stale else point.hessian
    damping, previous, converged, iteration = _MIN_DAMPING, np.inf, not len(model), 0
    while not converged and iteration < maxiter and damping < 1e12:
        step, trial_multiplier = _step(model, point.gradient, damping, coef, criterion, multiplier)
        if step is None:
            damping = max(damping * 8, 1e-7)
            continue
        iteration += 1
        promised = -(point.gradient @ step + 0.5 * step @ model @ step)
        # Rounding in the sum over rows hides any smaller change.
        floor = 1e-13 * (1 + abs(point.value))
        small = promised < max(tolerance, floor)
        # On the sphere, an optimum may need damping against curvature across the constraint.
        converged = small and damping < (1.0 if multiplier and promised < floor else 1e-3)
        if promised < 20:
            curvature = "observed"
        trial_coef, trial_law = _moved(coef, law, step, criterion)
        reuse = converged or (costly and damping < 1e-6 and promised < min(0.3 * previous, 200.0))
        trial = problem.objective(trial_coef, trial_law, None if reuse else curvature)
        gained = point.value - trial.value
        # The damping that would add the curvature which this step turned out to lack.
        lacking = 2 * min(promised - gained, 4 * promised) / (_damped(model) @ step**2 + 1e-300)
        if gained > -floor:
            model = _bfgs(model, step, trial.gradient - point.gradient) if reuse else trial.hessian
            stale = reuse
            coef, law, point, multiplier = trial_coef, trial_law, trial, trial_multiplier
            previous = promised
            if small or gained > 0.6 * promised:
                damping = max(damping / 4, _MIN_DAMPING)
            elif gained < 0.25 * promised and not stale:
                damping += lacking / 2
        elif stale and not converged:
            point = problem.objective(coef, law, curvature)
            model, stale, previous = point.hessian, False, 0.0
        else:
            damping = max(2 * damping, damping + lacking)
    return Solution(coef, law, point.value, multiplier, bool(converged), iteration, model)


def _moved(
    coef: Array, law: HermiteLaw, step: Array, criterion: Criterion
) -> tuple[Array, HermiteLaw]:
    shape = law.shape + law.directions @ step[len(coef) :]
    return _into_ball(coef + step[: len(coef)], criterion), HermiteLaw(
        shape / np.sqrt(shape @ shape)
    )


def _damped(model: Array) -> Array:
    """The diagonal that one unit of damping adds."""
    return np.abs(model.diagonal()) + 1e-2


def _into_ball(coef: Array, criterion: Criterion) -> Array:
    if criterion.norm is None:
        return coef
    length = np.linalg.norm(criterion.norm * coef)
    if length <= criterion.radius:
        return coef
    return np.where(criterion.norm > 0, coef * (criterion.radius / length), coef)


def _bfgs(model: Array, step: Array, change: Array) -> Array:
    image = model @ step
    along, expected = change @ step, image @ step
    if not 0 < 0.05 * expected < along:
        return model
    return model + np.outer(change, change / along) - np.outer(image, image / expected)


def _step(
    model: Array, gradient: Array, damping: float, coef: Array, criterion: Criterion, start: float
) -> tuple[Array | None, float]:
    """The minimiser of the damped quadratic model within the ball, with its multiplier.

    The multiplier solves the secular equation ``1 / length = 1 / radius`` by a safeguarded
    Newton iteration. No step is returned if the model is not convex enough.
    """
    size = len(model)
    diagonal = model.diagonal() + damping * _damped(model)
    metric, position = np.zeros(size), np.zeros(size)
    if criterion.norm is not None:
        metric[: len(coef)], position[: len(coef)] = criterion.norm**2, coef
    multiplier, low, high = start, -1.0, np.inf
    for _ in range(40):
        matrix = model.copy()
        matrix.flat[:: size + 1] = diagonal + multiplier * metric
        factor, failed = lapack.dpotrf(matrix.T, overwrite_a=1, clean=0)
        if failed:
            if high == np.inf or high - multiplier < 0.05 * high:
                break
            low, multiplier = multiplier, (multiplier + high) / 2
            continue
        step = -lapack.dpotrs(factor, gradient + multiplier * metric * position)[0]
        pull = metric * (position + step)
        length = np.sqrt(pull @ (position + step))
        excess = length / criterion.radius - 1
        if abs(excess) < 1e-10 or (multiplier == 0 and excess < 0) or high - low < 1e-13 * low:
            return step, multiplier
        low, high = (multiplier, high) if excess > 0 else (low, multiplier)
        slope = pull @ lapack.dpotrs(factor, pull)[0]
        multiplier = max(multiplier + excess * length**2 / slope, 0.0) if slope > 0 else 0.0
        if not low < multiplier < high:
            multiplier = (max(low, 0.0) + high) / 2 if high < np.inf else 2 * low + 1e-12
    return None, start
