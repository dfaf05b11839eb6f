"""The default specification: free location and scale, with penalties learnt from the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.parallel import LARGE
from knpbinary._fit.dictionary import CURVE, Dictionary
from knpbinary._fit.distribution_search import DistributionSearch, Trial
from knpbinary._fit.learner import Learner
from knpbinary._fit.options import BlockRecord, Candidate, Options, Score, TunedFit, tuning_row
from knpbinary._fit.shrinkage import Block
from knpbinary._fit.sieve import (
    Basis,
    PenalizedFit,
    Restart,
    Sieve,
    best_of,
    linear_sieve,
    with_codes_drawn_in,
    with_level_variation,
)
from knpbinary._likelihood.distribution import UnitDistribution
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


def default_fit(
    sample: Sample, options: Options, restart: Restart | None
) -> tuple[TunedFit, Problem]:
    """Learn the columns, their penalties and the error distribution, and fit exactly under them."""
    search = _learn(sample, options)
    problem = _learnt_problem(search.learner, options.loss)
    return _finish(search, problem, options, restart)


def _learn(
    sample: Sample, options: Options, order: int | None = None, cap: int | None = None
) -> DistributionSearch:
    """Run the search from the linear Probit. It may be given a Hermite order, and a cap on m."""
    sieve = linear_sieve(sample, options.w_star)
    if options.bandwidth is None:
        sieve = with_codes_drawn_in(sieve, sample)
    learner = Learner(sample, sieve, _dictionary(sample, options, sieve, cap))
    if order is None:
        orders = _rival_orders(sample, options)
        search = DistributionSearch(learner, orders, smooth=options.law != "hermite")
    else:
        search = DistributionSearch(learner, (order,), smooth=False)
    search.run()
    return search


def _dictionary(sample: Sample, options: Options, sieve: Sieve, cap: int | None) -> Dictionary:
    """The blocks on offer, each with at most ``cap`` columns."""
    bandwidth = options.bandwidth
    if bandwidth is not None and not options.standardize:
        bandwidth = bandwidth / np.abs(sieve.w.scale)
    return Dictionary(sample, sieve, options.kernel, bandwidth, cap)


def _orders(sample: Sample, options: Options) -> tuple[int, ...]:
    """The caller's Hermite orders, or else those that a sample of this size can support."""
    highest = max(_ORDER_GROWTH * sample.nobs**0.2, 2)
    return options.orders or tuple(order for order in _ORDERS if order <= highest)


def _rival_orders(sample: Sample, options: Options) -> tuple[int, ...]:
    """The Hermite orders that compete in one search, where 0 is the normal distribution."""
    if options.law == "smooth":
        return ()
    # An offset needs a distribution that keeps Probit's scale, which a Hermite distribution does
    # not. Without a special regressor, the index can do whatever further peaks would. Under two
    # peaks, each fixed effect could have several optima.
    has_fixed_effects = sample.x.groups is not None or bool(sample.categories)
    allows_peaks = sample.special and sample.x.offset is None and not has_fixed_effects
    return _orders(sample, options) if allows_peaks or options.law == "hermite" else (0,)


def _learnt_problem(learner: Learner, loss: str, radius: float = np.inf) -> Problem:
    """The learner's columns and penalties, under the loss and the bound that were asked for."""
    # The norm is that of the learnt kernel, with each block's variances scaled to sum to one.
    # Lines do not count toward it.
    spectra = []
    for block in learner.blocks:
        variance = block.shrinkage.variance
        spectra.append(variance / variance.sum() if block.basis else np.full(1, np.inf))
    norm = np.sqrt(learner.precision(spectra))
    problem = replace(learner.problem, cache=None).with_criterion(norm=norm, radius=radius)
    if loss != "ls":
        return problem

    # The variance at which squared error carries the information of the likelihood.
    index = learner.index()
    probability = learner.distribution.cdf(index)
    weights = problem.weights * learner.distribution.pdf(index) ** 2
    variance = weights @ (probability * (1 - probability)) / (weights.sum() + 1e-300)
    dispersion = learner.sample.outcome.dispersion
    return problem.with_criterion(loss=SquaredLoss.scaled_to(variance, dispersion))


def _exact_fit(learner: Learner, problem: Problem, maxiter: int) -> PenalizedFit:
    """Solve the problem to full accuracy, from where the learner stopped."""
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
        maxiter=maxiter,
        hessian=hessian,
    )
    return PenalizedFit.at(learner.sieve, problem.criterion, solution)


