"""The estimation data: complete rows, coded and checked. Formulas and arrays both end here."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Literal

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, Regressors
from knpbinary._data import coding, identification, syntax
from knpbinary._data.coding import Alias, Coding, DesignColumn
from knpbinary._data.columns import (
    Column,
    as_decimals,
    as_series,
    clean,
    clean_numbers,
    clean_outcome,
    listing,
    natural_order,
)
from knpbinary._data.syntax import Terms
from knpbinary._data.training import Training, run_factor, typed_factor
from knpbinary._data.variables import Variable, describe_variables
from knpbinary.exceptions import CollinearityWarning, _warn

# A term with one of these means to see the missing values, whose rows have gone by then.
_MISSING_AWARE = (
    "fillna",
    "isna",
    "isnull",
    "notna",
    "notnull",
    "isnan",
    "nan_to_num",
    "combine_first",
)


@dataclass(frozen=True)
class Recipe:
    """The model as the caller wrote it; ``layout`` is as in :class:`Coding`."""

    formula: str | None
    terms: Terms
    environment: dict[str, Any]
    layout: list[list[str]] | None
    special: str | Literal[False] | None
    missing: str


@dataclass(frozen=True)
class Rows:
    """The rows in use.

    ``frame`` is a private copy with all of the caller's columns, and ``positions`` places its
    rows in the caller's ``source`` index.
    """

    frame: pd.DataFrame
    source: pd.Index
    positions: Array
    weights: Array | None
    counts: Array | None

    def take(self, keep: Array) -> Rows:
        """Some of the rows."""
        if keep.all():
            return self
        weights, counts = (None if x is None else x[keep] for x in (self.weights, self.counts))
        return Rows(self.frame[keep], self.source, self.positions[keep], weights, counts)

    def align(self, values: Any, name: str) -> pd.Series:
        """A column name, or one value for each row given or each row in use, at the rows in use."""
        if isinstance(values, str):
            if values not in self.frame.columns:
                raise ValueError(f"{name}={values!r} is not a column of the data. Pass the values.")
            return as_series(coding.single_column(self.frame, values), name)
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


@dataclass(frozen=True)
class Dataset:
    """A coded sample. ``rows``, ``y`` and ``x`` are ``None`` once the data has been removed.

    ``dropped`` counts the rows left out for each reason, and ``redundant`` says why columns were.
    """

    recipe: Recipe
    coding: Coding
    variables: dict[str, Variable]
    outcome: str
    positive: str | None
    dropped: dict[str, int]
    redundant: list[str]
    w_range: Array
    rows: Rows | None
    y: Array | None
    x: Regressors | None

    def held(self) -> tuple[Rows, Array, Regressors]:
        """The rows, outcome and regressors."""
        if self.rows is None or self.y is None or self.x is None:
            raise ValueError(
                "This needs the estimation data, which remove_data() has removed. Prediction at "
                "new points and g_hat still work; for the rest, fit the model again."
            )
        return self.rows, self.y, self.x

    def table(self) -> pd.DataFrame:
        """The model's variables at the rows in use, on a fresh index."""
        return self.coding.read(self.held()[0].frame, list(self.variables))[0]


def clean_weights(values: Any, name: str) -> Array:
    """Finite, non-negative weights, with NaN where they are missing."""
    weights = clean_numbers(values, name)
    if bad := int(np.sum((weights < 0) | np.isinf(weights))):
        raise ValueError(
            f"{name} is negative or infinite in {bad} rows. Weights must be zero or more."
        )
    if name == "freq_weights" and np.any(weights % 1 > 0):
        raise ValueError("freq_weights must be whole numbers. For sampling weights, use weights=.")
    return weights


