"""What fixed effects and person means leave unidentified.

A column that the absorbed levels explain stays in the model, since its products with other
variables are identified. Its own coefficient is held at zero, and a ``Dependency`` records why.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from knpbinary._base.arrays import Regressors
from knpbinary._base.levels import Levels
from knpbinary._base.messages import listing
from knpbinary._design.coding import Coding, Dependency
from knpbinary._design.model_matrix import independent_columns

# A column with less than this share of its variance left has been absorbed too.
_LEFT_OVER = 1e-12
# Random effects that move no row of the sample show which other rows are not linked to it. One set
# misses such a row with a chance of about the tolerance times the root of the number of levels.
_PROBES = 2
_PROBE_TOLERANCE = 1e-6


def within_levels(x: Regressors) -> Regressors:
    """The columns less their regression on any absorbed levels; zero where nothing is left."""
    if x.groups is None:
        return x
    centred = np.array([column - column.mean() for column in x.columns]).T
    residuals = Levels(x.groups).residuals(centred, np.ones(len(x)))
    residuals[:, np.sum(residuals**2, axis=0) < _LEFT_OVER * np.sum(centred**2, axis=0)] = 0.0
    linear, w = np.split(np.asfortranarray(residuals), [x.linear.shape[1]], axis=1)
    return Regressors(linear, w)


def with_dependencies(
    coding: Coding, x: Regressors, means: Collection[str]
) -> tuple[Coding, list[str]]:
    """The coding with its ``dependencies``, and a clause on each. ``means`` names a panel's."""
    labels = coding.labels
    _, relations = independent_columns(within_levels(x), labels, special=False)
    levels = None if x.groups is None else Levels(x.groups)
    fixed = f"the fixed effects of {listing(coding.absorbed_variables)}"
    spans = np.array([np.ptp(column) for column in x.columns])
    dependencies = []
    reasons = []
    for pinned, relation in relations.items():
        weights = (np.arange(len(labels)) == pinned) - relation.weights
        weights[np.abs(weights) * spans < 1e-7 * spans[pinned]] = 0.0
        involved = np.flatnonzero(weights).tolist()
        if levels is None:
            own = Dependency(weights, None, relation.constant, relation.tolerance, pinned)
            names = coding.variables([coding.columns[j] for j in involved])
            together = listing(name for name in names if name not in means)
            reasons.append(f"{labels[pinned]!r}, as {together} always change together in a person")
        else:
            combined = np.array([x.column(j) for j in involved]).T @ weights[involved, None]
            values = levels.coefficients(combined, np.ones(len(x)))
            miss = np.abs(combined - levels.at_rows(values)).max()
            own = Dependency(weights, values[:, 0], 0.0, 1e-6 * spans[pinned] + 10 * miss, pinned)
            others = [labels[j] for j in involved if j != pinned]
            apart_from = f"{listing(others)} and {fixed}" if others else fixed
            reasons.append(f"{labels[pinned]!r} does not vary apart from {apart_from}")
        dependencies.append(own)

    if levels is not None and (n_lost := _redundant_levels(levels)):
        dependencies += _unlinked(levels, len(labels))
        reasons.append(f"{n_lost:,} of {fixed}, which are nested in the others or not linked")
    return replace(coding, dependencies=dependencies), reasons


def _redundant_levels(levels: Levels) -> int:
    """The number of levels that have no effect of their own, beyond a base in each category."""
    n_rows, n_categories = levels.codes.shape
    in_use = np.count_nonzero(levels.sums(np.ones(n_rows)))
    return int(in_use - (n_categories - 1) - levels.rank(np.ones(n_rows, dtype=bool)))


def _unlinked(levels: Levels, n_columns: int) -> list[Dependency]:
    """Relations that a row breaks if the sample does not identify the sum of its effects."""
    effects = np.random.default_rng(0).standard_normal((levels.size, _PROBES))
    effects -= levels.coefficients(levels.at_rows(effects), np.ones(len(levels.codes)))
    tolerance = _PROBE_TOLERANCE + 10 * float(np.abs(levels.at_rows(effects)).max())
    return [Dependency(np.zeros(n_columns), own, 0.0, tolerance, None) for own in effects.T]
