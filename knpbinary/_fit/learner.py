"""Learning the default fit's columns, and the penalties on them and on the error's shape."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, Latest, inverse
from knpbinary._base.parallel import over_chunks
from knpbinary._fit import marginal_likelihood, shape_prior
from knpbinary._fit.dictionary import Dictionary
from knpbinary._fit.shape_prior import ShapePrior
from knpbinary._fit.shrinkage import MIN_INFORMATION, Block, ColumnScores, sweep
from knpbinary._fit.sieve import Sieve
from knpbinary._fit.working_design import DesignBuffer, Layout, LossCache
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.hermite import NORMAL
from knpbinary._likelihood.objective import Criterion, Point
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.smooth import SmoothDistribution
from knpbinary._likelihood.solver import Solution, solve

# The most rounds in a pass, and the most Newton steps in a round.
_ROUNDS = 12
_STEPS = 40
# The search ignores changes in log-likelihood below this tolerance. Rounds get costlier with the
# sample, and a unit matters less, so it grows in proportion from this size on, up to a limit.
_TOLERANCE = 0.05
_TOLERANCE_NOBS = 2500
_MAX_TOLERANCE = 1.0
# The first Probit is only a start, and is solved to this many times the tolerance.
_FIRST_FIT = 20
# The columns for each block that the design can gain without being copied.
_SPARE_COLUMNS = 6
# After a round that changes less log-likelihood than this, the residuals hold no new interactions.
_SEARCH_CHANGE = 3.0
# A fall in the log marginal likelihood by more than this has left the quadratic model behind.
_SETBACK = 10.0
# The leading functions of the smooth distribution, whose design effect stands for that of any
# shape.
_INFLATION_PROBES = 3
# Without a special regressor, the index can often do what a shape would. The normal distribution is
# then the normalisation, and is left only for a log Bayes factor above this.
_ODDS_WITHOUT_SPECIAL = 2.0


class _Checkpoint(NamedTuple):
    """A state of the search that it can return to."""

    log_marginal: float
    blocks: list[Block]
    solution: Solution
    shape_precision: Array | None


class Learner:
    """The state of the search on one sample. It starts at the linear Probit.

    Others may read its attributes, but only its own methods change them.

    Attributes
    ----------
    blocks : list of Block
    sieve, problem
        The columns that are in the design now, under their present penalties.
    coef, distribution
        The present parameters. ``solution`` has them as the solver last left them.
    inflation, g_inflation : float
        How much the sampling design inflates the variance of the error's shape, and that of g.
    shape_precision : ndarray or None
        The smooth distribution's penalty, while that is in use.
    tolerance : float
        The change in log-likelihood at which a fit, or a pass over the penalties, stops.
    """

    def __init__(self, sample: Sample, sieve: Sieve, dictionary: Dictionary) -> None:
        self.sample = sample
        self.sieve = sieve
        self.dictionary = dictionary
        self.blocks = dictionary.first_blocks()
        problem = sieve.problem(sample, Criterion(sample.outcome.loss, np.zeros(sieve.size)))
        self.problem = replace(problem, cache=LossCache())
        self.coef = problem.start()
        self.coef[0] = -np.average(problem.offset, weights=sample.weights)
        self.distribution: UnitDistribution = NORMAL
        self.inflation = 1.0
        self.g_inflation = 1.0
        self.shape_precision: Array | None = None
        self.tolerance = min(_TOLERANCE * max(sample.nobs / _TOLERANCE_NOBS, 1), _MAX_TOLERANCE)

        self._buffer = DesignBuffer(problem.design, _SPARE_COLUMNS * (len(self.blocks) + 1))
        self._may_be_normal = True
        self._smooth_starts = Latest[SmoothDistribution]()
        self._checkpoints: list[_Checkpoint] = []
        self._rebuild([block.active for block in self.blocks])
        self.solve(_FIRST_FIT * self.tolerance)

    # Questions about the present state.

    @property
    def hermite_ridge(self) -> float:
        """The weight of a Hermite distribution's penalty."""
        return marginal_likelihood.SHAPE_RIDGE * self.inflation

    @property
    def minority_count(self) -> float:
        """The count of the rarer outcome, in independent observations."""
        return self.sample.minority_count / self.inflation

    @property
    def overfitting_penalty(self) -> float:
        """The log-likelihood that a shape gains because the unpenalised coefficients overfit."""
        n_linear = self.sample.x.linear.shape[1] + self.problem.n_absorbed
        return n_linear**2 / (self.minority_count + 1)

    @property
    def log_odds_threshold(self) -> float:
        """The log odds that the data must give a smooth shape for the fit to leave the normal."""
        if not self._may_be_normal:
            return -np.inf
        odds = shape_prior.NORMAL_ODDS if self.sample.special else _ODDS_WITHOUT_SPECIAL
        return odds + self.overfitting_penalty

    def index(self) -> Array:
        """The index at each row."""
        return self.problem.index(self.coef)

    def precision(self, variances: list[Array]) -> Array:
        """The penalty on each column of the design, from each block's prior variances."""
        precision = np.zeros(len(self.coef))
        for block, variance in zip(self.blocks, variances, strict=True):
            precision[block.placement.positions] = 1 / variance[block.active]
        return precision

    def shape_prior(self) -> ShapePrior:
        """The evidence for a smooth shape at the present fit, and the penalty that it earns."""
        problem = self.problem
        distribution = self.distribution
        precision = self.shape_precision
        if precision is None:
            distribution = self._smooth_start()
            precision = np.ones(distribution.size)
            problem = problem.with_criterion(shape_penalty=precision)
        point = problem.objective(self.coef, distribution, "expected")
        prior = shape_prior.shape_prior(
            point, distribution, precision, self.inflation, self.log_odds_threshold
        )
        # The normal distribution has a log Bayes factor of zero against itself.
        return prior._replace(current=0.0) if self.shape_precision is None else prior

    def shape_order(self) -> int:
        """The effective number of the shape's parameters, rounded up, or the Hermite order."""
        if self.shape_precision is None:
            return self.distribution.size
        variances = self._covariance(self.distribution).diagonal()[len(self.coef) :]
        effective_size = self.distribution.size - variances @ self.shape_precision
        return max(int(np.ceil(effective_size)), 1)

    def _covariance(self, distribution: UnitDistribution) -> Array:
        """The inverse of the penalised expected Hessian, at the present coefficients."""
        return inverse(self.problem.objective(self.coef, distribution, "expected").hessian)

    def _smooth_start(self) -> SmoothDistribution:
        """The normal distribution as a smooth one with a zero shape.

        The same object is returned until the coefficients change, so that ``LossCache`` knows it.
        """
        return self._smooth_starts.get(
            self.coef, lambda: shape_prior.normal_start(*self.problem.answered_index(self.coef))
        )

    @property
    def _largest_inflation(self) -> float:
        return max(self.inflation, self.g_inflation)

    # Steps that change the state.

    def rule_out_normal(self) -> None:
        """Keep a smooth shape however little the data say for it."""
        self._may_be_normal = False

    def measure_inflation(self) -> None:
        """Set how much the sampling design inflates the variance of a shape, at the normal."""
        if self.sample.independent:
            return
        probes = self._smooth_start().truncated(_INFLATION_PROBES)
        ratios = marginal_likelihood.design_effects(
            self.problem, self.sample, self.coef, probes, self._covariance(probes)
        )
        self.inflation = marginal_likelihood.inflation(ratios[len(self.coef) :])
        self._penalise()

    def make_smooth(self, precision: Array) -> None:
        """Move from the normal distribution to the smooth one with this penalty."""
        self.distribution = self._smooth_start()
        self.shape_precision = precision
        self._penalise()
        self.solve()

    def adopt(self, solution: Solution, scale: float) -> None:
        """Move to a fit under a Hermite distribution, whose index is ``scale`` times as large."""
        self._move_to(solution)
        self.shape_precision = None
        self.blocks = [block.rescaled(scale) for block in self.blocks]
        self._penalise()

    def add_joint_blocks(self) -> None:
        """Offer the joint kernels to the next pass."""
        self.blocks += self.dictionary.joint_blocks(self.blocks, self.g_inflation)

    def solve(self, tolerance: float | None = None) -> None:
        """Move to the optimum under the present penalties."""
        tolerance = tolerance or self.tolerance
        self._move_to(
            solve(self.problem, self.coef, self.distribution, tolerance=tolerance, maxiter=_STEPS)
        )

    def learn_penalties(self, tolerance: float, *, search: bool) -> None:
        """Alternate between penalties and fit until a round changes less than ``tolerance``.

        With ``search``, new interactions are sought too.

        A round trusts a quadratic model of the likelihood, which can fail badly under a steep
        distribution. The fit may then get worse, or may seem to improve while the shape runs away
        from its prior. Later rounds usually recover, and often find interactions on the way. A pass
        that still ends far below its best marginal likelihood returns to that state.
        """
        self._checkpoints = []
        for _ in range(_ROUNDS):
            change = self._round(search=search)
            if change < tolerance:
                break
            search = search and change > _SEARCH_CHANGE
        if self._checkpoints:
            best = max(self._checkpoints, key=lambda checkpoint: checkpoint.log_marginal)
            now = marginal_likelihood.log_marginal_likelihood(
                self.problem, self.solution, self._largest_inflation
            )
            if now < best.log_marginal - _SETBACK:
                self._restore(best)

    def _move_to(self, solution: Solution) -> None:
        self.solution = solution
        self.coef = solution.coef
        self.distribution = solution.distribution
        self.problem = self.problem.at(solution.level_effects)

    def _penalise(self) -> None:
        """Give the problem the penalties that the blocks and the shape have now."""
        precision = self.precision([block.shrinkage.variance for block in self.blocks])
        shape_penalty = self.hermite_ridge if self.shape_precision is None else self.shape_precision
        criterion = Criterion(self.sample.outcome.loss, precision, shape_penalty)
        self.problem = replace(self.problem, criterion=criterion)

    def _round(self, *, search: bool) -> float:
        """Update every penalty once, refit, and return the size of the change in log-likelihood."""
        point = self.problem.objective(self.coef, self.distribution, "expected")
        covariance = inverse(point.hessian)
        if not self.sample.independent:
            self._allow_for_design(covariance)
        has_blocks = self.blocks or self.dictionary.unseen_pairs(self.blocks)
        if not has_blocks and self.shape_precision is None:
            self.solve()
            return 0.0

        self._screen(search=search)
        if self.distribution.size:
            self._checkpoints.append(self._checkpoint(point))
        change = self._update_blocks(point, covariance)
        if self.shape_precision is not None:
            change += self._update_shape(covariance)

        wanted = [block.wanted() for block in self.blocks]
        if all(map(np.array_equal, wanted, (block.active for block in self.blocks))):
            self._penalise()
        else:
            self._rebuild(wanted)
        self.solve()
        return change

    def _checkpoint(self, point: Point) -> _Checkpoint:
        """Record the present state. ``point`` is its objective, with the expected Hessian."""
        precision = self.problem.penalty(self.coef, self.distribution).diagonal
        log_marginal = marginal_likelihood.from_objective(point, precision, self._largest_inflation)
        return _Checkpoint(log_marginal, list(self.blocks), self.solution, self.shape_precision)

    def _update_blocks(self, point: Point, covariance: Array) -> float:
        """Update the blocks' penalties, and return the change in log-likelihood that it implies."""
        parameters = np.concatenate([self.coef, np.zeros(self.distribution.size)])
        old_mean = parameters - covariance @ point.gradient
        unbuilt = self.dictionary.unbuilt(self.blocks)
        binary_nobs = self.sample.nobs / self.sample.outcome.dispersion
        self.blocks, new_mean = sweep(self.blocks, unbuilt, covariance, old_mean, binary_nobs)

        step = new_mean - old_mean
        old_penalty = self.problem.criterion.precision @ step[: len(self.coef)] ** 2
        in_design = (step @ point.hessian @ step - old_penalty) / 2
        return float(in_design + sum(block.gain_from_entering() for block in self.blocks))

    def _update_shape(self, covariance: Array) -> float:
        """Update the smooth shape's penalty, and return the change in log-likelihood."""
        old_precision = np.asarray(self.shape_precision)
        shape = self.distribution.coefficients
        n_coef = len(self.coef)
        curvature = inverse(covariance[n_coef:, n_coef:])
        self.shape_precision = self.shape_prior().precision
        if self.shape_precision is None:
            self.distribution = NORMAL
            step = -shape
        else:
            added = self.shape_precision - old_precision
            step = -np.linalg.solve(curvature + np.diag(added), added * shape)
        return float(step @ curvature @ step - old_precision @ step**2) / 2

    def _allow_for_design(self, covariance: Array) -> None:
        """Set each block's inflation from its own columns, or from all of g if it has none."""
        ratios = marginal_likelihood.design_effects(
            self.problem, self.sample, self.coef, self.distribution, covariance
        )
        of_g = ratios[self.sieve.n_linear : len(self.coef)]
        self.g_inflation = marginal_likelihood.inflation(of_g)
        for number, block in enumerate(self.blocks):
            own = ratios[block.placement.positions]
            inflation = marginal_likelihood.inflation(own) if len(own) else self.g_inflation
            self.blocks[number] = replace(block, inflation=inflation)

    def _screen(self, *, search: bool) -> None:
        """Score the columns outside the design; ``search`` includes the costly ones."""
        residual, information = self.problem.working_residuals(self.coef, self.distribution)
        if search:
            self.blocks += self.dictionary.new_pairs(
                self.blocks, residual, information, self.g_inflation
            )
        for number, block in enumerate(self.blocks):
            is_affordable = search or not block.kind.is_costly
            if block.screen and is_affordable and not block.active.all():
                score, own = block.screen(residual, information)
                scores = ColumnScores(score, own + MIN_INFORMATION)
                self.blocks[number] = replace(block, scores=scores)

    def _restore(self, checkpoint: _Checkpoint) -> None:
        """Return to a checkpoint, and drop any blocks that were added since."""
        masks = [block.active for block in checkpoint.blocks]
        added_since = self.blocks[len(masks) :]
        self._rebuild(masks + [np.zeros_like(block.active) for block in added_since])
        self.blocks = checkpoint.blocks
        self.shape_precision = checkpoint.shape_precision
        self._move_to(checkpoint.solution)
        self._penalise()

    def _rebuild(self, masks: list[Array]) -> None:
        """Give the design each block's masked columns. Those that stay keep their coefficients."""
        layout = Layout.of(self.sieve, self.blocks, masks)
        design = self._buffer.arranged(layout.kept_from, layout.kept_to, layout.size)
        coef = np.zeros(layout.size)
        coef[layout.kept_to] = self.coef[layout.kept_from]

        def fill(rows: slice) -> None:
            for columns, basis in layout.entering:
                design[rows, columns] = basis.values(self.dictionary.w[rows])

        over_chunks(fill, self.problem.row_chunks())
        self.blocks = layout.blocks
        self.coef = coef
        self.sieve = replace(self.sieve, bases=layout.bases)
        self.problem = replace(self.problem, design=design)
        self._penalise()
