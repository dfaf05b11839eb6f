"""Starting points for a Hermite distribution, from a search with the index held fixed.

At the normal distribution the first two Hermite directions are collinear with location and scale,
so a joint fit that starts there stalls.

The index is binned, so the search costs the same at any sample size.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, moments
from knpbinary._fit.marginal_likelihood import SHAPE_RIDGE
from knpbinary._likelihood import hermite
from knpbinary._likelihood.distribution import UnitDistribution, normal_density
from knpbinary._likelihood.hermite import HermiteDistribution
from knpbinary._likelihood.objective import Criterion, Problem
from knpbinary._likelihood.solver import LOOSE, solve

# The bins of the index in the search.
_BINS = 48
# The bins and the most steps with which a start is polished.
_FINE_BINS = 200
_POLISHING_STEPS = 40
# The first shapes tried: the paper's normal start, a skew either way, and two peaks.
FIXED_SHAPES = np.array([[1, 0, 0], [1, 1, 1], [1, -1, 1], [0.3, 1, 0.3]])
# Further shapes are random with this deviation. All get this much more of the normal.
_SHAPE_SD = 0.7
_NORMAL_SHARE = 0.1
# The shapes that the binned search tries for each order.
_STARTS = 10
# Optima whose gains differ by less log-likelihood than this are taken for the same.
_DISTINCT = 0.05
# A distribution may rescale the index by at most this factor, which stops a separated sample
# running away.
_MAX_SCALE = 20.0

# Bins of the standardised index are equal on an arcsinh scale of this width, which spans 4.5
# deviations each way.
_BINNED_WIDTH = 4.4
# No edge falls on the mean, where rounding would decide the bin of a symmetric index's middle row.
_BIN_OFFSET = 0.2371
# The Fisher steps that each start takes.
_STEPS = 20
# Levenberg-Marquardt damping: the first, and its factors after a good and a bad step.
_DAMPING = 1e-2
_AFTER_GOOD = 0.2
_AFTER_BAD = 8.0

# The columns of a table of parameters, which has a row for each start.
_SHIFT = 0
_SCALE = 1
_SHAPE = slice(2, None)


class HermiteStart(NamedTuple):
    """A distribution that fits ``shift + scale * index`` better by ``gain`` in log-likelihood.

    The penalties are to be those of an index that is ``prior_scale`` times as large.
    """

    distribution: UnitDistribution
    shift: float
    scale: float
    gain: float
    prior_scale: float


def shape_starts(
    index: Array, y: Array, weights: Array, orders: Sequence[int], rival: UnitDistribution | None
) -> list[HermiteStart]:
    """The best two distinct optima for each of the ``orders`` above zero.

    Gains are over the normal distribution, or over a ``rival`` under which the index was fitted.
    """
    center, sd = map(float, moments(index, weights))
    sd = max(sd, 1e-8)
    bins = _Bins.of((index - center) / sd, y, weights, _BINS)

    # The first start is the normal distribution.
    start_orders = np.r_[0, np.repeat([order for order in orders if order], _STARTS)].astype(int)
    in_order = np.arange(max(orders) + 1) <= start_orders[:, None]
    shapes = np.zeros(in_order.shape)
    for order in {0, *orders}:
        shapes[start_orders == order, : order + 1] = starting_shapes(order, _STARTS)
    shapes *= _orientation(index - center, y, weights) ** np.arange(shapes.shape[1])

    # Each start begins with the middle and width of the distribution that fits the index now.
    middle, width = (0.0, 1.0) if rival is None else rival.as_normal()
    shape_means, shape_sds = _moments_of_shapes(shapes)
    shifts = shape_means + shape_sds * (center - middle) / width
    scales = shape_sds * sd / width
    is_free = np.column_stack([np.ones((len(shapes), _SHAPE.start), dtype=bool), in_order])
    optima, losses = _descend(np.column_stack([shifts, scales, shapes]), is_free, bins)

    benchmark = losses[0]
    if rival is not None:
        u = center + sd * bins.means
        benchmark = -rival.logcdf(u) @ bins.ones - rival.mirrored.logcdf(-u) @ bins.zeros

    found: dict[int, list[HermiteStart]] = {order: [] for order in orders if order}
    for k in np.argsort(losses):
        order = int(start_orders[k])
        if order not in found:
            continue
        gain = float(benchmark - losses[k])
        better = found[order]
        if len(better) < 2 and (not better or better[-1].gain - gain > _DISTINCT):
            shape = optima[k, _SHAPE][: order + 1]
            distribution = HermiteDistribution(shape * np.copysign(1.0, shape[0]))
            scale = float(np.clip(optima[k, _SCALE] / sd, 1 / _MAX_SCALE, _MAX_SCALE))
            shift = optima[k, _SHIFT] - scale * center
            better.append(HermiteStart(distribution, shift, scale, gain, prior_scale=scale))
    return [start for starts in found.values() for start in starts]


def starting_shapes(order: int, count: int) -> Array:
    """Unit-length shapes from which to search, (count, order + 1), the same for every data set.

    Order 0 has only the one shape.
    """
    n_fixed, n_given = FIXED_SHAPES.shape
    draws = np.random.RandomState(0).standard_normal((max(count, n_fixed), hermite.MAX_ORDER + 1))
    shapes = draws * _SHAPE_SD
    shapes[:n_fixed] = 0.0
    shapes[:n_fixed, :n_given] = FIXED_SHAPES
    shapes[:, 0] = np.abs(shapes[:, 0]) + _NORMAL_SHARE
    shapes = shapes[: count if order else 1, : order + 1]
    return shapes / np.linalg.norm(shapes, axis=1, keepdims=True)


def _moments_of_shapes(shapes: Array) -> tuple[Array, Array]:
    """Each shape's mean and deviation, from ``u h_k = sqrt(k + 1) h_(k+1) + sqrt(k) h_(k-1)``."""
    size = shapes.shape[1]
    raising = np.diag(np.sqrt(np.arange(1.0, size + 1)), 1)
    times_u = shapes @ (raising + raising.T)[:size]
    mean = np.sum(times_u[:, :size] * shapes, axis=1)
    return mean, np.sqrt(np.sum(times_u**2, axis=1) - mean**2)


