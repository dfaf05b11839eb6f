"""Learning a factor from the training rows: how it reads them, what it keeps, and its levels.

A variable can have two readings: as floats, or as given, where "06" is text and a large integer is
exact. :func:`run_factor` chooses the readings and fills the factor's memory. Then
:func:`typed_factor` finds whether the result is numeric or categorical.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from knpbinary._base.arrays import Array
from knpbinary._base.messages import listing
from knpbinary._design import expression, factors, syntax, transforms
from knpbinary._design.columns import Column, clean_outcome, date_fault
from knpbinary._design.expression import Memory
from knpbinary._design.factors import BOX, Factor
from knpbinary._design.tables import as_series, is_numeral, natural_order
from knpbinary.exceptions import ValueWarning, _warn


@dataclass(frozen=True)
class Training:
    """The complete rows from which factors are learnt.

    Attributes
    ----------
    columns : dict
        The cleaned variables, by name.
    environment : dict
        The caller's objects that the formula uses.
    counts : ndarray or None
        The frequency weights.
    index : Index or None
        The caller's index, if no row was dropped and there are no ``counts``. Only then may a
        factor depend on the order of the rows.
    """

    columns: dict[str, Column]
    environment: dict[str, Any]
    n_rows: int
    counts: Array | None = None
    index: pd.Index | None = None


class TrainedFactor(NamedTuple):
    """A factor with its memory filled, but without its levels or width yet.

    ``raw`` is what its code returned on the table ``data``. In that table, the variables
    ``as_given`` are as the caller gave them, and not floats.
    """

    factor: Factor
    raw: Any
    data: pd.DataFrame
    as_given: list[str]


def run_factor(code: str, training: Training) -> TrainedFactor:
    """The factor under the first reading of its variables that works and is not constant.

    Text that looks like numbers is read as numbers, and integers as floats, unless the code
    shows that it means them as given.
    """
    columns = training.columns
    variables = syntax.variables_in([code], columns)
    chosen = None
    errors = []
    for as_given in _readings(code, variables, training):
        try:
            tried = _read_and_run(code, variables, as_given, training)
        except ValueError as error:
            errors.append(error)
            continue
        if tried.factor.bare or len(pd.unique(np.asarray(_unboxed(tried.raw)).ravel())) > 1:
            chosen = tried
            break
        chosen = chosen or tried
    if chosen is None:
        faults = [fault for name in variables if (fault := columns[name].fault)]
        raise ValueError(faults[0]) if faults else errors[0]
    small = [name for name in chosen.as_given if not _is_large_integer(columns[name])]
    if small != chosen.as_given and not isinstance(chosen.raw, BOX):
        # Large integers are numbers like any other wherever floats give the same term.
        with contextlib.suppress(ValueError, TypeError):
            rounded = _read_and_run(code, variables, small, training)
            exact, near = (np.asarray(learnt.raw, dtype=float) for learnt in (chosen, rounded))
            chosen = rounded if np.allclose(exact, near, 1e-12, 0) else chosen
    factor = _with_row_dependence(chosen.factor, chosen.data, training)
    return chosen._replace(factor=_without_idle_rounding(factor, chosen, training.environment))


def _readings(code: str, variables: list[str], training: Training) -> Iterator[list[str]]:
    """The sets of variables that a factor might want as given, the likeliest first."""
    if syntax.bare_name(code) is not None:
        yield []
        return
    columns = training.columns
    made_text = expression.used_as_codes(code, training.environment, variables, is_numeral)

    def seems_a_code(name: str) -> bool:
        # Floats serve as codes for small integers, unless the code turns them into text.
        return name in made_text and (columns[name].given is not None or made_text[name])

    # Only these have two readings.
    optional = [
        name
        for name in variables
        if columns[name].given is not None or columns[name].kind == "integer"
    ]
    likeliest = [
        name for name in optional if _is_large_integer(columns[name]) or seems_a_code(name)
    ]
    with_one_more = [[*likeliest, name] for name in optional if name not in likeliest]
    without_large = [name for name in likeliest if not _is_large_integer(columns[name])]
    tried = []
    for names in [likeliest, *with_one_more, optional, without_large]:
        if set(names) not in tried:
            tried.append(set(names))
            yield names


def _is_large_integer(column: Column) -> bool:
    """Whether a column has integers that floats cannot tell apart."""
    return column.kind == "integer" and column.given is not None


def _read_and_run(
    code: str, variables: list[str], as_given: list[str], training: Training
) -> TrainedFactor:
    """Train a factor under one reading: some variables ``as_given``, and the others as cleaned."""
    readings = {}
    table = {}
    for name in variables:
        column = training.columns[name]
        table[name] = column.labels if name in as_given else column.values
        if (name in as_given) != (column.given is not None):
            readings[name] = "integer" if name in as_given else "number"
    factor = Factor(code, variables, syntax.bare_name(code) in variables, readings=readings)
    data = pd.DataFrame(table, copy=False)
    outside = [training.environment.get(name) for name in syntax.names(code)]
    indexes = [value.index for value in outside if isinstance(value, pd.Series | pd.DataFrame)]
    if table and training.index is not None and any(own.equals(training.index) for own in indexes):
        # A column of the caller's own table is matched by its labels.
        data = data.set_axis(training.index)
    factor, raw = _trained(factor, data, training.environment, training.counts)
    return TrainedFactor(factor, raw, data, as_given)


def _trained(
    factor: Factor, data: pd.DataFrame, environment: dict[str, Any], counts: Array | None
) -> tuple[Factor, Any]:
    """The factor with its memory filled from these rows, and what its code returns on them."""
    if not factor.bare and factor.variables:
        code = factor.code
        variables = factor.variables
        with factor.running():
            names = factor.names(data, environment)
            if expression.is_elementwise(code, names, variables, Memory()):
                whole = names
                size = len(data)
            else:
                repeated = transforms.repeated(data, counts)
                whole = factor.names(repeated, environment)
                size = len(repeated)
            memory = expression.with_constants(code, whole, variables, Memory(), size)
            factor = replace(factor, memory=expression.with_transforms(code, names, memory, counts))
    raw = factor.raw(data, environment) if factor.variables else None
    if np.ndim(_unboxed(raw)) not in (1, 2) or len(_unboxed(raw)) != len(data):
        raise ValueError(
            f"The term {factor.code!r} must give one value for each row, from columns of the data "
            "named as they are. The constant is implicit."
        )
    return factor, raw


def _with_row_dependence(factor: Factor, data: pd.DataFrame, training: Training) -> Factor:
    """The factor with ``rowwise`` set, and without the variables that only its memory needed.

    A factor that depends on the order of the rows is refused if any row was dropped. One that
    depends on other rows in any way is refused under frequency weights.
    """
    code = factor.code
    environment = training.environment
    names = factor.names(data, environment)
    if factor.bare or expression.is_elementwise(code, names, factor.variables, Memory()):
        return factor

    def retrained(rows: pd.DataFrame) -> Array:
        _, raw = _trained(factor, rows, environment, None)
        return np.asarray(_unboxed(raw))

    if factors.depends_on_order(retrained, data):
        if training.index is not None:
            return replace(factor, rowwise=False)
        raise ValueError(
            f"The term {code!r} depends on the order of the rows, as a lag, a running sum or a "
            "column of another table does. Some rows are dropped or repeated before a term sees "
            "them, so make it a column of the data."
        )
    read = expression.names_in_use(code, factor.memory)
    live = replace(factor, variables=[name for name in factor.variables if name in read])

    def as_trained(rows: pd.DataFrame) -> Array:
        return np.asarray(_unboxed(live.raw(rows, environment)))

    if live.variables:
        is_known = expression.is_elementwise(code, names, live.variables, factor.memory)
        if is_known or factors.is_rowwise(as_trained, data[live.variables]):
            return live
    if training.counts is not None:
        raise ValueError(
            f"The term {code!r} depends on the whole sample, and cannot take freq_weights into "
            "account. Make it a column of the data."
        )
    return replace(factor, rowwise=False)


def _without_idle_rounding(
    factor: Factor, learnt: TrainedFactor, environment: dict[str, Any]
) -> Factor:
    """The factor, set to skip roundings that change no training row, if its values stay equal."""
    if factor.bare or not factor.rowwise or np.asarray(learnt.raw).dtype.kind not in "fiu":
        return factor
    memory = expression.without_idle_rounding(
        factor.code, factor.names(learnt.data, environment), factor.memory
    )
    if len(memory.transforms) > len(factor.memory.transforms):
        with contextlib.suppress(ValueError):
            smooth = replace(factor, memory=memory)
            if np.array_equal(smooth.raw(learnt.data, environment), learnt.raw):
                return smooth
    return factor


def _unboxed(raw: Any) -> Any:
    """What a factor's code returned, without any ``C()``, and with a numeric type if it can be."""
    values = raw.data if isinstance(raw, BOX) else raw
    return values.infer_objects() if isinstance(values, pd.Series) else values


