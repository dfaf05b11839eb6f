"""From a table of variables to the columns of v, z and w, as plain data that can be stored."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, Regressors, is_two_valued
from knpbinary._base.levels import summed_at
from knpbinary._base.messages import level_name, listing
from knpbinary._design import syntax
from knpbinary._design.columns import Column, as_decimals, at_codes, clean, clean_numbers
from knpbinary._design.factors import Factor
from knpbinary._design.tables import is_numeral, single_column

# From this many columns on, a set of dummies counts as fixed effects, which summaries fold.
_LARGE_SET = 10


@dataclass(frozen=True)
class DesignColumn:
    """One column of v, z or w: a product with one part from each of its factors.

    ``parts`` is keyed by the factors' codes. A part is an int, which picks a column of a numeric
    factor, or an array with a value for each level of a categorical one.
    """

    name: str
    parts: dict[str, int | Array]

    def build(self, values: dict[str, Array]) -> Array:
        """The column, (n,), from the factors' values as :meth:`Coding.values` gives them."""
        pieces = [
            values[code][:, pick] if isinstance(pick, int) else pick.take(values[code])
            for code, pick in self.parts.items()
        ]
        return pieces[0] if len(pieces) == 1 else np.prod(pieces, axis=0)


@dataclass(frozen=True)
class Alias:
    """A column dropped because, in the sample, it is ``constant + [linear, w] @ weights``.

    The data say nothing about a row that breaks this relation by more than ``tolerance``.
    """

    column: DesignColumn
    weights: Array
    constant: float
    tolerance: float


@dataclass(frozen=True)
class Dependency:
    """A relation that holds in the sample among columns that are kept, and any absorbed levels.

    It is ``[linear, w] @ weights = constant + the sum of level_values at the row's levels``, to
    within ``tolerance``. The data identify none of those columns' coefficients, and say nothing of
    a row that breaks it. The fit holds the coefficient of the column at ``pinned`` at zero. A
    relation among the levels alone has no such column.
    """

    weights: Array
    level_values: Array | None
    constant: float
    tolerance: float
    pinned: int | None


