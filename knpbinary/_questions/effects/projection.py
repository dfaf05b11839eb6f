"""What a constraint on the shape of g implies for a table, and the nearest values that obey it.

A fit under the constraint would bias every average, those of other variables too. So the values
come from the free fit. An effect of the wrong sign becomes zero, and margins that run the wrong way
along a variable are pooled. Neither step can take the values further from a truth that obeys the
constraint.

References
----------
Chernozhukov, V., I. Fernández-Val and A. Galichon (2009). Improving point and interval estimators
of monotone functions by rearrangement. Biometrika 96, 559-575.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from knpbinary._base.arrays import Array
from knpbinary._data.dataset import Dataset
from knpbinary._questions.effects.requests import Request


def known_signs(dataset: Dataset, request: Request) -> Array:
    """The sign that a constraint gives each row of an answer, or 0."""
    effects = request.counterfactuals
    signs = np.zeros(effects.count)
    # An elasticity also has the sign of its variable.
    for number, effect in enumerate([] if effects.method.endswith("ex") else effects.effects):
        direction = dataset.direction_of(effect.variable)
        if direction and effect.through is None:
            start, stop = effect.step or (0, 1)
            signs[number] = direction * np.sign(float(stop) - float(start))
    return signs[request.cells.effect]


def projected(dataset: Dataset, request: Request, values: Array) -> Array:
    """The values of an answer's rows, moved as little as the monotone constraints require."""
    values = np.where(known_signs(dataset, request) * values < 0, 0.0, values)
    for restriction in dataset.restrictions:
        if direction := restriction.direction:
            for rows in _chains(request, restriction.variable, np.isfinite(values)):
                values[rows] = direction * _isotonic(direction * values[rows])
    return values


def _chains(request: Request, name: str, is_known: Array) -> Iterator[Array]:
    """The sets of margins that differ only in one variable, in the order of its values."""
    cells = request.cells
    groups: dict[Any, dict[int, Any]] = {}
    for row in np.flatnonzero(is_known).tolist():
        effect = request.counterfactuals.effects[cells.effect[row]]
        held = effect.held.values
        if effect.variable is None and name in held:
            # An array of values is known by its identity.
            others = {(k, id(v) if np.ndim(v) else v) for k, v in held.items() if k != name}
            groups.setdefault((cells.region[row], frozenset(others)), {})[row] = held[name]
    for group in groups.values():
        rows = sorted(group, key=lambda row: np.mean(group[row]))
        # Policies are ordered only if they are so in every row.
        if all(np.all(group[low] <= group[high]) for low, high in pairwise(rows)):
            yield np.array(rows)


def _isotonic(values: Array) -> Array:
    """Isotonic regression: entry i is ``max(s <= i) min(t >= i) mean(values[s..t])``."""
    if np.all(np.diff(values) >= 0):
        return values
    totals = np.r_[0.0, np.cumsum(values)]
    start, stop = np.ogrid[: len(values), : len(values)]
    means = (totals[stop + 1] - totals[start]) / np.maximum(stop + 1 - start, 1)
    least_from = np.minimum.accumulate(means[:, ::-1], axis=1)[:, ::-1]
    return np.where(start <= stop, least_from, -np.inf).max(axis=0)
