"""From the arguments of a model, with a formula or with arrays, to its dataset.

Either kind of input first becomes a :class:`Recipe` and its :class:`Rows`. Throughout, ``extras``
has the caller's ``weights``, ``freq_weights``, ``trials`` and ``offset`` under those names.
"""

from __future__ import annotations

import builtins
import copy
import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import patsy

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._data.dataset import Dataset, build
from knpbinary._data.restricting import read_constraints
from knpbinary._data.rows import Rows
from knpbinary._design import syntax
from knpbinary._design.columns import NUMERIC, clean
from knpbinary._design.model_matrix import check_column_count
from knpbinary._design.syntax import Recipe
from knpbinary._design.tables import as_block, as_frame, as_series, common_index, single_column

#: Where a formula's names are found: a number of frames up the stack, or the names themselves.
Environment: TypeAlias = int | Mapping[str, Any] | patsy.EvalEnvironment


class Inputs(NamedTuple):
    """An outcome and two tables of regressors. ``endog`` may be a :class:`FormulaInput` instead."""

    endog: Any
    exog_linear: Any = None
    exog_np: Any = None


class Endogeneity(NamedTuple):
    """A model's arguments about instruments. With a formula, only ``control`` is given."""

    control: str
    endogenous: Any = None
    instruments: Any = None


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


def binary(
    inputs: Inputs,
    special: Any,
    missing: str,
    extras: Mapping[str, Any],
    endogeneity: Endogeneity,
    panel: Any,
    constraints: Any = None,
) -> Dataset:
    """The dataset of a model with one outcome, from a formula or from arrays."""
    if isinstance(inputs.endog, FormulaInput):
        recipe, rows = _from_formula(inputs.endog, special, missing, extras)
    else:
        recipe, rows = _from_arrays(inputs, special, missing, extras)
    return _built(recipe, rows, endogeneity, panel, constraints)


def double_bounded(
    inputs: Inputs,
    bids: Any,
    log: bool,
    missing: str,
    extras: Mapping[str, Any],
    endogeneity: Endogeneity,
    panel: Any,
    constraints: Any = None,
) -> Dataset:
    """The dataset of two answers, whose first bid becomes the special regressor."""
    columns = _pair(bids, "bids", "bid")
    first_bid, second_bid = columns
    if isinstance(inputs.endog, FormulaInput):
        formula, second_answer = syntax.two_outcomes(inputs.endog.formula)
        first_alone = replace(inputs.endog, formula=formula)
        recipe, rows = _from_formula(first_alone, None, missing, extras, also=[second_answer])
        recipe = replace(recipe, formula=inputs.endog.formula)
    else:
        (first_name, first), (second_name, second) = _pair(inputs.endog, "endog", "yes").items()
        first = first.rename(first_name) if isinstance(first, pd.Series) else first
        recipe, rows = _from_arrays(inputs._replace(endog=first), None, missing, extras)
        in_z, in_g = recipe.layout or [[], []]
        recipe = replace(recipe, layout=[[first_bid, *in_z], in_g])
        second_answer = syntax.quote(second_name)
        columns[second_name] = second
    rows = _with_columns(rows, columns, "bids")

    terms = recipe.terms
    if clash := syntax.variables_in(terms.codes, (first_bid, second_bid)):
        raise ValueError(f"The bid {listing(clash)} enters by itself. Leave it out of the terms.")
    special = syntax.plainly(syntax.quote(first_bid))
    if log:
        special = f"np.log({special})"
        recipe = replace(recipe, environment=recipe.environment | {"np": np})
    terms = replace(terms, linear=[(special,), *terms.linear])
    recipe = replace(recipe, terms=terms, special=special, follow_up=(second_answer, second_bid))
    return _built(recipe, rows, endogeneity, panel, constraints)