@dataclass(frozen=True)
class Coding:
    """Everything needed to turn new rows into regressors.

    Attributes
    ----------
    kinds : dict
        The kind of each variable of the data, as in :class:`Column`. It is ``"code"`` if it is
        kept as given, and ``"decimal"`` if single precision is read as it prints.
    environment : dict
        The modules, functions and constants that the factors use.
    linear : list of DesignColumn
        v first if the model has a ``special`` regressor, then z.
    layout : list of list of str, or None
        For a model from arrays, the names of the columns of its two inputs.
    categories : dict
        The training values of each code, and the categories of each Categorical.
    ordered : list of str
        The Categoricals whose categories are ordered.
    absorbed : list of str
        The codes of the categories that are absorbed as fixed effects, the largest first. They
        have no columns. A table holds its rows' levels under :attr:`group_columns`.
    dependencies : list of Dependency
    nested : list of str
        The variables that never vary within the levels of some fixed effects, which therefore
        hold their effects.
    """

    kinds: dict[str, str]
    environment: dict[str, Any]
    factors: dict[str, Factor]
    linear: list[DesignColumn]
    nonparametric: list[DesignColumn]
    layout: list[list[str]] | None
    categories: dict[str, list[Any]]
    ordered: list[str]
    aliases: list[Alias]
    special: bool
    absorbed: list[str] = field(default_factory=list)
    dependencies: list[Dependency] = field(default_factory=list)
    nested: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[DesignColumn]:
        """The columns of v, z and w."""
        return self.linear + self.nonparametric

    @property
    def all_columns(self) -> list[DesignColumn]:
        """The columns of v, z and w, followed by the dropped columns of the ``aliases``."""
        return self.columns + [alias.column for alias in self.aliases]

    @property
    def controls(self) -> dict[str, int]:
        """The position among v, z and w of each first-stage residual, by the residual's code."""
        codes = (next(iter(column.parts)) for column in self.columns)
        return {code: j for j, code in enumerate(codes) if not self.factors[code].variables}

    @property
    def linear_terms(self) -> dict[frozenset[str], list[int]]:
        """The positions of each linear term's columns, by the codes of the term's factors."""
        positions: dict[frozenset[str], list[int]] = {}
        for j, column in enumerate(self.linear):
            positions.setdefault(frozenset(column.parts), []).append(j)
        return positions

    def factors_of(self, columns: list[DesignColumn]) -> list[Factor]:
        """The distinct factors of some columns, in order."""
        codes = dict.fromkeys(code for column in columns for code in column.parts)
        return [self.factors[code] for code in codes]

    def variables(self, columns: list[DesignColumn] | None = None) -> list[str]:
        """The distinct variables behind some columns, which by default are v, z and w."""
        columns = self.columns if columns is None else columns
        factors = self.factors_of(columns)
        return list(dict.fromkeys(name for factor in factors for name in factor.variables))

    def variables_in_g(self, columns: Iterable[int]) -> list[str]:
        """The variables behind the columns of w at these positions."""
        return self.variables([self.nonparametric[column] for column in columns])

    @cached_property
    def positions(self) -> dict[str, Array]:
        """For each variable, the positions in :attr:`all_columns` of the columns that it enters."""
        found: dict[str, list[int]] = {}
        for j, column in enumerate(self.all_columns):
            for name in self.variables([column]):
                found.setdefault(name, []).append(j)
        return {name: np.array(positions) for name, positions in found.items()}

    def entered_by(self, name: str) -> list[DesignColumn]:
        """The columns that a variable enters, including any that were dropped."""
        columns = self.all_columns
        return [columns[j] for j in self.positions[name].tolist()]

    @property
    def labels(self) -> list[str]:
        """The columns of v, z and w as tables show them."""
        return [self.label(column) for column in self.columns]

    @property
    def sources(self) -> list[str]:
        """For each column of v, z and w, its one variable, or else the column's label."""
        sources = []
        for column in self.columns:
            names = self.variables([column])
            sources.append(names[0] if len(names) == 1 else self.label(column))
        return sources

    def label(self, column: DesignColumn) -> str:
        """A column's name in tables, where patsy's ``C(x)[T.2.0]`` becomes ``x[T.2]``."""
        name = column.name
        for code in column.parts:
            factor = self.factors[code]
            variable = syntax.category_of(code)
            if variable in factor.variables:
                for written, shown in self._respelt_levels[code].items():
                    for prefix in (f"{code}[T.", f"{code}["):
                        name = name.replace(f"{prefix}{written}]", f"{prefix}{shown}]")
                name = name.replace(code, variable) if self.layout is None else name
        return name

    @cached_property
    def _respelt_levels(self) -> dict[str, dict[str, str]]:
        """For each factor, patsy's spelling of a level and that of tables, where they differ."""
        found = {}
        for code, factor in self.factors.items():
            spellings = {f"{level}": level_name(level) for level in factor.levels or ()}
            found[code] = {
                written: shown for written, shown in spellings.items() if written != shown
            }
        return found

    def with_columns(self, factors: dict[str, Factor], *, in_g: bool = False) -> Coding:
        """The coding with further columns at the end of z or of w: a numeric factor by name."""
        columns = [DesignColumn(name, {factor.code: 0}) for name, factor in factors.items()]
        start = len(self.columns if in_g else self.linear)
        aliases = [
            replace(alias, weights=np.insert(alias.weights, start, np.zeros(len(columns))))
            for alias in self.aliases
        ]
        return replace(
            self,
            factors=self.factors | {factor.code: factor for factor in factors.values()},
            linear=self.linear if in_g else self.linear + columns,
            nonparametric=self.nonparametric + columns if in_g else self.nonparametric,
            aliases=aliases,
        )

    def with_factors_of(self, other: Coding) -> Coding:
        """A coding that can also read the variables and build the columns of ``other``."""
        return replace(
            self,
            kinds=other.kinds | self.kinds,
            factors=other.factors | self.factors,
            categories=other.categories | self.categories,
            ordered=list(dict.fromkeys(self.ordered + other.ordered)),
        )

    def within(self, names: Collection[str]) -> Coding:
        """The coding without the aliases that need any variable outside ``names``."""
        known = [a for a in self.aliases if all(n in names for n in self.variables([a.column]))]
        return replace(self, aliases=known)

    def values(self, data: pd.DataFrame, columns: list[DesignColumn]) -> dict[str, Array]:
        """The values of the factors behind some columns, by code. The data must have no gaps."""
        return {f.code: f.evaluate(data, self.environment) for f in self.factors_of(columns)}

    def matrix(self, data: pd.DataFrame, columns: list[DesignColumn]) -> Array:
        """The given columns, (n, columns). The data must have no gaps."""
        if not len(data):
            return np.empty((0, len(columns)))
        return assemble(columns, self.values(data, columns), len(data))

    def regressors(self, data: pd.DataFrame) -> Regressors:
        """v, z, w and any absorbed levels. The data must have no gaps."""
        linear = self.matrix(data, self.linear)
        return Regressors(linear, self.matrix(data, self.nonparametric), groups=self.groups(data))

    def moved(self, data: pd.DataFrame, name: str, value: Any) -> Array:
        """The columns that a variable enters, (columns, n), with the variable set to ``value``.

        The value is one for all rows, or one for each. A row at which a factor is undefined is NaN.
        """
        columns = self.entered_by(name)
        if not np.ndim(value) and self.variables(columns) == [name]:
            return np.repeat(self.at_values(data, name, [value]), len(data), axis=1)
        return self._attempted(with_value(data, name, value), columns)

    def at_values(self, data: pd.DataFrame, name: str, values: list[Any]) -> Array:
        """The columns that a variable enters at each of some values of it, (columns, values).

        Those columns must hold no other variable.
        """
        columns = self.entered_by(name)
        if all(factor.bare and factor.levels is None for factor in self.factors_of(columns)):
            return np.array(values, dtype=float) ** [[len(column.parts)] for column in columns]
        dtype = data[name].dtype if data[name].dtype.kind == "O" else None
        return self._attempted(pd.Series(values, dtype=dtype).to_frame(name), columns)

    def _attempted(self, data: pd.DataFrame, columns: list[DesignColumn]) -> Array:
        """The given columns, (columns, n), with NaN in the rows where any factor is undefined."""
        values = {f.code: f.attempt(data, self.environment) for f in self.factors_of(columns)}
        with np.errstate(all="ignore"):
            out = np.array([column.build(values) for column in columns], dtype=float)
        for found in values.values():
            out[:, found < 0 if found.ndim == 1 else ~np.isfinite(found).all(axis=1)] = np.nan
        return out

    @cached_property
    def relations(self) -> Array:
        """The weights on :attr:`all_columns` of each alias's relation, and each dependency's."""
        size = len(self.columns)
        of_aliases = [-alias.weights for alias in self.aliases]
        weights = np.reshape(of_aliases + [own.weights for own in self.dependencies], (-1, size))
        return np.hstack([weights, np.eye(len(weights), len(self.aliases))])

    def combined(self, columns: Array, groups: Array | None) -> Array:
        """What each of the :attr:`relations` comes to in each row, (relations, n).

        ``columns`` holds the values of :attr:`all_columns`, (columns, n). A row without ``groups``
        is taken to be in one that suits its columns.
        """
        combined = self.relations @ columns
        for sums, own in zip(combined[len(self.aliases) :], self.dependencies, strict=True):
            if own.level_values is not None:
                sums -= sums if groups is None else summed_at(own.level_values, groups)
        return combined

    def breaks(self, combined: Array) -> Array:
        """Whether each row's :meth:`combined` breaks each relation, (..., relations, n)."""
        own: list[Alias | Dependency] = [*self.aliases, *self.dependencies]
        limits = np.reshape([(one.constant, one.tolerance) for one in own], (-1, 2))
        return np.abs(combined - limits[:, :1]) > limits[:, 1:]

    @property
    def dependent(self) -> Array:
        """A mask of the columns of v, z and w that are in some dependency."""
        return np.asarray(self.relations[len(self.aliases) :, : len(self.columns)].any(axis=0))

    @property
    def absorbed_variables(self) -> list[str]:
        """The variables behind the absorbed factors, which :meth:`variables` leaves out."""
        return [name for code in self.absorbed for name in self.factors[code].variables]

    @property
    def group_columns(self) -> list[str]:
        """The names under which a table holds the numbered levels of the absorbed factors."""
        return [f"level({code})" for code in self.absorbed]

    @property
    def first_levels(self) -> dict[str, int]:
        """The number of each absorbed factor's first level, where they are numbered through all."""
        sizes = (len(self.factors[code].levels or ()) for code in self.absorbed)
        return dict(zip(self.absorbed, accumulate(sizes, initial=0), strict=False))

    def numbered(self, values: dict[str, Array]) -> Array | None:
        """The rows' levels, (n, absorbed), numbered through the factors as in ``Levels``."""
        if not self.absorbed:
            return None
        levels = [values[code] + first for code, first in self.first_levels.items()]
        return np.column_stack(levels).astype(np.int32)

    def with_groups(self, data: pd.DataFrame, groups: Array | None = None) -> pd.DataFrame:
        """The table with its :attr:`group_columns`: ``groups``, or else read from its variables."""
        if not self.absorbed:
            return data
        if groups is None:
            values = {
                code: self.factors[code].evaluate(data, self.environment) for code in self.absorbed
            }
            groups = self.numbered(values)
        columns = dict(zip(self.group_columns, np.asarray(groups).T, strict=True))
        return data.assign(**columns)

    def groups(self, data: pd.DataFrame) -> Array | None:
        """A table's :attr:`group_columns`, (n, absorbed), or ``None`` if it has none."""
        if not self.absorbed or self.group_columns[0] not in data.columns:
            return None
        return data[self.group_columns].to_numpy()

    def read(self, frame: pd.DataFrame, names: list[str]) -> tuple[pd.DataFrame, Array]:
        """Some variables, cleaned as in training, at the complete rows; and those rows' mask."""
        if absent := [name for name in names if name not in frame.columns]:
            raise ValueError(
                f"The data has no column {listing(absent)}. The model needs {listing(names, 20)}."
            )
        columns = {name: self._read(single_column(frame, name), name) for name in names}
        complete = np.ones(len(frame), dtype=bool)
        for values in columns.values():
            complete &= pd.notna(values.array)
        kept = {k: Column(v, self.kinds[k]).take(complete).values for k, v in columns.items()}
        return pd.DataFrame(kept, index=pd.RangeIndex(complete.sum()), copy=False), complete

    def _read(self, raw: pd.Series, name: str) -> pd.Series:
        """One variable in the form that its kind had in training, with its gaps."""
        kind = self.kinds[name]
        if kind not in ("label", "date", "code"):
            numbers = pd.Series(clean_numbers(raw, name))
            return as_decimals(numbers) if kind == "decimal" else numbers
        column = clean(raw, name)
        if column.kind == "date":
            return column.values

        # Words such as "NA" are missing among numbers, unless the fit knows them as labels.
        known = self.categories.get(name)
        if known is None:
            factors = [factor for factor in self.factors.values() if name in factor.variables]
            known = [level for factor in factors for level in factor.levels or []]
        raw = raw.reset_index(drop=True).astype(object)
        values = column.labels.astype(object)
        read_as_missing = values.isna() & raw.notna()
        if read_as_missing.any():
            values = values.mask(read_as_missing & raw.where(read_as_missing).isin(known), raw)
        return self._as_in_training(values, name) if name in self.categories else values

    def _as_in_training(self, values: pd.Series, name: str) -> pd.Series:
        """Labels as the fit spelt them, in a Categorical unless the variable's kind is "code"."""
        known = self.categories[name]
        codes, found = pd.factorize(values)
        matched = matching_labels(found.tolist(), known, name)
        values = at_codes(matched, codes)
        if self.kinds[name] == "code":
            return values
        present = set(known)
        unseen = list(dict.fromkeys(value for value in matched if value not in present))
        if unseen and name in self.ordered:
            raise ValueError(
                f"{name!r} has the level {listing(unseen)}, which is not in its order "
                f"{listing(known, 12)}. Recode those rows or leave them out."
            )
        return values.astype(pd.CategoricalDtype(known + unseen, name in self.ordered))


