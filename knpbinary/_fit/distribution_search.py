"""The choice of the error distribution, which is made once, between passes over the penalties.

The smooth distribution needs no search: it grows out of the normal as the penalties are learnt. The
Hermite distribution has many optima, so it is fitted from several starts, which are compared by
their marginal likelihood.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, inverse, moments, quantiles
from knpbinary._fit import marginal_likelihood
from knpbinary._fit.hermite_starts import HermiteStart, polished, shape_starts
from knpbinary._fit.learner import Learner
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.objective import V_COLUMN, Problem
from knpbinary._likelihood.solver import Solution, solve

# From this many observations on, a wrong error distribution shows as interactions, and a refit of
# each start is costly.
_LARGE = 15_000
# Until the distribution is chosen, passes over the penalties stop at this many times the tolerance.
_ROUGH_PASS = 6
# A refit is given up, at its start or after these steps, if even the gain that a further step
# promises would leave it this much log-likelihood behind the best distribution.
_FIRST_STEPS = 4
_HOPELESS = 3.0
# Starts for the distribution are ranked by their gain less this for each order, about what the
# marginal likelihood charges. One is refitted only if it is within this much log-likelihood of the
# best start, and of its rival.
_START_COST = 0.8
_BEHIND_BEST = 3.0
_BEHIND_RIVAL = 1.0
# A start is tried against the smooth distribution from further behind, since the index was fitted
# to that.
_BEHIND_SMOOTH = 3.0
# The most starts refitted. In a large sample they are polished first, which ranks them well.
_REFITS = 4
_LARGE_REFITS = 1
# A refit takes this many row-steps, within these limits on the steps. On very many rows, the
# steps past the first few only creep along a flat ridge.
_REFIT_BUDGET = 5e6
_MIN_REFIT_STEPS = 5
_MAX_REFIT_STEPS = 25
# Against Hermite distributions alone, the normal distribution has this bonus in units of
# log-likelihood, which has halved at this count of the rarer outcome.
_SCARCE_BONUS = 3.0
_SCARCE_COUNT = 80
# Two peaks are a strong claim, so they must also beat the normal distribution by this much
# log-likelihood.
_CLEAR = 2.0
# Against the smooth distribution, a Hermite distribution stands for a population of two groups. Its
# log prior odds are this for two peaks of equal mass, which makes up for its wider prior, less the
# next for each further peak: those are nearly always a tail that the polynomial fits by
# oscillating.
_TWO_PEAKS = 1.4
_FURTHER_PEAK = 3.0
# They fall as this power of the second peak's share, as under a Beta(3, 3) prior.
_BALANCE = 2.0
# They fall likewise if the index, between these quantiles, sees less than this mass of that peak.
_REACH = (0.01, 0.99)
_SEEN_MASS = 0.05
# The shape of the error is pinned down by v if its term has this much of the index's deviation.
_LEAST_PART_OF_V = 0.5


class Trial(NamedTuple):
    """A fitted distribution's family, order and log marginal likelihood, and if it converged."""

    family: str
    order: int
    log_marginal: float
    converged: bool


