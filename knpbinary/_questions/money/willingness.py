"""The mean and the quantiles of willingness to pay in a population.

Its distribution is a mixture over the rows. A mean is the average of the rows' own means, and a
quantile is the bid at which the demand of all the rows has the right share.

References
----------
Fieller, E. C. (1954). Some problems in interval estimation. Journal of the Royal Statistical
Society B 16, 175-185.

Woodruff, R. S. (1952). Confidence intervals for medians and other position measures. Journal of
the American Statistical Association 47, 635-646.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from knpbinary._base.arrays import Array, quantiles
from knpbinary._base.messages import level_name
from knpbinary._base.notes import Note, phrase, plain
from knpbinary._data.dataset import Dataset
from knpbinary._inference import refits
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import SamplingDistribution, fieller
from knpbinary._likelihood.distribution import UnitDistribution, normal_density
from knpbinary._questions.answers import MONEY, Answer, Caption, fit_notes
from knpbinary._questions.checks.diagnostics import FEW_VALUES
from knpbinary._questions.effects.answering import OWN_RESIDUALS, LabelledValues
from knpbinary._questions.effects.counterfactuals import Effect
from knpbinary._questions.effects.requests import joined
from knpbinary._questions.effects.scenarios import Scenario, find_scenarios, scenario_notes
from knpbinary._questions.money import averages
from knpbinary._questions.money.averages import Amount, WantedMean
from knpbinary._questions.money.bid_scale import BidScale
from knpbinary._questions.money.demand_curve import bid_in_g, willingness_along_curve
from knpbinary.exceptions import ExtrapolationWarning

# The falls in the index, around a quantile's, at which demand is traced for its interval.
_TRACED_FALLS = 0.1 * np.sinh(np.linspace(-6.5, 6.5, 521))
# The quantiles of the index that stand for the rows in that trace.
_TRACED_ROWS = 200

# A mean extrapolates if more than this share of the rows, or of the mean itself, is past the bids.
_BEYOND = 0.05
# The elasticity of demand at the top bid is taken over this fall in the bid's log.
_CHORD = 0.05

_UNITS = plain("units of money", "In units of {bid}.")
_MAY_BE_INFINITE = Note(
    "infinite mean",
    "{labels:names} may be infinite, and is not given: at the highest bid, demand does not fall "
    "clearly faster than the bid rises. Pass upper=, or report the median.",
    ExtrapolationWarning,
)
_BEYOND_BIDS = Note(
    "beyond the bids",
    "The bids, from {low:.4g} to {high:.4g}, do not reach far enough to identify {rows:few}: those "
    "shares of willingness to pay lie beyond them. Report a quantile among the bids, or the mean "
    "with upper={high:.4g}.",
    ExtrapolationWarning,
)
_FEW_BIDS = plain(
    "few bids",
    "The data identify demand at the {count} bids {bids:, }. Elsewhere it follows the form of the "
    "error distribution.",
)


def willingness_to_pay(
    fitted: FittedModel, what: Any, upper: Any, at: Any, regions: dict[str, Array], bid: str | None
) -> Answer:
    """The table of willingness to pay, with a warning if it extrapolates."""
    dataset = fitted.dataset
    in_g = bid_in_g(fitted.main, bid)
    statistics = _read_statistics(what, upper)
    if in_g is not None:
        name = in_g.variable
        scenarios = _scenarios(dataset, at, name)
        estimate = refits.for_demand_curve(fitted)
        found = willingness_along_curve(estimate, in_g, statistics, upper, scenarios, regions)
    else:
        bid_scale = BidScale.of(dataset)
        name = bid_scale.name
        scenarios = _scenarios(dataset, at, name)
        estimate = refits.for_demand(fitted)
        # With order=, the error's tails are the caller's assumption.
        known_tails = bool(fitted.options.orders)

        def amounts_of(own: Estimate) -> LabelledValues:
            rows = list(_table_rows(own, bid_scale, statistics, scenarios, regions))
            return _in_units_of_v(own, bid_scale, rows, upper, regions, known_tails=known_tails)

        found = averages.under_constraints(amounts_of, estimate)
    averages.warn_of_extrapolation(found.notes)
    caption = Caption.of(
        estimate,
        "Willingness to pay",
        found.labels,
        definitions=[OWN_RESIDUALS] if dataset.coding.controls else [],
        of_fit=fit_notes(fitted, estimate, [], money=True),
        remarks=[_UNITS.of(bid=name), *scenario_notes(dataset, scenarios), *found.notes],
        method=MONEY,
    )
    return Answer(found.values, found.sampling_dist, found.labels, caption)


def _read_statistics(what: Any, upper: Any) -> dict[str, float | None]:
    """By its label, the level of each quantile asked for, and ``None`` for the mean."""
    if upper is not None and (not isinstance(upper, Real) or not 0 < float(upper) < np.inf):
        raise ValueError(f"upper must be a positive amount of money, not {upper!r}.")
    found: dict[str, float | None] = {}
    for item in what if pd.api.types.is_list_like(what) else [what]:
        if isinstance(item, str) and item == "mean":
            found["mean" if upper is None else f"mean up to {level_name(float(upper))}"] = None
        elif isinstance(item, str) and item == "median":
            found["median"] = 0.5
        elif isinstance(item, Real) and 0 < float(item) < 1:
            found[f"quantile {float(item):g}"] = float(item)
        else:
            raise ValueError(
                f"Ask for 'mean', 'median' or a quantile between 0 and 1: got {item!r}."
            )
    has_mean = None in found.values()
    if not found or (upper is not None and not has_mean):
        raise ValueError("Ask for 'mean', 'median' or a quantile. upper= goes with the mean.")
    return found


def _scenarios(dataset: Dataset, at: Any, bid: str) -> list[Scenario]:
    scenarios = find_scenarios(dataset, at)
    if bid in scenarios[0].values:
        raise ValueError(f"at= cannot hold the bid {bid!r}. For that, use margins().")
    return scenarios


@dataclass(frozen=True)
class _Demand:
    """The share of some rows that says yes, ``mean F(index - fall)``.

    ``index`` has each row's index at the reference bid, and a higher bid makes it fall.
    """

    index: Array
    weights: Array
    distribution: UnitDistribution

    def average(self, values: Array) -> float:
        """The weighted mean of a value for each row."""
        return float(np.average(values, weights=self.weights))

    def fall_at(self, share: float) -> float:
        """The fall in the index at which this share of the rows says yes."""
        if not np.isfinite(self.index).all():
            return 0.0
        error = self.distribution.ppf(np.array(share))
        lowest = self.index.min() - 1 - error
        highest = self.index.max() + 1 - error

        def excess(fall: float) -> float:
            return self.average(self.distribution.cdf(self.index - fall)) - share

        return optimize.brentq(excess, lowest, highest)

    def density(self, fall: float) -> float:
        """How fast the share declines at this fall in the index."""
        return self.average(self.distribution.pdf(self.index - fall))

    def falls_from(self, start: float, drops: Array) -> Array:
        """The falls at which the share's normal quantile is ``drops`` below that at ``start``."""
        levels = (np.arange(_TRACED_ROWS) + 0.5) / _TRACED_ROWS
        index = quantiles(self.index, self.weights, levels)[:, None]
        shares = self.distribution.cdf(index - start - _TRACED_FALLS).mean(axis=0)
        scores = -special.ndtri(shares.clip(1e-300, 1 - 1e-15))
        at_start = scores[len(scores) // 2]
        return start + np.interp(drops, scores - at_start, _TRACED_FALLS, -np.inf, np.inf)


class _Statistic(NamedTuple):
    """A row of the table. A quantile has a ``level``, and lies at a ``fall`` along its demand."""

    label: str
    scenario: Scenario
    region: int
    demand: _Demand
    level: float | None
    fall: float


def _table_rows(
    estimate: Estimate,
    bid_scale: BidScale,
    statistics: dict[str, float | None],
    scenarios: list[Scenario],
    regions: dict[str, Array],
) -> Iterator[_Statistic]:
    """Each statistic under each scenario and in each region, with its demand."""
    if bid_scale.rate(estimate.fit) <= 0:
        raise ValueError(
            f"A yes grows likelier with {bid_scale.name!r}, so it is no price. For a payment that "
            "is offered, make the refusal the outcome; wtp() then gives the least that is accepted."
        )
    distribution = estimate.fit.distribution
    weights = estimate.dataset.sample().weights
    members = regions or {"": np.arange(len(weights))}
    effects = [
        averages.at_reference(Effect("", held=scenario), bid_scale, lambda index, *_: index)
        for scenario in scenarios
    ]
    indexes = averages.by_row(estimate, effects)
    for name, level in statistics.items():
        for scenario, index in zip(scenarios, indexes, strict=True):
            for number, (region, rows) in enumerate(members.items()):
                demand = _Demand(index[rows], weights[rows], distribution)
                fall = 0.0 if level is None else demand.fall_at(1 - level)
                label = joined(name, scenario.label, region)
                yield _Statistic(label, scenario, number, demand, level, fall)


class _Mean(NamedTuple):
    """An average over the rows, with its deviations."""

    value: float
    deviations: Array


class _StatisticMeans(NamedTuple):
    """The means behind a row of the table.

    ``own`` is the mean willingness to pay, or for a quantile the share that says yes there. The
    others are the shares that say yes to the lowest bid, the highest, and one just below that.
    """

    own: _Mean
    at_lowest: _Mean
    at_highest: _Mean
    near_highest: _Mean


def _wanted_means(
    bid_scale: BidScale, rate: float, upper: float | None, rows: list[_Statistic]
) -> list[WantedMean]:
    """The :class:`_StatisticMeans` of each row of the table. Rows share effects where they can."""

    def share_at(scenario: Scenario, bid: Array | float) -> Effect:
        return Effect("", held=averages.at_bid(scenario, bid_scale.name, bid))

    row_mean = bid_scale.mean if upper is None else partial(bid_scale.clipped_mean, float(upper))
    lowest, highest = bid_scale.bids[[0, -1]]
    origin = bid_scale.t_at(bid_scale.reference)
    near_highest = bid_scale.money_at(bid_scale.t_at(highest) - _CHORD - origin)
    scenarios = {row.scenario.label: row.scenario for row in rows}
    means = {
        label: averages.at_reference(Effect("", held=scenario), bid_scale, row_mean)
        for label, scenario in scenarios.items()
    }
    shares = {
        label: [share_at(scenario, bid) for bid in (lowest, highest, near_highest)]
        for label, scenario in scenarios.items()
    }

    wanted = []
    for row in rows:
        own = means[row.scenario.label]
        if row.level is not None:
            own = share_at(row.scenario, bid_scale.money_at(row.fall / rate))
        effects = [own, *shares[row.scenario.label]]
        wanted += [WantedMean(row.label, effect, row.region) for effect in effects]
    return wanted


def _in_units_of_v(
    estimate: Estimate,
    bid_scale: BidScale,
    rows: list[_Statistic],
    upper: Any,
    regions: dict[str, Array],
    *,
    known_tails: bool,
) -> LabelledValues:
    """The amounts in the rows of the table, with their notes, where the bid is v."""
    rate = bid_scale.rate(estimate.fit)
    wanted = _wanted_means(bid_scale, rate, upper, rows)
    found, rate_deviations = averages.means_and_rate(estimate, bid_scale, wanted, regions)
    each = list(map(_Mean, found.values, found.sampling_dist.deviations.T))
    size = len(_StatisticMeans._fields)
    behind = [_StatisticMeans(*each[start : start + size]) for start in range(0, len(each), size)]

    to_money = _MeansToMoney(bid_scale, rate, upper, found.sampling_dist, rate_deviations)
    amounts = [to_money.amount(row, means.own) for row, means in zip(rows, behind, strict=True)]
    bids = bid_scale.bids
    if len(bids) > FEW_VALUES:
        notes = [averages.BID_RANGE.of(low=bids[0], high=bids[-1])]
    else:
        notes = [_FEW_BIDS.of(count=len(bids), bids=[phrase("{x:.4g}", x=bid) for bid in bids])]
    notes += to_money.extrapolations(rows, amounts, behind)

    unclipped = [k for k, row in enumerate(rows) if row.level is None and upper is None]
    infinite = [
        k for k in unclipped if to_money.may_be_infinite(amounts[k], behind[k], known_tails)
    ]
    separated = averages.has_separated_rows(estimate, regions)
    unbounded = [k for k in unclipped if separated[rows[k].region]]
    for positions, reason in (infinite, _MAY_BE_INFINITE), (unbounded, averages.UNBOUNDED):
        if positions:
            notes.append(reason.of(labels=[rows[k].label for k in positions]))
        for k in positions:
            amounts[k] = Amount.missing(amounts[k].deviations)

    by_label = {row.label: amount for row, amount in zip(rows, amounts, strict=True)}
    return averages.labelled_amounts(by_label, found.sampling_dist, notes + found.notes)


@dataclass(frozen=True)
class _MeansToMoney:
    """Turns means into amounts of money with their intervals.

    ``sampling_dist`` says whether deviations are analytic or drawn. ``rate_deviations`` are those
    of the rate, as shares of the rate.
    """

    bid_scale: BidScale
    rate: float
    upper: float | None
    sampling_dist: SamplingDistribution
    rate_deviations: Array

    def amount(self, row: _Statistic, own: _Mean) -> Amount:
        if not np.isfinite(own.value):
            return Amount.missing(own.deviations, own.value)
        if row.level is not None:
            return self._quantile(row, row.level, own)
        if self.upper is not None:
            std_err = self._std_err(own.deviations)
            return Amount.clipped(own.value, own.deviations, std_err, self.upper)
        shift = self.bid_scale.shift
        if shift is not None:
            # The log of this mean is a ratio to the rate, and so gets Fieller's interval.
            size = own.value + shift
            with np.errstate(all="ignore"):
                relative = own.deviations / size
                of_log = np.log1p(relative) if self.sampling_dist.refitted else relative
                deviations, reach = self._fieller(of_log)
                return Amount(own.value, size * deviations, size * np.exp(reach) - shift)
        deviations, reach = self._fieller(own.deviations)
        return Amount(own.value, deviations, own.value + reach)

    def _std_err(self, deviations: Array) -> float:
        return float(replace(self.sampling_dist, deviations=deviations[:, None]).se.item())

    def _fieller(self, deviations: Array) -> tuple[Array, Array]:
        """A ratio's deviations to first order, and how far its interval reaches."""
        alone = replace(self.sampling_dist, deviations=deviations[:, None])
        sampling_dist, reach = fieller(alone, self.rate_deviations)
        return sampling_dist.deviations[:, 0], reach[0]

    def _quantile(self, row: _Statistic, level: float, share: _Mean) -> Amount:
        """Woodruff's interval: that of the share who would pay the quantile, read off demand."""
        bid_scale = self.bid_scale
        amount = float(bid_scale.money_at(row.fall / self.rate))
        as_ratio = share.deviations
        if self.sampling_dist.refitted:
            as_ratio = share.deviations / (1 + self.rate_deviations)
        _, drops = self._fieller(as_ratio / normal_density(special.ndtri(level)))
        ends = bid_scale.money_at(row.demand.falls_from(row.fall, drops) / self.rate)

        money_per_unit = 1.0 if bid_scale.shift is None else amount + bid_scale.shift
        demand_slope = self.rate * row.demand.density(row.fall)
        return Amount(amount, share.deviations * money_per_unit / demand_slope, ends)

    def may_be_infinite(self, mean: Amount, means: _StatisticMeans, known_tails: bool) -> bool:
        """Under a log, a mean is finite only if demand comes to fall faster than the bid rises."""
        if not self.bid_scale.is_log or np.isnan(mean.value):
            return False
        if mean.value == np.inf:
            return True
        top = means.at_highest
        near = means.near_highest
        if known_tails or top.value < 1e-6:
            return False
        with np.errstate(all="ignore"):
            log_fall = np.log(near.value / top.value)
            deviations = near.deviations / near.value - top.deviations / top.value
        return not log_fall - 2 * self._std_err(deviations) > _CHORD

    def extrapolations(
        self, rows: list[_Statistic], amounts: list[Amount], behind: list[_StatisticMeans]
    ) -> list[Note]:
        """A warning for the amounts that rest on the error distribution beyond the bids."""
        named = [
            phrase(
                "{label!r} ({above:.0%} above, {below:.0%} below)",
                label=row.label,
                above=means.at_highest.value,
                below=1 - means.at_lowest.value,
            )
            for row, amount, means in zip(rows, amounts, behind, strict=True)
            if self._extrapolates(row, amount.value, means)
        ]
        low, high = self.bid_scale.bids[[0, -1]]
        return [_BEYOND_BIDS.of(rows=named, low=low, high=high)] if named else []

    def _extrapolates(self, row: _Statistic, amount: float, means: _StatisticMeans) -> bool:
        low, high = self.bid_scale.bids[[0, -1]]
        above = means.at_highest.value
        below = 1 - means.at_lowest.value
        if row.level is not None:
            return amount < low or amount > high
        if self.upper is not None:
            return (self.upper - high) * above > _BEYOND * amount
        if not self.bid_scale.is_log:
            return max(above, below) > _BEYOND
        demand = row.demand
        within = self.bid_scale.clipped_mean(high, demand.index, self.rate, demand.distribution)
        return demand.average(within) < (1 - _BEYOND) * amount