def _pair(given: Any, argument: str, prefix: str) -> dict[str, Any]:
    """The two columns of an ``argument`` by name, each given as a column's name or as values.

    Values without distinct names are called ``prefix`` with 1 and 2.
    """
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        columns = [column for _, column in as_frame(given, argument).items()]
    elif isinstance(given, list | tuple) and len(given) == 2:
        columns = list(given)
    else:
        columns = list(np.asarray(given).T) if np.ndim(given) == 2 else []
    names = [c if isinstance(c, str) else getattr(c, "name", None) for c in columns]
    if len(columns) != 2 or (isinstance(columns[0], str) and names[0] == names[1]):
        raise ValueError(f"{argument} must be two columns: the first question's and the second's.")
    if not all(isinstance(name, str) for name in names) or names[0] == names[1]:
        names = [
            c if isinstance(c, str) else f"{prefix}{k}" for k, c in enumerate(columns, start=1)
        ]
    return dict(zip(map(str, names), columns, strict=True))


def benchmark(dataset: Dataset, formula: Any, namespace: Mapping[str, Any]) -> Dataset:
    """The dataset of another formula, without a bar, for the same outcome and rows."""
    rows = dataset.used_rows
    if dataset.outcome_kind.varies_v:
        raise ValueError("For two answers, fit the benchmark as a KNPDoubleBounded with order=0.")
    if isinstance(formula, str) and "~" not in formula:
        formula = f"{syntax.plainly(dataset.recipe.terms.outcome)} ~ {formula}"
    if syntax.parse(formula).nonparametric:
        raise ValueError("A benchmark is parametric, so its formula has no '|'.")
    inputs = Inputs(FormulaInput(formula, rows.frame, None, namespace))
    other = binary(inputs, False, "drop", rows.extras, Endogeneity("linear"), dataset.recipe.panel)
    if lost := other.dropped["missing values"]:
        raise ValueError(
            f"The benchmark's variables are missing in {lost} of the rows in use. Drop those rows "
            "and fit again, so that both models have the same."
        )
    if not np.array_equal(other.endog, dataset.endog):
        raise ValueError(f"The benchmark must have the outcome {dataset.outcome!r}.")
    return other.with_level_columns().with_binomial(dataset.recipe.binomial)


def _built(
    recipe: Recipe, rows: Rows, endogeneity: Endogeneity, panel: Any, constraints: Any
) -> Dataset:
    """Add the instruments, persons and constraints to a recipe and its rows, and build it."""
    control, endogenous, instruments = endogeneity
    if endogenous is not None or instruments is not None:
        recipe, rows = _with_instruments(recipe, rows, endogenous, instruments)
    if panel is not None:
        name = panel if isinstance(panel, str) else getattr(panel, "name", None)
        name = name if isinstance(name, str) else "person"
        recipe = replace(recipe, panel=name)
        rows = _with_columns(rows, {name: panel}, "panel")
    return build(replace(recipe, control=control, constraints=read_constraints(constraints)), rows)


def _with_columns(rows: Rows, columns: dict[str, Any], argument: str) -> Rows:
    """The rows with further columns in their frame, which the caller gave as ``argument``."""
    for name, values in columns.items():
        column = rows.align(values, argument)
        if name in rows.frame.columns and not column.equals(rows.align(name, name)):
            raise ValueError(f"Two columns are named {name!r}. Rename one.")
        rows = replace(rows, frame=rows.frame.assign(**{name: column.array}))
    return rows


def _with_instruments(
    recipe: Recipe, rows: Rows, endogenous: Any, instruments: Any
) -> tuple[Recipe, Rows]:
    """Add the ``endogenous`` names and the ``instruments`` to a model from arrays."""
    if recipe.layout is None:
        raise ValueError("With a formula, write instruments in brackets, as in 'y ~ v + [x ~ z]'.")
    regressors = [name for names in recipe.layout for name in names]
    names = [] if endogenous is None else np.ravel(endogenous).tolist()
    if not names or not set(names) <= set(regressors):
        raise ValueError(f"endogenous must name some of the regressors {listing(regressors, 20)}.")
    if instruments is None:
        raise ValueError("There are too few instruments: endogenous= needs instruments=.")
    block = _named(as_block(instruments, "instruments"), "z").drop(columns="const", errors="ignore")
    if clash := [name for name in block.columns if name in rows.frame.columns]:
        raise ValueError(f"The instrument {listing(clash)} is also a regressor or the outcome.")

    has_index = isinstance(instruments, pd.Series | pd.DataFrame)
    columns = {}
    for name, column in block.items():
        values = single_column(block, name) if has_index else column.array
        columns[str(name)] = rows.align(values, "instruments").array
    terms = replace(recipe.terms, endogenous=_terms(names), instruments=_terms(list(columns)))
    return replace(recipe, terms=terms), replace(rows, frame=rows.frame.assign(**columns))


