"""From the index to money: how the bid enters, and what each row is willing to pay.

With t the bid or its log, a row says yes if ``index - rate * (t - t0)`` exceeds the unit-scale
error, where the index is taken at a reference bid. So its t is ``t0 + (index - error) / rate``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import interpolate, special

from knpbinary._base.arrays import Array, is_two_valued
from knpbinary._data.dataset import Dataset
from knpbinary._fit.sieve import PenalizedFit
from knpbinary._likelihood.distribution import UnitDistribution
from knpbinary._questions.effects.rowwise import Response

#: A number for each row, from its index, the rate and the distribution.
RowFunction = Callable[[Array, float, UnitDistribution], Array]

# The step of central differences in the index and the shape, and relative to the rate.
_STEP = 1e-4
# The clipped mean is exact at this many values of the index, and a spline between them.
_KNOTS = 129
# Where t starts under a log, below the log of the upper limit: 1e-13 of the integral is lost.
_LOG_REACH = 30.0
# Integrals take Gauss's rule between these values of the error, which are closest near zero.
_BREAKS = 2 * np.sinh(np.linspace(-4, 4, 81))
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def _gauss_rule(breaks: Array) -> tuple[Array, Array]:
    """Gauss's points and weights between the breaks along the last axis."""
    half = np.diff(breaks)[..., None] / 2
    shape = (*breaks.shape[:-1], -1)
    points = breaks[..., :-1, None] + half * (1 + _NODES)
    return points.reshape(shape), (half * _WEIGHTS).reshape(shape)


