"""The default specification: free location and scale, with penalties learnt from the data."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from knpbinary._arrays import Array
from knpbinary._estimation import evidence
from knpbinary._estimation.dictionary import Dictionary
from knpbinary._estimation.learner import Learner, normal_bonus
from knpbinary._estimation.objective import Criterion, Problem
from knpbinary._estimation.options import OWN, BlockRecord, Candidate, Estimate, Options, Score
from knpbinary._estimation.sample import Sample
from knpbinary._estimation.sieve import Basis, Fit, Restart, Sieve, best_of, linear_sieve
from knpbinary._estimation.solver import solve
from knpbinary._sieves.spectral import SpectralBasis


def default_orders(nobs: float) -> tuple[int, ...]:
    """Orders up to 1.4 * n**(1/5). Order 1 adds almost nothing to a free location and scale."""
    return tuple(order for order in (0, 2, 3, 4, 6, 8, 10) if order <= max(1.4 * nobs**0.2, 2))


class AdaptiveTrainer:
    """Fits candidates on one sample. ``n_components`` caps the size of each block."""

    def __init__(self, sample: Sample, options: Options) -> None:
        self.sample, self.options = sample, options
        self.orders = options.orders or default_orders(sample.nobs)
        self._latest: tuple[tuple[int, int], Learner, dict[int, float]] | None = None

    def grids(self) -> tuple[list[tuple[float, ...]], Candidate]:
        """The default grid of each setting, and where a search starts."""
        orders = (OWN,) if self.options.tuning == "reml" else self.orders
        return [orders, (OWN,), (np.inf,)], Candidate(orders[0], OWN, np.inf)

    def limit(self, size: int) -> int:
        """The number of components that a request amounts to."""
        return size if self.sample.x.w.shape[1] else OWN

    def _dictionary(self, sieve: Sieve, size: int) -> Dictionary:
        bandwidth = self.options.bandwidth
        if bandwidth is not None and not self.options.standardize:
            bandwidth = bandwidth / np.abs(sieve.w.scale)
        w, cap = np.asfortranarray(sieve.w(self.sample.x.w)), None if size == OWN else size
        return Dictionary(w, self.sample.weights, self.options.kernel, bandwidth, cap)

    def _learnt(self, candidate: Candidate) -> tuple[Learner, dict[int, float]]:
        if self._latest is None or self._latest[0] != candidate[:2]:
            self._latest, sample = None, self.sample
            sieve = linear_sieve(sample, self.options.w_star)
            learner = Learner(sample, sieve, self._dictionary(sieve, candidate.n_components))
            table = learner.learn(self.orders if candidate.order == OWN else (candidate.order,))
            self._latest = (candidate[:2], learner, table)
        return self._latest[1:]

    def _problem(self, candidate: Candidate) -> Problem:
        """The learnt problem, under the loss and radius asked for."""
        learner = self._learnt(candidate)[0]
        problem = learner.problem
        # Each block's kernel is its learnt profile, scaled to unit variance.
        profiles = [
            block.variance / block.variance.sum() if block.basis else np.full(1, np.inf)
            for block in learner.blocks
        ]
        norm = np.sqrt(learner.precision(profiles))
        criterion = replace(problem.criterion, norm=norm, radius=candidate.radius)
        if self.options.loss == "ls":
            # The variance at which squared error carries the information of the likelihood.
            index = problem.index(learner.coef)
            p, steep = learner.law.cdf(index), problem.weights * learner.law.pdf(index) ** 2
            variance = max(steep @ (p * (1 - p)) / (steep.sum() + 1e-300), 1e-4)
            criterion = replace(criterion, loss="ls", variance=float(variance))
        return replace(problem, criterion=criterion)

    def fit(self, candidate: Candidate) -> Fit:
        """The fit at a candidate."""
        learner, problem = self._learnt(candidate)[0], self._problem(candidate)
        solution = solve(problem, learner.coef, learner.law, maxiter=self.options.maxiter)
        return Fit.at(learner.sieve, problem.criterion, solution)

    def evidence(self, candidate: Candidate) -> Score:
        """Minus the log marginal likelihood of a candidate."""
        fit, learner = self.fit(candidate), self._learnt(candidate)[0]
        value = evidence.log_evidence(self._problem(candidate), fit, learner.inflation)
        bonus = 0.0 if fit.law.order else normal_bonus(self.sample, learner.inflation)
        return Score(-value - bonus, fit.converged)

    def estimate(self, candidate: Candidate, restart: Restart | None = None) -> Estimate:
        """The fit at a candidate, with its light companion and a record of its blocks."""
        fit, (learner, tried) = self.fit(candidate), self._learnt(candidate)
        problem = self._problem(candidate)
        # The penalised likelihood would favour any law that shrinks the scale of the index,
        # and with it the penalty. The marginal likelihood is fair to all scales.
        fit = best_of(
            problem,
            fit,
            restart,
            self.options.maxiter,
            lambda at: -evidence.log_evidence(problem, at, learner.inflation),
        )
        blocks, light = [block for block in learner.blocks if block.basis], fit
        if fit.criterion.precision.any():
            light = self._light(fit, learner)
        bases = iter(fit.sieve.bases)
        records = []
        for block in blocks:
            if block.active.any():
                basis = next(bases)
                landmarks = basis.landmarks if isinstance(basis, SpectralBasis) else 0
                components, spectrum = np.flatnonzero(block.active), block.variance / block.thinning
                records.append(
                    BlockRecord(block.kind, block.variables, components, spectrum, landmarks)
                )
        size = max((len(block.active) for block in blocks), default=0)
        radius = candidate.radius if np.isfinite(candidate.radius) else fit.norm
        converged = learner.converged | {fit.law.order: fit.converged}
        table = [
            Candidate(order, size, radius)._asdict() | Score(-value, converged[order])._asdict()
            for order, value in sorted(tried.items())
        ]
        edges = ["order"] if len(self.orders) > 1 and fit.law.order == max(self.orders) else []
        if any(
            b.share[-1] > 0.5 and len(b.share) == size > 8 and b.kind == "curve" for b in blocks
        ):
            edges.append("n_components")
        bandwidth = self.options.bandwidth
        if bandwidth is None:
            unit = 1.0 if self.options.standardize else np.abs(fit.sieve.w.scale)
            bandwidth = learner.dictionary.bandwidths() * unit
        return Estimate(fit, light, size, radius, bandwidth, records, table, edges)

    def _light(self, fit: Fit, learner: Learner) -> Fit:
        """Refit with each variable's slope and first curvature all but free, and the rest looser.

        Smoothing that is right for prediction biases averages of derivatives, the more so the
        rougher the curve. Prior variances grow by a block's degrees of freedom, from 2 to 6.
        """
        variances = []
        for block in learner.blocks:
            variances.append(block.variance / block.thinning * np.clip(block.share.sum(), 2, 6))
            variances[-1][: block.pinned] += 1.0
        criterion = replace(fit.criterion, precision=learner.precision(variances))
        problem = replace(learner.problem, criterion=criterion)
        solution = solve(problem, fit.coef, fit.law, maxiter=self.options.maxiter)
        return Fit.at(fit.sieve, criterion, solution)

    def rebased(self, estimate: Estimate) -> tuple[Sieve, Criterion]:
        """The light fit's blocks and penalties, on eigenfunctions of this trainer's sample."""
        sieve, criterion = estimate.light.sieve, estimate.light.criterion
        dictionary = self._dictionary(sieve, estimate.n_components if self.options.sizes else OWN)
        start = sieve.n_linear + len(sieve.w_star)
        bases: list[Basis] = []
        kept = [np.arange(start)]
        for record in estimate.blocks:
            block = dictionary.block(record.kind, record.variables)
            if block is not None and block.basis is not None:
                present = np.flatnonzero(record.components < len(block.active))
                if len(present):
                    bases.append(block.basis(record.components[present]))
                    kept.append(start + present)
            start += len(record.components)
        columns: Array = np.concatenate(kept)
        norm = None if criterion.norm is None else criterion.norm[columns]
        criterion = replace(criterion, precision=criterion.precision[columns], norm=norm)
        return replace(sieve, bases=tuple(bases)), criterion