def _from_formula(
    given: FormulaInput,
    special: Any,
    missing: str,
    extras: Mapping[str, Any],
    also: Sequence[str] = (),
) -> tuple[Recipe, Rows]:
    """A formula's recipe and rows. ``also`` has further codes whose names are to be looked up."""
    terms = syntax.parse(given.formula)
    frame = as_frame(given.data).copy()
    _refuse_too_many_terms(terms, frame)
    environment: dict[str, Any] = {}
    for code in (terms.outcome, *terms.codes, *terms.instrument_codes, *also):
        _gather_names(code, given.namespace, frame, environment)
    if special is not None and special is not False and not isinstance(special, str):
        raise TypeError("With a formula, special must be the name of a linear term, or False.")
    rows = Rows.of(frame, extras)
    if given.subset is not None:
        rows = rows.take(_subset(given.subset, frame))
    recipe = Recipe(
        formula=given.formula,
        terms=terms,
        environment=environment,
        layout=None,
        special=special,
        missing=missing,
        offset=_offset_source(extras["offset"]),
        weight_columns={
            argument: given
            for argument, given in extras.items()
            if argument != "offset" and isinstance(given, str)
        },
    )
    return recipe, rows


def _refuse_too_many_terms(terms: syntax.Terms, frame: pd.DataFrame) -> None:
    """Refuse, before any slow coding, a part whose numeric terms alone have too many columns."""
    numeric = set(frame.select_dtypes("number").columns)
    for part, own in ("linear", terms.linear), ("nonparametric", terms.nonparametric):
        check_column_count(sum(numeric.issuperset(term) for term in own), part)


def _gather_names(
    code: str, namespace: Mapping[str, Any], frame: pd.DataFrame, environment: dict[str, Any]
) -> None:
    """Add the caller's objects that a factor uses to ``frame`` if columns, or ``environment``."""
    values = syntax.names(code)
    called = syntax.function_names(code)
    if clash := [name for name in values if name in called and name in frame.columns]:
        raise ValueError(
            f"In {code!r}, the column {listing(clash)} clashes with a function. Rename it."
        )
    outside = [name for name in values if name not in frame.columns]
    for name in [*outside, *called]:
        found = _look_up(name, namespace, frame, bare=syntax.bare_name(code) == name)
        if name in values and _is_column(found, len(frame)):
            common_index({"the data": frame, name: found})
            frame[name] = as_series(found, name).array
        elif found is not None:
            environment[name] = copy.deepcopy(found) if syntax.is_data(found) else found


def _look_up(name: str, namespace: Mapping[str, Any], frame: pd.DataFrame, *, bare: bool) -> Any:
    """The caller's object of that name, or ``None`` for one that patsy or Python provides."""
    found = namespace.get(name, np if name == "np" else None)
    if _is_column(found, len(frame)):
        return found
    if not bare:
        if name in patsy.builtins.__all__ and not callable(found):
            return None
        if found is not None or hasattr(builtins, name):
            return found

    labels = {str(column).lower(): column for column in frame.columns}
    if not bare and hasattr(np, name):
        hint = f"Did you mean np.{name}?"
    elif name == "offset":
        hint = "Pass an offset as offset=."
    elif close := difflib.get_close_matches(name.lower(), labels, 1):
        hint = f"Did you mean {labels[close[0]]!r}?"
    else:
        hint = f"The columns are {listing(frame.columns, 12)}."
    raise ValueError(f"The formula uses {name!r}, which is not a column of the data. {hint}")


def _is_column(value: Any, n_rows: int) -> bool:
    is_sequence = isinstance(value, pd.Series | pd.Categorical | np.ndarray | list)
    return is_sequence and np.shape(value) == (n_rows,)


