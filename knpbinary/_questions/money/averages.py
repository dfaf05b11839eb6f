"""What willingness to pay and values in money share: averages that are ratios to the rate.

The *rate* is how much the index falls with each unit of the bid, or of its log.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from knpbinary._base.arrays import Array
from knpbinary._base.notes import Note, plain
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.intervals import CRITICAL, SamplingDistribution
from knpbinary._likelihood.distribution import normal_density
from knpbinary._questions.effects import averaging
from knpbinary._questions.effects.answering import LabelledValues, evaluate
from knpbinary._questions.effects.counterfactuals import Counterfactuals, Effect
from knpbinary._questions.effects.requests import Request
from knpbinary._questions.effects.scenarios import Scenario
from knpbinary._questions.money.bid_scale import BidScale, RowFunction
from knpbinary.exceptions import ExtrapolationWarning, _warn

UNBOUNDED = Note(
    "unbounded",
    "{labels:names} is not given: it averages over separated rows, whose willingness to pay has no "
    "bound. Leave them out with where=.",
    ExtrapolationWarning,
)
BID_RANGE = plain(
    "range of bids", "The data identify demand between bids of {low:.4g} and {high:.4g}."
)


class Amount(NamedTuple):
    """An amount, its deviations, and the end of its interval at each ``CRITICAL`` value."""

    value: float
    deviations: Array
    profile: Array

    @classmethod
    def missing(cls, like: Array, value: float = np.nan) -> Amount:
        """An amount without an interval. Its deviations have the shape of ``like``."""
        return cls(value, np.nan * like, np.nan * CRITICAL)

    @classmethod
    def clipped(cls, value: float, deviations: Array, std_err: float, upper: float) -> Amount:
        """A mean up to ``upper``. Its interval is that of a share, and so stays in range."""
        score = special.ndtri(value / upper).clip(-37, 8)
        error = std_err / (upper * normal_density(score))
        return cls(value, deviations, upper * special.ndtr(score + error * CRITICAL))


def labelled_amounts(
    amounts: dict[str, Amount], like: SamplingDistribution, notes: list[Note]
) -> LabelledValues:
    """Some amounts as one table, whose deviations are analytic or drawn as in ``like``."""
    values, deviations, profile = map(np.array, zip(*amounts.values(), strict=True))
    sampling_dist = replace(like, deviations=deviations.T, profile=profile)
    return LabelledValues(list(amounts), values, sampling_dist, notes)


def warn_of_extrapolation(notes: list[Note]) -> None:
    """Issue one warning for all the notes that some amounts extrapolate."""
    if texts := [note.text for note in notes if note.warning is ExtrapolationWarning]:
        _warn(" ".join(texts), ExtrapolationWarning)


def under_constraints(
    amounts_of: Callable[[Estimate], LabelledValues], estimate: Estimate
) -> LabelledValues:
    """Amounts with the values of any constrained fit, and the unconstrained fit's intervals."""
    free = amounts_of(replace(estimate, reported=estimate.fit))
    if estimate.reported is estimate.fit:
        return free
    constrained = amounts_of(estimate.at_reported()).values
    return with_reported(free, np.where(np.isnan(free.values), np.nan, constrained))


def with_reported(free: LabelledValues, values: Array) -> LabelledValues:
    """Other values, with intervals that stay centred on the ``free`` ones."""
    sampling_dist = replace(free.sampling_dist, shift=free.values - values)
    return free._replace(values=values, sampling_dist=sampling_dist)


def at_bid(scenario: Scenario, name: str, bid: Array | float) -> Scenario:
    """The scenario with the bid of this name held at one amount."""
    return Scenario(scenario.label, {**scenario.values, name: float(bid)})


def at_reference(effect: Effect, bid_scale: BidScale, function: RowFunction) -> Effect:
    """The effect on a function of each row's index at the reference bid."""
    held = at_bid(effect.held, bid_scale.name, bid_scale.reference)
    return effect._replace(held=held, through=bid_scale.through(function))


def by_row(estimate: Estimate, effects: list[Effect]) -> Array:
    """The effects at each row of the sample, (effects, rows)."""
    at_rows = Counterfactuals.of(estimate.dataset, effects).under(estimate.fit, estimate.separated)
    return averaging.row_values(estimate.fit, at_rows)


class WantedMean(NamedTuple):
    """The mean of one effect in the region at some position."""

    label: str
    effect: Effect
    region: int


def means(
    estimate: Estimate, wanted: list[WantedMean], regions: dict[str, Array]
) -> LabelledValues:
    """The means that are wanted. Those that hold the very same effect share its evaluation."""
    effects = {id(mean.effect): mean.effect for mean in wanted}
    numbers = {key: number for number, key in enumerate(effects)}
    request = Request.of(estimate.dataset, list(effects.values()), regions)
    n_regions = request.regions.shape[0]
    kept = np.array([numbers[id(mean.effect)] * n_regions + mean.region for mean in wanted])
    labels = np.full(len(request.labels), "", dtype=object)
    labels[kept] = [mean.label for mean in wanted]
    return evaluate(replace(request, labels=labels.tolist(), kept=kept), estimate)


def means_and_rate(
    estimate: Estimate,
    bid_scale: BidScale,
    wanted: list[WantedMean],
    regions: dict[str, Array],
) -> tuple[LabelledValues, Array]:
    """The means that are wanted, and the deviations of the rate as shares of the rate."""
    # The rate itself means nothing if the index can change its scale, as it also does in a draw
    # that chooses another error distribution.
    retuned = estimate.draws is not None and estimate.draws.refit == "tuning"
    rescales = retuned or estimate.fit.distribution.rescales_index
    measure = bid_scale.demand_slope if rescales else bid_scale.plain_rate
    rate = Effect(bid_scale.name, through=bid_scale.through(measure))

    wanted = [*wanted, WantedMean(rate.label, rate, len(regions))]
    regions = {**regions, "": np.arange(len(estimate.dataset.endog))}
    labels, values, sampling_dist, notes = means(estimate, wanted, regions)
    deviations = sampling_dist.deviations
    of_means = estimate.sampling_dist_from(deviations[:, :-1])
    found = LabelledValues(labels[:-1], values[:-1], of_means, notes)
    return found, deviations[:, -1] / values[-1]


def has_separated_rows(estimate: Estimate, regions: dict[str, Array]) -> Array:
    """Whether each region, or else the whole sample, has rows whose index is infinite."""
    x = estimate.dataset.regressors
    separated = np.zeros(len(x), dtype=bool)
    if len(estimate.separated):
        # All other rows lie at one point along each direction, as the least certain row does.
        fit = estimate.reported
        least_certain = np.abs(fit.distribution.cdf(fit.index(x)) - 0.5).argmin()
        positions = estimate.separated @ np.array(x.columns)
        distances = np.abs(positions - positions[:, [least_certain]])
        separated = np.any(distances > 1e-6 * distances.max(axis=1, keepdims=True), axis=0)
    return np.array([separated[rows].any() for rows in regions.values()] or [separated.any()])
