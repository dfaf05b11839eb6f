"""The search behind the default fit: which columns, what penalties and which error law."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from knpbinary._arrays import Array, inverse
from knpbinary._estimation import evidence
from knpbinary._estimation.dictionary import Dictionary
from knpbinary._estimation.objective import Criterion, Problem
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.shrinkage import sweep
from knpbinary._estimation.sieve import Sieve
from knpbinary._estimation.solver import Solution, solve
from knpbinary._estimation.starts import Start, shape_starts
from knpbinary._sieves.hermite import NORMAL

_ROUNDS = 12
_LARGE = 15_000


def normal_bonus(sample: Sample, inflation: float) -> float:
    """The evidence, in nats, that it takes to leave the normal law.

    The Laplace approximation flatters the shape when the rarer outcome is scarce, in itself
    or beside the number of unpenalised coefficients.
    """
    ones = sample.weights @ sample.y
    rarer = min(ones, sample.weights.sum() - ones) / inflation
    return float(3.0 / (1 + (rarer / 80) ** 4) + sample.x.linear.shape[1] ** 2 / (rarer + 1))


class Learner:
    """The state of the search on one sample; it starts at the linear probit."""

    def __init__(self, sample: Sample, sieve: Sieve, dictionary: Dictionary) -> None:
        self.sample, self.sieve, self.dictionary = sample, sieve, dictionary
        self.blocks = dictionary.blocks
        self.coef, self.law = np.zeros(sieve.size), NORMAL
        self.problem = sieve.problem(sample, Criterion("ml", self.coef.copy()))
        # How much clusters or weights inflate variances: for the error law, and for g.
        self.inflation = self.g_inflation = 1.0
        self.converged: dict[int, bool] = {}
        self._rebuild([block.active for block in self.blocks])
        self._solve(1.0)

    def learn(self, orders: tuple[int, ...]) -> dict[int, float]:
        """Run the search, and return the log evidence for each order that was worth a fit."""
        # A large sample would mistake a wrong error law for interactions, so they wait for it.
        large = self.sample.nobs >= _LARGE
        self._learn_penalties(3.0 if large else 0.3, search=not large)
        table = self._learn_law(orders)
        self.dictionary.add_joint(self.g_inflation)
        self._learn_penalties(1.0 if large else 0.05, search=True)
        if self.law.order or large:
            # The index has sharpened, which can favour another order or another optimum.
            order, before = self.law.order, table[self.law.order]
            again = self._learn_law(orders if large else tuple(j for j in orders if j))
            table = {j: value - before + again[order] for j, value in table.items()} | again
            self._learn_penalties(0.5 if large else 0.05, search=False)
        return table

    def precision(self, variances: list[Array]) -> Array:
        """The penalty on each column of the design, from each block's prior variances."""
        precision = np.zeros(len(self.coef))
        for block, variance in zip(self.blocks, variances, strict=True):
            precision[block.position] = 1 / variance[block.active]
        return precision

    def _penalise(self) -> None:
        precision = self.precision([block.variance for block in self.blocks])
        criterion = Criterion("ml", precision, evidence.SHAPE_RIDGE * self.inflation)
        self.problem = replace(self.problem, criterion=criterion)

    def _rebuild(self, masks: list[Array]) -> None:
        """Put the masked columns in the design, keeping the values and coefficients it has."""
        pairs = list(zip(self.blocks, masks, strict=True))
        filled = self.sieve.n_linear + len(self.sieve.w_star)
        size = filled + sum(int(mask.sum()) for block, mask in pairs if block.basis)
        old, design = self.problem.design, np.empty((len(self.sample.y), size), order="F")
        coef, bases = np.zeros(size), []
        design[:, :filled], coef[:filled] = old[:, :filled], self.coef[:filled]
        for block, mask in pairs:
            if block.basis is None:
                block.position = self.sieve.n_linear + np.array(block.variables)
                continue
            position = filled + np.arange(mask.sum())
            known = block.active if len(block.position) else np.zeros_like(mask)
            for new, previous in zip(
                position[known[mask]], block.position[mask[known]], strict=True
            ):
                design[:, new], coef[new] = old[:, previous], self.coef[previous]
            if np.any(mask & ~known):
                fresh = block.basis(np.flatnonzero(mask & ~known))
                design[:, position[~known[mask]]] = fresh.values(self.dictionary.w)
            if mask.any():
                bases.append(block.basis(np.flatnonzero(mask)))
            block.active, block.position, filled = mask, position, filled + len(position)
        self.coef, self.sieve = coef, replace(self.sieve, bases=tuple(bases))
        self.problem = replace(self.problem, design=design)
        self._penalise()

    def _solve(self, tolerance: float, hessian: Array | None = None) -> Solution:
        solution = solve(
            self.problem, self.coef, self.law, tolerance=tolerance, maxiter=40, hessian=hessian
        )
        self.coef, self.law = solution.coef, solution.law
        return solution

    def _learn_penalties(self, tolerance: float, *, search: bool) -> None:
        """Alternate between penalties and fit until a round changes less than ``tolerance``."""
        for _ in range(_ROUNDS):
            change = self._round(search=search)
            if change < tolerance:
                break
            search &= change > 3

    def _round(self, *, search: bool) -> float:
        """Update every penalty once, refit, and return the size of the change in nats."""
        p, penalty = len(self.coef), self.problem.criterion.precision
        point = self.problem.objective(self.coef, self.law, "expected")
        covariance = inverse(point.hessian)
        self._allow_for_design(covariance)
        if not self.blocks and not self.dictionary.unseen["pair"]:
            self._penalise()
            return 0.0
        self._screen(search=search)
        before = np.r_[self.coef, np.zeros(self.law.order)] - covariance @ point.gradient
        mean = before.copy()
        sweep(self.blocks, self.dictionary.unseen, covariance, mean, self.dictionary.nobs)
        step = mean - before
        change = step @ point.hessian @ step - penalty @ step[:p] ** 2
        masks = [block.wanted() for block in self.blocks]
        moved = False
        for block, mask in zip(self.blocks, masks, strict=True):
            new = mask & ~block.active
            change += np.sum((block.share * block.score)[new] ** 2 / block.information[new])
            moved |= bool(np.any(mask != block.active))
        if moved:
            self._rebuild(masks)
            self._solve(0.05)
        else:
            self._penalise()
            point.hessian[range(p), range(p)] += self.problem.criterion.precision - penalty
            self._solve(0.05, point.hessian)
        return float(change / 2)

    def _allow_for_design(self, covariance: Array) -> None:
        ratios = evidence.inflation(self.problem, self.sample, self.coef, self.law, covariance)
        self.inflation = max(float(ratios[1]), 1.0)
        of_g = ratios[self.sieve.n_linear : len(self.coef)]
        self.g_inflation = max(float(of_g.mean()), 1.0) if len(of_g) else 1.0
        for block in self.blocks:
            own = ratios[block.position].mean() if len(block.position) else self.g_inflation
            block.inflation = max(float(own), 1.0)

    def _screen(self, *, search: bool) -> None:
        """Score the columns outside the design; ``search`` includes the costly ones."""
        residual, information = np.empty((2, len(self.sample.y)))
        for rows in self.problem.chunks():
            terms = self.problem.terms(self.coef, self.law, rows)
            density = terms.polynomials[0] ** 2
            weighted = self.problem.weights[rows] * density
            residual[rows] = -weighted * terms.first
            information[rows] = weighted * terms.expected * density
        if search:
            self.dictionary.add_pairs(residual, information, self.g_inflation)
        for block in self.blocks:
            # A joint kernel is costly to score, so one that was found absent is left at that.
            wanted = block.kind != "joint" or (search and block.posterior[0] < 0.9)
            if block.screen and wanted and not block.active.all():
                block.score, block.information = block.screen(residual, information)
                block.information += 1e-6

    def _refit(self, start: Start) -> tuple[Problem, Solution]:
        """Fit everything jointly from a start, with the penalties moved to its scale."""
        coef = self.coef * start.stretch
        coef[0] += start.shift
        criterion = self.problem.criterion
        criterion = replace(criterion, precision=criterion.precision / start.stretch**2)
        problem = replace(self.problem, criterion=criterion)
        # On very many rows, the steps past the first few only creep along a flat ridge.
        steps = int(np.clip(5e6 / self.sample.nobs, 5, 25))
        return problem, solve(problem, coef, start.law, tolerance=0.02, maxiter=steps)

    def _learn_law(self, orders: tuple[int, ...]) -> dict[int, float]:
        """Move to the best of the orders, and return the evidence for each one fitted."""
        best: dict[int, tuple[float, float, Solution]] = {}
        if self.law.order in orders:
            current = self._solve(0.02)
            value = evidence.log_evidence(self.problem, current, self.inflation)
            best[self.law.order] = (value, 1.0, current)
        index, weights = self.problem.index(self.coef), self.sample.weights / self.inflation
        starts = shape_starts(index, self.sample.y, weights, orders, evidence.SHAPE_RIDGE)
        starts = [start for start in starts if start.law.order or 0 not in best]
        merit = np.array([start.gain - 0.8 * start.law.order for start in starts])
        # In a large sample the index is precise, so the search that holds it fixed ranks well.
        count = 4 if self.sample.nobs < _LARGE else 2 if self.law.order else 1
        for k in np.argsort(-merit)[:count]:
            if best and (merit[k] < merit.max() - 3 or (0 in best and merit[k] < -1)):
                break
            problem, solution = self._refit(starts[k])
            value, order = (
                evidence.log_evidence(problem, solution, self.inflation),
                solution.law.order,
            )
            if order not in best or value > best[order][0]:
                best[order] = (value, starts[k].stretch, solution)
        self.converged |= {order: found[2].converged for order, found in best.items()}
        bonus = normal_bonus(self.sample, self.inflation)
        table = {order: found[0] + bonus * (order == 0) for order, found in best.items()}
        _, stretch, solution = best[max(table, key=table.__getitem__)]
        self.coef, self.law = solution.coef, solution.law
        for block in self.blocks:
            block.variance = block.variance * stretch**2
        self._penalise()
        return table