def build(
    recipe: Recipe,
    rows: Rows,
    also: dict[str, Array] | None = None,
    dropped: dict[str, int] | None = None,
) -> Dataset:
    """Drop incomplete rows, then learn the coding. ``also`` marks what further inputs lack."""
    terms, frame = recipe.terms, rows.frame
    used = [name for code in terms.codes for name in syntax.names(code)[0] if name in frame.columns]
    outcome_name = syntax.bare_name(terms.outcome)
    y, positive = None, None
    if outcome_name is not None:
        if outcome_name in used:
            raise ValueError(f"The outcome {outcome_name!r} is also a regressor. Remove it there.")
        y, positive = clean_outcome(coding.single_column(frame, outcome_name), outcome_name)
    else:
        used += [name for name in syntax.names(terms.outcome)[0] if name in frame.columns]
    columns = {
        name: _column(frame, name, [terms.outcome, *terms.codes]) for name in dict.fromkeys(used)
    }
    gaps = {name: column.values.isna().to_numpy() for name, column in columns.items()}
    numeric = {outcome_name or "": y, "weights": rows.weights, "freq_weights": rows.counts}
    gaps |= {name: np.isnan(values) for name, values in numeric.items() if values is not None}
    keep, counts = _complete(gaps | (also or {}), rows, recipe.missing)
    dropped = {why: count + (dropped or {}).get(why, 0) for why, count in counts.items()}
    rows = rows.take(keep)
    columns = {name: column.take(keep) for name, column in columns.items()}
    training = Training(columns, recipe.environment, rows.counts)
    outcome = outcome_name or terms.outcome
    if y is None:
        y, positive = _outcome_expression(terms.outcome, training)
    else:
        y = y[keep].copy()
    if y.min() == y.max():
        raise ValueError(
            f"The outcome {outcome!r} has the one value {y[0]:.0f} in all {len(y)} rows used. "
            f"It needs both 0 and 1: check the subset, or recode it, as in I({outcome} > 0)."
        )
    scheme, data, x, redundant = _code(recipe, training, len(y))
    weights = np.ones(len(y))
    for given in (rows.weights, rows.counts):
        weights = weights if given is None else weights * given
    size, nobs = (
        1 + x.linear.shape[1] + x.w.shape[1],
        len(y) if rows.counts is None else rows.counts.sum(),
    )
    if nobs <= size:
        raise ValueError(f"{nobs:.0f} rows cannot identify {size} coefficients. Use fewer terms.")
    variables = describe_variables(scheme, data, weights, nobs)
    w_range = np.array([x.w.min(axis=0), x.w.max(axis=0)])
    return Dataset(
        recipe, scheme, variables, outcome, positive, dropped, redundant, w_range, rows, y, x
    )


def _column(frame: pd.DataFrame, name: str, codes: list[str]) -> Column:
    """A variable, cleaned for the factors among ``codes`` that use it."""
    raw = coding.single_column(frame, name)
    column, codes = clean(raw, name), [code for code in codes if name in syntax.names(code)[0]]
    for code in codes:
        if syntax.mentions(code, _MISSING_AWARE) and column.values.isna().any():
            raise ValueError(
                f"The term {code!r} looks at the missing values of {name!r}, but such rows are "
                "dropped before a term sees them. Make it a column of the data."
            )
    # In single precision, 0.1 is a little more than the 0.1 of a comparison.
    if str(raw.dtype) in ("float32", "Float32", "float[pyarrow]") and any(
        map(syntax.compares, codes)
    ):
        return Column(as_decimals(column.values), "decimal")
    return column


def _complete(gaps: dict[str, Array], rows: Rows, missing: str) -> tuple[Array, dict[str, int]]:
    """The rows to keep, and how many go for each reason."""
    lacking = ", ".join(f"{name!r} ({gap.sum()} rows)" for name, gap in gaps.items() if gap.any())
    if lacking and missing != "drop":
        raise ValueError(
            f'There are missing values in {lacking}. Pass missing="drop" to drop those rows.'
        )
    complete = ~np.any(list(gaps.values()), axis=0)
    keep = complete.copy()
    for weights in (rows.weights, rows.counts):
        keep &= True if weights is None else weights > 0
    if not keep.any():
        cause = (
            f"values are missing in {lacking}" if lacking else "none was given a positive weight"
        )
        raise ValueError(
            f"No rows are left to fit: {cause if len(keep) else 'the data or subset is empty'}."
        )
    return keep, {
        "missing values": int(np.sum(~complete)),
        "zero weight": int(np.sum(complete & ~keep)),
    }


def _outcome_expression(code: str, training: Training) -> tuple[Array, str | None]:
    raw = run_factor(code, training).raw
    y, positive = clean_outcome(as_series(raw, f"The outcome {code!r}"), code)
    if np.isnan(y).any():
        raise ValueError(
            f"The outcome {code!r} is undefined in some rows. Make it a column of the data."
        )
    return y, positive


