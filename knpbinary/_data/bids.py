"""The second question of a double-bounded survey: reading it, and checking it against the first."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, FollowUp
from knpbinary._base.messages import listing
from knpbinary._design import syntax
from knpbinary._design.coding import Coding, with_value
from knpbinary._design.columns import Column, check_answers, clean, clean_numbers, clean_outcome
from knpbinary._design.factors import Factor
from knpbinary._design.tables import as_series, single_column
from knpbinary._design.training import Training, outcome_expression

# The most values with which a column's gaps are tried.
_FILLS = 12


def follow_up(
    names: tuple[str, str], coding: Coding, frame: pd.DataFrame, y: Array, v: Array
) -> FollowUp:
    """The second answers, and the values of v at the second bids.

    ``names`` has the second answer's code and the second bid's column. ``y`` and ``v`` are those of
    the first question.
    """
    code, name = names
    (first,) = coding.variables(coding.linear[:1])
    bids = [clean_numbers(single_column(frame, column), column) for column in (first, name)]
    later = np.where(np.isnan(bids[1]), np.nan, _answers(code, frame, coding.environment))
    check_answers(later, syntax.bare_name(code) or code)
    asked = ~np.isnan(later)
    wrong = asked & (np.sign(bids[1] - bids[0]) != 2 * y - 1)
    if wrong.any():
        raise ValueError(
            f"The second bid must be higher than the first after a yes, and lower after a no. In "
            f"{wrong.sum()} rows {name!r} is not: {listing(frame.index[wrong], 10)}. Correct it, "
            "or leave their second answer missing."
        )
    rows = with_value(pd.DataFrame(index=range(asked.sum())), first, bids[1][asked])
    moved = v.copy()
    try:
        moved[asked] = coding.matrix(rows, coding.linear[:1])[:, 0]
    except ValueError:
        raise ValueError(
            f"{name!r} must be finite, and positive for its log. Where a row had no second "
            "question, leave its second answer missing."
        ) from None
    return FollowUp(moved, later)


def _answers(code: str, frame: pd.DataFrame, environment: dict[str, Any]) -> Array:
    """The second answer at each row, as 0, 1 or NaN."""
    if (name := syntax.bare_name(code)) is not None:
        return clean_outcome(single_column(frame, name), name)[0]
    used = syntax.variables_in([code], frame.columns)
    columns = {name: clean(single_column(frame, name), name) for name in used}
    if syntax.mentions(code, syntax.MISSING_AWARE):
        data = pd.DataFrame({name: column.values for name, column in columns.items()})
        raw = Factor(code, used, bare=False).raw(data, environment)
        return clean_outcome(as_series(raw, f"The outcome {code!r}"), code)[0]

    # A gap leaves the answer missing only where its value would matter. In
    # np.where(yes1, higher, lower), each row has one gap, which does not.
    answers = [
        outcome_expression(code, Training(filled, environment, len(frame)))[0]
        for filled in _ways_to_fill(columns)
    ]
    if not answers:
        return np.full(len(frame), np.nan)
    found = np.where(np.ptp(answers, axis=0) == 0, answers[0], np.nan)
    _check_gaps_hide_both_answers(code, columns, found)
    return found


def _check_gaps_hide_both_answers(code: str, columns: dict[str, Column], answers: Array) -> None:
    """Refuse gaps beside which only one answer can be told, as in ``(a == 1) | (b == 1)``.

    To drop the rows that are left open would select on the answer.
    """
    gaps = pd.DataFrame({name: column.values.isna() for name, column in columns.items()})
    for _, rows in gaps.groupby(list(gaps)):
        own = answers[rows.index]
        is_open = np.isnan(own)
        if is_open.any() and len(np.unique(own[~is_open])) == 1:
            raise ValueError(
                f"The second answer {code!r} depends on missing values of "
                f"{listing(gaps.columns[rows.iloc[0]])} in {is_open.sum()} rows, and to drop those "
                "would keep one answer only. Make it a column of the data."
            )


def _ways_to_fill(columns: dict[str, Column]) -> Iterator[dict[str, Column]]:
    """The columns with their gaps filled, by each combination of values that occur in them."""
    choices = []
    for column in columns.values():
        gaps = column.values.isna().to_numpy()
        positions = np.arange(len(gaps))
        donors = column.values.dropna().drop_duplicates()
        if len(donors) > _FILLS:
            ranks = np.linspace(0, len(donors) - 1, _FILLS).astype(int)
            donors = donors.sort_values().iloc[ranks]
        fills = [column.at(np.where(gaps, donor, positions)) for donor in donors.index]
        choices.append(fills if gaps.any() else fills[:1])
    for combination in itertools.product(*choices):
        yield dict(zip(columns, combination, strict=True))
