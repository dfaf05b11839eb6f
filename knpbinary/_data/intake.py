"""The ways in for data: a formula or arrays, at fitting and at prediction."""

from __future__ import annotations

import builtins
import contextlib
import copy
import difflib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy

from knpbinary._base.arrays import Array
from knpbinary._data import syntax
from knpbinary._data.coding import Coding
from knpbinary._data.columns import NUMERIC, as_frame, as_series, clean, common_index, listing
from knpbinary._data.dataset import Dataset, Recipe, Rows, build, clean_weights
from knpbinary.exceptions import ExtrapolationWarning, _warn

#: Where a formula's names are found: a number of frames up the stack, or the names themselves.
Environment: TypeAlias = int | Mapping[str, Any] | patsy.EvalEnvironment


@dataclass(frozen=True)
class FormulaInput:
    """A formula with its data and the caller's names."""

    formula: str
    data: Any
    subset: Any
    namespace: Mapping[str, Any]


def caller_namespace(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The names seen ``depth`` calls above the caller, as patsy understands ``eval_env``."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int | patsy.EvalEnvironment):
        raise TypeError("eval_env must be a number of frames, a dict or a patsy.EvalEnvironment.")
    return {} if eval_env == -1 else patsy.EvalEnvironment.capture(eval_env, depth + 1).namespace


def from_formula(
    given: FormulaInput, special: Any, missing: str, weights: Any, counts: Any
) -> Dataset:
    """The dataset of a formula."""
    terms, frame = syntax.parse(given.formula), as_frame(given.data).copy()
    environment: dict[str, Any] = {}
    for code in (terms.outcome, *terms.codes):
        values, called = syntax.names(code)
        if clash := set(values) & set(called) & set(frame.columns):
            raise ValueError(
                f"In {code!r}, the column {listing(clash)} clashes with a function. Rename it."
            )
        for name in [name for name in values if name not in frame.columns] + called:
            found = _look_up(name, given.namespace, frame, bare=syntax.bare_name(code) == name)
            if name in values and _is_column(found, len(frame)):
                common_index({"the data": frame, name: found})
                frame[name] = as_series(found, name).array
            elif found is not None:
                environment[name] = copy.deepcopy(found) if syntax.is_data(found) else found
    if special is not None and special is not False and not isinstance(special, str):
        raise TypeError("With a formula, special must be the name of a linear term, or False.")
    rows = _rows(frame, weights, counts)
    if given.subset is not None:
        rows = rows.take(_subset(given.subset, frame))
    return build(Recipe(given.formula, terms, environment, None, special, missing), rows)


def _is_column(value: Any, n: int) -> bool:
    return isinstance(value, pd.Series | pd.Categorical | np.ndarray | list) and np.shape(
        value
    ) == (n,)


def _look_up(name: str, namespace: Mapping[str, Any], frame: pd.DataFrame, *, bare: bool) -> Any:
    """The caller's object of that name, or ``None`` for one that patsy or Python provides."""
    found = namespace.get(name, np if name == "np" else None)
    provided = name in patsy.builtins.__all__
    if bare:
        if _is_column(found, len(frame)):
            return found
    elif provided and not callable(found) and not _is_column(found, len(frame)):
        return None
    elif found is not None or hasattr(builtins, name):
        return found
    labels = {str(column).lower(): column for column in frame.columns}
    close = [labels[k] for k in difflib.get_close_matches(name.lower(), labels, 1)]
    hint = (
        f"Did you mean {close[0]!r}?" if close else f"The columns are {listing(frame.columns, 12)}."
    )
    if not bare and hasattr(np, name):
        hint = f"Did you mean np.{name}?"
    raise ValueError(f"The formula uses {name!r}, which is not a column of the data. {hint}")


def _subset(subset: Any, frame: pd.DataFrame) -> Array:
    """A mask from a mask, of any type, or from index labels."""
    chosen = as_series(subset, "subset")
    column = clean(chosen, "subset")
    zero_one = (
        column.kind in NUMERIC
        and len(chosen) == len(frame) > 2
        and column.values.dropna().isin([0, 1]).all()
    )
    if column.kind == "bool" or zero_one:
        common_index({"the data": frame, "subset": subset})
        return column.values.to_numpy() == 1
    if not chosen.isin(frame.index.to_flat_index()).all() or (
        chosen.duplicated().any() and frame.index.is_unique
    ):
        raise ValueError("subset must be a boolean mask, or distinct labels of the data's index.")
    return frame.index.isin(chosen)


def _rows(frame: pd.DataFrame, weights: Any, counts: Any) -> Rows:
    rows = Rows(frame, frame.index, np.arange(len(frame)), None, None)
    cleaned = [
        None if values is None else clean_weights(rows.align(values, name), name).copy()
        for name, values in (("weights", weights), ("freq_weights", counts))
    ]
    return Rows(frame, frame.index, rows.positions, *cleaned)


def _block(values: Any, name: str) -> pd.DataFrame:
    """One input as a table, with whatever column names it has."""
    if isinstance(values, Mapping) or hasattr(values, "columns"):
        return as_frame(values, name)
    if isinstance(values, pd.Series):
        return values.to_frame()
    if np.ndim(values) not in (1, 2):
        raise ValueError(
            f"{name} must have one or two dimensions, but has shape {np.shape(values)}."
        )
    return pd.DataFrame(values if isinstance(values, np.ndarray | pd.Categorical) else list(values))


def _named(block: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """Unnamed columns are numbered from 1, and a column of ones among x is ``const``."""
    if all(isinstance(label, str) for label in block.columns):
        return block
    names, count = [], 0
    for j, label in enumerate(block.columns):
        ones = (
            prefix == "x" and "const" not in names and len(block) and block.iloc[:, j].eq(1).all()
        )
        count += not ones
        names.append(label if isinstance(label, str) else "const" if ones else f"{prefix}{count}")
    return block.set_axis(names, axis=1)


def from_arrays(
    endog: Any, linear: Any, curved: Any, special: Any, missing: str, weights: Any, counts: Any
) -> Dataset:
    """The dataset of an outcome and one or two tables of regressors."""
    inputs = {k: v for k, v in (("exog_linear", linear), ("exog_np", curved)) if v is not None}
    blocks = {name: _block(values, name) for name, values in inputs.items()}
    sized = {k: blocks[k] if isinstance(v, Mapping) else v for k, v in inputs.items()}
    extras = {k: v for k, v in (("weights", weights), ("freq_weights", counts)) if v is not None}
    index = common_index({"endog": endog} | sized | extras)
    outcome = endog.columns[0] if isinstance(endog, pd.DataFrame) else getattr(endog, "name", None)
    outcome = outcome if isinstance(outcome, str) and outcome else "y"
    columns = {outcome: as_series(endog, "endog")}
    layout: list[list[str]] = [[], []]
    for names, part, prefix in zip(layout, ("exog_linear", "exog_np"), "xw", strict=True):
        for name, column in _named(blocks.get(part, pd.DataFrame()), prefix).items():
            values = as_series(column, str(name))
            if name in names or not columns.setdefault(str(name), values).equals(values):
                raise ValueError(f"Two columns are named {name!r}. Rename or drop one.")
            names.append(str(name))
    if isinstance(special, int | np.integer) and special is not False:
        if not 0 <= special < len(layout[0]):
            raise ValueError(
                f"special={special} is not a position among {len(layout[0])} linear columns."
            )
        special = layout[0][special]
    elif special is not None and special is not False and not isinstance(special, str):
        raise TypeError("special must be the name or the position of a linear column, or False.")
    first, second = ([(syntax.quote(name),) for name in names] for names in layout)
    terms = syntax.Terms(syntax.quote(outcome), list(first), list(second))
    frame = pd.DataFrame(columns).set_axis(index)
    return build(Recipe(None, terms, {}, layout, special, missing), _rows(frame, weights, counts))


def with_clusters(dataset: Dataset, groups: Any) -> tuple[Dataset, Array]:
    """Cluster numbers from zero, and the dataset without the rows that have no cluster."""
    rows = dataset.held()[0]
    several = (
        isinstance(groups, list | tuple) and len(groups) < 4 and len(groups) != len(rows.frame)
    )
    if several and len(groups) == 1:
        groups = groups[0]
    elif several or np.shape(groups)[1:] > (1,):
        raise ValueError(
            "Two-way clusters are not supported. Give one column, the coarser of the two."
        )
    labels = clean(rows.align(groups, "cluster"), "cluster").labels
    gaps = labels.isna().to_numpy()
    if gaps.any():
        dataset = build(dataset.recipe, rows, {"cluster": gaps}, dataset.dropped)
    try:
        codes = pd.factorize(labels[~gaps], sort=True)[0]
    except TypeError:
        codes = pd.factorize(labels[~gaps].astype(str), sort=True)[0]
    if codes.max() < 1:
        raise ValueError("There is only one cluster. Clustered covariance needs at least two.")
    return dataset, codes


@dataclass(frozen=True)
class NewRows:
    """The complete rows among new data, and where they stand in it."""

    data: pd.DataFrame
    complete: Array
    index: pd.Index
    labelled: bool

    def spread(self, values: Array) -> Array:
        """Values for the complete rows, with NaN at the others."""
        out = np.full((len(self.complete), *values.shape[1:]), np.nan)
        out[self.complete] = values
        return out


def new_rows(scheme: Coding, exog: Any, exog_np: Any) -> NewRows:
    """Rows at which to predict: one table matched by name, or two inputs as at fitting."""
    names = scheme.variables()
    if scheme.layout is None:
        if exog_np is not None:
            raise ValueError(
                "A formula model takes one DataFrame with all variables, and no exog_np."
            )
        column = (
            isinstance(exog, pd.Series) and exog.name in names and not set(names) <= set(exog.index)
        )
        frame = exog.to_frame() if column else as_frame(exog, "For a formula model, exog")
    elif not set(scheme.layout[0]) & set(names):
        given = exog if exog_np is None else exog_np
        frame = _matched(given, scheme.layout[1], names, "exog_np")
    else:
        if exog is None:
            raise ValueError("exog_np was given without exog. Pass both.")
        frame = _matched(exog, scheme.layout[0], names, "exog")
        if exog_np is not None:
            second = _matched(exog_np, scheme.layout[1], names, "exog_np")
            both = (
                isinstance(x, pd.DataFrame) or (isinstance(x, pd.Series) and len(frame) > 1)
                for x in (exog, exog_np)
            )
            sizes = [
                part if indexed else part.to_numpy()
                for part, indexed in zip((frame, second), both, strict=True)
            ]
            index = common_index(dict(zip(("exog", "exog_np"), sizes, strict=True)))
            own = [name for name in scheme.layout[1] if name in second.columns]
            parts = [frame.drop(columns=own, errors="ignore"), second[own]]
            frame = pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(
                index
            )
        elif not set(scheme.variables(scheme.nonparametric)) <= set(frame.columns):
            raise ValueError(
                f"exog_np is missing: the model needs {listing(scheme.layout[1], 20)}."
            )
    labelled = scheme.layout is None or is_labelled(exog) or is_labelled(exog_np)
    data, complete = scheme.read(frame, names)
    # The variables of dropped columns are not needed, but show which rows the fit cannot speak of.
    for name in scheme.variables(scheme.all_columns)[len(names) :]:
        with contextlib.suppress(ValueError):
            extra, whole = scheme.read(frame[complete], [name])
            data = data.join(extra) if whole.all() else data
    return NewRows(data, complete, frame.index, labelled)


def g_variables(scheme: Coding) -> list[str]:
    """The variables of the nonparametric part, which must exist."""
    if not scheme.nonparametric:
        raise ValueError(
            "This model has no nonparametric part, so there is no g. Add terms after '|'."
        )
    return scheme.variables(scheme.nonparametric)


def new_points(scheme: Coding, w: Any) -> NewRows:
    """Points at which to evaluate g: a table matched by name, or columns in the model's order."""
    names = g_variables(scheme)
    as_given = scheme.layout is not None and set(names) <= set(scheme.layout[1])
    frame = _matched(w, scheme.layout[1] if scheme.layout and as_given else names, names, "w")
    return NewRows(*scheme.read(frame, names), frame.index, is_labelled(w))


def is_labelled(values: Any) -> bool:
    """Whether the input carries names."""
    return isinstance(values, pd.Series | Mapping) or hasattr(values, "columns")


def _matched(values: Any, layout: list[str], needed: list[str], name: str) -> pd.DataFrame:
    """A table with the model's column names: its own if it has any, or else by position."""
    used = [column for column in layout if column in needed]
    if isinstance(values, pd.Series) and set(used) <= set(values.index):
        return as_frame(values)
    if not is_labelled(values) and np.ndim(values) < 2 and len(layout) > 1 and np.size(values):
        values = [list(np.atleast_1d(values))]
    block = _block(values if is_labelled(values) or np.ndim(values) else [values], name)
    # A lone Series stands for the one column, unless it is named after another variable.
    lone = isinstance(values, pd.Series) and len(used) == 1 and values.name not in needed
    if set(used) <= set(block.columns) or (
        not lone and all(isinstance(label, str) for label in block.columns)
    ):
        return block
    for names in (layout, used):
        if block.shape[1] == len(names):
            return block.set_axis(names, axis=1)
    if not len(block):
        return pd.DataFrame(columns=layout)
    raise ValueError(
        f"{name} has {block.shape[1]} columns, but the model has {listing(layout, 20)}."
    )


def warn_if_outside(dataset: Dataset, w: Array) -> None:
    """Warn once if any row lies outside the data by more than a quarter of a column's range."""
    low, high = dataset.w_range
    outside = (w < low - (high - low) / 4) | (w > high + (high - low) / 4)
    if outside.any():
        names = [
            c.name
            for c, far in zip(dataset.coding.nonparametric, outside.any(axis=0), strict=True)
            if far
        ]
        _warn(
            f"{outside.any(axis=1).sum()} rows lie far outside the range of {listing(names)} in "
            "the estimation data. There g is an extrapolation that the data do not support.",
            ExtrapolationWarning,
        )
