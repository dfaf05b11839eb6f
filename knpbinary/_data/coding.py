"""From a table of variables to the columns of v, z and w, as plain data that can be stored."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from knpbinary._base.arrays import Array, Regressors
from knpbinary._data.columns import clean, clean_numbers, listing
from knpbinary._data.factors import Factor
from knpbinary._data.syntax import Term

MAX_LINEAR, MAX_NONPARAMETRIC = 1000, 200


@dataclass(frozen=True)
class DesignColumn:
    """A product over factors of a numeric column (an int) or a value per level (an array)."""

    name: str
    parts: dict[str, int | Array]

    def build(self, values: dict[str, Array]) -> Array:
        """The column, from each factor's values."""
        pieces = [
            values[code][:, pick] if isinstance(pick, int) else pick[values[code]]
            for code, pick in self.parts.items()
        ]
        return pieces[0] if len(pieces) == 1 else np.prod(pieces, axis=0)


@dataclass(frozen=True)
class Coding:
    """Everything needed to turn new rows into regressors.

    Attributes
    ----------
    kinds : dict
        The kind of each variable of the data, as in :class:`Column`.
    environment : dict
        The modules, functions and constants that the factors use.
    linear : list of DesignColumn
        v first, then z.
    layout : list of list of str, or None
        For a model from arrays, the names of the columns of its two inputs.
    """

    kinds: dict[str, str]
    environment: dict[str, Any]
    factors: dict[str, Factor]
    linear: list[DesignColumn]
    nonparametric: list[DesignColumn]
    layout: list[list[str]] | None

    def variables(self, columns: list[DesignColumn] | None = None) -> list[str]:
        """The variables behind the given columns, or behind all, in order."""
        columns = self.linear + self.nonparametric if columns is None else columns
        codes = (code for column in columns for code in column.parts)
        return list(dict.fromkeys(name for code in codes for name in self.factors[code].variables))

    def values(self, data: pd.DataFrame, columns: list[DesignColumn]) -> dict[str, Array]:
        """The factors behind the given columns, at complete rows."""
        codes = dict.fromkeys(code for column in columns for code in column.parts)
        return {code: self.factors[code].evaluate(data, self.environment) for code in codes}

    def matrix(self, data: pd.DataFrame, columns: list[DesignColumn]) -> Array:
        """The given columns at complete rows."""
        if not len(data):
            return np.empty((0, len(columns)))
        return assemble(columns, self.values(data, columns), len(data))

    def regressors(self, data: pd.DataFrame) -> Regressors:
        """All columns at complete rows."""
        return Regressors(self.matrix(data, self.linear), self.matrix(data, self.nonparametric))

    def read(self, frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, Array]:
        """The complete rows of the named variables, read as in training, and which they are."""
        if absent := [name for name in names if name not in frame.columns]:
            raise ValueError(
                f"The data has no column {listing(absent)}. The model needs {listing(names, 20)}."
            )
        columns = {}
        for name in names:
            raw = single_column(frame, name)
            if self.kinds[name] in ("label", "date"):
                columns[name] = self._labels(raw, name)
            else:
                columns[name] = pd.Series(clean_numbers(raw, name))
        data = pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)
        complete = data.notna().all(axis=1).to_numpy()
        return typed(data[complete], self.kinds), complete

    def _labels(self, raw: pd.Series, name: str) -> pd.Series:
        """Labels that the fit knows stay as they are, even if they look like numbers or blanks."""
        known = [v for f in self.factors.values() if name in f.variables for v in f.levels or []]
        raw, cleaned = raw.reset_index(drop=True), clean(raw, name)
        if cleaned.kind == "date" or isinstance(raw.dtype, pd.CategoricalDtype):
            return raw
        return raw.astype(object).where(
            raw.astype(object).isin(known), cleaned.values.astype(object)
        )


def single_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """The column of that name, which must be the only one."""
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise ValueError(
            f"The data has {column.shape[1]} columns named {name!r}. Rename or drop one."
        )
    return column


def typed(data: pd.DataFrame, kinds: dict[str, str]) -> pd.DataFrame:
    """Complete rows on a fresh index, with logical columns logical again for ``&`` and ``~``."""
    logical = [c for c in data.columns if kinds[c] == "bool" and data[c].isin([0, 1]).all()]
    data = data.reset_index(drop=True)
    return data.astype(dict.fromkeys(logical, bool)) if logical else data


def assemble(columns: list[DesignColumn], values: dict[str, Array], n: int) -> Array:
    """The columns side by side, all finite."""
    out = np.empty((n, len(columns)), order="F")
    for j, column in enumerate(columns):
        with np.errstate(all="ignore"):
            out[:, j] = column.build(values)
        if bad := int(np.sum(~(np.abs(out[:, j]) < 1e100))):
            raise ValueError(
                f"The term {column.name!r} is infinite or undefined in {bad} of {n} rows. Drop "
                "those rows, or change the term (for the log of zero, np.log1p)."
            )
    return out


def code_terms(
    terms: list[Term],
    factors: dict[str, Factor],
    contrasts: dict[str, Any],
    limit: int,
    *,
    plain: bool,
) -> list[list[DesignColumn]]:
    """Each term's columns beside an intercept; ``plain`` names them after their variables."""
    labels = {code: factors[code].name if plain else code for term in terms for code in term}
    stand_ins: dict[str, Any] = {}
    for code, label in labels.items():
        levels, width = factors[code].levels, factors[code].width
        if levels is None:
            stand_ins[label] = np.zeros((1, width))
        else:
            stand_ins[label] = patsy.builtins.C(
                pd.Series(levels[:1], dtype=object), contrasts[code], levels
            )
    sizes = [
        np.prod([float(len(factors[c].levels or "") or factors[c].width) for c in t]) for t in terms
    ]
    if sum(sizes) > limit + len(terms):
        largest = ":".join(labels[code] for code in terms[int(np.argmax(sizes))])
        raise ValueError(
            f"One part of the model has about {sum(sizes):,.0f} columns, {max(sizes):,.0f} of "
            f"them from {largest!r}. The limits are {MAX_LINEAR:,} linear and "
            f"{MAX_NONPARAMETRIC} nonparametric columns: group levels or drop terms."
        )
    wanted = [patsy.Term([patsy.LookupFactor(labels[code]) for code in term]) for term in terms]
    try:
        (info,) = patsy.design_matrix_builders(
            [[patsy.INTERCEPT, *wanted]], lambda: iter([stand_ins]), 0
        )
    except patsy.PatsyError as error:
        raise ValueError(f"The categories cannot be coded: {error}") from None
    codes = {label: code for code, label in labels.items()}
    out = []
    for term in wanted:
        parts = []
        for subterm in info.term_codings[term]:
            choices: list[list[tuple[str, int | Array]]] = []
            for lookup in subterm.factors:
                code, contrast = codes[lookup.name()], subterm.contrast_matrices.get(lookup)
                picks = range(factors[code].width) if contrast is None else contrast.matrix.T
                choices.append([(code, pick) for pick in picks])
            # patsy varies the first factor fastest.
            parts += [dict(reversed(choice)) for choice in itertools.product(*reversed(choices))]
        names = info.column_names[info.term_slices[term]]
        out.append([DesignColumn(*pair) for pair in zip(names, parts, strict=True)])
    return out