def _code(
    recipe: Recipe, training: Training, size: int
) -> tuple[Coding, pd.DataFrame, Regressors, list[str]]:
    """The coding, its variables, the columns with v first, and why any were dropped."""
    terms, plain = recipe.terms, recipe.formula is None
    factors, values, contrasts, as_given = {}, {}, {}, set()
    for code in terms.codes:
        learnt = run_factor(code, training)
        factors[code], values[code], contrasts[code] = typed_factor(learnt, training)
        as_given.update(learnt.as_given)
    data, kinds, categories = _table(training.columns, as_given)
    by_term = coding.code_terms(terms.linear, factors, contrasts, coding.MAX_LINEAR, plain=plain)
    curved = coding.code_terms(
        terms.nonparametric, factors, contrasts, coding.MAX_NONPARAMETRIC, plain=plain
    )
    first = _special_term(recipe, factors, by_term, values)
    linear = [c for k in sorted(range(len(by_term)), key=lambda k: k != first) for c in by_term[k]]
    nonparametric = [column for term in curved for column in term]
    ordered = [name for name in categories if getattr(data[name].dtype, "ordered", False)]
    scheme = Coding(
        kinds,
        recipe.environment,
        factors,
        linear,
        nonparametric,
        recipe.layout,
        categories,
        ordered,
        [],
        first is not None,
    )
    x, w = (coding.assemble(part, values, size) for part in (linear, scheme.nonparametric))
    if scheme.special:
        if set(scheme.variables(linear[:1])) <= set(scheme.variables(nonparametric)):
            raise identification.special_error(linear[0].name, "is also in the nonparametric part")
        identification.check_special(linear[0].name, x[:, 0])
    columns = scheme.all_columns
    kept, relations = identification.independent_columns(
        x, w, [scheme.label(c) for c in columns], special=scheme.special
    )
    if not kept.any():
        raise ValueError("The model has no regressor that varies. Add one to it.")
    reasons = [
        f"{scheme.label(columns[j])!r} {relation.reason}" for j, relation in relations.items()
    ]
    reasons += [f"{f.name!r} is constant" for f in factors.values() if len(f.levels or "") == 1]
    if reasons:
        _warn(f"Dropped from the model: {'; '.join(reasons)}.", CollinearityWarning)
    in_linear, in_g = kept[: len(linear)], kept[len(linear) :]
    scheme = replace(
        scheme,
        linear=list(compress(linear, in_linear)),
        nonparametric=list(compress(nonparametric, in_g)),
        aliases=[
            Alias(columns[j], r.weights[kept], r.constant, r.tolerance)
            for j, r in relations.items()
        ],
    )
    return (
        scheme,
        data,
        Regressors(x, w) if kept.all() else Regressors(x[:, in_linear], w[:, in_g]),
        reasons,
    )


def _table(
    columns: dict[str, Column], as_given: set[str]
) -> tuple[pd.DataFrame, dict[str, str], dict[str, list[Any]]]:
    """The variables in the form that they keep from now on, their kinds and their categories."""
    table, kinds, categories = {}, {}, {}
    for name, column in columns.items():
        table[name], kinds[name] = column.values, column.kind
        if name in as_given and column.given is not None:
            table[name], kinds[name] = column.given, "code"
            categories[name] = natural_order(column.given.unique().tolist())
        elif isinstance(column.values.dtype, pd.CategoricalDtype):
            categories[name] = column.values.cat.categories.tolist()
    return pd.DataFrame(table, copy=False), kinds, categories


def _special_term(
    recipe: Recipe,
    factors: dict[str, Any],
    by_term: list[list[DesignColumn]],
    values: dict[str, Any],
) -> int | None:
    """The position of the special regressor among the linear terms, if the model has one."""
    terms = recipe.terms.linear
    names = [":".join(factors[code].name for code in term) for term in terms]
    if recipe.special is False:
        return None
    first: int | None = 0 if terms else None
    if recipe.special is not None:
        wanted = recipe.special.replace(" ", "")
        spellings = [
            {n.replace(" ", ""), ":".join(t).replace(" ", "")}
            for n, t in zip(names, terms, strict=True)
        ]
        found = [k for k, known in enumerate(spellings) if wanted in known]
        found = found or [
            k
            for k, t in enumerate(terms)
            if [factors[c].variables for c in t] == [[recipe.special]]
        ]
        if not found:
            raise ValueError(
                f"special={recipe.special!r} is not among the linear terms {listing(names, 20)}."
            )
        first = found[0]
    elif recipe.formula is None:
        varying = (
            k for k, (code,) in enumerate(terms) if not identification.is_constant(values[code])
        )
        first = next(varying, None)
    if first is None:
        return None
    categorical = any(factors[code].levels is not None for code in terms[first])
    if recipe.special is None and (categorical or _is_dummy(by_term[first], values)):
        return None
    if categorical:
        raise identification.special_error(names[first], "is categorical")
    if len(by_term[first]) != 1:
        raise identification.special_error(names[first], "has more than one column")
    return first


def _is_dummy(term: list[DesignColumn], values: dict[str, Any]) -> bool:
    with np.errstate(all="ignore"):
        return len(term) == 1 and len(pd.unique(term[0].build(values))) == 2
