"""The loss of one row, in units of log-likelihood, with its derivatives in the probability."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from knpbinary._base.arrays import Array, chunks
from knpbinary._likelihood.distribution import Expansion, UnitDistribution

# Keeps squared error finite in units of log-likelihood when the outcome is all but certain.
_MIN_VARIANCE = 1e-4


class RowTerms(NamedTuple):
    """Each row's loss, and its derivatives in the probability, all (n,).

    Attributes
    ----------
    first, second : ndarray
        The derivatives, times the expansion's unit and times its square. So their products with
        the expansion's derivatives are the true ones.
    expected : ndarray
        The mean of ``second`` over the outcome.
    expansion : Expansion
        F and its derivatives. For a second answer, its ``density`` is the derivative as the index
        moves at both bids.
    later : ndarray or None
        For a second answer, the derivative as the index moves at the second bid alone.
    """

    loss: Array
    first: Array
    second: Array
    expected: Array
    expansion: Expansion
    later: Array | None = None


def _unit(at: Expansion) -> Array:
    # The floor changes nothing above 1e-130, and keeps clear of slow subnormal numbers.
    """The unit in which an expansion gives its tail and its derivatives."""
    return np.exp(np.maximum(at.log_unit, -300.0))


@dataclass(frozen=True)
class LogLoss:
    """Minus the log-likelihood of a binary outcome."""

    #: Whether the variance of the score is the curvature, if the model is right.
    efficient: ClassVar[bool] = True

    def terms(self, distribution: UnitDistribution, index: Array, y: Array) -> RowTerms:
        """The loss and its derivatives."""
        at = distribution.expand(index)
        unit = _unit(at)
        tail = np.minimum(unit * at.tail, 1 - 1e-16)
        bulk = 1 - tail
        # Whether the row has the less likely outcome, whose probability is the tail's.
        in_tail = at.lower == (y > 0.5)
        hazard = np.where(in_tail, 1.0, unit) / np.where(in_tail, at.tail, bulk)
        # A second answer's chance is a difference of two losses, so even a tiny one must be exact.
        loglike = np.where(in_tail, np.log(at.tail) + at.log_unit, np.log1p(-tail))
        return RowTerms(
            loss=-loglike,
            first=hazard * (1 - 2 * y),
            second=hazard * hazard,
            expected=unit / (at.tail * bulk),
            expansion=at,
        )

    def first_variance(self, terms: RowTerms) -> Array:
        """The variance of ``terms.first`` under the model."""
        return terms.expected

    def reported(self, distribution: UnitDistribution, index: Array, y: Array) -> Array:
        """Each row's loss on the scale that users see."""
        return _row_losses(self, distribution, index, y)


@dataclass(frozen=True)
class QuasiLoss:
    """Minus the Bernoulli quasi-log-likelihood of a share, over its ``dispersion``.

    That is ``-(y log p + (1 - y) log(1 - p)) / dispersion``. If the variance of a share is
    ``dispersion * p * (1 - p)``, its score has the variance that a likelihood's would. So priors,
    tolerances and marginal likelihoods mean the same as for a binary outcome.

    References
    ----------
    Papke, L. E. and J. M. Wooldridge (1996). Econometric methods for fractional response variables
    with an application to 401(k) plan participation rates. Journal of Applied Econometrics 11,
    619-632.
    """

    efficient: ClassVar[bool] = True
    dispersion: float = 1.0

    def terms(self, distribution: UnitDistribution, index: Array, y: Array) -> RowTerms:
        """The loss and its derivatives."""
        at = distribution.expand(index)
        unit = _unit(at)
        tail = np.minimum(unit * at.tail, 1 - 1e-16)
        # The weights on the outcome whose probability is the tail's, and on the other.
        in_tail = np.where(at.lower, y, 1 - y) / self.dispersion
        in_bulk = np.where(at.lower, 1 - y, y) / self.dispersion
        tail_hazard = 1 / np.maximum(at.tail, 1e-100)
        bulk_hazard = unit / (1 - tail)
        slope_in_tail = in_tail * tail_hazard - in_bulk * bulk_hazard
        return RowTerms(
            loss=-in_tail * (np.log(at.tail) + at.log_unit) - in_bulk * np.log1p(-tail),
            first=np.where(at.lower, -slope_in_tail, slope_in_tail),
            second=in_tail * tail_hazard**2 + in_bulk * bulk_hazard**2,
            expected=tail_hazard * bulk_hazard / self.dispersion,
            expansion=at,
        )

    def first_variance(self, terms: RowTerms) -> Array:
        """The variance of ``terms.first`` under the model."""
        return terms.expected

    def reported(self, distribution: UnitDistribution, index: Array, y: Array) -> Array:
        """Each row's loss without the dispersion."""
        return self.dispersion * _row_losses(self, distribution, index, y)


def _row_losses(loss: Loss, distribution: UnitDistribution, index: Array, y: Array) -> Array:
    parts = [loss.terms(distribution, index[rows], y[rows]).loss for rows in chunks(len(y), 8192)]
    return np.concatenate(parts)


@dataclass(frozen=True)
class SquaredLoss:
    """The squared error of the probability, over twice ``variance``."""

    efficient: ClassVar[bool] = False
    variance: float

    @classmethod
    def scaled_to(cls, binary_variance: float, dispersion: float) -> SquaredLoss:
        """The loss for residuals whose variance is about ``dispersion`` times that of a 0 or 1."""
        return cls(float(max(binary_variance, _MIN_VARIANCE) * dispersion))

    def terms(self, distribution: UnitDistribution, index: Array, y: Array) -> RowTerms:
        """The loss and its derivatives."""
        at = distribution.expand(index)
        unit = _unit(at)
        above_half = np.where(at.lower, -1.0, 1.0) * (0.5 - unit * at.tail)
        error = above_half + (0.5 - y)
        scaled_unit = unit / self.variance
        second = scaled_unit * unit
        loss = error * error * (0.5 / self.variance)
        return RowTerms(loss, error * scaled_unit, second, expected=second, expansion=at)

    def first_variance(self, terms: RowTerms) -> Array:
        """The variance of ``terms.first`` under the model."""
        tail = np.minimum(_unit(terms.expansion) * terms.expansion.tail, 1.0)
        return terms.expected * tail * (1 - tail) / self.variance

    def reported(self, distribution: UnitDistribution, index: Array, y: Array) -> Array:
        """Each row's plain squared error."""
        return (y - distribution.cdf(index)) ** 2


Loss = LogLoss | QuasiLoss | SquaredLoss