def typed_factor(learnt: TrainedFactor, training: Training) -> tuple[Factor, Array, Any]:
    """The factor with its levels or width, its encoded values, and any contrast from ``C()``."""
    factor = learnt.factor
    raw = learnt.raw
    columns = training.columns
    boxed = isinstance(raw, BOX)
    values = _unboxed(raw)
    faults = [fault for name in factor.variables if (fault := columns[name].fault)]
    dtype = values.dtype if hasattr(values, "dtype") else np.asarray(values).dtype
    if not boxed and (dtype.kind in "mM" or (faults and dtype.kind == "O")):
        raise ValueError(faults[0] if faults else date_fault(factor.code))
    contrast = raw.contrast if boxed else None
    # A condition is a category, but a column of True and False is a dummy as it stands.
    numeric_kinds = "fiub" if factor.bare or np.ndim(values) > 1 else "fiu"
    if boxed or dtype.kind not in numeric_kinds:
        if np.ndim(values) > 1:
            raise ValueError(
                f"The term {factor.code!r} gives several columns of labels. Use one term for each."
            )
        integers = all(columns[name].kind == "integer" for name in factor.variables)
        levels = _levels(pd.Series(values), raw.levels if boxed else None, integers)
        # Numbers may have a few labels among them, as for a top code in a Stata file.
        labels = [level for level in levels if isinstance(level, str)]
        if factor.bare and labels and len(labels) < len(levels) / 2:
            _warn(
                f"{factor.name!r} holds numbers, but also the label {listing(labels)}, so it is "
                f"taken as {len(levels)} categories. For a number, read the file with "
                f"convert_categoricals=False, and for categories write C({factor.name}).",
                ValueWarning,
            )
        factor = replace(factor, levels=levels)
    else:
        factor = replace(factor, width=1 if np.ndim(values) == 1 else np.shape(values)[1])
    return factor, factor.encode(raw), contrast