def _subset(subset: Any, frame: pd.DataFrame) -> Array:
    """The mask of the rows in ``subset``, which is a mask of any type or labels of the index."""
    chosen = as_series(subset, "subset")
    column = clean(chosen, "subset")
    could_be_mask = column.kind in NUMERIC and len(chosen) == len(frame) > 2
    if column.kind == "bool" or (could_be_mask and column.values.dropna().isin([0, 1]).all()):
        common_index({"the data": frame, "subset": subset})
        return column.values.to_numpy() == 1
    are_labels = chosen.isin(frame.index.to_flat_index()).all()
    repeats_a_row = chosen.duplicated().any() and frame.index.is_unique
    if not are_labels or repeats_a_row:
        raise ValueError("subset must be a boolean mask, or distinct labels of the data's index.")
    return frame.index.isin(chosen)


def _from_arrays(
    arrays: Inputs, special: Any, missing: str, extras: Mapping[str, Any]
) -> tuple[Recipe, Rows]:
    """The recipe and rows of an outcome and one or two tables of regressors."""
    endog, exog_linear, exog_np = arrays
    given = {"exog_linear": exog_linear, "exog_np": exog_np}
    blocks = {name: as_block(values, name) for name, values in given.items() if values is not None}
    inputs = {"endog": endog}
    for name, block in blocks.items():
        inputs[name] = block if isinstance(given[name], Mapping) else given[name]
    inputs |= {name: values for name, values in extras.items() if np.ndim(values)}
    index = common_index(inputs)

    label = endog.columns[0] if isinstance(endog, pd.DataFrame) else getattr(endog, "name", None)
    outcome = label if isinstance(label, str) and label else "y"
    columns = {outcome: as_series(endog, "endog")}
    in_z = _add_columns(columns, _named(blocks.get("exog_linear", pd.DataFrame()), "x"))
    in_g = _add_columns(columns, _named(blocks.get("exog_np", pd.DataFrame()), "w"))
    if special is not None and special is not False and not isinstance(special, str):
        if not isinstance(special, int | np.integer):
            raise TypeError(
                "special must be the name or the position of a linear column, or False."
            )
        if not 0 <= special < len(in_z):
            raise ValueError(
                f"special={special} is not a position among {len(in_z)} linear columns."
            )
        special = in_z[special]
    recipe = Recipe(
        formula=None,
        terms=syntax.Terms(syntax.quote(outcome), _terms(in_z), _terms(in_g)),
        environment={},
        layout=[in_z, in_g],
        special=special,
        missing=missing,
        offset=_offset_source(extras["offset"]),
    )
    return recipe, Rows.of(pd.DataFrame(columns).set_axis(index), extras)


def _terms(names: list[str]) -> list[syntax.FormulaTerm]:
    """One term for each distinct column name."""
    return [(syntax.quote(name),) for name in dict.fromkeys(names)]


def _add_columns(columns: dict[str, pd.Series], block: pd.DataFrame) -> list[str]:
    """Add a block's columns to ``columns``, and return their names."""
    names: list[str] = []
    for label, column in block.items():
        name = str(label)
        values = as_series(column, name)
        if name in names or not columns.setdefault(name, values).equals(values):
            raise ValueError(f"Two columns are named {name!r}. Rename or drop one.")
        names.append(name)
    return names


def _named(block: pd.DataFrame, prefix: str) -> pd.DataFrame:
    """The block with unnamed columns numbered from 1. Among x, a column of ones is ``const``."""
    if all(isinstance(label, str) for label in block.columns):
        return block
    names: list[str] = []
    count = 0
    for label, column in block.items():
        may_be_constant = prefix == "x" and "const" not in names and len(block) > 0
        is_constant = may_be_constant and column.eq(1).all()
        count += not is_constant
        numbered = "const" if is_constant else f"{prefix}{count}"
        names.append(label if isinstance(label, str) else numbered)
    return block.set_axis(names, axis=1)


def _offset_source(offset: Any) -> str | bool:
    """A recipe's ``offset``: the name of its column, or else whether there is an offset."""
    return offset if isinstance(offset, str) else offset is not None
