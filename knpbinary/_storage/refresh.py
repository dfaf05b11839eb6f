"""Bringing what a format 1 result knows of its terms up to date, from the rows that it holds.

That format has no record of bands, collinear columns or separation, so its effects could be
wrong where a new fit's are right. The estimate itself never changes.
"""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from knpbinary._data.dataset import Dataset, build
from knpbinary._design.coding import DesignColumn
from knpbinary._inference.separation import find_separation
from knpbinary._storage.records import ModelState, ResultsState


def refreshed(saved: Any) -> Any:
    """The state of a model or of results, with what its rows can add."""
    if isinstance(saved, ModelState):
        return replace(saved, dataset=_relearnt(saved.dataset))
    if not isinstance(saved, ResultsState) or saved.model.dataset.rows is None:
        return saved
    sample = saved.model.dataset.sample()
    fit = saved.fitted.main.fit
    separated = find_separation(sample, fit, fit.index(sample.x)).directions
    model = refreshed(saved.model)
    return ResultsState(model, saved.fitted.with_shared(dataset=model.dataset, separated=separated))


def _relearnt(old: Dataset) -> Dataset:
    """The dataset as it is built today, provided that its columns come out the same."""
    if old.rows is None or old.x is None:
        return old
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            new = build(old.recipe, old.rows, dropped=old.dropped)
    except ValueError:
        return old
    x = new.regressors
    for before, after in ((old.x.linear, x.linear), (old.x.w, x.w)):
        slack = 1e-9 * np.abs(before).max(axis=0)
        if before.shape != after.shape or np.any(np.abs(before - after) > slack):
            return old
    coding = replace(
        new.coding,
        linear=_renamed(new.coding.linear, old.coding.linear),
        nonparametric=_renamed(new.coding.nonparametric, old.coding.nonparametric),
    )
    return replace(new, coding=coding, x=old.x)


def _renamed(new: list[DesignColumn], old: list[DesignColumn]) -> list[DesignColumn]:
    return [replace(column, name=saved.name) for column, saved in zip(new, old, strict=True)]