@dataclass
class DistributionSearch:
    """Takes a learner from the linear Probit to its final distribution and penalties.

    ``orders`` are the Hermite orders to try, where 0 is the normal distribution. With ``smooth``,
    the smooth distribution is tried too, and a Hermite distribution is wanted only for having more
    than one peak.
    """

    learner: Learner
    orders: tuple[int, ...]
    smooth: bool
    #: Each distribution that was worth a fit, as it was judged when the choice was made.
    trials: list[Trial] = field(default_factory=list)
    # The log marginal likelihood by which the smooth distribution leads the normal.
    _smooth_lead: float = 0.0

    @property
    def _is_large(self) -> bool:
        return self.learner.sample.nobs >= _LARGE

    def run(self) -> None:
        """Learn the penalties under a normal error, choose F, and learn the penalties again."""
        learner = self.learner
        rough = _ROUGH_PASS * learner.tolerance
        # A large sample would mistake a wrong error distribution for interactions, so they wait.
        learner.learn_penalties(rough, search=not self._is_large)
        if self._is_large and not self._v_dominates():
            # Here the reverse is likelier. So any other distribution has to beat the finished
            # normal fit.
            learner.learn_penalties(rough, search=True)
        learner.measure_inflation()

        if self.smooth:
            self._try_smooth(rough)
        elif 0 in self.orders:
            learner.solve()
            self.trials = [self._trial(learner.problem, learner.solution)]
        if any(self.orders):
            self._try_hermite()

        chosen = learner.distribution.name
        learner.add_joint_blocks()
        learner.learn_penalties(learner.tolerance, search=True)
        if learner.distribution.name != chosen:
            # The smooth shape has faded to the normal, so the comparison with it no longer holds.
            self.trials = [trial for trial in self.trials if trial.family == "normal"]

    def log_marginal(self, problem: Problem, at: Solution | PenalizedFit) -> float:
        """The log marginal likelihood at an optimum, plus the log prior odds of its order."""
        learner = self.learner
        value = marginal_likelihood.log_marginal_likelihood(problem, at, learner.inflation)
        if at.distribution.name == "hermite":
            value -= marginal_likelihood.order_cost(at.distribution)
        elif not self.smooth:
            # Laplace's approximation flatters a Hermite rival when the rarer outcome is scarce.
            bonus = _SCARCE_BONUS / (1 + (learner.minority_count / _SCARCE_COUNT) ** 4)
            value += learner.overfitting_penalty + bonus
        return value

    def _v_dominates(self) -> bool:
        """Whether v sweeps enough of the error distribution to tell its shape from interactions."""
        learner = self.learner
        if not learner.sample.special:
            return False
        _, index_sd = moments(learner.index(), learner.sample.weights)
        # The column of v is standardised.
        return bool(abs(learner.coef[V_COLUMN]) > _LEAST_PART_OF_V * index_sd)

    def _peak_odds(self, distribution: UnitDistribution, index_range: Array) -> float:
        """The log prior odds of a Hermite distribution against the smooth one, from its peaks."""
        dips = distribution.dips()
        if not len(dips):
            return -np.inf
        edges = np.concatenate([[-np.inf], dips, [np.inf]])

        def second_largest_mass(edges: Array) -> float:
            return np.sort(np.diff(distribution.cdf(edges)))[-2]

        mass = second_largest_mass(edges)
        mass_in_range = second_largest_mass(edges.clip(*index_range))
        balance = 4 * mass * (1 - mass) * min(mass_in_range / _SEEN_MASS, 1.0)
        short_of_clear = max(_CLEAR - self._smooth_lead, 0.0)
        further_peaks = len(dips) - 1
        odds = _TWO_PEAKS - short_of_clear - _FURTHER_PEAK * further_peaks
        return float(odds + _BALANCE * np.log(balance + 1e-3))

    def _trial(self, problem: Problem, solution: Solution) -> Trial:
        """A normal or Hermite fit's entry in the contest."""
        distribution = solution.distribution
        value = self.log_marginal(problem, solution)
        if self.smooth:
            value += self._peak_odds(distribution, _index_range(problem, solution.coef))
        return Trial(distribution.name, distribution.size, value, solution.converged)

    def _try_smooth(self, tolerance: float) -> None:
        """Move to the better of the smooth and the normal distribution, and record both."""
        learner = self.learner
        allows_normal = 0 in self.orders
        if not allows_normal:
            learner.rule_out_normal()
        prior = learner.shape_prior()
        if prior.precision is not None:
            learner.make_smooth(prior.precision)
            learner.learn_penalties(tolerance, search=False)
            prior = learner.shape_prior()

        converged = learner.solution.converged
        at_normal = self.log_marginal(learner.problem, learner.solution) - prior.current
        order = max(int(np.ceil(prior.size)), 1)
        smooth = Trial("smooth", order, at_normal + prior.odds, converged)
        self.trials = [smooth]
        if allows_normal:
            normal = Trial("normal", 0, at_normal + learner.log_odds_threshold, converged)
            self.trials.append(normal)
            self._smooth_lead = max(smooth.log_marginal - normal.log_marginal, 0.0)

    def _try_hermite(self) -> None:
        """Refit the promising starts and record each order's best. Move to one that beats all."""
        best = max((trial.log_marginal for trial in self.trials), default=-np.inf)
        by_order: dict[int, Trial] = {}
        winner = None
        for start in self._starts_to_refit():
            problem, solution = self._refit(start, best - _HOPELESS)
            if solution is None:
                continue
            trial = self._trial(problem, solution)
            if trial.log_marginal > best:
                best = trial.log_marginal
                winner = (solution, start.prior_scale)
            of_this_order = by_order.get(trial.order)
            if trial.log_marginal > (of_this_order.log_marginal if of_this_order else -np.inf):
                by_order[trial.order] = trial
        self.trials += by_order.values()
        if winner is not None:
            self.learner.adopt(*winner)

    def _starts_to_refit(self) -> list[HermiteStart]:
        """The few starts that come near the best one, and near the distribution in use."""
        learner = self.learner
        weights = learner.sample.weights / (learner.inflation * learner.sample.outcome.dispersion)
        smooth = learner.distribution if learner.distribution.name == "smooth" else None
        starts = shape_starts(learner.index(), learner.sample.y, weights, self.orders, smooth)

        least_merit = None
        if self.smooth:
            least_merit = -_BEHIND_SMOOTH - _START_COST * self.trials[0].order
        elif 0 in self.orders:
            least_merit = -_BEHIND_RIVAL
        index_range = _index_range(learner.problem, learner.coef)
        starts = self._ranked(starts, index_range, least_merit)[:_REFITS]
        if self._is_large and starts:
            starts = polished(starts, learner.problem, learner.coef, learner.inflation)
            starts = self._ranked(starts, index_range, None)[:_LARGE_REFITS]
        return starts

    def _ranked(
        self, starts: list[HermiteStart], index_range: Array, least_merit: float | None
    ) -> list[HermiteStart]:
        """The starts from the best down; given a ``least_merit``, only those worth a refit."""
        merit = np.array([start.gain - _START_COST * start.distribution.size for start in starts])
        if self.smooth:
            merit += [
                self._peak_odds(start.distribution, start.shift + start.scale * index_range)
                for start in starts
            ]
        ranking = np.argsort(-merit)
        if least_merit is not None:
            threshold = max(merit.max(initial=-np.inf) - _BEHIND_BEST, least_merit)
            ranking = ranking[merit[ranking] > threshold]
        return [starts[k] for k in ranking]

    def _refit(self, start: HermiteStart, least: float) -> tuple[Problem, Solution | None]:
        """Fit everything jointly from a start, with the penalties moved to the start's scale.

        There is no solution if its log marginal likelihood is sure to stay below ``least``.
        """
        learner = self.learner
        coef = learner.coef * start.scale
        # An offset cannot be scaled with the rest of the index, so the constant makes up its mean.
        mean_offset = np.average(learner.problem.offset, weights=learner.sample.weights)
        coef[0] += start.shift + (start.scale - 1) * mean_offset
        problem = learner.problem.with_criterion(
            precision=learner.problem.criterion.precision / start.prior_scale**2,
            shape_penalty=learner.hermite_ridge,
        )
        affordable = _REFIT_BUDGET / learner.sample.nobs
        steps = int(np.clip(affordable, _MIN_REFIT_STEPS, _MAX_REFIT_STEPS))

        solution = solve(problem, coef, start.distribution, maxiter=0)
        for maxiter in _FIRST_STEPS, steps - _FIRST_STEPS:
            coef = solution.coef
            distribution = solution.distribution
            _, gradient, hessian = problem.objective(coef, distribution, "expected")
            promised = gradient @ inverse(hessian) @ gradient / (2 * learner.inflation)
            if self._trial(problem, solution).log_marginal + promised < least:
                return problem, None
            solution = solve(
                problem, coef, distribution, tolerance=learner.tolerance, maxiter=maxiter
            )
            if solution.converged:
                break
        return problem, solution


def _index_range(problem: Problem, coef: Array) -> Array:
    """The range of the index over which the data show the error distribution."""
    index, weights = problem.answered_index(coef)
    return quantiles(index, weights, _REACH)
