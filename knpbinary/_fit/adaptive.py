"""The default specification: free location and scale, with penalties learnt from the data."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.parallel import LARGE
from knpbinary._fit.dictionary import CURVE, Dictionary
from knpbinary._fit.distribution_search import DistributionSearch, Trial
from knpbinary._fit.learner import Learner
from knpbinary._fit.options import (
    LEARNT,
    BlockRecord,
    Candidate,
    Grids,
    Options,
    Score,
    TunedFit,
    tuning_row,
)
from knpbinary._fit.shrinkage import Block
from knpbinary._fit.sieve import Basis, PenalizedFit, Restart, Sieve, best_of, linear_sieve
from knpbinary._likelihood.losses import SquaredLoss
from knpbinary._likelihood.objective import Criterion, Problem
from knpbinary._likelihood.sample import Sample
from knpbinary._likelihood.solver import COSTLY, NEGLIGIBLE, TIGHT, solve
from knpbinary._terms.spectral import SpectralBasis

_FAMILIES = ("normal", "smooth", "hermite")
# Order 1 adds almost nothing to a free location and scale.
_ORDERS = (0, 2, 3, 4, 6, 8, 10)
# Orders go up to this times n**(1/5), the usual rate for a Hermite sieve.
_ORDER_GROWTH = 1.4
# A curve is at the edge of its basis if its last component keeps this share. With no more
# components than this, the limit is the variable's few values and not the basis.
_EDGE_SHARE = 0.5
_FEW_COMPONENTS = 8


def default_orders(nobs: float) -> tuple[int, ...]:
    """The orders of the Hermite distribution that a sample of this size can support."""
    return tuple(order for order in _ORDERS if order <= max(_ORDER_GROWTH * nobs**0.2, 2))


class _Searched(NamedTuple):
    """A finished search, with the ``order`` and ``n_components`` that it was made for."""

    order: int
    n_components: int
    search: DistributionSearch
    trials: list[Trial]

    @property
    def learner(self) -> Learner:
        return self.search.learner


class AdaptiveTrainer:
    """Fits candidates on one sample. ``n_components`` caps the size of each block."""

    def __init__(self, sample: Sample, options: Options) -> None:
        self.sample = sample
        self.options = options
        self.orders = options.orders or default_orders(sample.nobs)
        self._latest: _Searched | None = None

    def grids(self) -> tuple[Grids, Candidate]:
        """The default grid of each setting, and where a search starts."""
        learns_order = self.options.tuning == "reml" or self.options.law == "smooth"
        orders = (LEARNT,) if learns_order else self.orders
        return Grids(orders, (LEARNT,), (np.inf,)), Candidate(orders[0], LEARNT, np.inf)

    def limit(self, size: int) -> int:
        """The number of components that a request amounts to."""
        return size if self.sample.x.w.shape[1] else LEARNT

    def fit(self, candidate: Candidate) -> PenalizedFit:
        """The exact optimum at a candidate. The search's cheap Hessian speeds the way."""
        learner = self._searched(candidate).learner
        problem = self._problem(candidate)
        start = learner.solution
        n_rows = len(problem.y)
        hessian = None
        if problem.criterion.loss.efficient and n_rows * len(start.coef) ** 2 > COSTLY:
            with_cache = replace(learner.problem, criterion=problem.criterion)
            hessian = with_cache.objective(start.coef, start.distribution, "observed").hessian
        solution = solve(
            problem,
            start.coef,
            start.distribution,
            tolerance=TIGHT if n_rows < LARGE else NEGLIGIBLE,
            maxiter=self.options.maxiter,
            hessian=hessian,
        )
        return PenalizedFit.at(learner.sieve, problem.criterion, solution)

    def log_marginal(self, candidate: Candidate) -> Score:
        """A candidate's score, which is minus its log marginal likelihood."""
        fit = self.fit(candidate)
        search = self._searched(candidate).search
        return Score(-search.log_marginal(self._problem(candidate), fit), fit.converged)

    def estimate(self, candidate: Candidate, restart: Restart | None = None) -> TunedFit:
        """The fit at a candidate, with a record of its blocks."""
        searched = self._searched(candidate)
        problem = self._problem(candidate)

        # The penalised likelihood would favour any distribution that shrinks the scale of the
        # index, and with it the penalty. The marginal likelihood is fair to all scales.
        def criterion(fit: PenalizedFit) -> float:
            return -searched.search.log_marginal(problem, fit)

        fit = best_of(problem, self.fit(candidate), restart, self.options.maxiter, criterion)
        blocks = [block for block in searched.learner.blocks if block.basis]
        chosen = Candidate(
            order=searched.learner.shape_order(),
            n_components=max((len(b.active) for b in blocks if b.kind.is_smooth), default=0),
            radius=candidate.radius if np.isfinite(candidate.radius) else fit.norm,
        )
        return TunedFit(
            fit=fit,
            inference_fit=fit,
            order=chosen.order,
            n_components=chosen.n_components,
            radius=chosen.radius,
            bandwidth=self._bandwidth(searched.learner),
            blocks=_block_records(blocks, fit.sieve),
            table=_table(searched.trials, fit, chosen),
            edges=self._edges(blocks, fit, chosen),
        )

    def problem(self, fit: PenalizedFit) -> Problem:
        """The problem that the latest estimate solves, on the design that is at hand."""
        assert self._latest is not None
        return replace(self._latest.learner.problem, criterion=fit.criterion, cache=None)

    def rebased(self, estimate: TunedFit) -> tuple[Sieve, Criterion]:
        """An estimate's blocks and penalties, on this sample's eigenfunctions."""
        sieve = estimate.inference_fit.sieve
        criterion = estimate.inference_fit.criterion
        dictionary = self._dictionary(
            sieve, estimate.n_components if self.options.sizes else LEARNT
        )
        bases: list[Basis] = []
        kept = [np.arange(sieve.n_plain)]
        for record, (start, basis) in zip(estimate.blocks, sieve.placed, strict=True):
            if not basis.is_smooth:
                bases.append(basis)
                kept.append(start + np.arange(basis.size))
                continue
            block = dictionary.rebuilt(record.kind, record.variables)
            if block is None or block.basis is None:
                continue
            present = np.flatnonzero(record.components < len(block.active))
            if len(present):
                bases.append(block.basis(record.components[present]))
                kept.append(start + present)
        columns: Array = np.concatenate(kept)
        norm = None if criterion.norm is None else criterion.norm[columns]
        criterion = replace(criterion, precision=criterion.precision[columns], norm=norm)
        return replace(sieve, bases=tuple(bases)), criterion

    def _dictionary(self, sieve: Sieve, size: int) -> Dictionary:
        bandwidth = self.options.bandwidth
        if bandwidth is not None and not self.options.standardize:
            bandwidth = bandwidth / np.abs(sieve.w.scale)
        cap = None if size == LEARNT else size
        return Dictionary(self.sample, sieve, self.options.kernel, bandwidth, cap)

    def _searched(self, candidate: Candidate) -> _Searched:
        """The search for a candidate, which serves all radii."""
        order, n_components, _ = candidate
        if self._latest and (self._latest.order, self._latest.n_components) == (
            order,
            n_components,
        ):
            return self._latest
        # The last search is let go first, since it holds a whole design.
        self._latest = None
        sieve = linear_sieve(self.sample, self.options.w_star)
        learner = Learner(self.sample, sieve, self._dictionary(sieve, n_components))
        search = self._distribution_search(learner, order)
        self._latest = _Searched(order, n_components, search, search.run())
        return self._latest

    def _distribution_search(self, learner: Learner, order: int) -> DistributionSearch:
        """The search among the error distributions that an order and the settings allow."""
        if order != LEARNT:
            return DistributionSearch(learner, (order,), smooth=False)
        if self.options.law == "smooth":
            return DistributionSearch(learner, (), smooth=True)
        if self.options.law == "hermite":
            return DistributionSearch(learner, self.orders, smooth=False)
        # An offset needs a distribution that keeps Probit's scale, which a Hermite distribution
        # does not. Without a special regressor, the index can do whatever further peaks would.
        # Under two peaks, the effect of each absorbed level could have several optima.
        x = self.sample.x
        allows_peaks = self.sample.special and x.offset is None and x.groups is None
        return DistributionSearch(learner, self.orders if allows_peaks else (0,), smooth=True)

    def _problem(self, candidate: Candidate) -> Problem:
        """The learnt problem, under the loss and radius asked for."""
        learner = self._searched(candidate).learner
        norm = np.sqrt(learner.precision([_kernel_spectrum(block) for block in learner.blocks]))
        problem = replace(learner.problem, cache=None)
        problem = problem.with_criterion(norm=norm, radius=candidate.radius)
        if self.options.loss != "ls":
            return problem

        # The variance at which squared error carries the information of the likelihood.
        index = learner.index()
        probability = learner.distribution.cdf(index)
        weights = problem.weights * learner.distribution.pdf(index) ** 2
        variance = weights @ (probability * (1 - probability)) / (weights.sum() + 1e-300)
        loss = SquaredLoss.scaled_to(variance, self.sample.outcome.dispersion)
        return problem.with_criterion(loss=loss)

    def _bandwidth(self, learner: Learner) -> Array:
        """The bandwidths that were given, or else those learnt, in the caller's units."""
        if self.options.bandwidth is not None:
            return self.options.bandwidth
        unit = 1.0 if self.options.standardize else np.abs(learner.sieve.w.scale)
        return learner.dictionary.bandwidths(learner.blocks) * unit

    def _edges(self, blocks: list[Block], fit: PenalizedFit, chosen: Candidate) -> list[str]:
        """The settings at whose upper limit the search ended."""
        edges = []
        has_highest_order = fit.distribution.name == "hermite" and chosen.order == max(self.orders)
        if has_highest_order and len(self.orders) > 1:
            edges.append("order")
        longest = [b for b in blocks if b.kind is CURVE and len(b.active) == chosen.n_components]
        uses_last = any(block.shrinkage.share[-1] > _EDGE_SHARE for block in longest)
        if uses_last and chosen.n_components > _FEW_COMPONENTS:
            edges.append("n_components")
        return edges


