"""Converting the caller's tables and columns to pandas, and recognising numbers in text."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

#: The advice for an outcome that looks like counts.
GROUPED = "For grouped counts, make the successes the outcome, and pass the sizes as trials=."

#: A number as Python reads it.
PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
#: A number such as 1,234.5, and one such as 1.234,5.
COMMA_GROUPS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
COMMA_DECIMAL = re.compile(r"[+-]?([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d+)?([eE][+-]?\d+)?")
#: A number with a currency, a per cent sign or an accountant's brackets.
DECORATED = re.compile(r"[(+-]?[$€£]?\s?[+-]?\d[\d.,'\s]*[%$€£)]?")


def as_frame(data: Any, name: str = "data") -> pd.DataFrame:
    """A DataFrame from a frame of pandas or polars, a mapping, records or one row."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return pd.DataFrame([data.to_dict()], index=[0 if data.name is None else data.name])
    if hasattr(data, "columns") and hasattr(data, "to_dict"):
        return pd.DataFrame({name: _from_polars(data[name]) for name in data.columns})
    if isinstance(data, Mapping):
        columns = {str(key): value for key, value in data.items() if np.ndim(value) > 0}
        index = common_index(columns) if columns else [0]
        plain = {key: v.array if isinstance(v, pd.Series) else v for key, v in data.items()}
        return pd.DataFrame(plain, index=index)
    is_structured = bool(getattr(getattr(data, "dtype", None), "names", None))
    is_records = isinstance(data, list) and data and all(isinstance(row, Mapping) for row in data)
    if is_structured or is_records:
        return pd.DataFrame(data)
    raise TypeError(f"{name} must be a DataFrame or a dict of columns, not {type(data).__name__}.")


def as_block(values: Any, name: str) -> pd.DataFrame:
    """An array, Series or table of regressors as a DataFrame, with any names that it has."""
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        return as_frame(values, name)
    if isinstance(values, pd.Series):
        return values.to_frame()
    if np.ndim(values) not in (1, 2):
        raise ValueError(
            f"{name} must have one or two dimensions, but has shape {np.shape(values)}."
        )
    return pd.DataFrame(values if isinstance(values, np.ndarray | pd.Categorical) else list(values))


def as_series(values: Any, name: str) -> pd.Series:
    """Any one column as a Series on a fresh index. Errors call it ``name``."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if isinstance(values, pd.Series):
        return values.reset_index(drop=True)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asanyarray(values)[:, 0]
    if np.ndim(values) != 1:
        remedy = GROUPED if name == "endog" else "Pass one value for each row."
        raise ValueError(f"{name} must be one column, but has shape {np.shape(values)}. {remedy}")
    return _from_polars(values) if hasattr(values, "null_count") else pd.Series(values)


def single_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column of that name, which must be the only one."""
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(
            f"The data has {column.shape[1]} columns named {name!r}. Rename or drop one."
        )
    return column


def common_index(inputs: Mapping[str, Any]) -> pd.Index:
    """The index that some named inputs share. Different lengths or indexes are an error."""
    for name, value in inputs.items():
        has_length = hasattr(value, "__len__") and getattr(value, "ndim", 1) != 0
        if isinstance(value, str) or not has_length:
            raise TypeError(f"{name} must hold one value for each row, not {value!r}.")
    lengths = {name: len(value) for name, value in inputs.items()}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"The inputs differ in length: {sizes} rows. Give them the same rows.")

    indexed = [
        name for name, value in inputs.items() if isinstance(value, pd.Series | pd.DataFrame)
    ]
    if not indexed:
        return pd.RangeIndex(max(lengths.values()))
    first, *others = indexed
    for name in others:
        if not inputs[name].index.equals(inputs[first].index):
            raise ValueError(
                f"The index of {name} differs from that of {first}. Align them first, for example "
                "with .reindex() or .loc[]."
            )
    return inputs[first].index


def _from_polars(column: Any) -> pd.Series:
    """A column of polars, with its categories and its precision."""
    values = column.to_list()
    kind = type(getattr(column, "dtype", None)).__name__
    if kind == "Enum":
        return pd.Series(pd.Categorical(values, column.dtype.categories.to_list(), ordered=True))
    if kind == "Categorical":
        return pd.Series(pd.Categorical(values, natural_order(list(set(values) - {None}))))
    return pd.Series(values, dtype="float32" if kind == "Float32" else None)


def is_numeral(value: Any) -> bool:
    """Whether the value is text that spells a number."""
    return isinstance(value, str) and bool(PLAIN.fullmatch(value) or COMMA_DECIMAL.fullmatch(value))


def natural_order(values: list[Any]) -> list[Any]:
    """The values sorted, numerals by their number."""
    if all(isinstance(value, str) and PLAIN.fullmatch(value) for value in values):
        return sorted(values, key=lambda text: (float(text), text))
    try:
        return sorted(values)
    except TypeError:
        return sorted(values, key=str)
