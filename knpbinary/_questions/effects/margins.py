"""Average probabilities under scenarios, and the changes between two such averages."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.messages import level_name
from knpbinary._base.notes import phrase, plain
from knpbinary._data.dataset import Dataset
from knpbinary._inference.intervals import LINKS
from knpbinary._questions.effects.answering import LabelledValues
from knpbinary._questions.effects.counterfactuals import Effect, named_effects
from knpbinary._questions.effects.requests import Request, check_size, joined
from knpbinary._questions.effects.scenarios import (
    Scenario,
    find_scenarios,
    read_value,
    scenario_notes,
)

#: For each way of comparing two averages, the scale on which they are subtracted.
SCALES = {"difference": "identity", "ratio": "log", "odds": "logit"}

_CHANGES = plain("changes", "Changes: {changes:; }.")


def margins(dataset: Dataset, at: Any, regions: dict[str, Array]) -> Request:
    """The request for the average probability under each scenario, within each region."""
    scenarios = find_scenarios(dataset, at)
    check_size(1, len(scenarios), regions)
    return replace(_probabilities(dataset, scenarios, regions), link="probit")


def _probabilities(
    dataset: Dataset, scenarios: list[Scenario], regions: dict[str, Array]
) -> Request:
    effects = [Effect(scenario.label, held=scenario) for scenario in scenarios]
    return replace(Request.of(dataset, effects, regions), notes=scenario_notes(dataset, scenarios))


def changes(
    dataset: Dataset, variables: Any, step: Any, at: Any, regions: dict[str, Array]
) -> tuple[Request, Array]:
    """A request for the average probabilities before some variables take a step, and then after.

    Each change also gets the sign that any constraint gives it, or 0.
    """
    data = dataset.table()
    is_pair = _is_pair(step)
    effects = named_effects(dataset, variables)
    if is_pair:
        names = dict.fromkeys(str(effect.variable) for effect in effects)
        effects = [
            Effect(name, name, tuple(read_value(dataset, name, end, "step") for end in step))
            for name in names
        ]
    elif step not in (1, "sd") and (stepped := [e.variable for e in effects if e.step]):
        raise ValueError(
            f"{stepped[0]!r} moves between levels, not by {step}. Give step=(from, to)."
        )
    scenarios = find_scenarios(dataset, at)
    check_size(2 * len(effects), len(scenarios), regions)

    starts = []
    stops = []
    signs = []
    descriptions = {}
    for effect in effects:
        name = str(effect.variable)
        variable = dataset.variables[name]
        if effect.step is None and not variable.smooth:
            raise ValueError(f"{name!r} has no slope or levels. Give step=(from, to).")
        size = variable.sd if isinstance(step, str) else step
        if effect.step is None:
            descriptions[name] = phrase("{name} {size:+.4g}", name=name, size=size)
        elif is_pair:
            levels = [level_name(end) for end in effect.step]
            descriptions[name] = phrase("{name} {levels: to }", name=name, levels=levels)
        else:
            descriptions[name] = phrase("{name} from {base}", name=name, base=variable.base)
        direction = dataset.direction_of(name)
        for held in scenarios:
            own = held.values.get(name, data[name].to_numpy())
            start, stop = effect.step or (own, own + size)
            signs.append(direction and direction * np.sign(np.mean(1.0 * stop - 1.0 * start)))
            label = joined(effect.label, held.label)
            starts.append(Scenario(label, {**held.values, name: start}))
            stops.append(Scenario(label, {**held.values, name: stop}))

    request = _probabilities(dataset, starts + stops, regions)
    notes = [_CHANGES.of(changes=list(descriptions.values())), *request.notes]
    return replace(request, notes=notes), np.repeat(signs, len(regions) or 1)


def _is_pair(step: Any) -> bool:
    """Whether a step is two values to go between. It must otherwise be a number or "sd"."""
    is_ordered = pd.api.types.is_list_like(step, allow_sets=False)
    if is_ordered and not isinstance(step, Mapping) and len(step) == 2:
        return True
    is_number = isinstance(step, int | float | np.integer | np.floating) and np.isfinite(step)
    if is_number or (isinstance(step, str) and step == "sd"):
        return False
    raise ValueError(f"step must be a number, 'sd' or a pair (from, to), not {step!r}.")


def compared(means: LabelledValues, scale: str, signs: Array) -> LabelledValues:
    """The second half of the means against the first: a difference, a risk or an odds ratio."""
    labels, values, sampling_dist, notes = means
    centers = sampling_dist.centred(values)
    link = LINKS[SCALES[scale]]
    is_ratio = scale != "difference"

    def gaps(halves: Array) -> Array:
        starts, stops = np.split(halves, 2, axis=-1)
        return stops - starts

    def comparisons(halves: Array) -> Array:
        return np.exp(gaps(link.value(halves))) if is_ratio else gaps(halves)

    with np.errstate(divide="ignore", invalid="ignore"):
        deviations = gaps(sampling_dist.through(link, centers).deviations)
        if is_ratio:
            deviations *= comparisons(centers)
        reported = comparisons(values)
        shift = comparisons(centers) - reported
    of_gaps = replace(sampling_dist, deviations=deviations, ratios=is_ratio)
    if sampling_dist.stretch is not None:
        of_gaps = replace(of_gaps, stretch=sampling_dist.stretch[: len(reported)])
    if sampling_dist.shift is not None:
        of_gaps = replace(of_gaps, shift=shift, signs=signs)
    return LabelledValues(labels[: len(reported)], reported, of_gaps, notes)