def _levels(values: pd.Series, declared: Any, integers: bool) -> list[Any]:
    """The levels that occur, in their declared or natural order."""
    found = values.dropna().unique().tolist()
    if declared is None and isinstance(values.dtype, pd.CategoricalDtype):
        declared = values.cat.categories.tolist()
    if declared is not None:
        present = set(found)
        return [level for level in declared if level in present]
    if integers and all(isinstance(level, float) and level.is_integer() for level in found):
        found = [int(level) for level in found]
    return natural_order(found)


def reference_level(factor: Factor, contrast: Any) -> int:
    """The position of the level that the contrast codes as all zeros, or else 0."""
    levels = factor.levels or []
    if contrast is None or len(levels) < 2:
        return 0
    try:
        coded = patsy.contrasts.code_contrast_matrix(False, levels, contrast).matrix
    except (patsy.PatsyError, TypeError, ValueError, IndexError) as error:
        raise ValueError(
            f"The categories of {factor.code!r} cannot be coded: {error}. Choose from the levels "
            f"{listing(levels, 12)}."
        ) from None
    return int(np.argmax(~coded.any(axis=1)))


def outcome_expression(code: str, training: Training) -> tuple[Array, str | None]:
    """An outcome that is computed, such as ``I(y > 0)``, and any word that stands for 1."""
    raw = run_factor(code, training).raw
    y, positive = clean_outcome(as_series(raw, f"The outcome {code!r}"), code)
    if np.isnan(y).any():
        raise ValueError(
            f"The outcome {code!r} is undefined in some rows. Make it a column of the data."
        )
    return y, positive