@dataclass(frozen=True)
class BidScale:
    """How the bid enters the index: v is ``stretch`` times t, plus a constant.

    t is the bid if ``shift`` is ``None``, and otherwise ``log(bid + shift)``. ``bids`` are the
    distinct values that were asked.
    """

    name: str
    shift: float | None
    stretch: float
    bids: Array

    @classmethod
    def of(cls, dataset: Dataset) -> BidScale:
        """The scale of a dataset's bid. It is an error if money has no single rate."""
        dataset.refuse_absorbed("An amount of money")
        coding = dataset.coding
        x = dataset.regressors
        if not coding.special and coding.linear and is_two_valued(x.linear[:, 0]):
            raise ValueError(
                f"Amounts of money need the price first, as the special regressor, but "
                f"{coding.sources[0]!r} has two values. If it is the price, only an assumed error "
                "can tell what lies between them: fit with order=0, and divide by its coefficient."
            )
        if not coding.special:
            raise ValueError(
                "Amounts of money need the bid or price as the special regressor. Put it first, "
                "and relax() the other variables by name. For wtp() and plot_demand(), it may "
                "instead be in g with the constraint 'decreasing'."
            )
        name, *others = coding.variables(coding.linear[:1])
        if others or name in coding.variables(coding.all_columns[1:]):
            raise ValueError(
                f"For amounts of money, {name!r} must enter through the special regressor alone, "
                "and that must hold no other variable."
            )
        bids = dataset.table()[name].to_numpy(dtype=float)
        v = x.linear[:, 0]
        low = bids.argmin()
        high = bids.argmax()
        for shift in (None, 0.0, 1.0):
            if shift is None or bids[low] + shift > 0:
                t = bids if shift is None else np.log(bids + shift)
                stretch = (v[high] - v[low]) / (t[high] - t[low])
                if np.ptp(v - stretch * t) < 1e-6 * np.ptp(v):
                    return cls(name, shift, stretch, _distinct_bids(dataset, name, bids))
        raise ValueError(
            f"For amounts of money, the special regressor must be {name} or np.log({name}), in any "
            f"units: got {coding.linear[0].name}."
        )

    @property
    def is_log(self) -> bool:
        """Whether money enters as its log."""
        return self.shift is not None

    @property
    def reference(self) -> float:
        """The middle bid, at which the index is taken."""
        return float(self.bids[len(self.bids) // 2])

    def t_at(self, amount: Array | float) -> Array:
        """The value of t at an amount of money."""
        return np.asarray(amount) if self.shift is None else np.log(amount + self.shift)

    def money_at(self, step: Array | float) -> Array:
        """The amount of money whose t is this step above the reference bid's."""
        t = self.t_at(self.reference) + step
        if self.shift is None:
            return t
        with np.errstate(over="ignore"):
            return np.exp(t) - self.shift

    def rate(self, fit: PenalizedFit) -> float:
        """How much the index falls with each unit of t."""
        return -fit.slope * self.stretch

    def median(self, index: Array, rate: float, distribution: UnitDistribution) -> Array:
        """Each row's median willingness to pay."""
        return self.money_at((index - distribution.ppf(np.array(0.5))) / rate)

    def mean(self, index: Array, rate: float, distribution: UnitDistribution) -> Array:
        """Each row's mean willingness to pay."""
        if self.shift is None:
            return self.money_at((index - distribution.moment(1)) / rate)
        u, weights = _gauss_rule(np.union1d(_BREAKS, distribution.outline()))
        log_mean_factor = special.logsumexp(distribution.logpdf(u) - u / rate, b=weights)
        return self.money_at(index / rate + log_mean_factor)

    def clipped_mean(
        self, upper: float, index: Array, rate: float, distribution: UnitDistribution
    ) -> Array:
        """Each row's mean between 0 and ``upper``: the integral of its chance of a yes."""
        known = index[np.isfinite(index)]
        if not len(known):
            return index
        knots = np.linspace(known.min() - 0.01, known.max() + 0.01, _KNOTS)[:, None]
        origin = self.t_at(self.reference)
        top = self.t_at(upper)
        bottom = top - _LOG_REACH if self.shift == 0 else self.t_at(0.0)
        even = np.broadcast_to(top - (top - bottom) * np.linspace(0, 1, 16) ** 2, (_KNOTS, 16))
        steep = np.clip(origin + (knots - _BREAKS) / rate, bottom, top)
        t, weights = _gauss_rule(np.sort(np.hstack([even, steep])))
        weights = weights if self.shift is None else weights * np.exp(t)
        heights = np.sum(distribution.cdf(knots - rate * (t - origin)) * weights, axis=1)
        return interpolate.CubicSpline(knots[:, 0], heights)(index)

    def plain_rate(self, index: Array, rate: float, distribution: UnitDistribution) -> Array:
        """The rate, at each row."""
        return rate * np.ones_like(index)

    def demand_slope(self, index: Array, rate: float, distribution: UnitDistribution) -> Array:
        """How fast each row's chance of a yes falls: the rate, free of the index's scale."""
        return rate * distribution.pdf(index)

    def through(self, function: RowFunction) -> Callable[[Response], Response]:
        """An effect's ``through``, which puts this function in the place of the probability."""
        return lambda here: _MoneyResponse(
            here.fits, here.design, here.index, False, None, self, function
        )


def _distinct_bids(dataset: Dataset, name: str, bids: Array) -> Array:
    """The distinct values among the first ``bids`` and any second ones."""
    further = dataset.sample().outcome.further_answers()
    if further is None or dataset.recipe.follow_up is None:
        return np.unique(bids)
    _, column = dataset.recipe.follow_up
    given = dataset.used_rows.frame[column].iloc[further.rows]
    later, _ = dataset.coding.read(given.to_frame(name), [name])
    return np.union1d(bids, later[name])


@dataclass(frozen=True)
class _MoneyResponse(Response):
    """A response that is a :data:`RowFunction`, with derivatives by central differences."""

    bid_scale: BidScale
    function: RowFunction

    def _slope(self, index: Array, rate: float, distribution: UnitDistribution) -> Array:
        ends = self.function(np.r_[index - _STEP, index + _STEP], rate, distribution).reshape(2, -1)
        return (ends[1] - ends[0]) / (2 * _STEP)

    @property
    def direct(self) -> Array:
        """The shape, and then the coefficient of v, which sets the rate."""
        shape = super().direct
        return np.append(shape, 1) if self.fits[0].sieve.free_scale else shape

    def _under_each_fit(self, function: RowFunction) -> Array:
        values = [
            function(u.ravel(), self.bid_scale.rate(fit), fit.distribution)
            for fit, u in zip(self.fits, self.index, strict=True)
        ]
        return np.reshape(values, self.index.shape)

    def _differenced(self, function: RowFunction) -> Array:
        fit = self.fits[0]
        u = self.index[0].ravel()
        rate = self.bid_scale.rate(fit)
        distribution = fit.distribution

        def derivative(at_step: Callable[[float], Array]) -> Array:
            return (at_step(_STEP) - at_step(-_STEP)) / (2 * _STEP)

        def in_shape(direction: Array) -> Array:
            return derivative(lambda h: function(u, rate, distribution.moved(h * direction)))

        partials = [
            derivative(lambda h: function(u + h, rate, distribution)),
            *map(in_shape, np.eye(distribution.size)),
        ]
        if fit.sieve.free_scale:
            in_log_rate = derivative(lambda h: function(u, rate * (1 + h), distribution))
            partials.append(in_log_rate / fit.coef[1])
        return np.reshape(partials, (-1, *self.index.shape[1:]))

    @property
    def value(self) -> Array:
        return self._under_each_fit(self.function)

    @cached_property
    def slope(self) -> Array:
        return self._under_each_fit(self._slope)

    @property
    def value_partials(self) -> Array:
        return self._differenced(self.function)

    @cached_property
    def slope_partials(self) -> Array:
        return self._differenced(self._slope)
