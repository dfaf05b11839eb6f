"""The rows in use, with the weights and offset that travel with them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._design.columns import clean_numbers
from knpbinary._design.tables import as_series, single_column

# A longer list of text is one column of the wrong length, and not the names of several.
_MAX_COLUMNS = 10


@dataclass(frozen=True)
class Rows:
    """The rows in use.

    Attributes
    ----------
    frame : DataFrame
        A private copy of these rows, with all of the caller's columns.
    source : Index
        The index of all the caller's rows.
    positions : ndarray
        The position in ``source`` of each row in use.
    weights, counts, offset, trials : ndarray or None
        One value for each row in use. ``counts`` are the frequency weights.
    left_out : DataFrame or None
        The other rows, indexed by position, in the columns that could name strata or clusters.
    """

    frame: pd.DataFrame
    source: pd.Index
    positions: Array
    weights: Array | None = None
    counts: Array | None = None
    offset: Array | None = None
    left_out: pd.DataFrame | None = None
    trials: Array | None = None

    @classmethod
    def of(cls, frame: pd.DataFrame, extras: Mapping[str, Any]) -> Rows:
        """All rows of a frame, with the :attr:`extras` as the caller gave them."""
        rows = cls(frame, frame.index, np.arange(len(frame)))

        def read(name: str, reader: Callable[[Any, str], Array]) -> Array | None:
            if extras.get(name) is None:
                return None
            given = extras[name]
            if name == "trials" and isinstance(given, Real):
                given = np.full(len(frame), given)
            return reader(rows.align(given, name), name).copy()

        return replace(
            rows,
            weights=read("weights", clean_weights),
            counts=read("freq_weights", clean_weights),
            offset=read("offset", clean_offset),
            trials=read("trials", clean_weights),
        )

    @property
    def extras(self) -> dict[str, Array | None]:
        """The weights, the trials and the offset, under the names of their arguments."""
        return {
            "weights": self.weights,
            "freq_weights": self.counts,
            "trials": self.trials,
            "offset": self.offset,
        }

    @property
    def frequencies(self) -> Array:
        """The number of observations that each row stands for: ``counts``, or else ones."""
        return np.ones(len(self.frame)) if self.counts is None else self.counts

    @property
    def sizes(self) -> Array:
        """The number of trials in all the observations that each row stands for."""
        return self.frequencies * (1.0 if self.trials is None else self.trials)

    @property
    def total_weights(self) -> Array:
        """Each row's weight in an average."""
        return self.sizes if self.weights is None else self.weights * self.sizes

    def take(self, keep: Array) -> Rows:
        """The rows of a mask."""
        if keep.all():
            return self

        left_out = self.frame[~keep].set_axis(self.positions[~keep])
        if self.left_out is None:
            left_out = left_out.loc[:, [_may_name_groups(c) for _, c in self.frame.items()]]
            left_out = left_out.loc[:, ~left_out.columns.duplicated()]
        else:
            new = left_out.loc[:, ~left_out.columns.duplicated()][self.left_out.columns]
            left_out = pd.concat([self.left_out.astype(object), new.astype(object)]).sort_index()

        def kept(values: Array | None) -> Array | None:
            return None if values is None else values[keep]

        return Rows(
            frame=self.frame[keep],
            source=self.source,
            positions=self.positions[keep],
            weights=kept(self.weights),
            counts=kept(self.counts),
            offset=kept(self.offset),
            left_out=left_out,
            trials=kept(self.trials),
        )

    def align(self, values: Any, name: str) -> pd.Series:
        """A column at the rows in use, on a fresh index.

        ``values`` is a column's name, or has one value for each of the caller's rows or for each
        row in use. Errors call it ``name``.
        """
        if isinstance(values, str):
            if values not in self.frame.columns:
                raise ValueError(f"{name}={values!r} is not a column of the data. Pass the values.")
            return as_series(single_column(self.frame, values), name)
        series = as_series(values, name)
        index = values.index if isinstance(values, pd.Series | pd.DataFrame) else None
        if len(series) == len(self.frame) and (index is None or index.equals(self.frame.index)):
            return series
        if len(series) == len(self.source) and (index is None or index.equals(self.source)):
            return series.iloc[self.positions].reset_index(drop=True)
        if len(series) in (len(self.frame), len(self.source)):
            raise ValueError(
                f"The index of {name} differs from that of the data. Align them first."
            )
        raise ValueError(
            f"The length of {name} is {len(series)}, but the data has {len(self.source)} rows, "
            f"of which {len(self.frame)} are in use."
        )

    def in_all_rows(self, values: Any, name: str) -> pd.Series | None:
        """A column at the rows in use and then at those left out, or ``None`` without those."""
        used = self.align(values, name)
        if self.left_out is None:
            return None
        if isinstance(values, str):
            if values not in self.left_out.columns:
                return None
            others = self.left_out[values]
        elif len(values) == len(self.source):
            others = as_series(values, name).iloc[self.left_out.index]
        else:
            return None
        return pd.Series(np.concatenate([used.to_numpy(object), others.to_numpy(object)]))

    def columns_in(self, given: Any) -> list[Any]:
        """Split an argument into its columns. It may be one column, a list of them or a table."""
        if isinstance(given, pd.DataFrame):
            return [column for _, column in given.items()]
        row_counts = (len(self.frame), len(self.source))
        if isinstance(given, list | tuple) and len(given) not in row_counts:
            are_columns = all(isinstance(item, str) or np.ndim(item) for item in given)
            return list(given) if are_columns and 0 < len(given) <= _MAX_COLUMNS else [given]
        return list(np.asarray(given).T) if np.ndim(given) == 2 else [given]


def _may_name_groups(column: pd.Series) -> bool:
    """Whether a column could hold identifiers. Fractions that are nearly all distinct cannot."""
    if column.dtype.kind != "f":
        return True
    head = column.dropna()[:1000]
    return bool((head % 1 == 0).all() or head.nunique() < 0.9 * len(head))


def clean_weights(values: Any, name: str) -> Array:
    """Finite, non-negative weights, with NaN where they are missing."""
    weights = clean_numbers(values, name)
    if bad := int(np.sum((weights < 0) | np.isinf(weights))):
        raise ValueError(f"{name} is negative or infinite in {bad} rows. It must be zero or more.")
    if name in ("freq_weights", "trials") and np.any(weights % 1 > 0):
        raise ValueError(f"{name} must be whole numbers. For sampling weights, use weights=.")
    return weights


def clean_offset(values: Any, name: str) -> Array:
    """A finite offset, with NaN where it is missing."""
    offset = clean_numbers(values, name)
    if bad := int(np.isinf(offset).sum()):
        raise ValueError(f"The offset is infinite in {bad} rows. Drop those rows.")
    return offset
