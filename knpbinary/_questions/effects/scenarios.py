"""The scenarios of ``at=``: variables held at the points of a grid, or moved by a policy."""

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
from knpbinary._design.coding import with_value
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


def find_scenarios(dataset: Dataset, at: Any, argument: str = "at=") -> list[Scenario]:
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

    # For each variable, the values at which it is to be held, by their labels.
    axes: dict[str, dict[str, Any]] = {name: {} for name in lists}
    for name, choices in lists.items():
        policies = itertools.count(1)
        for choice in choices:
            if callable(choice):
                label = "policy" if len(choices) == 1 else f"policy {next(policies)}"
                value = _policy(dataset, name, choice)
            else:
                value = read_value(dataset, name, choice, argument)
                label = level_name(value)
            axes[name][f"{name} = {label}"] = value

    scenarios = []
    for labels in itertools.product(*axes.values()):
        values = {name: axes[name][label] for name, label in zip(axes, labels, strict=True)}
        scenarios.append(Scenario(", ".join(labels), values))
    return scenarios


def read_value(dataset: Dataset, name: str, value: Any, argument: str) -> Any:
    """One value of a variable, read as the data were."""
    if np.ndim(value) or pd.isna(value):
        raise ValueError(f"{argument} must give {name!r} one value at a time, not {value!r}.")
    data, complete = dataset.coding.read(pd.DataFrame({name: [value]}), [name])
    if not complete.all():
        raise ValueError(f"{argument} gives {name!r} the missing value {value!r}.")
    (read,) = data[name].tolist()
    return read


def _policy(dataset: Dataset, name: str, function: Any) -> Any:
    """The values that a caller's function gives a variable: one, or one for each row.

    The function is called on the data. Unless that gives a value for each row, it is tried on the
    variable's own column, so that ``np.mean`` is that variable's mean and not the whole table's.
    """
    rows = dataset.used_rows
    frame = with_wide_integers(rows.frame.copy())
    data = dataset.table()
    for column in dataset.variables:
        values = as_decimals(data[column]) if is_single(frame[column]) else data[column]
        frame[column] = values.array.copy()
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


def scenario_notes(dataset: Dataset, scenarios: list[Scenario]) -> list[Note]:
    """Notes on values outside the data's range. A level that the fit has not seen is an error."""
    notes = []
    for scenario in scenarios:
        for name, value in scenario.values.items():
            _check_levels(dataset, name, value)
            note = _range_note(dataset.variables[name], name, value)
            if note and note not in notes:
                notes.append(note)
    return notes


def _check_levels(dataset: Dataset, name: str, value: Any) -> None:
    """Evaluate a variable's categories at a value, which raises if the value is a new level."""
    coding = dataset.coding
    columns = []
    for column in coding.all_columns:
        factors = coding.factors_of([column])
        if any(factor.levels is not None and name in factor.variables for factor in factors):
            columns.append(column)
    if columns:
        rows = dataset.table() if np.ndim(value) else dataset.table()[:1]
        coding.matrix(with_value(rows, name, value), columns)


def _range_note(variable: Variable, name: str, value: Any) -> Note | None:
    if not len(variable.grid):
        return None
    low, high = variable.ends
    share = np.mean((value < low) | (value > high))
    if share <= _OUTSIDE_SHARE:
        return None
    if np.ndim(value):
        how = phrase("moved, in {percent}% of rows", percent=round(100 * share))
    else:
        how = phrase("held at {level}", level=level_name(value))
    return _OUTSIDE_RANGE.of(name=name, how=how, low=low, high=high)