def _kernel_spectrum(block: Block) -> Array:
    """A block's learnt variances, scaled to sum to one. Lines do not count toward the norm."""
    variance = block.shrinkage.variance
    return variance / variance.sum() if block.basis else np.full(1, np.inf)


def _block_records(blocks: list[Block], sieve: Sieve) -> list[BlockRecord]:
    in_design = [block for block in blocks if block.active.any()]
    return [
        BlockRecord(
            kind=block.kind.name,
            variables=block.variables,
            components=np.flatnonzero(block.active),
            spectrum=block.profile_variance,
            landmarks=basis.landmarks if isinstance(basis, SpectralBasis) else 0,
        )
        for block, basis in zip(in_design, sieve.bases, strict=True)
    ]


def _table(trials: list[Trial], fit: PenalizedFit, chosen: Candidate) -> list[dict[str, Any]]:
    """A row of the tuning table for each distribution that was tried."""
    rows = []
    for trial in sorted(trials, key=lambda trial: (_FAMILIES.index(trial.family), trial.order)):
        same_order = trial.family == "smooth" or trial.order == chosen.order
        selected = trial.family == fit.distribution.name and same_order
        candidate = chosen if selected else chosen._replace(order=trial.order)
        score = Score(-trial.log_marginal, fit.converged if selected else trial.converged)
        rows.append(tuning_row(candidate, score, selected, trial.family))
    return rows
