"""The regions of ``where=`` and ``by=``: sets of rows, from queries, masks and groups."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arguments import ColumnLike, Regions
from knpbinary._base.arrays import Array
from knpbinary._base.messages import level_name, listing
from knpbinary._data.dataset import Dataset
from knpbinary._design.columns import as_decimals, clean, is_single, with_wide_integers
from knpbinary._design.tables import as_series, natural_order
from knpbinary.exceptions import _caller

MAX_GROUPS = 200


def regions_of(dataset: Dataset, where: Regions | None, by: ColumnLike | None) -> dict[str, Array]:
    """The rows of each region, if any is asked for. ``where`` and ``by`` together cross."""
    if where is None and by is None:
        return {}
    rows = dataset.used_rows
    masks = {"": np.ones(len(rows.frame), dtype=bool)} if where is None else _masks(dataset, where)
    regions = {name: np.flatnonzero(mask) for name, mask in masks.items()}
    if empty := [name for name, positions in regions.items() if not len(positions)]:
        raise ValueError(
            f"The region {listing(empty)} is empty in the rows in use. Widen it or leave it out."
        )
    is_asked = np.any(list(masks.values()), axis=0)
    for depth, column in enumerate([] if by is None else rows.columns_in(by)):
        codes, groups = _groups(dataset, column, is_asked)
        regions = {
            f"{name}, {group}" if name else group: positions[codes[positions] == k]
            for name, positions in regions.items()
            for group, k in groups.items()
        }
        # A group that never occurs within the others is no region.
        regions = {name: positions for name, positions in regions.items() if len(positions)}
        if depth and len(regions) > MAX_GROUPS:
            raise ValueError(f"by= has {len(regions):,} groups; the limit is {MAX_GROUPS}.")
    return regions


def _masks(dataset: Dataset, where: Any) -> dict[str, Array]:
    """The mask of each region in ``where``, by its name."""
    rows = dataset.used_rows
    if not isinstance(where, Mapping):
        several = isinstance(where, list | tuple) and all(
            isinstance(w, str) or np.ndim(w) for w in where
        )
        items = where if several else [where]
        where = {w if isinstance(w, str) else f"region {k + 1}": w for k, w in enumerate(items)}
    if not where:
        raise ValueError("where= is empty. Give at least one query or mask.")
    masks = {}
    for name, region in where.items():
        if isinstance(region, str):
            region = _query(dataset, region)
        column = clean(rows.align(region, "where"), "where")
        if column.kind != "bool":
            raise ValueError(
                f"The region {name!r} must be a condition or a boolean mask, such as 'x > 0'."
            )
        masks[str(name)] = column.values.to_numpy() == 1
    return masks


def _query(dataset: Dataset, query: str) -> Array:
    """The value of a query, in which ``@name`` is a variable of the caller's."""
    frame = with_wide_integers(dataset.used_rows.frame.reset_index(drop=True))
    caller, _ = _caller()
    # Numerals are numbers, as in the model, unless the query sets them against text. Single
    # precision stays, so that 0.1 compares as it does in the caller's own frame.
    cleaned = {
        name: clean(frame[name], name).labels if _meets_text(name, query) else column
        for name, column in dataset.table().items()
        if name not in frame or not is_single(frame[name])
    }
    scopes = dict(local_dict=dict(caller.f_locals), global_dict=dict(caller.f_globals))
    try:
        mask = frame.eval(query, resolvers=[cleaned], engine="python", **scopes)
    except Exception as error:
        raise ValueError(
            f"The query {query!r} failed: {error}. Correct it, or pass a mask."
        ) from error
    return as_series(mask, f"The query {query!r}").to_numpy()


def _meets_text(name: str, query: str) -> bool:
    """Whether a query compares a variable with a string, or uses its ``.str`` methods."""
    word = rf"`?(?<!\w){re.escape(name)}(?!\w)`?"
    test = r"\s*(==|!=|in|not in)\s*"
    return bool(
        re.search(rf"""{word}(\.str\b|(\.isin|{test})[\[(\s]*['"])|['"]{test}{word}""", query)
    )


def _groups(dataset: Dataset, by: Any, is_asked: Array) -> tuple[Array, dict[str, int]]:
    """Each row's group, and the groups by name in their natural order.

    A row that is not asked about has the code -1, and may lack a value.
    """
    rows = dataset.used_rows
    title = by if isinstance(by, str) else getattr(by, "name", None) or "group"
    values = rows.align(by, "by")
    column = clean(values, str(title))
    if gaps := int(column.values[is_asked].isna().sum()):
        raise ValueError(
            f"{title!r} is missing in {gaps} of the rows in use. Fill it, or use where=."
        )
    labels = column.take(is_asked).labels
    labels = as_decimals(labels) if is_single(values) else labels
    codes = np.full(len(values), -1)
    codes[is_asked], levels = pd.factorize(labels, sort=labels.dtype != object)
    if len(levels) > MAX_GROUPS:
        raise ValueError(
            f"{title!r} has {len(levels):,} values; the limit is {MAX_GROUPS}. Use pd.cut."
        )
    positions = {level: k for k, level in enumerate(levels.tolist())}
    order = natural_order(list(positions)) if labels.dtype == object else positions
    groups = {f"{title} = {level_name(level)}": positions[level] for level in order}
    return codes, groups


def outside_columns(dataset: Dataset, where: Any, by: Any) -> list[str]:
    """The columns of the data that define regions, but are not in the model."""
    rows = dataset.used_rows
    groups = [] if by is None else rows.columns_in(by)
    named = {group if isinstance(group, str) else getattr(group, "name", None) for group in groups}
    where = list(where.values()) if isinstance(where, Mapping) else where
    queries = where if isinstance(where, list | tuple) else [where]
    text = " ".join(query for query in queries if isinstance(query, str))
    without_values = re.sub(r"""(['"]).*?\1|@\w+""", "", text)
    named.update(name.strip("`") for name in re.findall(r"`[^`]+`|\w+", without_values))
    named -= dataset.variables.keys()
    return [str(name) for name in rows.frame.columns if name in named]
