"""Evaluating one factor of a formula, on the training rows and on any others."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from knpbinary._base.arrays import Array
from knpbinary._data import expression, syntax
from knpbinary._data.columns import Column, date_fault, listing
from knpbinary._data.expression import Lost, Memory

MAX_LEVELS = 500
_BOX = type(patsy.builtins.C([]))


@dataclass(frozen=True)
class Factor:
    """A factor as plain data.

    Attributes
    ----------
    levels : list or None
        The categories; ``None`` for a numeric factor, which has ``width`` columns.
    memory : Memory
        The parts of the code that were settled in training.
    rowwise : bool
        Whether a row's value is the same whichever other rows come with it.
    """

    code: str
    variables: list[str]
    bare: bool
    levels: list[Any] | None = None
    width: int = 1
    memory: Memory = field(default_factory=Memory)
    rowwise: bool = True

    def evaluate(self, data: pd.DataFrame, environment: dict[str, Any]) -> Array:
        """Numbers, (n, width), or the positions in ``levels``, (n,)."""
        if not self.rowwise:
            raise ValueError(
                f"The term {self.code!r} depends on the whole sample, so it has no value at new "
                "points. Use center() or standardize(), or make it a column of the data."
            )
        return self.encode(self.raw(data, environment))

    def raw(self, data: pd.DataFrame, environment: dict[str, Any]) -> Any:
        """Whatever the code returns."""
        if self.bare:
            return data[self.variables[0]]
        with self._running():
            value = expression.run(self.code, self._names(data, environment), self.memory)
            return value() if isinstance(value, Lost) else value

    def trained(self, data: pd.DataFrame, environment: dict[str, Any]) -> Factor:
        """The factor with its memory filled from these rows."""
        if self.bare:
            return self
        with self._running():
            memory = expression.with_constants(self.code, environment, self.variables, Memory())
            names = self._names(data, environment)
            return replace(self, memory=expression.with_transforms(self.code, names, memory))

    def _names(self, data: pd.DataFrame, environment: dict[str, Any]) -> dict[str, Any]:
        return environment | {"Q": data.__getitem__} | {name: data[name] for name in self.variables}

    @contextmanager
    def _running(self) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:
            raise ValueError(f"The term {self.code!r} cannot be evaluated: {error}") from error

    def encode(self, raw: Any) -> Array:
        """The value of the code as numbers or as positions in ``levels``."""
        raw = raw.data if isinstance(raw, _BOX) else raw
        if self.levels is None:
            return np.asarray(raw, dtype=float).reshape(len(raw), self.width)
        codes, found = pd.factorize(pd.Series(raw))
        known = {level: k for k, level in enumerate(self.levels)}
        if unseen := [level for level in found if level not in known] + [None] * int(
            (codes < 0).any()
        ):
            raise ValueError(
                f"{self.name!r} has the level {listing(unseen)}, which the fit did not see. Its "
                f"levels are {listing(self.levels, 12)}. Recode those rows or leave them out."
            )
        return np.array([known[level] for level in found], dtype=int)[codes]

    @property
    def name(self) -> str:
        """The factor as a message should call it."""
        return self.variables[0] if self.bare else self.code


def learn_factor(
    code: str, data: pd.DataFrame, columns: dict[str, Column], environment: dict[str, Any]
) -> tuple[Factor, Array, Any]:
    """The factor, its values on the training rows, and the contrast it asks for, if any."""
    variables = [name for name in syntax.names(code)[0] if name in columns]
    factor = Factor(code, variables, syntax.bare_name(code) in columns)
    faults = [fault for name in variables if (fault := columns[name].fault)]
    try:
        factor = factor.trained(data, environment)
        raw = factor.raw(data, environment)
    except ValueError:
        if faults:
            raise ValueError(faults[0]) from None
        raise
    boxed = isinstance(raw, _BOX)
    values = raw.data if boxed else raw
    if np.ndim(values) not in (1, 2) or len(values) != len(data) or not variables:
        raise ValueError(
            f"The term {code!r} must give one value for each row, from columns of the data. "
            "The constant is implicit."
        )
    dtype = values.dtype if hasattr(values, "dtype") else np.asarray(values).dtype
    if not boxed and (dtype.kind in "mM" or (faults and dtype.kind == "O")):
        raise ValueError(faults[0] if faults else date_fault(code))
    if boxed or dtype.kind not in ("fiub" if factor.bare else "fiu"):
        integers = all(columns[name].kind == "integer" for name in variables)
        levels = _levels(pd.Series(values), raw.levels if boxed else None, factor.name, integers)
        factor = replace(factor, levels=levels)
    else:
        factor = replace(factor, width=1 if np.ndim(values) == 1 else np.shape(values)[1])
    encoded = factor.encode(raw)
    factor = replace(factor, rowwise=factor.bare or _is_rowwise(factor, encoded, data, environment))
    return factor, encoded, raw.contrast if boxed else None


def _levels(values: pd.Series, declared: Any, name: str, integers: bool) -> list[Any]:
    """The levels that occur, in their declared or natural order."""
    found = values.dropna().unique().tolist()
    if len(found) > MAX_LEVELS:
        raise ValueError(
            f"{name!r} has {len(found):,} levels, such as {listing(found, 3)}; the limit is "
            f"{MAX_LEVELS}. Group its levels, convert it to numbers, or use it as cluster=."
        )
    if declared is None and isinstance(values.dtype, pd.CategoricalDtype):
        declared = values.cat.categories.tolist()
    if declared is not None:
        present = set(found)
        return [level for level in declared if level in present]
    if integers and all(isinstance(level, float) and level.is_integer() for level in found):
        found = [int(level) for level in found]
    try:
        return sorted(found)
    except TypeError:
        return sorted(found, key=str)


def _is_rowwise(
    factor: Factor, values: Array, data: pd.DataFrame, environment: dict[str, Any]
) -> bool:
    """Whether a few rows on their own get the values that they got among all."""
    slack = 1e-12 * np.abs(values[np.isfinite(values)]).max(initial=0)
    try:
        return all(
            np.allclose(factor.evaluate(data[rows], environment), values[rows], 1e-9, slack, True)
            for rows in (slice(1, 8), slice(-5, None))
        )
    except ValueError:
        return False
