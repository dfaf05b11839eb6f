"""The kinds of outcome: what each row answered, and the likelihood that follows from it.

The estimator and the tests ask a sample's :class:`Outcome` for whatever depends on its kind. A new
kind is a subclass that overrides what differs from a single yes or no.

With two answers, the likelihood is ``P(first) * P(second | first)``. So each row gives two binary
observations with uncorrelated scores, and any sum over rows can take the two in turn.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, FollowUp, Regressors, weighted_gram
from knpbinary._base.split_matrix import widened
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._likelihood.losses import LogLoss, Loss, QuasiLoss, RowTerms
from knpbinary._likelihood.objective import V_COLUMN, Curvature, Point, Problem, Sketch

# A wrong slope gives an interval no probability. This floor keeps such a trial step finite.
_LEAST_GAP = 1e-60
# The slope on the standardised v from which a search starts.
_FIRST_SLOPE = 0.5


def second_terms(
    distribution: UnitDistribution, first_index: Array, second_index: Array, y: Array, later: Array
) -> RowTerms:
    """The loss of the ``later`` answers given the first answers ``y``; zero if none was given.

    Derivatives are in the *gap*, minus the log probability that the first answer is given again.
    The gap is the first answer's loss at the second bid, less its loss at the first bid.
    """
    at_first = LogLoss().terms(distribution, first_index, y)
    at_second = LogLoss().terms(distribution, second_index, y)
    asked = ~np.isnan(later)
    changed = later == 1 - y
    gap = np.clip(at_second.loss - at_first.loss, _LEAST_GAP, 300.0)
    odds_of_repeat = asked / np.expm1(gap)

    first_slope = at_first.first * at_first.expansion.density
    second_slope = at_second.first * at_second.expansion.density
    first_shape = at_first.first * at_first.expansion.gradient
    second_shape = at_second.first * at_second.expansion.gradient
    expansion = at_second.expansion._replace(
        density=second_slope - first_slope, gradient=second_shape - first_shape
    )
    return RowTerms(
        loss=np.where(changed, -np.log(-np.expm1(-gap)), gap * asked),
        first=np.where(changed, -odds_of_repeat, 1.0 * asked),
        second=changed * odds_of_repeat * (1 + odds_of_repeat),
        expected=odds_of_repeat,
        expansion=expansion,
        later=second_slope,
    )


@dataclass(frozen=True)
class IntervalProblem(Problem):
    """The double-bounded likelihood, in which each row answers at two bids.

    At the second bid, the design's column of v is larger by ``step``, (n,). ``later`` holds the
    second answers, with NaN where none was given.
    """

    step: Array = field(kw_only=True)
    later: Array = field(kw_only=True)

    def take(self, rows: Array, weights: Array) -> Problem:
        """Some of the rows, with other weights."""
        return Problem.take(
            replace(self, step=self.step[rows], later=self.later[rows]), rows, weights
        )

    def start(self) -> Array:
        """Zeros, but for a slope on v of the only sign that makes the second answers possible."""
        coef = super().start()
        coef[V_COLUMN] = np.copysign(_FIRST_SLOPE, self.step @ (0.5 - self.y))
        return coef

    def later_index(self, coef: Array, rows: slice = slice(None)) -> Array:
        """The index at the second bids."""
        return self.index(coef, rows) + coef[V_COLUMN] * self.step[rows]

    def answered_index(self, coef: Array) -> tuple[Array, Array]:
        """The index at the first bids and then at the second, and their weights, both (2n,)."""
        weights = np.r_[self.weights, self.weights * ~np.isnan(self.later)]
        return np.r_[self.index(coef), self.later_index(coef)], weights

    def answers(
        self, coef: Array, distribution: UnitDistribution, rows: slice
    ) -> Iterator[RowTerms]:
        """The terms of the first answers, and then of the second."""
        yield self.terms(coef, distribution, rows)
        yield self._second(coef, distribution, rows)

    def _second(self, coef: Array, distribution: UnitDistribution, rows: slice) -> RowTerms:
        first_index = self.index(coef, rows)
        second_index = self.later_index(coef, rows)
        return second_terms(distribution, first_index, second_index, self.y[rows], self.later[rows])

    def _jacobian(self, terms: RowTerms, rows: slice) -> Array:
        jacobian = super()._jacobian(terms, rows)
        if terms.later is not None:
            jacobian[:, V_COLUMN] += terms.later * self.step[rows]
        return jacobian

    def _loss(
        self,
        coef: Array,
        distribution: UnitDistribution,
        curvature: Curvature | None,
        part: slice,
        sketch: Sketch | None,
    ) -> Point:
        value, gradient, hessian = super()._loss(coef, distribution, curvature, part, sketch)
        for rows in self.row_chunks(part):
            terms = self._second(coef, distribution, rows)
            weights = self.weights[rows]
            jacobian = self._jacobian(terms, rows)
            value += float(weights @ terms.loss)
            gradient += (weights * terms.first) @ jacobian
            if curvature == "expected":
                hessian += weighted_gram(jacobian, weights * terms.expected)
            elif curvature == "observed":
                hessian += weighted_gram(jacobian, weights * terms.second)
                # Add the weighted Hessians of the gaps that second_terms defines.
                at_first_bid = Problem(
                    self.design[rows],
                    self.offset[rows],
                    self.y[rows],
                    weights * terms.first,
                    self.criterion,
                )
                moved = widened(self.design[rows], 0, 0)
                moved[:, V_COLUMN] += self.step[rows]
                at_second_bid = replace(at_first_bid, design=moved)
                hessian += (
                    at_second_bid.loss(coef, distribution, "observed").hessian
                    - at_first_bid.loss(coef, distribution, "observed").hessian
                )
        return Point(value, gradient, hessian)


class FurtherAnswers(NamedTuple):
    """The ``rows`` that gave a second answer, their second bids ``v``, and the answers ``y``."""

    rows: Array
    v: Array
    y: Array


class Outcome:
    """One yes or no from each row."""

    #: Whether a row answers at several values of v. Then v must enter as a line, its scale is
    #: pinned down even in a model of nothing else, and only the likelihood can be fitted.
    varies_v: ClassVar[bool] = False
    #: What a summary calls the model.
    title: ClassVar[str] = "Binary Choice"
    #: A comparison's note on how the benchmark ``{name}``, such as Probit, treats this outcome.
    benchmark_note: ClassVar[str] = ""
    #: Whether only the mean is modelled. Then a dispersion is estimated, and errors are robust.
    is_quasi: ClassVar[bool] = False
    #: Whether each outcome is 0 or 1.
    is_binary: ClassVar[bool] = True
    #: The variance of the outcome over ``p * (1 - p)``.
    dispersion: float = 1.0
    #: The trials that a unit of the sample's weight stands for.
    mean_trials: float = 1.0

    @property
    def loss(self) -> Loss:
        """Minus the log-likelihood of a first answer."""
        return LogLoss()

    def with_dispersion(self, dispersion: float) -> Outcome:
        """The outcome with this dispersion; unchanged if its kind has none to estimate."""
        return self

    def take(self, rows: Array) -> Outcome:
        """The outcome in some of the rows."""
        return self

    def problem(self, first: Problem, x: Regressors, v_scale: Array) -> Problem:
        """The problem of all answers, given the problem of the ``first`` answers alone.

        ``v_scale`` holds what v was divided by in the design. It is empty without linear terms.
        """
        return first

    def further_losses(
        self, distribution: UnitDistribution, index: Array, slope: float, x: Regressors, y: Array
    ) -> Array | float:
        """Minus the log-likelihood of each row's further answers, given its first one, ``y``."""
        return 0.0

    def further_answers(self) -> FurtherAnswers | None:
        """The answers after the first, if there can be any."""
        return None

    def later_regressors(self, x: Regressors, rows: Array | slice) -> Regressors:
        """The regressors of some rows at their last answer."""
        return x.take(rows)

    def columns(self) -> list[Array]:
        """Any further columns in which two rows with equal regressors and ``y`` can differ."""
        return []


