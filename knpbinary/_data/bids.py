"""The second question of a double-bounded survey: reading it, and checking it against the first."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from knpbinary._base.arrays import Array, FollowUp
from knpbinary._data import syntax
from knpbinary._data.coding import Coding, single_column, with_value
from knpbinary._data.columns import clean, clean_numbers, clean_outcome, listing
from knpbinary._data.training import Training, outcome_expression


def follow_up(
    names: tuple[str, str], coding: Coding, frame: pd.DataFrame, y: Array, v: Array
) -> FollowUp:
    """The second answers and the v of their bids, given the answer's code and the bid's column."""
    (code, name), (first,) = names, coding.variables(coding.linear[:1])
    bids = [clean_numbers(single_column(frame, column), column) for column in (first, name)]
    later = np.where(np.isnan(bids[1]), np.nan, _answers(code, frame, coding.environment))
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
    """An outcome as 0, 1 or NaN."""
    if (name := syntax.bare_name(code)) is not None:
        return clean_outcome(single_column(frame, name), name)[0]
    used = [name for name in syntax.names(code)[0] if name in frame.columns]
    columns = {name: clean(single_column(frame, name), name) for name in used}
    given = np.all([column.values.notna() for column in columns.values()], axis=0)
    training = Training({k: column.take(given) for k, column in columns.items()}, environment, None)
    answers = np.full(len(frame), np.nan)
    answers[given] = outcome_expression(code, training)[0]
    return answers
