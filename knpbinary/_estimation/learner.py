"""Learning the default fit's columns and penalties, those of a smooth error law among them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from knpbinary._base.arrays import Array, inverse
from knpbinary._estimation import evidence, smoothing
from knpbinary._estimation.blocks import Scores
from knpbinary._estimation.dictionary import Dictionary
from knpbinary._estimation.losses import LogLoss
from knpbinary._estimation.objective import Criterion, Point
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.shrinkage import MIN_INFORMATION, sweep
from knpbinary._estimation.sieve import Sieve
from knpbinary._estimation.solver import Solution, solve
from knpbinary._laws.hermite import NORMAL
from knpbinary._laws.law import Law
from knpbinary._laws.smooth import SmoothLaw

# The most rounds in a pass, and the most Newton steps in a round.
_ROUNDS, _STEPS = 12, 40
# Nats to which fits are solved: the first Probit, and a round's refit.
_FIRST_TOLERANCE, _ROUND_TOLERANCE = 1.0, 0.05
# After a round that changes fewer nats than this, the residuals hold no new interactions.
_SEARCH_CHANGE = 3.0
# The leading functions of the smooth law, whose design effect stands for that of any shape.
_INFLATION_PROBES = 3
# Without a special regressor, the index can often do what a shape would. The normal law is then
# the normalisation, and is left only for a log Bayes factor above this.
_ODDS_WITHOUT_SPECIAL = 2.0


class Learner:
    """The state of the search on one sample; it starts at the linear probit."""

    def __init__(self, sample: Sample, sieve: Sieve, dictionary: Dictionary) -> None:
        self.sample, self.sieve, self.dictionary = sample, sieve, dictionary
        self.blocks = dictionary.first_blocks()
        self.coef = np.zeros(sieve.size)
        self.law: Law = NORMAL
        self.problem = sieve.problem(sample, Criterion(LogLoss(), self.coef.copy()))
        # How much clusters or weights inflate variances: for the error law, and for g.
        self.inflation = self.g_inflation = 1.0
        # The smooth law's penalty while it is in use, and whether it may return to the normal.
        self.shape_precision: Array | None = None
        self.forced = False
        self._rebuild([block.active for block in self.blocks])
        self.solve(_FIRST_TOLERANCE)

    @property
    def hermite_ridge(self) -> float:
        """The weight of a Hermite law's penalty."""
        return evidence.SHAPE_RIDGE * self.inflation

    @property
    def rarer(self) -> float:
        """The count of the rarer outcome, in independent observations."""
        ones = self.sample.weights @ self.sample.y
        return float(min(ones, self.sample.weights.sum() - ones) / self.inflation)

    @property
    def crowding(self) -> float:
        """The nats that a shape gains from the overfitting of the unpenalised coefficients."""
        return self.sample.x.linear.shape[1] ** 2 / (self.rarer + 1)

    @property
    def doubt(self) -> float:
        """The log odds that the data must give the smooth laws to leave the normal at all."""
        odds = smoothing.NORMAL_ODDS if self.sample.special else _ODDS_WITHOUT_SPECIAL
        return -np.inf if self.forced else odds + self.crowding

    def _smooth_start(self) -> SmoothLaw:
        return smoothing.normal_start(self.problem.index(self.coef), self.sample.weights)

    def measure_inflation(self) -> None:
        """Set how much clusters or weights inflate the variance of a shape, at the normal law."""
        if self.sample.groups is not None or self.sample.weighted:
            law = self._smooth_start()
            law = replace(
                law,
                functions=law.functions[:_INFLATION_PROBES],
                shape=law.shape[:_INFLATION_PROBES],
            )
            covariance = inverse(self.problem.objective(self.coef, law, "expected").hessian)
            ratios = evidence.design_effects(self.problem, self.sample, self.coef, law, covariance)
            self.inflation = max(float(ratios[len(self.coef) :].mean()), 1.0)
            self._penalise()

    def shape_prior(self, point: Point | None = None) -> smoothing.ShapePrior:
        """What the data say of a smooth shape; ``point`` is the objective, if it is at hand."""
        law, precision, problem = self.law, self.shape_precision, self.problem
        if precision is None:
            law, point = self._smooth_start(), None
            precision = np.ones(law.size)
            problem = replace(
                problem, criterion=replace(problem.criterion, shape_penalty=precision)
            )
        point = point or problem.objective(self.coef, law, "expected")
        prior = smoothing.shape_prior(point, law, precision, self.inflation, self.doubt)
        return prior._replace(current=0.0) if self.shape_precision is None else prior

    def shape_order(self) -> int:
        """The effective number of the shape's parameters, rounded up; a Hermite law's order."""
        if self.shape_precision is None:
            return self.law.size
        covariance = inverse(self.problem.objective(self.coef, self.law, "expected").hessian)
        used = self.law.size - covariance.diagonal()[len(self.coef) :] @ self.shape_precision
        return max(int(np.ceil(used)), 1)

    def try_smooth(self, *, forced: bool) -> bool:
        """Move from the normal law to the smooth one if the data ask for it, and say whether."""
        self.forced = forced
        if (precision := self.shape_prior().precision) is not None:
            self.law, self.shape_precision = self._smooth_start(), precision
            self._penalise()
            self.solve(_ROUND_TOLERANCE)
        return precision is not None

    def adopt(self, solution: Solution, scale: float) -> None:
        """Move to a fit under a Hermite law, whose index is ``scale`` times as large."""
        self.coef, self.law, self.shape_precision = solution.coef, solution.law, None
        self.blocks = [block.rescaled(scale) for block in self.blocks]
        self._penalise()

    def add_joint_blocks(self) -> None:
        """Offer the joint kernels to the next pass."""
        self.blocks += self.dictionary.joint_blocks(self.blocks, self.g_inflation)

    def precision(self, variances: list[Array]) -> Array:
        """The penalty on each column of the design, from each block's prior variances."""
        precision = np.zeros(len(self.coef))
        for block, variance in zip(self.blocks, variances, strict=True):
            precision[block.placement.position] = 1 / variance[block.active]
        return precision

    def _penalise(self) -> None:
        precision = self.precision([block.shrinkage.variance for block in self.blocks])
        shape = self.hermite_ridge if self.shape_precision is None else self.shape_precision
        criterion = Criterion(LogLoss(), precision, shape)
        self.problem = replace(self.problem, criterion=criterion)

    def _rebuild(self, masks: list[Array]) -> None:
        """Put the masked columns in the design, keeping the values and coefficients it has."""
        pairs = list(zip(self.blocks, masks, strict=True))
        filled = self.sieve.n_linear + len(self.sieve.w_star)
        size = filled + sum(int(mask.sum()) for block, mask in pairs if block.basis)
        old, design = self.problem.design, np.empty((len(self.sample.y), size), order="F")
        coef, bases, blocks = np.zeros(size), [], []
        design[:, :filled], coef[:filled] = old[:, :filled], self.coef[:filled]
        for block, mask in pairs:
            if block.basis is None:
                blocks.append(block.placed(mask, self.sieve.n_linear + np.array(block.variables)))
                continue
            position, before = filled + np.arange(mask.sum()), block.placement.position
            known = block.active if len(before) else np.zeros_like(mask)
            for new, previous in zip(position[known[mask]], before[mask[known]], strict=True):
                design[:, new], coef[new] = old[:, previous], self.coef[previous]
            if np.any(mask & ~known):
                fresh = block.basis(np.flatnonzero(mask & ~known))
                design[:, position[~known[mask]]] = fresh.values(self.dictionary.w)
            if mask.any():
                bases.append(block.basis(np.flatnonzero(mask)))
            blocks.append(block.placed(mask, position))
            filled += len(position)
        self.blocks, self.coef, self.sieve = blocks, coef, replace(self.sieve, bases=tuple(bases))
        self.problem = replace(self.problem, design=design)
        self._penalise()

    def solve(self, tolerance: float, hessian: Array | None = None) -> Solution:
        """Move to the optimum under the present penalties."""
        solution = solve(
            self.problem, self.coef, self.law, tolerance=tolerance, maxiter=_STEPS, hessian=hessian
        )
        self.coef, self.law = solution.coef, solution.law
        return solution

    def learn_penalties(self, tolerance: float, *, search: bool) -> None:
        """Alternate between penalties and fit until a round changes less than ``tolerance``."""
        for _ in range(_ROUNDS):
            change = self._round(search=search)
            if change < tolerance:
                break
            search &= change > _SEARCH_CHANGE

    def _round(self, *, search: bool) -> float:
        """Update every penalty once, refit, and return the size of the change in nats."""
        p, penalty = len(self.coef), self.problem.criterion.precision
        point = self.problem.objective(self.coef, self.law, "expected")
        covariance = inverse(point.hessian)
        self._allow_for_design(covariance)
        idle = not self.blocks and not self.dictionary.unseen_pairs(self.blocks)
        if idle and self.shape_precision is None:
            return 0.0
        self._screen(search=search)
        before = np.r_[self.coef, np.zeros(self.law.size)] - covariance @ point.gradient
        unseen = self.dictionary.unseen_pairs(self.blocks)
        self.blocks, mean = sweep(self.blocks, unseen, covariance, before, self.dictionary.nobs)
        step = mean - before
        change = step @ point.hessian @ step - penalty @ step[:p] ** 2
        masks = [block.wanted() for block in self.blocks]
        moved = False
        for block, mask in zip(self.blocks, masks, strict=True):
            new, (score, information) = mask & ~block.active, block.scores
            change += np.sum((block.shrinkage.share * score)[new] ** 2 / information[new])
            moved |= bool(np.any(mask != block.active))
        reshaped = self.shape_precision is not None
        if reshaped:
            change += self._reshape(point, covariance)
        if moved:
            self._rebuild(masks)
        else:
            self._penalise()
        if moved or reshaped:
            self.solve(_ROUND_TOLERANCE)
        else:
            point.hessian[range(p), range(p)] += self.problem.criterion.precision - penalty
            self.solve(_ROUND_TOLERANCE, point.hessian)
        return float(change / 2)

    def _reshape(self, point: Point, covariance: Array) -> float:
        """Update the smooth law's penalty, and return twice the nats by which that moves it."""
        before, shape = np.asarray(self.shape_precision), self.law.coefficients
        own = covariance[len(self.coef) :, len(self.coef) :]
        self.shape_precision = self.shape_prior(point).precision
        curvature, step = inverse(own), -shape
        if self.shape_precision is None:
            self.law = NORMAL
        else:
            change = self.shape_precision - before
            step = -np.linalg.solve(curvature + np.diag(change), change * shape)
        return float(step @ curvature @ step - before @ step**2)

    def _allow_for_design(self, covariance: Array) -> None:
        ratios = evidence.design_effects(self.problem, self.sample, self.coef, self.law, covariance)

        def mean(columns: Array | slice, otherwise: float) -> float:
            return max(float(ratios[columns].mean()), 1.0) if ratios[columns].size else otherwise

        self.g_inflation = mean(slice(self.sieve.n_linear, len(self.coef)), 1.0)
        self.blocks = [
            replace(block, inflation=mean(block.placement.position, self.g_inflation))
            for block in self.blocks
        ]

    def _screen(self, *, search: bool) -> None:
        """Score the columns outside the design; ``search`` includes the costly ones."""
        residual, information = np.empty((2, len(self.sample.y)))
        for rows in self.problem.runs():
            terms = self.problem.terms(self.coef, self.law, rows)
            weighted = self.problem.weights[rows] * terms.expansion.density
            residual[rows] = -weighted * terms.first
            information[rows] = weighted * terms.expected * terms.expansion.density
        if search:
            self.blocks += self.dictionary.new_pairs(
                self.blocks, residual, information, self.g_inflation
            )
        for k, block in enumerate(self.blocks):
            wanted = block.kind != "joint" or search
            if block.screen and wanted and not block.active.all():
                score, own = block.screen(residual, information)
                self.blocks[k] = replace(block, scores=Scores(score, own + MIN_INFORMATION))
