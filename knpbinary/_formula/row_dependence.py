"""Whether a term reads other rows, found on rows that are made up to show it.

The sample alone can hide it: a minimum may be the same in every part of it, or a variable
constant within groups. So these tests add rows, and none of them sees the caller's row order.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array

#: A term's value at some rows, with one entry or one row for each.
Term = Callable[[pd.DataFrame], Array]
# Enough distinct rows for any quantile or group to differ, and those of them tried alone.
_ROWS = 1000
_ALONE = 6


def distinct(data: pd.DataFrame, limit: int) -> Array:
    """Positions of up to ``limit`` distinct rows, after those at the ends of each variable."""
    hashes = pd.util.hash_pandas_object(data, index=False).to_numpy()
    first = np.unique(hashes, return_index=True)[1]
    numbers = data.iloc[first].select_dtypes("number").to_numpy(dtype=float)
    ends = first[np.r_[numbers.argmin(axis=0), numbers.argmax(axis=0)]]
    return pd.unique(np.r_[ends, first[:limit]])


def _take(data: pd.DataFrame, rows: Array | list[int]) -> pd.DataFrame:
    return data.iloc[rows].reset_index(drop=True)


def _mixed(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with each variable shifted by a different number of places."""
    columns = {
        name: column.iloc[np.roll(np.arange(len(rows)), k)].reset_index(drop=True)
        for k, (name, column) in enumerate(rows.items())
    }
    return pd.DataFrame(columns)


def _far(rows: pd.DataFrame) -> pd.DataFrame:
    """Two rows whose numbers lie beyond the data's, without changing the sign of a positive one."""
    out = _take(rows, [0, 0])
    for name, column in rows.select_dtypes("float").items():
        low = column.min()
        high = column.max()
        out[name] = [low / 2 if low > 0 else 2 * low - high - 1, 2 * high - low + 1]
    return out


def _same(first: Array, second: Array, among: Array) -> bool:
    if first.shape != second.shape:
        return False
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return bool(np.all((first == second) | (pd.isna(first) & pd.isna(second))))
    slack = 1e-12 * np.abs(among[np.isfinite(among)]).max(initial=0)
    return bool(np.allclose(first, second, 1e-9, slack, equal_nan=True))


def depends_on_order(term: Term, data: pd.DataFrame) -> bool:
    """Whether the rows' values change when the same rows come in the opposite order."""
    rows = _take(data, distinct(data, _ROWS))
    for table in (pd.concat([rows, rows, _mixed(rows)]), data):
        table = table.sort_values(
            list(table), key=lambda c: c if c.dtype.kind in "fiub" else c.astype(str)
        )
        try:
            forward, backward = (term(part.reset_index(drop=True)) for part in (table, table[::-1]))
        except ValueError:
            # A term may reject made-up rows, as a lookup does. Then the sample has to do.
            continue
        return not _same(forward, backward[::-1], forward)
    return True


def is_rowwise(term: Term, data: pd.DataFrame) -> bool:
    """Whether each row's value is the same whichever other rows come with it."""
    chosen = distinct(data, _ROWS)
    rows = _take(data, chosen)
    values = term(data)
    # A row is tried as a pair of itself, since some functions mishandle a single value.
    alone = [(_take(data, [k, k]), values[[k, k]]) for k in chosen[: 2 * data.shape[1] + _ALONE]]
    for extra in (_mixed(rows), _far(rows)):
        try:
            joint = term(pd.concat([data, extra], ignore_index=True))
        except ValueError:
            continue
        if not _same(joint[: len(data)], values, values):
            return False
        added = joint[len(data) :]
        alone += [(_take(extra, [k, k]), added[[k, k]]) for k in range(min(len(extra), _ALONE))]
    try:
        return all(_same(term(pair), expected, values) for pair, expected in alone)
    except ValueError:
        return False