def polished(
    starts: list[HermiteStart], problem: Problem, coef: Array, inflation: float
) -> list[HermiteStart]:
    """Refine each start on fine bins, allowing for the penalty on g as the scale changes."""
    index = problem.index(coef)
    center, sd = moments(index, problem.weights)
    bins = _Bins.of((index - center) / max(sd, 1e-8), problem.y, problem.weights, _FINE_BINS)

    # Each bin gives a row of ones and a row of zeros.
    binned_index = np.tile(center + sd * bins.means, 2)
    design = np.column_stack([np.ones(len(binned_index)), binned_index])
    y = np.repeat([1.0, 0.0], len(bins.means))
    weights = np.concatenate([bins.ones, bins.zeros])
    penalty = problem.criterion.precision @ coef**2

    found = []
    for start in starts:
        precision = np.array([0.0, penalty / start.prior_scale**2])
        criterion = Criterion(problem.criterion.loss, precision, SHAPE_RIDGE * inflation)
        binned = Problem(design, np.zeros(len(y)), y, weights, criterion)
        first = np.array([start.shift, start.scale])
        end = solve(binned, first, start.distribution, tolerance=LOOSE, maxiter=_POLISHING_STEPS)
        loss_before = binned.loss(first, start.distribution).value
        loss_after = binned.loss(end.coef, end.distribution).value
        gain = start.gain + (loss_before - loss_after) / inflation
        shift, scale = end.coef
        found.append(HermiteStart(end.distribution, shift, scale, gain, start.prior_scale))
    return found


class _Bins(NamedTuple):
    """Each occupied bin's mean standardised index, and its weight of ones and of zeros."""

    means: Array
    ones: Array
    zeros: Array

    @classmethod
    def of(cls, index: Array, y: Array, weights: Array, count: int) -> _Bins:
        """The bins of a standardised index."""
        warped = np.arcsinh(index) * _orientation(index, y, weights)
        scaled = warped * (count / _BINNED_WIDTH) + count / 2 + _BIN_OFFSET
        codes = np.clip(scaled, 0, count).astype(int)
        totals = np.bincount(codes, weights)
        occupied = totals > 0
        ones = np.bincount(codes, weights * y)[occupied]
        means = np.bincount(codes, weights * index)[occupied] / totals[occupied]
        return cls(means, ones, totals[occupied] - ones)


