"""A model's sets of fixed effects, whether they are absorbed or have columns."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Regressors
from knpbinary._design.coding import Coding
from knpbinary._likelihood.clusters import Category, is_nested
from knpbinary._terms import landmarks


def find_categories(
    coding: Coding,
    data: pd.DataFrame,
    x: Regressors,
    dummy_sets: dict[str, list[int]],
    means: Collection[str],
) -> list[Category]:
    """The absorbed categories, and the sets of dummies that are not ``means``, largest first."""
    found = []
    if x.groups is not None:
        for (code, first), levels in zip(coding.first_levels.items(), x.groups.T, strict=True):
            variables = coding.factors[code].variables
            found.append(Category(":".join(variables), variables, (levels - first).astype(np.intp)))
    for name, positions in dummy_sets.items():
        columns = [coding.linear[position] for position in positions]
        variables = coding.variables(columns)
        if set(variables) <= set(means):
            continue
        factor, *others = coding.factors_of(columns)
        if factor.levels is not None and not others:
            codes = factor.evaluate(data, coding.environment).astype(np.intp)
            found.append(Category(name, variables, codes))
            continue
        keys, codes = np.unique(landmarks.row_keys(x.linear, positions), return_inverse=True)
        # A category times a variable has a slope for each level, and no groups.
        if len(keys) <= len(positions) + 1:
            found.append(Category(name, variables, codes))
    return sorted(found, key=lambda category: -category.size)


def nested_variables(coding: Coding, data: pd.DataFrame, categories: list[Category]) -> list[str]:
    """The variables that never vary within the levels of another variable's fixed effects."""
    return [
        name
        for name in coding.variables(coding.all_columns)
        if any(
            name not in category.variables and is_nested(data[name].to_numpy(), category.codes)
            for category in categories
        )
    ]
