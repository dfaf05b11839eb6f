"""Values at which variables are held: grids and policies, as users give them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array
from knpbinary._base.messages import level_name, listing
from knpbinary._base.notes import Note, phrase
from knpbinary._data.dataset import Dataset
from knpbinary._design.coding import Coding, DesignColumn, with_value
from knpbinary._design.columns import as_decimals, is_single, with_wide_integers
from knpbinary._design.variables import Variable

MAX_SCENARIOS = 500
# Moving any sample pushes its outermost rows past the data. From this share on, it is noted.
_OUTSIDE_SHARE = 0.05


_OUTSIDE_RANGE = Note(
    "outside the range",
    "{name} is {how}, outside its range of {low:.4g} to {high:.4g}, so the estimates are "
    "extrapolations.",
    heading="Warning",
)


class Scenario(NamedTuple):
    """Some variables, each held at one value or at an array with one for each row."""

    label: str = ""
    values: Mapping[str, Any] = {}

    def take(self, rows: Array | slice) -> Scenario:
        """The scenario at some of the rows."""
        values = {name: v[rows] if np.ndim(v) else v for name, v in self.values.items()}
        return Scenario(self.label, values)


def read_value(dataset: Dataset, name: str, value: Any, argument: str) -> Any:
    """One value of a variable, read as the data were."""
    if np.ndim(value) or pd.isna(value):
        raise ValueError(f"{argument} must give {name!r} one value at a time, not {value!r}.")
    data, complete = dataset.coding.read(pd.DataFrame({name: [value]}), [name])
    if not complete.all():
        raise ValueError(f"{argument} gives {name!r} the missing value {value!r}.")
    (read,) = data[name].tolist()
    return read


def _policy(dataset: Dataset, data: pd.DataFrame, name: str, function: Any) -> Any:
    """What a function gives the variable: one value, or one for each row.

    It is a function of the data if that gives a value for each row. Otherwise it is tried on the
    variable's own column, so that ``np.mean`` is that variable's mean and not the whole table's.
    """
    rows = dataset.used_rows
    frame = with_wide_integers(rows.frame.copy())
    for column in dataset.variables:
        values = data[column]
        frame[column] = (as_decimals(values) if is_single(frame[column]) else values).array.copy()
    given, failure = _outcome_of(function, frame)
    if failure or np.shape(given) != (len(frame),):
        on_column, column_failure = _outcome_of(function, frame[name])
        if not column_failure:
            given = on_column
        elif failure:
            raise failure
    if not np.ndim(given):
        return read_value(dataset, name, given, "at=")
    values, complete = dataset.coding.read(rows.align(given, "the policy").to_frame(name), [name])
    if not complete.all():
        raise ValueError(f"The policy leaves {name!r} missing in {np.sum(~complete)} rows.")
    return values[name].to_numpy()


def _outcome_of(function: Any, argument: Any) -> tuple[Any, Exception | None]:
    """The value of a caller's function, or else what it raised."""
    try:
        return function(argument), None
    except Exception as error:
        return None, error


def find_scenarios(
    dataset: Dataset, data: pd.DataFrame, at: Any, argument: str = "at="
) -> list[Scenario]:
    """Every combination of the values in ``at``, the last name varying fastest."""
    if at is None:
        return [Scenario()]
    if not isinstance(at, Mapping):
        raise TypeError("at must be a dict of values by variable, such as {'age': [30, 40]}.")
    dataset.refuse_moving_absorbed(at)
    if unknown := [name for name in at if name not in dataset.variables]:
        raise ValueError(
            f"at= names {listing(unknown)}. Use names from {listing(dataset.variables, 20)}."
        )
    lists = {
        name: list(given) if pd.api.types.is_list_like(given) else [given]
        for name, given in at.items()
    }
    count = np.prod([float(len(set(map(str, choices)))) for choices in lists.values()])
    if not 0 < count <= MAX_SCENARIOS:
        raise ValueError(
            f"{argument} has {count:,.0f} combinations; the limits are 1 and {MAX_SCENARIOS}. For "
            "a value in each row, pass a function of the data."
        )
    axes = {
        name: _labelled_values(dataset, data, name, choices, argument)
        for name, choices in lists.items()
    }
    scenarios = []
    for labels in itertools.product(*axes.values()):
        values = {name: axes[name][label] for name, label in zip(axes, labels, strict=True)}
        scenarios.append(Scenario(", ".join(labels), values))
    return scenarios


def _labelled_values(
    dataset: Dataset, data: pd.DataFrame, name: str, choices: list[Any], argument: str
) -> dict[str, Any]:
    """The values at which one variable is to be held, by their labels."""
    values = {}
    policies = itertools.count(1)
    for choice in choices:
        if callable(choice):
            label = "policy" if len(choices) == 1 else f"policy {next(policies)}"
            value = _policy(dataset, data, name, choice)
        else:
            value = read_value(dataset, name, choice, argument)
            label = level_name(value)
        values[f"{name} = {label}"] = value
    return values


def scenario_notes(dataset: Dataset, data: pd.DataFrame, scenarios: list[Scenario]) -> list[Note]:
    """Where the scenarios leave the data. A level that the fit has not seen is an error."""
    notes: list[Note] = []
    for scenario in scenarios:
        for name, value in scenario.values.items():
            _check_levels(dataset.coding, data, name, value)
            found = _range_notes(dataset.variables[name], name, value)
            notes += [note for note in found if note not in notes]
    return notes


def _range_notes(variable: Variable, name: str, value: Any) -> list[Note]:
    if not len(variable.grid):
        return []
    low, high = variable.ends
    share = np.mean((value < low) | (value > high))
    if share <= _OUTSIDE_SHARE:
        return []
    if np.ndim(value):
        how = phrase("moved, in {percent}% of rows", percent=round(100 * share))
    else:
        how = phrase("held at {level}", level=level_name(value))
    return [_OUTSIDE_RANGE.of(name=name, how=how, low=low, high=high)]


def _check_levels(coding: Coding, data: pd.DataFrame, name: str, value: Any) -> None:
    """Evaluate the variable's categories at a value, which raises if they do not have it."""

    def is_category(column: DesignColumn) -> bool:
        factors = [coding.factors[code] for code in column.parts]
        return any(factor.levels is not None and name in factor.variables for factor in factors)

    if columns := list(filter(is_category, coding.all_columns)):
        rows = data if np.ndim(value) else data[:1]
        coding.matrix(with_value(rows, name, value), columns)
