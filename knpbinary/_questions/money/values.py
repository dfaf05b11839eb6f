"""What a variable is worth in money: its average effect on a row's median willingness to pay."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._data.dataset import Dataset
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.intervals import fieller
from knpbinary._questions.effects import requests
from knpbinary._questions.effects.answers import Answer
from knpbinary._questions.effects.counterfactuals import usual_variables
from knpbinary._questions.effects.requests import Request, WantedMean
from knpbinary._questions.effects.scenarios import Scenario
from knpbinary._questions.money import averages
from knpbinary._questions.money.averages import MoneyTable
from knpbinary._questions.money.bid_scale import BidScale

# A value under a log extrapolates if rows whose median is past the bids give this share of it.
_BEYOND = 0.25


def values_in_money(
    dataset: Dataset, estimate: Estimate, variables: Any, regions: dict[str, Array], at: Any
) -> MoneyTable:
    """The values of some variables, with Fieller's intervals."""
    bid_scale = BidScale.of(dataset)
    rate = bid_scale.rate(estimate.fit)
    if bid_scale.is_log and rate <= 0:
        raise ValueError(
            f"A yes grows likelier with {bid_scale.name!r}, as with income. Under a log, a value "
            "then depends on each row's own amount, and is a share of it: read that from params. "
            f"For values in money, enter {bid_scale.name!r} without the log."
        )
    request = _request(dataset, bid_scale, variables, regions, at)
    found, rate_deviations = _effects_on_medians(dataset, estimate, bid_scale, request, regions)

    # Where more money raises the probability, as income does, a gain is worth more of it too.
    values = np.sign(rate) * found.values
    deviations = np.sign(rate) * found.sampling_dist.deviations
    warnings = []
    if bid_scale.is_log:
        by_region = averages.has_separated_rows(dataset, estimate, regions)
        unbounded = np.tile(by_region, len(request.counterfactuals.effects))
        if unbounded.any():
            warnings.append(f"{listing(compress(request.labels, unbounded))} {averages.UNBOUNDED}")
        values = np.where(unbounded, np.nan, values)
        deviations = np.where(unbounded, np.nan, deviations)
    warnings += _extrapolations(dataset, estimate, bid_scale, request, values)

    sampling_dist, reach = fieller(
        replace(found.sampling_dist, deviations=deviations), rate_deviations
    )
    sampling_dist = replace(sampling_dist, profile=values[:, None] + reach)
    notes = [
        f"In units of {bid_scale.name}. The intervals are Fieller's, and unbounded if it is weak."
    ]
    if bid_scale.is_log:
        notes.append("Under a log, they are effects on each row's median willingness to pay.")
    notes += request.notes + [f"Warning: {text}" for text in warnings]
    request = replace(request, named=variables is not None, notes=notes)
    return MoneyTable(request, Answer(values, sampling_dist, found.notes), warnings)


def _request(
    dataset: Dataset, bid_scale: BidScale, variables: Any, regions: dict[str, Array], at: Any
) -> Request:
    """The request for the same variables' effects on the probability, which labels the table."""
    others = [
        name
        for name in usual_variables(dataset.coding, dataset.person_means)
        if name != bid_scale.name
    ]
    wanted = others if variables is None else variables
    request = requests.averages(dataset, wanted, regions, None, None, at)
    if any(bid_scale.name in effect.variables for effect in request.counterfactuals.effects):
        raise ValueError(
            f"{bid_scale.name!r} is the money itself. Choose from {listing(others, 20)}."
        )
    return request


def _effects_on_medians(
    dataset: Dataset,
    estimate: Estimate,
    bid_scale: BidScale,
    request: Request,
    regions: dict[str, Array],
) -> tuple[Answer, Array]:
    to_median = bid_scale.through(bid_scale.median)
    effects = []
    for effect in request.counterfactuals.effects:
        held = averages.at_bid(bid_scale, effect.held, bid_scale.reference)
        effects.append(effect._replace(held=held, through=to_median))
    wanted = []
    for position, label in enumerate(request.labels):
        effect_number, region = divmod(position, request.regions.shape[0])
        wanted.append(WantedMean(label, effects[effect_number], region))
    return averages.averages_and_rate(dataset, estimate, bid_scale, wanted, regions)


def _extrapolations(
    dataset: Dataset, estimate: Estimate, bid_scale: BidScale, request: Request, values: Array
) -> list[str]:
    """A warning for the values that rest on amounts of money which nobody was asked."""
    low, high = bid_scale.bids[[0, -1]]
    # A derivative is judged over one standard deviation of its variable.
    steps = [
        1.0 if effect.step else dataset.variables[str(effect.variable)].sd
        for effect in request.counterfactuals.effects
    ]
    beyond = np.abs(values) * np.repeat(steps, request.regions.shape[0]) > high - low
    if bid_scale.is_log:
        median = averages.amount_effect(bid_scale, Scenario(), bid_scale.median)
        (medians,) = averages.by_row(dataset, estimate, [median])
        weighted = np.nan_to_num(medians) * dataset.sample().weights
        from_above = request.regions @ (weighted * (medians > high))
        mostly_above = from_above > _BEYOND * (request.regions @ weighted)
        beyond |= np.tile(mostly_above, len(steps)) & np.isfinite(values)
    if not beyond.any():
        return []
    return [
        f"The value of {listing(compress(request.labels, beyond))} extrapolates: it rests on "
        f"amounts beyond those of {bid_scale.name!r} in the data, from {low:.4g} to {high:.4g}."
    ]