def matching_labels(values: list[Any], known: list[Any], name: str) -> list[Any]:
    """The known label that each value stands for, where a number came as text or the reverse."""
    present = set(known)
    # By whether a value is text, and the number that it stands for: the labels of the other type.
    of_other_type: dict[tuple[bool, Any], list[Any]] = {}
    for label in [] if present.issuperset(values) else filter(_stands_for_number, known):
        of_other_type.setdefault((not isinstance(label, str), _number(label)), []).append(label)
    matched = []
    for value in values:
        same = []
        if value not in present and _stands_for_number(value):
            same = of_other_type.get((isinstance(value, str), _number(value)), [])
        if len(same) > 1:
            raise ValueError(
                f"In {name!r}, {value!r} could be any of {listing(same)}. Give it as text."
            )
        matched.append(same[0] if same else value)
    return matched


def _stands_for_number(value: Any) -> bool:
    return isinstance(value, int | float) or is_numeral(value)


def _number(value: Any) -> Any:
    """The number that a number or numeral stands for. A whole one stays exact."""
    if not isinstance(value, str):
        return value
    return int(value) if value.isdigit() else pd.to_numeric(value, errors="coerce")


def with_value(data: pd.DataFrame, name: str, value: Any) -> pd.DataFrame:
    """The rows with one variable set to a value, or to one value per row."""
    out = data.copy(deep=False)
    dtype = data[name].dtype if name in data and data[name].dtype.kind == "O" else None
    if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray):
        out[name] = pd.Series(value, out.index, dtype)
    else:
        out[name] = pd.Series([value], dtype=dtype).repeat(len(data)).set_axis(out.index)
    return out


