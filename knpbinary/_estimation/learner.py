"""The search behind the default fit: which columns, what penalties and which error law."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, inverse
from knpbinary._estimation import evidence
from knpbinary._estimation.blocks import Scores
from knpbinary._estimation.dictionary import Dictionary
from knpbinary._estimation.losses import LogLoss
from knpbinary._estimation.objective import Criterion, Problem
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.shrinkage import MIN_INFORMATION, sweep
from knpbinary._estimation.sieve import Fit, Sieve
from knpbinary._estimation.solver import Solution, solve
from knpbinary._estimation.starts import Start, shape_starts
from knpbinary._laws.hermite import NORMAL
from knpbinary._laws.law import Law


class _Schedule(NamedTuple):
    """The change, in nats, at which each of the three passes over the penalties stops."""

    before_law: float
    after_law: float
    last: float


# From this many observations on, a round is costly and a nat moves the fit very little.
_LARGE = 15_000
_SMALL_SCHEDULE, _LARGE_SCHEDULE = _Schedule(0.3, 0.05, 0.05), _Schedule(3.0, 1.0, 0.5)
# The most rounds in a pass, and the most Newton steps in a round.
_ROUNDS, _STEPS = 12, 40
# Nats to which fits are solved: the first Probit, a round's refit, and laws that are compared.
_FIRST_TOLERANCE, _ROUND_TOLERANCE, _LAW_TOLERANCE = 1.0, 0.05, 0.02
# After a round that changes fewer nats than this, the residuals hold no new interactions.
_SEARCH_CHANGE = 3.0
# Starts for the law are ranked by their gain less this for each order, about what the evidence
# charges. One is refitted only if it is within these nats of the best start, and of the normal.
_START_COST, _BEHIND_BEST, _BEHIND_NORMAL = 0.8, 3.0, 1.0
# The most starts refitted. In a large sample the search that holds the index fixed ranks well.
_REFITS, _LARGE_REFITS = 4, 2
# A refit takes this many row-steps, within these limits on the steps. On very many rows, the
# steps past the first few only creep along a flat ridge.
_REFIT_BUDGET, _MIN_REFIT_STEPS, _MAX_REFIT_STEPS = 5e6, 5, 25
# The normal law's bonus in nats, and the count of the rarer outcome at which it has halved.
_SCARCE_BONUS, _SCARCE_COUNT = 3.0, 80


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
        self.converged: dict[int, bool] = {}
        self._rebuild([block.active for block in self.blocks])
        self._solve(_FIRST_TOLERANCE)

    def learn(self, orders: tuple[int, ...]) -> dict[int, float]:
        """Run the search, and return the log evidence for each order that was worth a fit."""
        large = self.sample.nobs >= _LARGE
        schedule = _LARGE_SCHEDULE if large else _SMALL_SCHEDULE
        # A large sample would mistake a wrong error law for interactions, so they wait for it.
        self._learn_penalties(schedule.before_law, search=not large)
        table = self._learn_law(orders)
        self.blocks += self.dictionary.joint_blocks(self.blocks, self.g_inflation)
        self._learn_penalties(schedule.after_law, search=True)
        if self.law.size or large:
            # The index has sharpened, which can favour another order or another optimum.
            order, before = self.law.size, table[self.law.size]
            again = self._learn_law(orders if large else tuple(j for j in orders if j))
            table = {j: value - before + again[order] for j, value in table.items()} | again
            self._learn_penalties(schedule.last, search=False)
        return table

    def evidence(self, problem: Problem, at: Solution | Fit) -> float:
        """The log marginal likelihood at an optimum, with the normal law's bonus.

        The Laplace approximation flatters a shape when the rarer outcome is scarce, in itself
        or beside the number of unpenalised coefficients.
        """
        value = evidence.log_evidence(problem, at, self.inflation)
        if at.law.size:
            return value
        sample = self.sample
        ones = sample.weights @ sample.y
        rarer = min(ones, sample.weights.sum() - ones) / self.inflation
        scarce = _SCARCE_BONUS / (1 + (rarer / _SCARCE_COUNT) ** 4)
        return value + float(scarce + sample.x.linear.shape[1] ** 2 / (rarer + 1))

    def precision(self, variances: list[Array]) -> Array:
        """The penalty on each column of the design, from each block's prior variances."""
        precision = np.zeros(len(self.coef))
        for block, variance in zip(self.blocks, variances, strict=True):
            precision[block.placement.position] = 1 / variance[block.active]
        return precision

    def _penalise(self) -> None:
        precision = self.precision([block.shrinkage.variance for block in self.blocks])
        criterion = Criterion(LogLoss(), precision, evidence.SHAPE_RIDGE * self.inflation)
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

    def _solve(self, tolerance: float, hessian: Array | None = None) -> Solution:
        solution = solve(
            self.problem, self.coef, self.law, tolerance=tolerance, maxiter=_STEPS, hessian=hessian
        )
        self.coef, self.law = solution.coef, solution.law
        return solution

    def _learn_penalties(self, tolerance: float, *, search: bool) -> None:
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
        if not self.blocks and not self.dictionary.unseen_pairs(self.blocks):
            self._penalise()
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
        if moved:
            self._rebuild(masks)
            self._solve(_ROUND_TOLERANCE)
        else:
            self._penalise()
            point.hessian[range(p), range(p)] += self.problem.criterion.precision - penalty
            self._solve(_ROUND_TOLERANCE, point.hessian)
        return float(change / 2)

    def _allow_for_design(self, covariance: Array) -> None:
        ratios = evidence.design_effects(self.problem, self.sample, self.coef, self.law, covariance)

        def mean(columns: Array | slice, otherwise: float) -> float:
            return max(float(ratios[columns].mean()), 1.0) if ratios[columns].size else otherwise

        self.inflation = mean(slice(1, 2), 1.0)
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

    def _refit(self, start: Start) -> tuple[Problem, Solution]:
        """Fit everything jointly from a start, with the penalties moved to its scale."""
        coef = self.coef * start.scale
        coef[0] += start.shift
        criterion = self.problem.criterion
        criterion = replace(criterion, precision=criterion.precision / start.scale**2)
        problem = replace(self.problem, criterion=criterion)
        steps = int(np.clip(_REFIT_BUDGET / self.sample.nobs, _MIN_REFIT_STEPS, _MAX_REFIT_STEPS))
        return problem, solve(problem, coef, start.law, tolerance=_LAW_TOLERANCE, maxiter=steps)

    def _learn_law(self, orders: tuple[int, ...]) -> dict[int, float]:
        """Move to the best of the orders, and return the evidence for each one fitted."""
        best: dict[int, tuple[float, float, Solution]] = {}
        if self.law.size in orders:
            current = self._solve(_LAW_TOLERANCE)
            best[self.law.size] = (self.evidence(self.problem, current), 1.0, current)
        index, weights = self.problem.index(self.coef), self.sample.weights / self.inflation
        starts = shape_starts(index, self.sample.y, weights, orders, evidence.SHAPE_RIDGE)
        starts = [start for start in starts if start.law.size or 0 not in best]
        merit = np.array([start.gain - _START_COST * start.law.size for start in starts])
        count = _REFITS if self.sample.nobs < _LARGE else _LARGE_REFITS if self.law.size else 1
        for k in np.argsort(-merit)[:count]:
            behind = merit[k] < merit.max() - _BEHIND_BEST or (
                0 in best and merit[k] < -_BEHIND_NORMAL
            )
            if best and behind:
                break
            problem, solution = self._refit(starts[k])
            value, order = self.evidence(problem, solution), solution.law.size
            if order not in best or value > best[order][0]:
                best[order] = (value, starts[k].scale, solution)
        self.converged |= {order: found[2].converged for order, found in best.items()}
        _, scale, solution = max(best.values(), key=lambda found: found[0])
        self.coef, self.law = solution.coef, solution.law
        self.blocks = [block.rescaled(scale) for block in self.blocks]
        self._penalise()
        return {order: found[0] for order, found in best.items()}
