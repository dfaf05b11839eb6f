"""What a variable is worth in money: its average effect on a row's median willingness to pay."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._base.notes import Note, plain
from knpbinary._inference import refits
from knpbinary._inference.estimate import Estimate
from knpbinary._inference.fitted import FittedModel
from knpbinary._inference.intervals import fieller
from knpbinary._questions.answers import MONEY, Answer, fit_notes
from knpbinary._questions.effects import requests
from knpbinary._questions.effects.answering import LabelledValues, as_answer
from knpbinary._questions.effects.counterfactuals import Effect, usual_variables
from knpbinary._questions.effects.interactions import assumption_notes, with_grouping
from knpbinary._questions.effects.requests import Request
from knpbinary._questions.money import averages
from knpbinary._questions.money.averages import WantedMean
from knpbinary._questions.money.bid_scale import BidScale
from knpbinary.exceptions import ExtrapolationWarning

# A value under a log extrapolates if rows whose median is past the bids give this share of it.
_BEYOND = 0.25

_UNITS = plain(
    "units of money", "In units of {bid}. The intervals are Fieller's, and unbounded if it is weak."
)
_UNDER_LOG = plain(
    "values under a log", "Under a log, they are effects on each row's median willingness to pay."
)
_EXTRAPOLATES = Note(
    "value beyond the bids",
    "The value of {labels:names} extrapolates: it rests on amounts beyond those of {bid!r} in the "
    "data, from {low:.4g} to {high:.4g}.",
    ExtrapolationWarning,
)


def values_in_money(
    fitted: FittedModel, variables: Any, regions: dict[str, Array], at: Any
) -> Answer:
    """The table of what some variables are worth, with a warning if it extrapolates."""
    dataset = fitted.dataset
    bid_scale = BidScale.of(dataset)
    estimate = refits.for_values(fitted)
    if bid_scale.is_log and min(map(bid_scale.rate, (estimate.fit, estimate.reported))) <= 0:
        raise ValueError(
            f"A yes grows likelier with {bid_scale.name!r}, as with income. Under a log, a value "
            "then depends on each row's own amount, and is a share of it: read that from params. "
            f"For values in money, enter {bid_scale.name!r} without the log."
        )

    # The request for the same variables' effects on the probability labels the table.
    others = usual_variables(dataset.coding, [*dataset.person_means, bid_scale.name])
    request = requests.averages(dataset, others if variables is None else variables, regions, at=at)
    if bid_scale.name in request.involved:
        raise ValueError(
            f"{bid_scale.name!r} is the money itself. Choose from {listing(others, 20)}."
        )
    request = with_grouping(dataset, replace(request, named=variables is not None), regions)

    assumed = assumption_notes(fitted, estimate, request, bool(regions))
    found = averages.under_constraints(
        lambda own: _values(own, bid_scale, request, regions, assumed), estimate
    )
    averages.warn_of_extrapolation(found.notes)

    of_fit = fit_notes(fitted, estimate, request.involved, money=True)
    return as_answer("Values in money", request, found, estimate, of_fit, MONEY)


def _values(
    estimate: Estimate,
    bid_scale: BidScale,
    request: Request,
    regions: dict[str, Array],
    assumed: list[Note],
) -> LabelledValues:
    """The values of a request's effects, with Fieller's intervals and the ``assumed`` notes."""
    on_medians = [
        averages.at_reference(effect, bid_scale, bid_scale.median)
        for effect in request.counterfactuals.effects
    ]
    cells = request.cells
    wanted = [
        WantedMean(label, on_medians[number], region)
        for label, number, region in zip(request.labels, cells.effect, cells.region, strict=True)
    ]
    found, rate_deviations = averages.means_and_rate(estimate, bid_scale, wanted, regions)

    # Where more money raises the probability, as income does, a gain is worth more of it too.
    sign = np.sign(bid_scale.rate(estimate.fit))
    values = sign * found.values
    deviations = sign * found.sampling_dist.deviations

    units = _UNITS.of(bid=bid_scale.name)
    notes = [units, _UNDER_LOG] if bid_scale.is_log else [units]
    notes += request.notes
    if bid_scale.is_log:
        unbounded = averages.has_separated_rows(estimate, regions)[cells.region]
        if unbounded.any():
            notes.append(averages.UNBOUNDED.of(labels=list(compress(request.labels, unbounded))))
        values = np.where(unbounded, np.nan, values)
        deviations = np.where(unbounded, np.nan, deviations)
    notes += _extrapolations(estimate, bid_scale, request, values)

    of_values = replace(found.sampling_dist, deviations=deviations)
    sampling_dist, reach = fieller(of_values, rate_deviations)
    sampling_dist = replace(sampling_dist, profile=values[:, None] + reach)
    return LabelledValues(request.labels, values, sampling_dist, notes + assumed + found.notes)


def _extrapolations(
    estimate: Estimate, bid_scale: BidScale, request: Request, values: Array
) -> list[Note]:
    """A warning for the values that rest on amounts of money which nobody was asked."""
    dataset = estimate.dataset
    low, high = bid_scale.bids[[0, -1]]
    # A derivative is judged over one standard deviation of its variable.
    steps = [
        1.0 if effect.step else dataset.variables[str(effect.variable)].sd
        for effect in request.counterfactuals.effects
    ]
    beyond = np.abs(values) * np.repeat(steps, request.regions.shape[0]) > high - low
    if bid_scale.is_log:
        median = averages.at_reference(Effect(""), bid_scale, bid_scale.median)
        (medians,) = averages.by_row(estimate, [median])
        weighted = np.nan_to_num(medians) * dataset.sample().weights
        from_above = request.regions @ (weighted * (medians > high))
        mostly_above = from_above > _BEYOND * (request.regions @ weighted)
        beyond |= np.tile(mostly_above, len(steps)) & np.isfinite(values)
    labels = list(compress(request.labels, beyond))
    if not labels:
        return []
    return [_EXTRAPOLATES.of(labels=labels, bid=bid_scale.name, low=low, high=high)]
