"""One factor of a formula: its value at any rows, and tests of whether that depends on other rows.

The sample alone can hide such a dependence: a minimum may be the same in every part of it, or a
variable constant within groups. So the tests add made-up rows, and ignore the caller's row order.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import patsy

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._design import expression
from knpbinary._design.columns import clean_numbers
from knpbinary._design.expression import Lost, Memory

#: What ``C()`` returns.
BOX = type(patsy.builtins.C([]))

#: A function from a table to a term's values, with one entry or one row for each of its rows.
TermFunction = Callable[[pd.DataFrame], Array]
# Enough distinct rows for any quantile or group to differ, and how many are also tried alone.
_ROWS = 1000
_ALONE = 6


@dataclass(frozen=True)
class Factor:
    """A factor as plain data.

    Attributes
    ----------
    variables : list of str
        The columns of the data that the code reads at each row.
    bare : bool
        Whether the factor is just one column. A bare factor with no variable is a first-stage
        residual. A table may hold the residual under the ``code``; otherwise it is zero.
    levels : list or None
        The categories; ``None`` for a numeric factor, which has ``width`` columns.
    memory : Memory
        The parts of the code that were fixed in training.
    rowwise : bool
        Whether a row's value is the same whichever other rows come with it.
    reference : int
        The position in ``levels`` of the one that the others are compared with.
    readings : dict
        The variables that the code wants as a ``"number"`` or an ``"integer"``, whatever
        form they have in the table.
    """

    code: str
    variables: list[str]
    bare: bool
    levels: list[Any] | None = None
    width: int = 1
    memory: Memory = field(default_factory=Memory)
    rowwise: bool = True
    reference: int = 0
    readings: dict[str, str] = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The factor as a message should call it."""
        return self.variables[0] if self.bare and self.variables else self.code

    def evaluate(self, data: pd.DataFrame, environment: dict[str, Any]) -> Array:
        """The factor at each row: numbers, (n, width), or positions in ``levels``, (n,)."""
        self._require_rowwise()
        return self.encode(self.raw(data, environment))

    def attempt(self, data: pd.DataFrame, environment: dict[str, Any]) -> Array:
        """The factor at each row, with NaN or the position -1 where :meth:`evaluate` would fail."""
        self._require_rowwise()
        try:
            return self.encode(self.raw(data, environment), strict=False)
        except ValueError:
            if self.levels is None:
                return np.full((len(data), self.width), np.nan)
            return np.full(len(data), -1)

    def _require_rowwise(self) -> None:
        """Refuse a factor that has no value away from the sample."""
        if not self.rowwise:
            raise ValueError(
                f"The term {self.code!r} depends on the whole sample, so it has no value at new "
                "points. Use center() or standardize(), or make it a column of the data."
            )

    def raw(self, data: pd.DataFrame, environment: dict[str, Any]) -> Any:
        """What the code returns at these rows, before :meth:`encode` turns that into an array."""
        if self.bare and not self.variables:
            return data.get(self.code, np.zeros(len(data)))
        if self.bare:
            return self._read(data, self.variables[0])
        with self.running():
            value = expression.run(self.code, self.names(data, environment), self.memory)
            return value() if isinstance(value, Lost) else value

    def names(self, data: pd.DataFrame, environment: dict[str, Any]) -> dict[str, Any]:
        """The names that the code can look up: the caller's objects, and the variables."""
        columns = {name: self._read(data, name) for name in self.variables}
        return environment | {"Q": columns.__getitem__} | columns

    def _read(self, data: pd.DataFrame, name: str) -> pd.Series:
        """One variable, in the form that ``readings`` asks for."""
        column = data[name]
        reading = self.readings.get(name)
        if reading == "number" and column.dtype != float:
            return pd.Series(clean_numbers(column, name), column.index)
        if reading == "integer" and not (column % 1).any():
            return column.astype(np.int64)
        return column

    @contextmanager
    def running(self) -> Iterator[None]:
        """Turn whatever the code raises into an error that names the term."""
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            remedy = "Correct it, or make it a column of the data."
            # numpy and pandas have no type of error for a column in an ``and``, ``or`` or ``if``.
            if "truth value" in str(error):
                remedy = "Join conditions with & or |, each in parentheses, or use np.where."
            cause = str(error).rstrip(".")
            raise ValueError(
                f"The term {self.code!r} cannot be evaluated: {cause}. {remedy}"
            ) from error

    def encode(self, raw: Any, *, strict: bool = True) -> Array:
        """The result of :meth:`raw` as numbers, (n, width), or as positions in ``levels``, (n,).

        A missing or unseen level is an error if ``strict``, and otherwise has the position -1.
        """
        raw = raw.data if isinstance(raw, BOX) else raw
        if self.levels is None:
            raw = raw.array if isinstance(raw, pd.Series) else raw
            return np.asarray(raw, dtype=float).reshape(len(raw), self.width)
        codes, found = pd.factorize(pd.Series(raw))
        known = {level: k for k, level in enumerate(self.levels)}
        # A level is the same in single precision as it is in double.
        singles = {np.float32(x): k for x, k in known.items() if _is_moderate_fraction(x)}
        for level in found:
            if _is_moderate_fraction(level) and np.float32(level) in singles:
                known.setdefault(level, singles[np.float32(level)])
        if strict and (gaps := int(np.sum(codes < 0))):
            raise ValueError(
                f"The term {self.name!r} is missing in {gaps} of {len(codes)} rows, as for values "
                "outside its bins or its mapping. Extend those, or leave the rows out."
            )
        if strict and (unseen := [level for level in found if level not in known]):
            raise ValueError(
                f"{self.name!r} has the level {listing(unseen)}, which the fit did not see. Its "
                f"levels are {listing(self.levels, 12)}. Recode those rows or leave them out."
            )
        return np.array([known.get(level, -1) for level in found] + [-1], dtype=int)[codes]