def _finish(
    search: DistributionSearch, problem: Problem, options: Options, restart: Restart | None
) -> tuple[TunedFit, Problem]:
    """Solve the learnt problem, also from any start of the caller's, and record the tuning."""
    learner = search.learner

    # The penalised likelihood would favour any distribution that shrinks the scale of the index,
    # and with it the penalty. The marginal likelihood is fair to all scales.
    def criterion(fit: PenalizedFit) -> float:
        return -search.log_marginal(problem, fit)

    fit = _exact_fit(learner, problem, options.maxiter)
    fit = best_of(problem, fit, restart, options.maxiter, criterion)
    at_fit, fit = with_level_variation(problem, fit, learner.sample)

    blocks = [block for block in learner.blocks if block.basis]
    order = learner.shape_order()
    n_components = max((len(block.active) for block in blocks if block.kind.is_smooth), default=0)
    radius = fit.criterion.radius if np.isfinite(fit.criterion.radius) else fit.norm
    chosen = Candidate(order, n_components, radius)
    bandwidth = options.bandwidth
    if bandwidth is None:
        unit = 1.0 if options.standardize else np.abs(learner.sieve.w.scale)
        bandwidth = learner.dictionary.bandwidths(learner.blocks) * unit
    tuned = TunedFit(
        fit=fit,
        order=order,
        n_components=n_components,
        radius=radius,
        bandwidth=bandwidth,
        blocks=_block_records(blocks, fit.sieve),
        table=_table(search.trials, fit, chosen),
        edges=_edges(blocks, fit.distribution, _orders(learner.sample, options), n_components),
    )
    return tuned, at_fit


def _block_records(blocks: list[Block], sieve: Sieve) -> list[BlockRecord]:
    """A record of each block that has columns in the design."""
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


def _edges(
    blocks: list[Block], distribution: UnitDistribution, orders: tuple[int, ...], n_components: int
) -> list[str]:
    """The names of the settings at whose upper limit the search ended."""
    edges = []
    has_highest_order = distribution.name == "hermite" and distribution.size == max(orders)
    if has_highest_order and len(orders) > 1:
        edges.append("order")
    longest = [
        block for block in blocks if block.kind is CURVE and len(block.active) == n_components
    ]
    uses_last = any(block.shrinkage.share[-1] > _EDGE_SHARE for block in longest)
    if uses_last and n_components > _FEW_COMPONENTS:
        edges.append("n_components")
    return edges


class AdaptiveTrainer:
    """The default specification as a grid search sees it. ``n_components`` caps each block."""

    def __init__(self, sample: Sample, options: Options) -> None:
        self.sample = sample
        self.options = options
        # The latest search, by its order and cap. It serves all radii.
        self._searches: dict[tuple[int | None, int | None], DistributionSearch] = {}

    def grids(self) -> tuple[dict[str, Sequence[Any]], Candidate]:
        """The values to try for each setting, and the candidate near which a search starts."""
        options = self.options
        has_g = self.sample.x.w.shape[1] > 0
        grids: dict[str, Sequence[Any]] = {
            "order": [None] if options.learns_order else _orders(self.sample, options),
            "n_components": options.sizes if options.sizes and has_g else [None],
            "radius": options.radii if options.radii and has_g else [np.inf],
        }
        return grids, Candidate(grids["order"][0], 0, np.inf)

    def _learnt(self, candidate: Candidate) -> tuple[DistributionSearch, Problem]:
        """The finished search at a candidate, and the problem that it leads to."""
        key = (candidate.order, candidate.n_components)
        if key not in self._searches:
            # The last search is let go first, since it holds a whole design.
            self._searches.clear()
            self._searches[key] = _learn(self.sample, self.options, *key)
        search = self._searches[key]
        return search, _learnt_problem(search.learner, self.options.loss, candidate.radius)

    def fit(self, candidate: Candidate) -> PenalizedFit:
        """The exact optimum at a candidate."""
        search, problem = self._learnt(candidate)
        return _exact_fit(search.learner, problem, self.options.maxiter)

    def score(self, candidate: Candidate) -> Score:
        """Minus the log marginal likelihood at a candidate."""
        search, problem = self._learnt(candidate)
        fit = _exact_fit(search.learner, problem, self.options.maxiter)
        return Score(-search.log_marginal(problem, fit), fit.converged)

    def estimate(self, candidate: Candidate, restart: Restart | None) -> tuple[TunedFit, Problem]:
        """The final fit at a candidate, and the problem that it solves."""
        search, problem = self._learnt(candidate)
        return _finish(search, problem, self.options, restart)

    def rebased(self, tuned: TunedFit) -> tuple[Sieve, Criterion]:
        """An estimate's blocks and penalties, on this sample's eigenfunctions."""
        fit = tuned.fit
        sieve = fit.sieve
        criterion = fit.criterion
        cap = tuned.n_components if self.options.sizes else None
        dictionary = _dictionary(self.sample, self.options, sieve, cap)
        bases: list[Basis] = []
        kept = [np.arange(sieve.n_plain)]
        for record, (start, basis) in zip(tuned.blocks, sieve.placed, strict=True):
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
        columns: Array = np.concatenate([*kept, np.arange(sieve.n_main, sieve.size)])
        norm = None if criterion.norm is None else criterion.norm[columns]
        criterion = replace(criterion, precision=criterion.precision[columns], norm=norm)
        return replace(sieve, bases=tuple(bases)), criterion
