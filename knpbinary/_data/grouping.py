"""Clusters and strata as users give them, read into codes for each row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._data.columns import clean
from knpbinary._data.dataset import Dataset, build


def grouped(
    dataset: Dataset, cluster: Any, strata: Any
) -> tuple[Dataset, list[Array], Array | None]:
    """The dataset without the rows that lack a group, each way's codes, and those of the strata."""
    rows = dataset.held()[0]
    ways = [] if cluster is None else rows.columns_in(cluster)
    if len(ways) > 2 - (strata is not None):
        raise ValueError(
            "cluster takes one column or two, and with strata the one column of primary sampling "
            f"units: got {len(ways)}."
        )
    if not ways and rows.counts is not None:
        raise ValueError("With freq_weights, strata need their sampling units as cluster=.")
    given = [("cluster", way) for way in ways] + [("strata", strata)] * (strata is not None)
    labels = [clean(rows.align(values, name), name).labels for name, values in given]
    gaps = np.any([column.isna().to_numpy() for column in labels], axis=0)
    if gaps.any():
        names = dict.fromkeys(n for (n, _), c in zip(given, labels, strict=True) if c.isna().any())
        dataset = build(dataset.recipe, rows, {" or ".join(names): gaps}, dataset.dropped)
    codes = [_codes(column[~gaps]) for column in labels]
    if strata is not None:
        return dataset, codes[:-1] or [np.arange(np.sum(~gaps))], codes[-1]
    return dataset, codes, None


def _codes(labels: pd.Series) -> Array:
    try:
        return pd.factorize(labels, sort=True)[0]
    except TypeError:
        return pd.factorize(labels.astype(str), sort=True)[0]