def _is_moderate_fraction(level: Any) -> bool:
    return isinstance(level, float | np.floating) and level % 1 != 0 and abs(float(level)) < 1e6


def depends_on_order(term: TermFunction, data: pd.DataFrame) -> bool:
    """Whether the rows' values change when the same rows come in the opposite order."""
    rows = _take(data, distinct(data, _ROWS))
    for table in (pd.concat([rows, rows, _recombined(rows)]), data):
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


def is_rowwise(term: TermFunction, data: pd.DataFrame) -> bool:
    """Whether each row's value is the same whichever other rows come with it."""
    chosen = distinct(data, _ROWS)
    rows = _take(data, chosen)
    values = term(data)
    # A row is tried as a pair of itself, since some functions mishandle a single value.
    alone = [(_take(data, [k, k]), values[[k, k]]) for k in chosen[: 2 * data.shape[1] + _ALONE]]

    # Two made-up rows, below and above the range of each float. Positive ones stay positive.
    outlying = _take(rows, [0, 0])
    for name, column in rows.select_dtypes("float").items():
        low = column.min()
        high = column.max()
        outlying[name] = [low / 2 if low > 0 else 2 * low - high - 1, 2 * high - low + 1]

    for extra in (_recombined(rows), outlying):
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


def distinct(data: pd.DataFrame, limit: int) -> Array:
    """The positions of the rows at each variable's ends, then of up to ``limit`` distinct rows.

    The rows are chosen by their hashes, and so whatever their order.
    """
    hashes = pd.util.hash_pandas_object(data, index=False).to_numpy()
    first = np.unique(hashes, return_index=True)[1]
    numbers = data.iloc[first].select_dtypes("number").to_numpy(dtype=float)
    ends = first[np.r_[numbers.argmin(axis=0), numbers.argmax(axis=0)]]
    return pd.unique(np.r_[ends, first[:limit]])


def _take(data: pd.DataFrame, rows: Array | list[int]) -> pd.DataFrame:
    return data.iloc[rows].reset_index(drop=True)


def _recombined(rows: pd.DataFrame) -> pd.DataFrame:
    """Made-up rows, in which each variable is rolled by a different number of places."""
    columns = {
        name: column.iloc[np.roll(np.arange(len(rows)), k)].reset_index(drop=True)
        for k, (name, column) in enumerate(rows.items())
    }
    return pd.DataFrame(columns)


def _same(first: Array, second: Array, among: Array) -> bool:
    """Whether two arrays agree, up to rounding on the scale of the values ``among``."""
    if first.shape != second.shape:
        return False
    if first.dtype.kind != "f" or second.dtype.kind != "f":
        return bool(np.all((first == second) | (pd.isna(first) & pd.isna(second))))
    slack = 1e-12 * np.abs(among[np.isfinite(among)]).max(initial=0)
    return bool(np.allclose(first, second, 1e-9, slack, equal_nan=True))
