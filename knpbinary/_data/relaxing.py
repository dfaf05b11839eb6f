"""``relax()``: choosing the linear terms that can move into g, and building the dataset again."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from knpbinary._base.arrays import is_two_valued
from knpbinary._base.messages import listing
from knpbinary._base.notes import Note, phrase
from knpbinary._data.dataset import Dataset
from knpbinary._design.syntax import FormulaTerm

# Unless asked by name, no further term moves once g has this many columns.
_MAX_COLUMNS = 50


_RELAXED = Note(
    "relaxed", '{moved}This is the model "{formula}"{special}{linear}.', on_effects=False
)


class LinearTerm(NamedTuple):
    """A term, its variables, its columns' positions, and whether those are all ``dummies``."""

    term: FormulaTerm
    variables: list[str]
    columns: list[int]
    dummies: bool


def relaxed(
    dataset: Dataset, variables: Any, constraints: dict[str, tuple[str, ...]]
) -> tuple[Dataset, Note]:
    """The same rows with some variables in g and further ``constraints``, and a note on that."""
    names = None
    if variables is not None:
        names = list(variables) if pd.api.types.is_list_like(variables) else [variables]
        names += [name for name in constraints if name not in names]
        if not dataset.level_variables.keys().isdisjoint(names):
            dataset = dataset.with_level_columns()
    coding = dataset.coding
    recipe = dataset.recipe
    moving = _movable_terms(dataset, names)
    freed = names is None and recipe.control == "linear" and bool(coding.controls)
    if not freed:
        _check_names(dataset, names, moving)
    if not (moving or freed or constraints):
        cause = "each variable is in g already, in a spline or in a large set of dummies"
        cause = cause if names is None else f"none of {names} is outside g"
        raise ValueError(f"There is nothing to relax: {cause}.")
    moved = [term.term for term in moving]
    terms = replace(
        recipe.terms,
        linear=[term for term in recipe.terms.linear if term not in moved],
        nonparametric=moved + recipe.terms.nonparametric,
    )
    gone = list(dict.fromkeys(name for term in moving for name in term.variables))
    in_g = {*gone, *coding.variables(coding.nonparametric)}
    special = coding.special and not set(coding.variables(coding.linear[:1])) <= in_g
    formula = replace(recipe, terms=terms).written()
    former_special = recipe.former_special
    if coding.special and not special:
        former_special = coding.sources[0]
    recipe = replace(
        recipe,
        formula=recipe.formula and formula,
        terms=terms,
        special=recipe.special if special else False,
        control="flexible" if freed else recipe.control,
        constraints=recipe.constraints | constraints,
        former_special=former_special,
    )
    new = dataset.rebuilt(recipe)
    if freed:
        gone.append("the first stage's residuals")
    is_special_named = recipe.special is not None and not dataset.outcome_kind.varies_v
    left = [name for name in new.coding.variables(new.coding.linear) if name not in in_g]
    note = _RELAXED.of(
        moved=phrase("Relaxed by moving {names:names20} into g. ", names=gone) if gone else "",
        formula=formula,
        special=phrase(" with special={v!r}", v=recipe.special)
        if terms.linear and is_special_named
        else "",
        linear=phrase(". Still linear: {names:names}", names=left) if left else "",
    )
    return new, note


def movable_columns(dataset: Dataset) -> list[int]:
    """The positions of the linear columns that :func:`relaxed` moves by default."""
    controls = [j for j in dataset.coding.controls.values() if j < len(dataset.coding.linear)]
    return sorted(j for term in _movable_terms(dataset) for j in term.columns) + controls


def _movable_terms(dataset: Dataset, names: list[str] | None = None) -> list[LinearTerm]:
    """The terms that would bring the named variables, or all that can go, into g.

    One term for each variable is enough. Its squares, steps and products stay linear, so that
    the relaxed model holds the one that was written.
    """
    coding = dataset.coding
    terms = _linear_terms(dataset)
    w = dataset.regressors.w
    if dataset.outcome_kind.varies_v:
        terms = [term for term in terms if term.columns != [0]]
    if names is None:
        # The interactions of fixed effects are too many to learn.
        terms = [term for term in terms if term.columns[0] not in dataset.fixed_effects]
    else:
        terms = [term for term in terms if set(term.variables) & set(names)]
    # For each variable in g, whether g sees all of its values, and not just a dummy made from it.
    whole: dict[str, bool] = {}

    def enter(variables: list[str], dummies: bool) -> None:
        for name in variables:
            whole[name] = whole.get(name) or not dummies or bool(dataset.variables[name].steps)

    for column, values in zip(coding.nonparametric, w.T, strict=True):
        enter(coding.variables([column]), is_two_valued(values))
    chosen = []
    room = _MAX_COLUMNS - w.shape[1] if names is None else np.inf
    for term in sorted(terms, key=lambda term: (len(term.variables), term.dummies)):
        wanted = [name for name in term.variables if names is None or name in names]
        if term.dummies:
            adds_a_variable = any(name not in whole for name in wanted)
        else:
            adds_a_variable = len(term.columns) == 1 and not all(map(whole.get, wanted))
        if adds_a_variable and len(term.columns) <= room:
            chosen.append(term)
            room -= len(term.columns)
            enter(term.variables, term.dummies)
    return [term for term in terms if term in chosen]


def _linear_terms(dataset: Dataset) -> list[LinearTerm]:
    """The recipe's linear terms that still have columns."""
    coding = dataset.coding
    x = dataset.regressors.linear
    positions = coding.linear_terms
    return [
        LinearTerm(
            term,
            coding.variables([coding.linear[columns[0]]]),
            columns,
            all(is_two_valued(x[:, j]) for j in columns),
        )
        for term in dataset.recipe.terms.linear
        if (columns := positions.get(frozenset(term)))
    ]


def _check_names(dataset: Dataset, names: list[str] | None, moving: list[LinearTerm]) -> None:
    """Refuse any named variable that is not in g, and that no ``moving`` term brings there."""
    coding = dataset.coding
    linear, in_g = (coding.variables(part) for part in (coding.linear, coding.nonparametric))
    for name in names or ():
        if dataset.outcome_kind.varies_v and name == linear[0]:
            raise ValueError(f"The bid {name!r} cannot move into g. Try the other value of log=.")
        if name in coding.absorbed_variables:
            raise ValueError(f"{name!r} has too many levels to move into g.")
        if name in dataset.person_means:
            raise ValueError(
                f"{name!r} stays linear. For a curve in it, make it a column of the data, and "
                "write that after the '|'."
            )
        if name not in linear + in_g:
            raise ValueError(
                f"{name!r} is not a variable of this model. relax() moves variables of the data, "
                f"and not terms: choose from {listing(linear, 20)}."
            )
        if name not in in_g and not any(name in term.variables for term in moving):
            raise ValueError(
                f"{name!r} enters only through terms of several columns, such as a spline. To "
                "relax it, write it after the '|' in place of those."
            )
