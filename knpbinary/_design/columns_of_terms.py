"""From the terms and the complete rows to independent columns, with v first."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Regressors
from knpbinary._data.columns import (
    Column,
    listing,
    natural_order,
)
from knpbinary._design import coding, identification
from knpbinary._design.coding import Alias, Coding, DesignColumn
from knpbinary._formula.recipe import Recipe
from knpbinary._formula.training import Training, run_factor, typed_factor


def code_design(
    recipe: Recipe, training: Training, size: int
) -> tuple[Coding, pd.DataFrame, Regressors, list[str]]:
    """The coding, its variables, the columns with v first, and why any were dropped."""
    terms = recipe.terms
    plain = recipe.formula is None
    factors = {}
    values = {}
    contrasts = {}
    as_given = set()
    for code in terms.codes:
        learnt = run_factor(code, training)
        factors[code], values[code], contrasts[code] = typed_factor(learnt, training)
        as_given.update(learnt.as_given)
    data, kinds, categories = _table(training.columns, as_given)
    by_term = coding.code_terms(terms.linear, factors, contrasts, coding.LINEAR_LIMITS, plain=plain)
    curved = coding.code_terms(
        terms.nonparametric, factors, contrasts, coding.NONPARAMETRIC_LIMITS, plain=plain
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
        identification.check_special(linear[0].name, x[:, 0], asked_again=bool(recipe.follow_up))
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
    in_linear = kept[: len(linear)]
    in_g = kept[len(linear) :]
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
    table = {}
    kinds = {}
    categories = {}
    for name, column in columns.items():
        table[name] = column.values
        kinds[name] = column.kind
        if name in as_given and column.given is not None:
            table[name] = column.given
            kinds[name] = "code"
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
        column = term[0].build(values) if len(term) == 1 else np.zeros(0)
    return len(pd.unique(column[:100])) <= 2 and len(pd.unique(column)) == 2
