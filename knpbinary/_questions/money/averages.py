"""What willingness to pay and values in money share: averages that are ratios to the rate.

The *rate* is how much the index falls with each unit of the bid, or of its log.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.messages import level_name
from knpbinary._base.notes import Note, plain
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.intervals import CRITICAL, SamplingDistribution
from knpbinary._inference.separation import separated_rows
from knpbinary._questions.effects import averaging, requests
from knpbinary._questions.effects.answering import Estimated, evaluate
from knpbinary._questions.effects.counterfactuals import Counterfactuals, Effect
from knpbinary._questions.effects.requests import WantedMean, region_matrix
from knpbinary._questions.effects.scenarios import Scenario
from knpbinary._questions.money.bid_scale import BidScale, Function
from knpbinary.exceptions import ExtrapolationWarning, _warn

UNBOUNDED = Note(
    "unbounded",
    "{labels:names} is not given: it averages over separated rows, whose willingness to pay has no "
    "bound. Leave them out with where=.",
    ExtrapolationWarning,
)
UNITS = plain("units of money", "In units of {bid}.")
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
        """An amount without an interval, whose deviations have the shape of some others."""
        return cls(value, np.nan * like, np.nan * CRITICAL)


def as_estimated(
    amounts: dict[str, Amount], like: SamplingDistribution, notes: list[Note]
) -> Estimated:
    """Some amounts by their labels, whose deviations are of the same kind as some others."""
    values, deviations, profile = map(np.array, zip(*amounts.values(), strict=True))
    sampling_dist = replace(like, deviations=deviations.T, profile=profile)
    return Estimated(list(amounts), values, sampling_dist, notes)


def warn_of_extrapolation(notes: list[Note]) -> None:
    """Issue one warning for all the notes that some amounts extrapolate."""
    if texts := [note.text for note in notes if note.warning is ExtrapolationWarning]:
        _warn(" ".join(texts), ExtrapolationWarning)


def read_statistics(what: Any, upper: Any) -> dict[str, float | None]:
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


def under_constraints(amounts_of: Callable[[Estimate], Estimated], estimate: Estimate) -> Estimated:
    """Amounts with the values of any constrained fit, and the unconstrained fit's intervals."""
    free = amounts_of(replace(estimate, reported=estimate.fit))
    if estimate.reported is estimate.fit:
        return free
    values = np.where(np.isnan(free.values), np.nan, amounts_of(estimate.at_reported()).values)
    sampling_dist = replace(free.sampling_dist, shift=free.values - values)
    return free._replace(values=values, sampling_dist=sampling_dist)


def at_bid(bid_scale: BidScale, scenario: Scenario, bid: Array | float) -> Scenario:
    """The scenario with the bid held at one amount."""
    return Scenario(scenario.label, {**scenario.values, bid_scale.name: float(bid)})


def amount_effect(bid_scale: BidScale, scenario: Scenario, function: Function) -> Effect:
    """A function of each row's index at the reference bid, as something to average."""
    held = at_bid(bid_scale, scenario, bid_scale.reference)
    return Effect(scenario.label, None, None, held, through=bid_scale.through(function))


def by_row(estimate: Estimate, effects: list[Effect]) -> Array:
    """The effects at each row of the sample, (effects, rows)."""
    dataset = estimate.dataset
    fit = estimate.fit
    counterfactuals = Counterfactuals.of(dataset, dataset.table(), effects)
    return averaging.row_values(fit, counterfactuals.under(fit, estimate.separated))


def averages_and_rate(
    estimate: Estimate,
    bid_scale: BidScale,
    wanted: list[WantedMean],
    regions: dict[str, Array],
) -> tuple[Estimated, Array]:
    """Some averages, and the deviations of the rate as shares of the rate."""
    dataset = estimate.dataset
    data = dataset.table()
    all_rows = np.arange(len(data))
    matrix = region_matrix({**regions, "": all_rows}, np.ones(len(data)))

    # The rate itself means nothing if the index can change its scale, as it also does in a draw
    # that chooses another error distribution.
    retuned = estimate.draws is not None and estimate.draws.refit == "tuning"
    rescales = retuned or estimate.fit.distribution.rescales_index
    measure = bid_scale.demand_slope if rescales else bid_scale.plain_rate
    rate = Effect(bid_scale.name, None, None, through=bid_scale.through(measure))

    request = requests.listed(
        dataset, [*wanted, WantedMean(rate.label, rate, len(regions))], matrix
    )
    labels, values, sampling_dist, notes = evaluate(request, estimate)
    deviations = sampling_dist.deviations
    of_averages = estimate.sampling_dist_from(deviations[:, :-1])
    return Estimated(labels[:-1], values[:-1], of_averages, notes), deviations[:, -1] / values[-1]


def has_separated_rows(estimate: Estimate, regions: dict[str, Array]) -> Array:
    """Whether each region, or else the whole sample, has rows whose index is infinite."""
    x = estimate.dataset.regressors
    separated = np.zeros(len(x), dtype=bool)
    if len(estimate.separated):
        separated = separated_rows(x, estimate.reported, estimate.separated)
    return np.array([separated[rows].any() for rows in regions.values()] or [separated.any()])