def with_values(data: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    """The rows with several variables set, each to a value or to one value per row."""
    for name, value in values.items():
        data = with_value(data, name, value)
    return data


def assemble(columns: list[DesignColumn], values: dict[str, Array], n: int) -> Array:
    """The columns side by side, (n, columns), from the factors' values. All must be finite."""
    out = np.empty((n, len(columns)), order="F")
    for own, column in zip(out.T, columns, strict=True):
        with np.errstate(all="ignore"):
            own[:] = column.build(values)
        if not -1e100 < own.min(initial=0) <= own.max(initial=0) < 1e100:
            raise ValueError(
                f"The term {column.name!r} is infinite or undefined in "
                f"{np.sum(~(np.abs(own) < 1e100))} of {n} rows. Drop those rows, or change the "
                "term (for the log of zero, np.log1p)."
            )
    return out


def large_sets(coding: Coding, linear: Array) -> dict[str, list[int]]:
    """The positions among the linear columns of each large set of dummies, by the set's name.

    A set is a term with a large category, or many 0/1 columns of which no two are on in one row.
    """
    if linear.shape[1] < _LARGE_SET:
        return {}
    found = {}
    exclusive = list[tuple[Array, list[int]]]()
    for codes, columns in coding.linear_terms.items():
        x = linear[:, columns[0]]
        if len(columns) >= _LARGE_SET and any(coding.factors[code].levels for code in codes):
            found[":".join(coding.variables([coding.linear[columns[0]]]))] = columns
        elif len(columns) == 1 and is_two_valued(x):
            on = x == x.max()
            on = on if on.mean() <= 0.5 else ~on
            for taken, members in exclusive:
                if not np.any(taken & on):
                    taken |= on
                    members += columns
                    break
            else:
                exclusive.append((on, columns))
    for _, members in exclusive:
        if len(members) >= _LARGE_SET:
            first, last = (coding.label(coding.linear[members[k]]) for k in (0, -1))
            found[f"{first} to {last}"] = members
    return found
