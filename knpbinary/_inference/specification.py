"""Score tests of the normal error, of a linear g, and of Probit as a whole.

Each is computed at its null alone, so tuning under the alternative plays no part. The link
is probed with powers of the index, which are the first Hermite directions that location and
scale do not absorb. A statistic is a weighted sum of squared scores; its null law is drawn
by a parametric bootstrap of the scores, or by flipping the signs of whole clusters.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, Regressors, gram_factor, inverse, moments, weighted_gram
from knpbinary._estimation import tuning
from knpbinary._estimation.losses import LogLoss
from knpbinary._estimation.objective import Criterion
from knpbinary._estimation.options import Options
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Fit, oriented_scaling
from knpbinary._sieves.marginal import marginal_basis

DRAWS = 9999
# Products are probed among this many variables, which keeps them to a few hundred.
_MAX_PAIRED = 20
# Curves probed in each variable. Their weights fall as this power of their rank, smoothest first.
_CURVES, _DECAY = 6, 1.5
# Powers of the index level off at this many deviations, so that a few far rows cannot dominate.
_INDEX_BOUND = 2.5
# With more clusters than this, flipping their signs gives the normal limit, which is cheaper.
_MAX_FLIPPED = 1000


class Test(NamedTuple):
    """The largest standardised sum of squared scores, and its p-value."""

    statistic: float
    pvalue: float


class _Probes(NamedTuple):
    """Directions in which the index might be wrong, each with its weight in the statistic."""

    columns: Callable[[slice], Array]
    weights: Array


def specification_tests(sample: Sample, probit: Fit, seed: int) -> dict[str, Test]:
    """The tests that apply; without a nonparametric part, that of the error alone."""
    rng = np.random.default_rng(seed)
    curved = _g_probes(sample)
    if not curved:
        return {"error is normal": _test(sample, probit, [], True, rng)}
    flat = replace(
        sample, x=Regressors(np.hstack([sample.x.linear, sample.x.w]), sample.x.w[:, :0])
    )
    normal = tuning.estimate(sample, Options(orders=(0,))).undersmoothed
    return {
        "error is normal": _test(sample, normal, [], True, rng),
        "g is linear": _test(
            flat, tuning.estimate(flat, Options(law="hermite")).undersmoothed, curved, False, rng
        ),
        "Probit is adequate": _test(sample, probit, curved, True, rng),
    }


def _g_probes(sample: Sample) -> list[_Probes]:
    """Each variable's leading curves, and the products of pairs of variables."""
    w = oriented_scaling(sample.x.w, sample)(sample.x.w)
    curves = [
        marginal_basis("gaussian", j, x, sample.weights, _CURVES, None).curves
        for j, x in enumerate(w.T)
    ]
    ranks = np.array([k for c in curves for k in range(1, c.heights.shape[1])])
    first, second = np.triu_indices(min(len(curves), _MAX_PAIRED), 1)

    def bends(rows: slice) -> Array:
        return np.hstack([c(w[rows, c.column])[:, 1:] for c in curves])

    def products(rows: slice) -> Array:
        lines = np.column_stack([c(w[rows, c.column])[:, 0] for c in curves[:_MAX_PAIRED]])
        return lines[:, first] * lines[:, second]

    probes = [_Probes(bends, 1.0 / ranks**_DECAY), _Probes(products, np.ones(len(first)))]
    return [probe for probe in probes if len(probe.weights)]


def _test(
    sample: Sample, null: Fit, probes: list[_Probes], link: bool, rng: np.random.Generator
) -> Test:
    """Test the probes, and the link if asked; otherwise errors in the link are projected out."""
    criterion = Criterion(LogLoss(), null.criterion.precision, null.criterion.shape_penalty)
    problem = null.sieve.problem(sample, criterion)
    index = problem.index(null.coef)
    center, spread = moments(index, sample.weights * null.law.pdf(index) + 1e-300)
    t = np.tanh((index - center) / (_INDEX_BOUND * spread + 1e-12))
    powers = _Probes(lambda rows: np.column_stack([t[rows] ** 2, t[rows] ** 3]), np.ones(2))
    penalty = problem.penalty(null.coef, null.law).diagonal
    penalty = penalty if link else np.r_[penalty, 0.0, 0.0]
    size = null.size + sum(len(p.weights) for p in [powers, *probes])
    information, variance = np.zeros((2, size, size))
    score, sums = np.zeros(size), np.zeros((sample.n_groups, size))
    for rows, terms, jacobian in problem.linearised(null.coef, null.law):
        weights, extra = (
            sample.weights[rows],
            np.hstack([p.columns(rows) for p in [powers, *probes]]),
        )
        columns = np.hstack([jacobian, extra * terms.expansion.density[:, None]])
        score += (weights * terms.first) @ columns
        information += weighted_gram(columns, weights * terms.expected)
        if sample.n_groups:
            sums += sample.unit_sums(columns * terms.first[:, None], rows)
        else:
            variance += weighted_gram(columns, weights * sample.sampling[rows] * terms.expected)
    k = len(penalty)
    fitted = inverse(information[:k, :k] + np.diag(penalty + 1e-9)) @ information[:k, k:]
    net = np.vstack([-fitted, np.eye(size - k)])
    own = np.sum(net * (information @ net), axis=0)
    net = net * np.where(
        own > 1e-7 * information.diagonal()[k:], (np.abs(own) + 1e-300) ** -0.5, 0.0
    )
    if sample.n_groups > _MAX_FLIPPED:
        variance = sums.T @ sums
    if 0 < sample.n_groups <= _MAX_FLIPPED:
        draws = rng.choice([-1.0, 1.0], (DRAWS, sample.n_groups)) @ (sums @ net)
    else:
        draws = rng.standard_normal((DRAWS, size - k)) @ gram_factor(net.T @ variance @ net)
    squares = np.vstack([score @ net, draws]) ** 2
    statistics, start = [], 0
    for probe in [powers, *probes] if link else probes:
        total = squares[:, start : start + len(probe.weights)] @ probe.weights
        statistics.append((total - total[1:].mean()) / (total[1:].std() + 1e-300))
        start += len(probe.weights)
    largest = np.max(statistics, axis=0)
    return Test(float(largest[0]), float(np.mean(largest >= largest[0] - 1e-9)))
