"""Willingness to pay from a demand curve that is estimated, because the bid is a variable of g.

If g falls with the bid, the share that says yes is one less the distribution function of
willingness to pay. Nothing is assumed of it beyond the bids, so only what they identify is given:
quantiles among them, and the mean up to a limit.

References
----------
Chernozhukov, V., I. Fernández-Val and A. Galichon (2009). Improving point and interval estimators
of monotone functions by rearrangement. Biometrika 96, 559-575.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._base.notes import Note
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.intervals import CRITICAL, SamplingDistribution
from knpbinary._likelihood.distribution import normal_density
from knpbinary._questions.effects.answering import LabelledValues
from knpbinary._questions.effects.counterfactuals import Effect
from knpbinary._questions.effects.requests import check_size, joined
from knpbinary._questions.effects.scenarios import Scenario
from knpbinary._questions.money import averages
from knpbinary._questions.money.averages import Amount, WantedMean
from knpbinary._terms.shapes import Restriction
from knpbinary.exceptions import ExtrapolationWarning

# The bids at which demand is estimated, each of which takes a pass over the sample.
_BIDS = 51
# A mean rests on demand below the bids if that could add this share to it.
_BELOW = 0.05

_FEW_AT_BIDS = Note(
    "few effective clusters",
    "Demand at some bids rests on as few as {clusters}, so intervals near those may be too short.",
)
_BEYOND_BIDS = Note(
    "quantile beyond the bids",
    "{labels:names} lies beyond the bids, from {low:.4g} to {high:.4g}, and is not given.",
    ExtrapolationWarning,
)
_LOWER_BOUND = Note(
    "lower bound",
    "{labels:names} is a lower bound: it counts those who refuse the lowest bid, {low:.4g}, as "
    "willing to pay nothing.",
    ExtrapolationWarning,
)


def bid_in_g(main: Estimate, named: str | None) -> Restriction | None:
    """The constraint on the bid if that is a variable of g, or ``None`` if it is v.

    Unless the caller has ``named`` it, the bid is v if a yes grows less likely with that. Otherwise
    it is the variable that was v before ``relax()``, or else the only one in which g decreases.
    """
    dataset = main.dataset
    coding = dataset.coding
    decreasing = {own.variable: own for own in dataset.restrictions if own.direction < 0}
    special = coding.variables(coding.linear[:1]) if coding.special else []
    if named is not None:
        if named not in [*decreasing, *special]:
            raise ValueError(
                f"The bid must be the special regressor, or a variable in which g is constrained "
                f"to decrease, and {named!r} is neither. Use "
                f"relax(constraints={{{named!r}: 'decreasing'}})."
            )
        return decreasing.get(named)
    if not decreasing or (special and main.reported.slope < 0):
        return None
    if dataset.recipe.former_special is not None:
        return decreasing.get(dataset.recipe.former_special)
    if len(decreasing) > 1:
        raise ValueError(f"g decreases in {listing(decreasing)}. Name the price with bid=.")
    (only,) = decreasing.values()
    return only


def bids_along(bid: Restriction) -> Array:
    """Bids that span the data, and are closer where the rows are."""
    return bid.grid[np.unique(np.rint(np.linspace(0, len(bid.grid) - 1, _BIDS)).astype(int))]


def willingness_along_curve(
    estimate: Estimate,
    bid: Restriction,
    statistics: dict[str, float | None],
    upper: Any,
    scenarios: list[Scenario],
    regions: dict[str, Array],
) -> LabelledValues:
    """The statistics that ``wtp`` is asked for, under each scenario and in each region."""
    low, high = bid.grid[[0, -1]]
    if None in statistics.values() and (upper is None or upper > high * (1 + 1e-9)):
        raise ValueError(
            f"With {bid.variable!r} in g, demand is known only up to the highest bid, {high:.6g}. "
            "For a mean, pass upper= at most that, or ask for the median."
        )
    demands, reasons = _demands(estimate, bid, scenarios, regions)

    values = {}
    unconstrained = {}
    outside = []
    held_level = []
    for name, level in statistics.items():
        for own_label, demand in demands.items():
            label = joined(name, own_label)
            if level is None:
                values[label], unconstrained[label] = demand.clipped_mean(float(upper))
                if low * (1 - demand.shares[0]) > _BELOW * values[label]:
                    held_level.append(label)
            else:
                values[label], unconstrained[label] = demand.quantile(level)
                if np.isnan(values[label]):
                    outside.append(label)

    notes = [averages.BID_RANGE.of(low=low, high=high)]
    if outside:
        notes.append(_BEYOND_BIDS.of(labels=outside, low=low, high=high))
    if held_level:
        notes.append(_LOWER_BOUND.of(labels=held_level, low=low))

    like = next(iter(demands.values())).sampling_dist
    found = averages.labelled_amounts(unconstrained, like, notes + reasons)
    return averages.with_reported(found, np.array(list(values.values())))


def _demands(
    estimate: Estimate, bid: Restriction, scenarios: list[Scenario], regions: dict[str, Array]
) -> tuple[dict[str, _DemandAtBids], list[Note]]:
    """By its label, the demand under each scenario in each region; and the notes on them."""
    bids = bids_along(bid)
    check_size(len(bids), len(scenarios), regions)
    labels = []
    wanted = []
    for scenario in scenarios:
        effects = [Effect("", held=averages.at_bid(scenario, bid.variable, each)) for each in bids]
        for number, region in enumerate(regions or [""]):
            labels.append(joined(scenario.label, region))
            for amount, effect in zip(bids, effects, strict=True):
                label = joined(f"demand at {amount:.4g}", labels[-1])
                wanted.append(WantedMean(label, effect, number))
    _, shares, sampling_dist, notes = averages.means(estimate, wanted, regions)

    positions = np.arange(len(wanted)).reshape(len(labels), len(bids))
    unsigned = replace(sampling_dist, signs=None)
    demands = [_DemandAtBids(bids, shares[own], unsigned.take(own)) for own in positions]
    # The table has no rows for these demands, so a note cannot name them.
    notes = [_FEW_AT_BIDS.of(**n.facts) if n.kind == _FEW_AT_BIDS.kind else n for n in notes]
    return dict(zip(labels, demands, strict=True)), notes


@dataclass(frozen=True)
class _DemandAtBids:
    """The ``shares`` of some rows that say yes to some ``bids``, and how they vary."""

    bids: Array
    shares: Array
    sampling_dist: SamplingDistribution

    @property
    def _unconstrained(self) -> Array:
        return self.sampling_dist.centred(self.shares)

    def quantile(self, level: float) -> tuple[float, Amount]:
        """The bid that this share refuses, and its :class:`Amount` under the unconstrained fit.

        The interval has all bids at which the share may be the true one.
        """
        shares = self.shares
        target = 1 - level
        if not shares[-1] <= target <= shares[0]:
            return np.nan, Amount.missing(self.sampling_dist.deviations[:, 0])
        scores = special.ndtri(shares.clip(1e-12, 1 - 1e-12))
        value = float(_crossings(self.bids, scores[None] - special.ndtri(target))[0])

        scores = special.ndtri(self._unconstrained.clip(1e-12, 1 - 1e-12))
        errors = self.sampling_dist.se / normal_density(scores)
        above_target = scores - special.ndtri(target)
        profile = _crossings(self.bids, above_target + CRITICAL[:, None] * errors)
        # Demand may be flat at the quantile, so the error is read off the interval.
        ends = _crossings(self.bids, above_target + np.outer([-1, 0, 1], errors))
        below, center, above = ends.clip(self.bids[0], self.bids[-1])
        nearest = np.abs(self.bids - value).argmin()
        standard = self.sampling_dist.deviations[:, nearest] / self.sampling_dist.se[nearest]
        return value, Amount(center, standard * (above - below) / 2, profile)

    def clipped_mean(self, upper: float) -> tuple[float, Amount]:
        """The area under demand up to ``upper``, and its amount under the unconstrained fit.

        From zero to the lowest bid, demand is held level.
        """
        points = np.union1d([0.0, upper], self.bids[(self.bids > 0) & (self.bids < upper)])
        widths = np.diff(points)
        of_points = (np.r_[widths, 0.0] + np.r_[0.0, widths]) / 2
        weights = [of_points @ np.interp(points, self.bids, at) for at in np.eye(len(self.bids))]

        area = self.sampling_dist.combined(np.array([weights]))
        center = float(self._unconstrained @ weights)
        unconstrained = Amount.clipped(center, area.deviations[:, 0], area.se.item(), upper)
        return float(self.shares @ weights), unconstrained


def _crossings(bids: Array, heights: Array) -> Array:
    """Where each of some curves falls through zero, once it is rearranged so as never to rise.

    That is the lowest bid plus the length over which the curve is positive. It is infinite if the
    curve has one sign throughout.
    """
    left = heights[:, :-1]
    right = heights[:, 1:]
    positive = (left.clip(0) + right.clip(0)) / (np.abs(left) + np.abs(right) + 1e-300)
    found = bids[0] + positive @ np.diff(bids)
    found[heights.min(axis=1) > 0] = np.inf
    found[heights.max(axis=1) < 0] = -np.inf
    return found
