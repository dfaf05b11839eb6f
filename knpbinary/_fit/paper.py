"""The published specification: v as an offset, one kernel, and a bound on its norm.

The problem is not convex, and the paper starts at zero. The final fit here also starts from some
other distributions, fewer in larger problems, and keeps the lowest optimum. It is not sure to be
the global one. The arguments of g are standardised with divisor n.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from knpbinary._base.arrays import inverse, moments
from knpbinary._fit import marginal_likelihood
from knpbinary._fit.hermite_starts import FIXED_SHAPES, starting_shapes
from knpbinary._fit.options import ALL, BlockRecord, Candidate, Options, Score, TunedFit
from knpbinary._fit.sieve import (
    PenalizedFit,
    Restart,
    Scaling,
    Sieve,
    best_of,
    with_level_variation,
)
from knpbinary._likelihood.hermite import HermiteDistribution
from knpbinary._likelihood.losses import SquaredLoss
from knpbinary._likelihood.objective import Criterion, Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import LOOSE, Solution, solve
from knpbinary._terms.spectral import FINE, ROUGH, Effort, SpectralBasis, spectral_basis

ORDERS = (0, 1, 2, 3, 4, 5, 6)
RADII = (1.0, 10**0.5, 10.0, 1000**0.5, 100.0)
# Grids of components for none, one and two variables. In two they follow the polynomials' sizes.
_SIZES = ((0,), (2, 3, 4, 5, 6, 7, 8, 10), (3, 6, 10, 15, 21, 28, 45))
# In more variables the grid has the size that the paper's application uses, and stops at this.
_APPLICATION_SIZE = 50
_MAX_SIZE = 100
# The search starts at the lowest order that can be skewed or two-peaked.
_FIRST_ORDER = 2
# A guess at the residual variance as a share of the outcome's, which puts squared error in units of
# log-likelihood.
_UNEXPLAINED = 0.8
# The log-likelihood to within which a candidate is solved: enough to rank it.
_RANKING = 10 * LOOSE
# The final fit takes as many starts as this many operations allow, within these limits.
_START_BUDGET = 2e8
_MIN_STARTS = 3
_MAX_STARTS = 20
# What the distribution costs for each entry of the design, counted as columns.
_DISTRIBUTION_COST = 100
# As a warm start, a near number of components counts for much more than a near radius.
_RADIUS_WEIGHT = 1e-3
# Larger radii imply the same ridge, so that an unbounded fit has a marginal likelihood too.
_MAX_PRIOR_RADIUS = 1e3
# A fold keeps its design between calls only up to this many entries.
_KEPT_ENTRIES = 2e6


def _default_sizes(d: int) -> tuple[int, ...]:
    """A grid of components; in several dimensions it has the sizes of a line and a quadratic."""
    if d < len(_SIZES):
        return _SIZES[d]
    line = d + 1
    quadratic = min((d + 1) * (d + 2) // 2, _MAX_SIZE)
    double = min(2 * quadratic, _MAX_SIZE)
    return tuple(sorted({line, (line + quadratic) // 2, quadratic, double, _APPLICATION_SIZE}))


class PaperTrainer:
    """Fits candidates on one sample, each from the nearest one that is already solved.

    The bases for all numbers of components are nested, so one decomposition serves them all.
    """

    def __init__(self, sample: Sample, options: Options, *, final: bool) -> None:
        self.sample = sample
        self.options = options
        self.solved: dict[Candidate, Solution] = {}
        self._full: Problem | None = None

        n_variables = sample.x.w.shape[1]
        self.bandwidth = np.ones(n_variables) if options.bandwidth is None else options.bandwidth
        sieve = _plain_sieve(sample, options)
        self.basis = self._spectral_basis(sieve, FINE if final else ROUGH) if n_variables else None
        self.sieve = replace(sieve, bases=(self.basis,) if self.basis else ())

        self.loss = sample.outcome.loss
        if options.loss == "ls":
            share = sample.mean_outcome
            variance = _UNEXPLAINED * share * (1 - share)
            self.loss = SquaredLoss.scaled_to(variance, sample.outcome.dispersion)

    def _spectral_basis(self, sieve: Sieve, effort: Effort) -> SpectralBasis:
        """The eigenfunctions on the sample, which as in the paper ``w_star`` has joined."""
        points = sieve.w(np.vstack([sieve.w_star, self.sample.x.w]))
        mass = np.r_[1.0, self.sample.weights]
        largest = max(self.options.sizes or _default_sizes(len(self.bandwidth)))
        size = None if largest == ALL else largest
        return spectral_basis(
            self.options.kernel, points, mass, self.bandwidth, size, effort=effort
        )

    def grids(self) -> tuple[dict[str, Sequence[Any]], Candidate]:
        """The values to try for each setting, and the candidate near which a search starts."""
        options = self.options
        orders = options.orders or ORDERS
        if self.basis is None:
            start = Candidate(_FIRST_ORDER, 0, np.inf)
            return {"order": orders, "n_components": [0], "radius": [np.inf]}, start
        default_sizes = _default_sizes(len(self.bandwidth))
        sizes = [self._size(size) for size in options.sizes or default_sizes]
        start = Candidate(_FIRST_ORDER, default_sizes[-2], RADII[-2])
        return {"order": orders, "n_components": sizes, "radius": options.radii or RADII}, start

    def _size(self, wanted: int | None) -> int:
        """The number of components that the basis can give of those ``wanted``."""
        return min(wanted, self.basis.size) if wanted and self.basis else 0

    def release(self) -> None:
        """Free the design's memory if it is large, between a fold's turns."""
        if self._full is not None and self._full.design.size > _KEPT_ENTRIES:
            self._full = None

    def __getstate__(self) -> dict[str, Any]:
        # Workers hold the data already, so only the warm starts travel.
        return self.__dict__ | {"sample": None, "_full": None}

    def _setting(self, candidate: Candidate) -> tuple[Sieve, Criterion]:
        """The columns and the criterion of a candidate."""
        size = self._size(candidate.n_components)
        n_linear = self.sieve.n_linear
        bases = (self.basis.select(slice(size)),) if self.basis else ()
        norm = np.r_[np.zeros(n_linear), np.ones(size)] if size else None
        criterion = Criterion(
            self.loss, np.zeros(n_linear + size), radius=candidate.radius, norm=norm
        )
        return replace(self.sieve, bases=bases), criterion

    def _problem(self, criterion: Criterion) -> Problem:
        """The problem with this criterion, on as many leading columns as the criterion has."""
        if self._full is None:
            self._full = self.sieve.problem(self.sample, criterion)
        design = self._full.design[:, : len(criterion.precision)]
        return replace(self._full, design=design, criterion=criterion)

    def fit(self, candidate: Candidate) -> PenalizedFit:
        """The fit at a candidate, to the accuracy that ranking candidates needs."""
        sieve, criterion = self._setting(candidate)
        candidate = candidate._replace(n_components=self._size(candidate.n_components))
        if candidate not in self.solved:
            self.solved[candidate] = self._continue(candidate, self._problem(criterion))
        return PenalizedFit.at(sieve, criterion, self.solved[candidate])

    def _continue(self, candidate: Candidate, problem: Problem) -> Solution:
        """The optimum from the nearest solved candidate of the same order, if there is one."""

        def distance(other: Candidate) -> float:
            log_ratio = np.log(min(other.radius, 1e9) / min(candidate.radius, 1e9))
            size_gap = self._size(other.n_components) - self._size(candidate.n_components)
            return _RADIUS_WEIGHT * abs(log_ratio) + abs(size_gap)

        same_order = [other for other in self.solved if other.order == candidate.order]
        if not same_order:
            return self._multi_start(problem, candidate, count=1 if self.solved else 2)
        nearest = min(same_order, key=distance)
        start = self.solved[nearest]
        same_size = nearest.n_components == candidate.n_components
        inside_smaller_ball = start.multiplier == 0 and nearest.radius < candidate.radius
        if same_size and inside_smaller_ball:
            return start
        coef = np.zeros(len(problem.criterion.precision))
        coef[: len(start.coef)] = start.coef[: len(coef)]
        return solve(
            problem,
            coef,
            start.distribution,
            tolerance=_RANKING,
            maxiter=self.options.maxiter,
            hessian=start.hessian if same_size else None,
            multiplier=start.multiplier,
        )

    def _multi_start(self, problem: Problem, candidate: Candidate, count: int) -> Solution:
        """The best optimum from the paper's start at zero and from ``count - 1`` other shapes.

        Past the first few, every second start takes its coefficients from an optimum found: in turn
        the first, and the best so far.
        """
        assert candidate.order is not None
        by_value = attrgetter("value")
        found: list[Solution] = []
        for number, shape in enumerate(starting_shapes(candidate.order, count)):
            distribution = HermiteDistribution(shape)
            coef = np.zeros(len(problem.criterion.precision))
            if number >= len(FIXED_SHAPES) and number % 2:
                coef = found[0].coef if number % 4 == 1 else min(found, key=by_value).coef
            found.append(
                solve(problem, coef, distribution, tolerance=_RANKING, maxiter=self.options.maxiter)
            )
        return min(found, key=by_value)

    def score(self, candidate: Candidate) -> Score:
        """Minus the log marginal likelihood, with the ball read as the ridge that it implies."""
        fit = self.fit(candidate)
        norm = np.zeros(len(fit.coef)) if fit.criterion.norm is None else fit.criterion.norm
        ridge = norm * max(fit.multiplier, min(candidate.radius, _MAX_PRIOR_RADIUS) ** -2)
        problem = self._problem(fit.criterion).with_criterion(
            precision=ridge, shape_penalty=marginal_likelihood.SHAPE_RIDGE
        )
        covariance = inverse(problem.objective(fit.coef, fit.distribution, "expected").hessian)
        ratios = marginal_likelihood.design_effects(
            problem, self.sample, fit.coef, fit.distribution, covariance
        )
        inflation = marginal_likelihood.inflation(ratios)
        value = marginal_likelihood.log_marginal_likelihood(problem, fit, inflation)
        return Score(marginal_likelihood.order_cost(fit.distribution) - value, fit.converged)

    def estimate(self, candidate: Candidate, restart: Restart | None) -> tuple[TunedFit, Problem]:
        """The fit at a candidate, from several starts and to full accuracy."""
        sieve, criterion = self._setting(candidate)
        problem = self._problem(criterion)
        maxiter = self.options.maxiter
        cost = problem.design.size * (problem.design.shape[1] + _DISTRIBUTION_COST)
        n_starts = int(np.clip(_START_BUDGET / (cost + 1), _MIN_STARTS, _MAX_STARTS))
        rough = self._multi_start(problem, candidate, n_starts)
        solution = solve(
            problem, rough.coef, rough.distribution, maxiter=maxiter, multiplier=rough.multiplier
        )
        solution = replace(solution, iterations=rough.iterations + solution.iterations)

        def loss(fit: PenalizedFit) -> float:
            return problem.loss(fit.coef, fit.distribution).value

        fit = best_of(problem, PenalizedFit.at(sieve, criterion, solution), restart, maxiter, loss)
        at_fit, fit = with_level_variation(problem, fit, self.sample)
        size = self._size(candidate.n_components)
        blocks = []
        if (basis := self.basis) is not None:
            variables = tuple(range(len(self.bandwidth)))
            blocks = [
                BlockRecord("joint", variables, np.arange(size), basis.eigenvalues, basis.landmarks)
            ]
        tuned = TunedFit(
            fit=fit,
            order=fit.distribution.size,
            n_components=size,
            radius=candidate.radius,
            bandwidth=self.bandwidth,
            blocks=blocks,
            table=[],
            edges=[],
        )
        return tuned, at_fit

    def rebased(self, tuned: TunedFit) -> tuple[Sieve, Criterion]:
        """The estimate's tuning, on eigenfunctions of this trainer's sample."""
        return self._setting(
            Candidate(tuned.fit.distribution.size, tuned.n_components, tuned.radius)
        )


def _plain_sieve(sample: Sample, options: Options) -> Sieve:
    """The paper's index, before it has a basis."""
    w_center, w_sd = moments(sample.x.w, sample.weights)
    is_scaled = options.standardize & (w_sd > 0)
    w_star = w_center if options.w_star is None else options.w_star
    # Without a constant in the index, z may be scaled but not centred.
    size = np.sqrt(sample.weights @ sample.x.linear**2 / sample.weights.sum())
    return Sieve(
        free_scale=False,
        linear=Scaling(np.zeros(len(size)), np.where(size > 0, size, 1.0)),
        w=Scaling(w_center, np.where(is_scaled, w_sd, 1.0)),
        w_star=w_star,
        bases=(),
    )