@dataclass(frozen=True)
class TwoAnswers(Outcome):
    """A yes or no, and a second one at another bid, as in a double-bounded survey."""

    varies_v: ClassVar[bool] = True
    title: ClassVar[str] = "Double-Bounded"
    benchmark_note: ClassVar[str] = (
        "{name} has both answers. The LPM and the Brier scores have the first alone."
    )

    second: FollowUp

    def take(self, rows: Array) -> Outcome:
        """The outcome with the second answers of these rows alone."""
        return TwoAnswers(self.second.take(rows))

    def problem(self, first: Problem, x: Regressors, v_scale: Array) -> Problem:
        """The likelihood of the interval in which the two answers place the error."""
        step = (self.second.v - x.linear[:, 0]) / v_scale[0]
        return IntervalProblem(
            first.design,
            first.offset,
            first.y,
            first.weights,
            first.criterion,
            pinned=first.pinned,
            step=step,
            later=self.second.y,
        )

    def further_losses(
        self, distribution: UnitDistribution, index: Array, slope: float, x: Regressors, y: Array
    ) -> Array:
        """Minus the log-likelihood of each second answer given the first; zero if there is none."""
        second_index = index + slope * (self.second.v - x.linear[:, 0])
        return second_terms(distribution, index, second_index, y, self.second.y).loss

    def further_answers(self) -> FurtherAnswers:
        """The second answers that were given."""
        rows = np.flatnonzero(~np.isnan(self.second.y))
        return FurtherAnswers(rows, self.second.v[rows], self.second.y[rows])

    def later_regressors(self, x: Regressors, rows: Array | slice) -> Regressors:
        """The regressors at the second bid."""
        first = x.take(rows)
        return replace(first, linear=np.column_stack([self.second.v[rows], first.linear[:, 1:]]))

    def columns(self) -> list[Array]:
        """The second bid, and the second answer with -1 for none."""
        return [self.second.v, np.nan_to_num(self.second.y, nan=-1)]


class BinomialShares(Outcome):
    """The share of ones among a row's observations, which are independent."""

    title: ClassVar[str] = "Binomial"
    is_binary: ClassVar[bool] = False

    @property
    def loss(self) -> Loss:
        """Minus the mean log-likelihood of a row's observations."""
        return QuasiLoss()


@dataclass(frozen=True)
class Shares(Outcome):
    """A share from 0 to 1, of which only the mean is modelled. Each row is one observation."""

    title: ClassVar[str] = "Fractional Response"
    benchmark_note: ClassVar[str] = "{name} is the fractional one, by quasi-likelihood."
    is_quasi: ClassVar[bool] = True
    is_binary: ClassVar[bool] = False

    mean_trials: float = 1.0
    dispersion: float = 1.0

    @property
    def loss(self) -> Loss:
        """The quasi-likelihood at the present dispersion."""
        return QuasiLoss(self.dispersion)

    def with_dispersion(self, dispersion: float) -> Outcome:
        """The same shares with another dispersion."""
        return replace(self, dispersion=dispersion)


ONE_ANSWER = Outcome()