def _orientation(index: Array, y: Array, weights: Array) -> float:
    """A sign that flips when 0 and 1 swap, so that the starts and the bins can mirror too."""
    excess_of_ones = weights @ (y - 0.5)
    is_balanced = abs(excess_of_ones) < 1e-9 * weights.sum()
    lean = weights @ index**3 if is_balanced else excess_of_ones
    return float(np.copysign(1.0, -lean))


class _Objective(NamedTuple):
    """For each start, the penalised loss with its gradient and its expected curvature."""

    value: Array
    gradient: Array
    information: Array


def _descend(parameters: Array, is_free: Array, bins: _Bins) -> tuple[Array, Array]:
    """Damped Fisher scoring on each row of parameters. Return where they end, and their losses."""
    parameters = parameters.copy()
    damping = np.full(len(parameters), _DAMPING)
    current = _objective(parameters, bins)
    both_free = is_free[:, :, None] & is_free[:, None, :]
    identity = np.eye(parameters.shape[1])
    for _ in range(_STEPS):
        ridge = damping[:, None] * (np.einsum("kii->ki", current.information) + 1.0)
        system = current.information * both_free + identity * ridge[:, None, :]
        step = np.linalg.solve(system, (current.gradient * is_free)[..., None])[..., 0]
        trial = parameters - step
        trial[:, _SHAPE] /= np.linalg.norm(trial[:, _SHAPE], axis=1, keepdims=True)

        at_trial = _objective(trial, bins)
        is_better = at_trial.value < current.value
        parameters[is_better] = trial[is_better]
        for old, new in zip(current, at_trial, strict=True):
            old[is_better] = new[is_better]
        damping = np.maximum(damping * np.where(is_better, _AFTER_GOOD, _AFTER_BAD), 1e-8)
    return parameters, current.value


def _objective(parameters: Array, bins: _Bins) -> _Objective:
    """As ``Problem.objective`` under a Hermite distribution, but for all the starts together."""
    shapes = parameters[:, _SHAPE]
    u = np.clip(parameters[:, [_SHIFT]] + parameters[:, [_SCALE]] * bins.means, -20.0, 20.0)
    phi = normal_density(u)

    # F is Phi - phi * Q, where Q is a quadratic form in the shape.
    basis, integrals = hermite.tables(shapes.shape[1] - 1)
    powers = hermite.powers(u, basis.shape[1]).transpose(1, 0, 2)
    form_times_shape = np.tensordot(shapes, integrals, 1) @ powers
    q = (shapes[:, None] @ form_times_shape)[:, 0]
    tail = np.clip(phi * hermite.tail_ratio(u, q), 1e-100, 1 - 1e-12)
    is_lower_tail = np.signbit(u)
    p_one = np.where(is_lower_tail, tail, 1 - tail)
    p_zero = np.where(is_lower_tail, 1 - tail, tail)

    # The derivatives of F, over phi, in the shift, the scale and the shape.
    in_shift = ((shapes @ basis)[:, None] @ powers) ** 2
    in_shape = 2 * (shapes[:, :, None] * q[:, None] - form_times_shape)
    jacobian = np.concatenate([in_shift, in_shift * bins.means, in_shape], axis=1) * phi[:, None]

    value = -np.log(p_one) @ bins.ones - np.log(p_zero) @ bins.zeros
    gradient = (jacobian @ (bins.zeros / p_zero - bins.ones / p_one)[..., None])[..., 0]
    weights = (bins.ones + bins.zeros) / (p_one * p_zero)
    information = (jacobian * weights[:, None]) @ jacobian.swapaxes(1, 2)

    # The ridge pulls toward the normal. A further unit of curvature holds the shape's length.
    normal_part = shapes[:, 0]
    value += 0.5 * SHAPE_RIDGE * (1 - normal_part**2)
    gradient[:, _SHAPE] += SHAPE_RIDGE * normal_part[:, None] ** 2 * shapes
    gradient[:, _SHAPE.start] -= SHAPE_RIDGE * normal_part
    information[:, _SHAPE, _SHAPE] += (SHAPE_RIDGE + 1) * np.eye(shapes.shape[1])
    return _Objective(value, gradient, information)
