"""Clusters and strata as users give them, read into codes for each row."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._data.dataset import Dataset, build
from knpbinary._data.rows import Rows
from knpbinary._design.columns import clean
from knpbinary._likelihood.clusters import Clusters


def grouped(dataset: Dataset, cluster: Any, strata: Any) -> tuple[Dataset, Clusters]:
    """Read the ``cluster`` and ``strata`` of ``fit``, and drop the rows that lack either."""
    rows = dataset.used_rows
    dimensions = [] if cluster is None else rows.columns_in(cluster)
    if len(dimensions) > (2 if strata is None else 1):
        raise ValueError(
            "cluster takes one column or two, and with strata the one column of primary sampling "
            f"units: got {len(dimensions)}."
        )
    if not dimensions and rows.counts is not None:
        raise ValueError("With freq_weights, strata need their sampling units as cluster=.")
    given = [("cluster", dimension) for dimension in dimensions]
    if strata is not None:
        given.append(("strata", strata))
    labels = [clean(rows.align(values, name), name).labels for name, values in given]
    gaps = np.any([column.isna().to_numpy() for column in labels], axis=0)
    if gaps.any():
        names = dict.fromkeys(n for (n, _), c in zip(given, labels, strict=True) if c.isna().any())
        dataset = build(dataset.recipe, rows, {" or ".join(names): gaps}, dataset.dropped)
    codes = []
    for column in labels:
        try:
            positions, _ = pd.factorize(column[~gaps], sort=True)
        except TypeError:
            positions, _ = pd.factorize(column[~gaps].astype(str), sort=True)
        codes.append(positions)
    if strata is None:
        return dataset, Clusters.of(codes)
    units = codes[:-1] or [np.arange(np.sum(~gaps))]
    empty = _empty_units(rows, given, ~gaps, codes[-1])
    return dataset, replace(Clusters.of(units, codes[-1]), empty=empty)


def _empty_units(
    rows: Rows, given: list[tuple[str, Any]], kept: Array, strata: Array
) -> Array | None:
    """For each stratum, the number of sampling units whose rows were all left out.

    Such units were sampled like the others, so their sums of zero are part of the variance. The
    result is ``None`` if there are none, or if the groups of the rows left out are unknown.
    """
    table = {}
    for name, values in given:
        if (column := rows.in_all_rows(values, name)) is None:
            return None
        table[name] = clean(column, name).labels
    design = pd.DataFrame(table)
    if "cluster" not in design:
        design["cluster"] = design.index
    in_use = design.iloc[: len(kept)][kept].assign(code=strata)
    sampled = design.dropna().groupby("strata", sort=False)["cluster"].nunique()
    present = in_use.groupby("code").agg(label=("strata", "first"), size=("cluster", "nunique"))
    empty = sampled.loc[present["label"]].to_numpy() - present["size"].to_numpy()
    return empty if empty.any() else None
